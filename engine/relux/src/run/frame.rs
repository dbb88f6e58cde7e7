//! Where code is running: its variables, its shell, and how it got there.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use relux_engine::clock::{self, sleep_until};
use relux_engine::{Env, Source, Span, Stop};
use relux_model::log::{SpanId, SpanKind, Step, Text};
use tokio::time::Instant;

use super::halt::{Flow, Halt};
use super::interpreter::Interpreter;
use super::owners::OwnerState;
use super::shell::OpenShell;
use crate::program::{Module, Program};
use crate::syntax::ast::Name;

/// The limit on calls and effects inside each other. Each level takes stack, and a chain of
/// definitions may be any length.
const MAX_DEPTH: usize = 200;

/// A wait longer than this is shown as progress.
const NOTICEABLE_WAIT: Duration = Duration::from_millis(200);

/// How often a long match looks whether its shell has become idle. A person reads the answer.
const IDLE_CHECK_PERIOD: Duration = Duration::from_millis(250);

/// The log's span for whatever is inside no call, effect or block.
pub(super) const ROOT_SPAN: SpanId = 0;

/// The variables of one function call, test, effect or shell.
#[derive(Debug, Default)]
pub(super) struct Scope {
    /// The values, by name.
    pub variables: BTreeMap<String, String>,
    /// The groups of the latest regex match.
    pub captures: Vec<String>,
}

/// What a frame runs.
#[derive(Clone, Copy)]
pub(super) enum FrameKind<'a> {
    /// The condition of a marker.
    Marker,
    /// The test of this name.
    Test(&'a str),
    /// The effect of this name.
    Effect(&'a str),
    /// A shell block, by the name that the block uses.
    Shell(&'a str),
    /// A cleanup.
    Cleanup,
    /// A warm effect's `reset` function, of this name.
    Reset(&'a str),
    /// A function.
    Call {
        /// The name that it was called by.
        name: &'a str,
        /// Its parameters.
        params: &'a [Name],
        /// Their values.
        args: &'a [String],
        /// Whether it is a `pure fn`.
        pure: bool,
    },
}

/// The shell that a frame's statements use.
#[derive(Clone, Copy)]
pub(super) struct ActiveShell<'a> {
    /// The shell.
    pub shell: &'a OpenShell,
    /// The name that it goes by in this frame, such as `Db.service`.
    pub name: &'a str,
}

/// One level of the interpreter's stack. A frame is cheap to copy, and an inner one starts as a
/// copy of its parent.
#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    /// The state of the whole evaluation.
    pub interpreter: &'a Interpreter<'a>,
    /// The frame that opened this one.
    pub parent: Option<&'a Frame<'a>>,
    /// What this frame runs.
    pub kind: FrameKind<'a>,
    /// The file of the call, start or block that opened this frame.
    pub entered_from: &'a Source,
    /// The place of that call, start or block.
    pub entered_at: Span,
    /// The number of calls, effects and blocks that it is inside.
    pub depth: usize,
    /// Its span in the log.
    pub log_span: SpanId,
    /// The module whose code this is.
    pub module: &'a Module,
    /// The scope that `let` writes to.
    pub scope: &'a RefCell<Scope>,
    /// The test or effect whose variables and aliases it sees. It is `None` in a function, which
    /// sees no variables but its own.
    pub owner: Option<&'a OwnerState>,
    /// The environment that names fall back to, and that new shells get.
    pub env: &'a Env,
    /// The shell. It is `None` in a preamble, an overlay or a marker.
    pub active: Option<ActiveShell<'a>>,
    /// The signal to stop. It is `None` in a cleanup, which nothing interrupts.
    pub stop: Option<&'a Stop>,
}

impl<'a> Frame<'a> {
    /// The program that is running.
    pub fn program(&self) -> &'a Program {
        &self.interpreter.context.program
    }

    /// The prompt that every shell is given.
    pub fn prompt(&self) -> &'a str {
        &self.interpreter.context.manifest.shell.prompt
    }

    /// Whether this frame runs a `pure fn`.
    pub fn is_pure_function(&self) -> bool {
        matches!(self.kind, FrameKind::Call { pure: true, .. })
    }

    /// This frame, then its callers.
    pub fn chain(&self) -> impl Iterator<Item = &Frame<'a>> {
        std::iter::successors(Some(self), |frame| frame.parent)
    }

    /// The scopes that names are looked up in, nearest first.
    pub fn scopes(&self) -> impl DoubleEndedIterator<Item = &RefCell<Scope>> {
        let of_owner = self.owner.map(|owner| &owner.scope);
        std::iter::once(self.scope).chain(of_owner)
    }

    /// A frame inside this one, with the same surroundings until the caller changes them. End it
    /// with [`Self::leave`].
    pub fn enter<'b>(
        &'b self,
        kind: FrameKind<'b>,
        at: Span,
        args: Vec<(&str, Text<'_>)>,
    ) -> Flow<Frame<'b>> {
        if self.depth >= MAX_DEPTH {
            let message = format!("calls and effects are nested more than {MAX_DEPTH} deep");
            return Err(self.runtime_error(at, &message));
        }

        let source = &self.module.source;
        let log_span = match self.interpreter.attempt {
            Some(attempt) => {
                let log = &attempt.log;
                log.enter(
                    self.log_span,
                    (source, at),
                    kind.in_log(),
                    kind.name(),
                    args,
                )
            }
            None => ROOT_SPAN,
        };
        Ok(Frame {
            parent: Some(self),
            kind,
            entered_from: source,
            entered_at: at,
            depth: self.depth + 1,
            log_span,
            ..*self
        })
    }

    /// Ends this frame's span in the log, with the value that it came to.
    pub fn leave(&self, value: &str) {
        self.record_unplaced(Step::Leave { value: Text(value) });
    }

    /// Writes to the log a step of the statement at `at`.
    pub fn record(&self, at: Span, step: Step<'_>) {
        if let Some(attempt) = self.interpreter.attempt {
            let place = Some((&self.module.source, at));
            attempt.log.record(self.log_span, place, step);
        }
    }

    /// Writes to the log a step that belongs to no statement.
    pub fn record_unplaced(&self, step: Step<'_>) {
        if let Some(attempt) = self.interpreter.attempt {
            attempt.log.record(self.log_span, None, step);
        }
    }

    /// Warns the user about the statement at `at`.
    pub fn warn(&self, at: Span, message: String) {
        if let Some(attempt) = self.interpreter.attempt {
            let place = Some((&self.module.source, at));
            attempt.log.warn(self.log_span, place, message);
        }
    }

    /// Fails if the test has been told to stop, or a fail pattern has hit in another shell.
    pub fn check_interrupted(&self, at: Span) -> Flow<()> {
        let Some(stop) = self.stop else {
            return Ok(());
        };
        self.check_alarm(at)?;
        let Some(cause) = stop.cause() else {
            return Ok(());
        };

        let reason = cause.reason();
        self.record(at, Step::Cancelled { reason });
        Err(Halt::Stopped(cause, self.module.source.location(at)))
    }

    /// Ends once [`Self::check_interrupted`] would fail.
    async fn interrupted(&self) {
        let Some(stop) = self.stop else {
            return std::future::pending().await;
        };
        tokio::select! {
            _ = stop.fired() => {}
            () = self.interpreter.warm.alarm.raised() => {}
        }
    }

    /// Waits for `work`, or returns `None` at the deadline. Every wait in the interpreter goes
    /// through here.
    pub async fn wait<T>(&self, wait: &mut Wait, work: impl Future<Output = T>) -> Flow<Option<T>> {
        let mut work = pin!(work);
        let mut interrupted = pin!(self.interrupted());
        loop {
            // These are looked at first, because steady output would always win the race below.
            self.check_interrupted(wait.at)?;
            let now = clock::now();
            if now >= wait.deadline {
                return Ok(None);
            }
            if wait.report_at.is_some_and(|report_at| now >= report_at) {
                wait.report_at = wait.is_match.then(|| now + IDLE_CHECK_PERIOD);
                let progress = self.progress_of(wait);
                if wait.reported.replace(progress) != Some(progress) {
                    self.report_waiting(wait.at, progress);
                }
            }

            tokio::select! {
                biased;
                done = &mut work => return Ok(Some(done)),
                () = &mut interrupted => {}
                () = sleep_until(wait.next_wake_up()) => {}
            }
        }
    }

    /// What the live display should say of `wait` now.
    fn progress_of(&self, wait: &Wait) -> Progress {
        let Some(ActiveShell { shell, .. }) = self.active else {
            return Progress::Waiting;
        };
        let is_idle = wait.is_match
            && shell.has_answered(self.prompt())
            && shell.is_at_prompt(self.prompt())
            && !shell.terminal.has_jobs();
        if is_idle {
            Progress::Idle
        } else {
            Progress::Waiting
        }
    }

    /// Shows the line at `at` as the test's progress.
    fn report_waiting(&self, at: Span, progress: Progress) {
        let Some(attempt) = self.interpreter.attempt else {
            return;
        };
        let source = &self.module.source;
        let line = source.line_text(source.line_of(at.start)).trim();
        let text = match self.active {
            Some(active) if progress == Progress::Idle => {
                format!("{} (idle at its prompt, no job left): {line}", active.name)
            }
            Some(active) => format!("{}: {line}", active.name),
            None => line.to_owned(),
        };
        (attempt.report_waiting)(text);
    }
}

impl<'a> FrameKind<'a> {
    /// The name of the frame in the log.
    fn name(self) -> &'a str {
        match self {
            Self::Marker => "marker",
            Self::Cleanup => "cleanup",
            Self::Test(name)
            | Self::Effect(name)
            | Self::Shell(name)
            | Self::Reset(name)
            | Self::Call { name, .. } => name,
        }
    }

    fn in_log(self) -> SpanKind {
        match self {
            Self::Test(_) | Self::Effect(_) => SpanKind::Effect,
            Self::Shell(_) => SpanKind::Shell,
            Self::Cleanup => SpanKind::Cleanup,
            Self::Marker | Self::Reset(_) | Self::Call { .. } => SpanKind::Call,
        }
    }
}

/// What the live display says of a long wait.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    /// The statement is waiting.
    Waiting,
    /// It is waiting for output from a shell that has nothing left to run.
    Idle,
}

/// One statement's time allowance, which may be spent over several calls of [`Frame::wait`].
pub(super) struct Wait {
    /// The place of the statement.
    pub at: Span,
    /// The moment when the wait began.
    pub began: Instant,
    /// The whole allowance.
    pub limit: Duration,
    deadline: Instant,
    /// The next moment to see what the live display should say, if there is one.
    report_at: Option<Instant>,
    /// What the live display has last been told.
    reported: Option<Progress>,
    /// Whether it waits for output, so that an idle shell is worth a mention.
    is_match: bool,
}

impl Wait {
    /// An allowance of `limit` from now.
    pub fn new(at: Span, limit: Duration) -> Self {
        let began = clock::now();
        Self {
            at,
            began,
            limit,
            // `scale` caps a duration, so that the sum cannot overflow.
            deadline: began + relux_engine::scale(limit, 1.0),
            report_at: Some(began + NOTICEABLE_WAIT),
            reported: None,
            is_match: true,
        }
    }

    /// As [`Self::new`], for a wait during which the shell may rightly be idle.
    pub fn without_match(at: Span, limit: Duration) -> Self {
        Self {
            is_match: false,
            ..Self::new(at, limit)
        }
    }

    fn next_wake_up(&self) -> Instant {
        match self.report_at {
            Some(report_at) => report_at.min(self.deadline),
            None => self.deadline,
        }
    }
}
