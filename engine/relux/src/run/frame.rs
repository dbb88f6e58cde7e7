//! Where code is running: its variables, its shell, and how it got there.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use relux_engine::clock::{self, sleep_until};
use relux_engine::{Env, Source, Span, Stop};
use relux_model::log::{SpanId, SpanKind, Step, Text};
use tokio::time::Instant;

use super::owners::OwnerState;
use super::shell::Shell;
use super::{Flow, Halt, Run};
use crate::program::Module;
use crate::syntax::ast::Name;

/// Calls and effects inside each other. Each level takes stack, and a chain of definitions may be any length.
const MAX_DEPTH: usize = 200;

/// A wait longer than this is shown as progress.
const NOTICEABLE: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub(super) struct Scope {
    pub variables: BTreeMap<String, String>,
    pub captures: Vec<String>,
}

#[derive(Clone, Copy)]
pub(super) enum What<'a> {
    Marker,
    Test(&'a str),
    Effect(&'a str),
    /// By the name that the block uses.
    Shell(&'a str),
    Cleanup,
    /// A warm effect's `reset` function.
    Reset(&'a str),
    Call {
        name: &'a str,
        params: &'a [Name],
        args: &'a [String],
        pure: bool,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Frame<'a> {
    pub run: &'a Run<'a>,
    pub parent: Option<&'a Frame<'a>>,
    pub what: What<'a>,
    /// The call, start or block that opened this frame.
    pub entered_at: (&'a Source, Span),
    pub depth: usize,
    pub log_span: SpanId,
    /// The module whose code this is.
    pub module: &'a Module,
    /// What `let` writes to.
    pub scope: &'a RefCell<Scope>,
    /// `None` in a function, which sees no variables but its own.
    pub owner: Option<&'a OwnerState>,
    pub env: &'a Env,
    /// With the name that it goes by here. `None` where no shell has been opened: in a preamble, overlay or marker.
    pub shell: Option<(&'a Shell, &'a str)>,
    /// `None` in a cleanup, which nothing interrupts.
    pub stop: Option<&'a Stop>,
}

impl<'a> Frame<'a> {
    /// A frame inside this one, with the same surroundings until the caller changes them. End it with [`Self::leave`].
    pub fn enter<'b>(
        &'b self,
        what: What<'b>,
        at: Span,
        args: Vec<(&str, Text<'_>)>,
    ) -> Flow<Frame<'b>> {
        if self.depth >= MAX_DEPTH {
            return Err(self.runtime_error(
                at,
                format!("calls and effects are nested more than {MAX_DEPTH} deep"),
            ));
        }
        let (kind, name) = match what {
            What::Effect(name) | What::Test(name) => (SpanKind::Effect, name),
            What::Shell(name) => (SpanKind::Shell, name),
            What::Cleanup => (SpanKind::Cleanup, "cleanup"),
            What::Call { name, .. } | What::Reset(name) => (SpanKind::Call, name),
            What::Marker => (SpanKind::Call, "marker"),
        };
        let entered_at = (&self.module.source, at);
        let log_span = self.run.attempt.map_or(0, |it| {
            it.log.enter(self.log_span, entered_at, kind, name, args)
        });
        Ok(Frame {
            parent: Some(self),
            what,
            entered_at,
            depth: self.depth + 1,
            log_span,
            ..*self
        })
    }

    pub fn leave(&self, value: &str) {
        if let Some(attempt) = self.run.attempt {
            attempt
                .log
                .record(self.log_span, None, Step::Leave { value: Text(value) });
        }
    }

    pub fn record(&self, at: Span, step: Step<'_>) {
        if let Some(attempt) = self.run.attempt {
            attempt
                .log
                .record(self.log_span, Some((&self.module.source, at)), step);
        }
    }

    pub fn warn(&self, at: Span, message: String) {
        if let Some(attempt) = self.run.attempt {
            attempt
                .log
                .warn(self.log_span, Some((&self.module.source, at)), message);
        }
    }

    /// This frame, then its callers.
    pub fn chain(&self) -> impl Iterator<Item = &Frame<'a>> {
        std::iter::successors(Some(self), |frame| frame.parent)
    }

    /// Fails if the test has been told to stop, or a fail pattern has hit in another shell.
    pub fn check_interrupted(&self, at: Span) -> Flow<()> {
        let Some(stop) = self.stop else { return Ok(()) };
        if let Some(hit) = self.run.keeper.alarm.borrow().clone() {
            return Err(self.fail_pattern_matched(at, &hit));
        }
        let Some(cause) = stop.cause() else {
            return Ok(());
        };
        self.record(
            at,
            Step::Cancelled {
                reason: cause.reason(),
            },
        );
        Err(Halt::Stopped(cause, self.module.source.location(at)))
    }

    /// Waits for `work`, or returns `None` at `deadline`. Every wait in the interpreter goes through here.
    pub async fn wait<T>(&self, wait: &mut Wait, work: impl Future<Output = T>) -> Flow<Option<T>> {
        let interrupted = async {
            let Some(stop) = self.stop else {
                return std::future::pending().await;
            };
            let mut alarm = self.run.keeper.alarm.subscribe();
            tokio::select! {
                _ = stop.fired() => {}
                _ = alarm.wait_for(Option::is_some) => {}
            }
        };
        let (mut work, mut interrupted) = (std::pin::pin!(work), std::pin::pin!(interrupted));
        loop {
            // Looked at on the clock, because steady output would always win the race below.
            self.check_interrupted(wait.at)?;
            let now = clock::now();
            if now >= wait.deadline {
                return Ok(None);
            } else if wait.report_at.take_if(|at| now >= *at).is_some() {
                self.report_waiting(wait.at);
            }
            tokio::select! {
                biased;
                done = &mut work => return Ok(Some(done)),
                () = &mut interrupted => {}
                () = sleep_until(wait.report_at.map_or(wait.deadline, |at| at.min(wait.deadline))) => {}
            }
        }
    }

    fn report_waiting(&self, at: Span) {
        let source = &self.module.source;
        let step = source.line_text(source.line_of(at.start)).trim();
        if let Some(attempt) = self.run.attempt {
            (attempt.report_waiting)(
                self.shell
                    .map_or(step.to_owned(), |(_, name)| format!("{name}: {step}")),
            );
        }
    }
}

/// One statement's time allowance, which may be spent over several calls of [`Frame::wait`].
pub(super) struct Wait {
    pub at: Span,
    pub began: Instant,
    pub limit: Duration,
    deadline: Instant,
    report_at: Option<Instant>,
}

impl Wait {
    pub fn new(at: Span, limit: Duration) -> Self {
        let began = clock::now();
        Self {
            at,
            began,
            limit,
            deadline: began + relux_engine::scale(limit, 1.0),
            report_at: Some(began + NOTICEABLE),
        }
    }
}
