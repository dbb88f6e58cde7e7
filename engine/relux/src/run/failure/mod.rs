//! The wording of failures. Scripts match the summaries and headlines, so those do not change.

mod dead_shells;
mod status;

use std::collections::BTreeMap;
use std::ops::Range;

use relux_engine::Span;
use relux_engine::manifest::HumanDuration;
use relux_model::log::{Step, Text, clip};
use relux_model::verdict::{Failure, FailureKind, StackFrame};
use relux_terminal::{Pattern as CompiledPattern, ProgramError};

use super::fail_patterns::FailPatternHit;
use super::frame::{ActiveShell, Frame, FrameKind, Wait};
use super::halt::Halt;

// A failure travels in one message and is printed whole, so each of its parts is bounded.

/// The most bytes of a shell's unconsumed output.
const MAX_LAST_OUTPUT: u64 = 2048;
/// The most of a pattern, a message or a variable's value.
const MAX_TEXT: usize = 1024;
/// The most of an argument in the call stack.
const MAX_ARGUMENT: usize = 200;
/// The most variables, stack frames or patterns.
const MAX_ITEMS: usize = 50;

fn short(text: &str) -> String {
    clip(text, MAX_TEXT).into_owned()
}

fn operator(pattern: &CompiledPattern) -> char {
    if pattern.is_regex() { '?' } else { '=' }
}

impl Frame<'_> {
    /// A failure at `at`, with all that this frame knows filled in, but no wording yet.
    pub(super) fn failure(&self, at: Span, kind: FailureKind) -> Failure {
        let mut variables = BTreeMap::new();
        for scope in self.scopes().rev() {
            for (name, value) in &scope.borrow().variables {
                variables.insert(name.clone(), short(value));
            }
        }
        // The test has failed whether or not its output can be read back.
        let last_output = self.active.and_then(|active| {
            let output = active.shell.terminal.output();
            output.tail(MAX_LAST_OUTPUT).ok()
        });

        Failure {
            kind,
            location: Some(self.module.source.location(at)),
            shell: self.active.map(|active| active.name.to_owned()),
            stack: self.chain().take(MAX_ITEMS).map(Frame::describe).collect(),
            last_output: last_output.unwrap_or_default(),
            variables: variables.into_iter().take(MAX_ITEMS).collect(),
            ..Failure::default()
        }
    }

    /// This frame as a line of a call stack.
    pub(super) fn describe(&self) -> StackFrame {
        let what = match self.kind {
            FrameKind::Marker => "in a marker".to_owned(),
            FrameKind::Test(name) => format!("in test '{name}'"),
            FrameKind::Effect(name) => format!("in effect '{name}'"),
            FrameKind::Shell(name) => format!("in shell '{name}'"),
            FrameKind::Cleanup => "in cleanup".to_owned(),
            FrameKind::Reset(name) => format!("in reset '{name}'"),
            FrameKind::Call {
                name, params, args, ..
            } => {
                let args: Vec<String> = params
                    .iter()
                    .zip(args)
                    .map(|(param, arg)| format!("{}={:?}", param.text, clip(arg, MAX_ARGUMENT)))
                    .collect();
                format!("call {name}({})", args.join(", "))
            }
        };
        StackFrame {
            what,
            location: self.entered_from.location(self.entered_at),
        }
    }

    /// Writes a failure in the active shell to the log, and makes it the reason to stop.
    pub(super) fn raise(&self, at: Span, failure: Failure) -> Halt {
        self.raise_in(self.active, at, failure)
    }

    fn raise_in(&self, shell: Option<ActiveShell<'_>>, at: Span, mut failure: Failure) -> Halt {
        // A cleanup runs while shells are being closed, and its failure is only a warning.
        if self.stop.is_some() {
            failure.notes.extend(self.dead_shell_notes());
        }

        let step = Step::Failure {
            shell: shell.map(|active| self.log_id(active.shell)),
            text: Text(&failure.summary),
        };
        self.record(at, step);
        Halt::Failed(Box::new(failure))
    }

    fn shell_name(&self) -> &str {
        self.active.map_or("", |active| active.name)
    }

    fn runtime_failure(&self, at: Span, message: &str) -> Failure {
        let headline = short(message);
        let summary = match self.active {
            Some(active) => format!("runtime error in shell '{}': {headline}", active.name),
            None => format!("runtime error: {headline}"),
        };
        Failure {
            summary,
            headline,
            ..self.failure(at, FailureKind::Runtime)
        }
    }

    /// Fails the test for a mistake that shows only when it runs.
    pub(super) fn runtime_error(&self, at: Span, message: &str) -> Halt {
        self.raise(at, self.runtime_failure(at, message))
    }

    /// Fails the test because the shell's program could not be started.
    pub(super) fn cannot_start(&self, at: Span, cause: &ProgramError) -> Halt {
        let context = self.interpreter.context;
        let command = &context.manifest.shell.command;
        let message = format!("cannot start the shell `{command}`: {cause}");
        let mut failure = self.runtime_failure(at, &message);

        let attempt = self.interpreter.attempt;
        if attempt.is_some_and(|attempt| attempt.supervisor.is_broken()) {
            // The cause says it all: neither the manifest nor the folder is to blame.
            return self.raise(at, failure);
        }
        failure.notes.push(if context.cwd.is_dir() {
            "`command` under `[shell]` in Relux.toml names the shell: one program, with no \
             arguments"
                .to_owned()
        } else {
            let cwd = context.cwd.display();
            format!("shells start in {cwd}, which no longer exists")
        });
        self.raise(at, failure)
    }

    /// Fails the test because a new shell did not show the prompt.
    pub(super) fn no_prompt(&self, wait: &Wait) -> Halt {
        let shell = &self.interpreter.context.manifest.shell;
        let mut failure = self
            .exit_failure(wait.at, &shell.prompt)
            .unwrap_or_else(|| {
                let limit = HumanDuration(wait.limit);
                let message = format!("`{}` did not show the prompt within {limit}", shell.command);
                self.runtime_failure(wait.at, &message)
            });

        let note = "a shell must print something when it starts, and then obey `export PS1=…`";
        failure.notes.push(note.to_owned());
        self.raise(wait.at, failure)
    }

    /// The failure for a shell that is gone, if it is. That is then why nothing matched.
    pub(super) fn exit_failure(&self, at: Span, wanted: &str) -> Option<Failure> {
        let ActiveShell { shell, name } = self.active?;
        let how = match shell.terminal.exit() {
            Some(exit) => format!(" with {exit}"),
            None if shell.terminal.has_ended() => String::new(),
            None => return None,
        };
        Some(Failure {
            summary: format!("shell '{name}' exited unexpectedly{how}"),
            headline: format!("shell `{name}` exited unexpectedly{how}"),
            label: format!("while waiting for `{}`", short(wanted)),
            ..self.failure(at, FailureKind::ShellExited)
        })
    }

    /// The failure for a wait that has run out of time.
    pub(super) fn timeout_failure(&self, wait: &Wait, wanted: &str) -> Failure {
        let name = self.shell_name();
        let limit = HumanDuration(wait.limit);
        Failure {
            summary: format!("match timeout in shell '{name}': timed out waiting for {wanted}"),
            headline: format!("match timeout in shell `{name}`"),
            label: format!("timed out waiting for `{wanted}` after {limit}"),
            ..self.failure(wait.at, FailureKind::MatchTimeout)
        }
    }

    /// Fails the test because a match did not find its pattern.
    pub(super) fn not_found(&self, wait: &Wait, pattern: &CompiledPattern) -> Halt {
        let wanted = short(pattern.source());
        let mut failure = self
            .exit_failure(wait.at, &wanted)
            .unwrap_or_else(|| self.timeout_failure(wait, &wanted));
        failure.pattern = Some(wanted);
        self.explain_miss(pattern, &mut failure);
        self.raise(wait.at, failure)
    }

    /// Fails the test because a multimatch did not find those of its patterns that have no place.
    pub(super) fn not_all_found(
        &self,
        wait: &Wait,
        patterns: &[CompiledPattern],
        places: &[Option<Range<u64>>],
    ) -> Halt {
        let name = self.shell_name();
        let found = places.iter().flatten().count();
        let all = places.len();
        let mut failure = Failure {
            summary: format!(
                "multimatch did not satisfy all patterns in shell '{name}' ({found}/{all} matched)"
            ),
            headline: format!("multimatch in shell `{name}` did not satisfy all patterns"),
            ..self.failure(wait.at, FailureKind::MultiMatch)
        };

        for (pattern, place) in patterns.iter().zip(places).take(MAX_ITEMS) {
            let state = match place {
                Some(_) => "matched",
                None => "timed out",
            };
            let text = short(pattern.source());
            let note = format!("{state}: {} {text}", operator(pattern));
            failure.notes.push(note);
        }
        if let Some(exit) = self.exit_failure(wait.at, "") {
            failure.notes.push(exit.headline);
        }
        if let Some(first_missing) = places.iter().position(Option::is_none) {
            let missing = &patterns[first_missing];
            failure.pattern = Some(short(missing.source()));
            self.explain_miss(missing, &mut failure);
        }
        self.raise(wait.at, failure)
    }

    /// Fails the test because of a fail pattern, which may be that of another shell.
    pub(super) fn fail_pattern_matched(&self, at: Span, hit: &FailPatternHit) -> Halt {
        let name = &hit.shell_name;
        let pattern = short(&hit.pattern);
        let text = short(&hit.text);
        let failure = Failure {
            summary: format!(
                "fail pattern matched in shell '{name}': pattern {pattern} triggered, matched: \
                 {text:?}"
            ),
            headline: format!("fail pattern matched in shell `{name}`"),
            label: format!("pattern `{pattern}` triggered"),
            notes: vec![format!("matched output: {text:?}")],
            shell: Some(name.clone()),
            pattern: Some(pattern),
            matched: Some(text),
            last_output: hit.context.clone(),
            ..self.failure(at, FailureKind::FailPatternMatched)
        };

        let shell = self.active.filter(|active| active.name == name);
        self.raise_in(shell, at, failure)
    }

    /// Fails the test because `value` does not satisfy the pattern of an assertion.
    pub(super) fn assertion_failed(
        &self,
        at: Span,
        value: &str,
        pattern: &CompiledPattern,
    ) -> Halt {
        let value = short(value);
        let wanted = short(pattern.source());
        let mut notes = vec![format!("value: {value:?}")];
        if !pattern.is_regex() && wanted == format!("\"{value}\"") {
            let note = "the right side of `=` is plain text, so its quotes count; leave them out";
            notes.push(note.to_owned());
        }

        let failure = Failure {
            summary: format!(
                "pure match in {} did not satisfy pattern {wanted}: value {value:?} did not match",
                self.assertion_site('\'')
            ),
            headline: format!("pure match in {} did not match", self.assertion_site('`')),
            label: format!("value did not satisfy `{} {wanted}`", operator(pattern)),
            notes,
            pattern: Some(wanted),
            last_output: String::new(),
            ..self.failure(at, FailureKind::PureMatch)
        };
        self.raise(at, failure)
    }

    /// Words such as `fn 'name'` for where an assertion stands, with the name in `quote`s.
    fn assertion_site(&self, quote: char) -> String {
        let site = |noun: &str, name: &str| format!("{noun} {quote}{name}{quote}");
        match (self.kind, self.active) {
            (FrameKind::Call { name, .. }, _) => site("fn", name),
            (_, Some(active)) => site("shell", active.name),
            (FrameKind::Test(name), None) => site("test preamble", name),
            (FrameKind::Effect(name), None) => site("effect preamble", name),
            (_, None) => site("marker", ""),
        }
    }
}
