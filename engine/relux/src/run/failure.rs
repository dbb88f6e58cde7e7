//! The wording of failures. Scripts match the summaries and headlines, so those do not change.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use relux_engine::Span;
use relux_engine::manifest::HumanDuration;
use relux_model::log::{Step, Text, clip};
use relux_model::verdict::{Failure, FailureKind, StackFrame};
use relux_terminal::Pattern as Compiled;

use super::Halt;
use super::frame::{Frame, Wait, What};
use super::shell::Hit;

/// A failure travels in one message and is printed whole, so each of its parts is bounded.
const LAST_OUTPUT: u64 = 2048;
const MAX_TEXT: usize = 1024;
const MAX_ITEMS: usize = 50;

fn short(text: &str) -> String {
    clip(text, MAX_TEXT).into_owned()
}

fn operator(pattern: &Compiled) -> char {
    if pattern.is_regex() { '?' } else { '=' }
}

impl Frame<'_> {
    /// A failure here, with all that this frame knows filled in.
    fn failure(
        &self,
        at: Span,
        kind: FailureKind,
        summary: String,
        headline: String,
        label: String,
    ) -> Failure {
        let mut variables = BTreeMap::new();
        for scope in self.scopes().rev() {
            variables.extend(
                scope
                    .borrow()
                    .variables
                    .iter()
                    .map(|(name, value)| (name.clone(), short(value))),
            );
        }
        let output = self
            .shell
            .and_then(|(shell, _)| shell.terminal.output().tail(LAST_OUTPUT).ok());
        Failure {
            kind,
            summary,
            headline,
            label,
            notes: Vec::new(),
            near_miss: None,
            location: Some(self.module.source.location(at)),
            shell: self.shell.map(|(_, name)| name.to_owned()),
            pattern: None,
            matched: None,
            stack: self.chain().take(MAX_ITEMS).map(Frame::describe).collect(),
            last_output: output.unwrap_or_default(),
            variables: variables.into_iter().take(MAX_ITEMS).collect(),
        }
    }

    pub(super) fn describe(&self) -> StackFrame {
        let what = match self.what {
            What::Marker => "in a marker".to_owned(),
            What::Test(name) => format!("in test '{name}'"),
            What::Effect(name) => format!("in effect '{name}'"),
            What::Shell(name) => format!("in shell '{name}'"),
            What::Cleanup => "in cleanup".to_owned(),
            What::Reset(name) => format!("in reset '{name}'"),
            What::Call {
                name, params, args, ..
            } => {
                let args = params
                    .iter()
                    .zip(args)
                    .map(|(param, arg)| format!("{}={:?}", param.text, clip(arg, 200)));
                format!("call {name}({})", args.collect::<Vec<_>>().join(", "))
            }
        };
        StackFrame {
            what,
            location: self.entered_at.0.location(self.entered_at.1),
        }
    }

    fn raise(&self, at: Span, failure: Failure) -> Halt {
        self.record(
            at,
            Step::Failure {
                shell: self.shell.map(|(shell, _)| self.log_id(shell)),
                text: Text(&failure.summary),
            },
        );
        Halt::Failed(Box::new(failure))
    }

    fn shell_name(&self) -> &str {
        self.shell.map_or("", |(_, name)| name)
    }

    fn runtime_failure(&self, at: Span, message: &str) -> Failure {
        let place = self
            .shell
            .map_or(String::new(), |(_, name)| format!(" in shell '{name}'"));
        let summary = format!("runtime error{place}: {}", short(message));
        self.failure(
            at,
            FailureKind::Runtime,
            summary,
            short(message),
            String::new(),
        )
    }

    pub(super) fn runtime_error(&self, at: Span, message: String) -> Halt {
        self.raise(at, self.runtime_failure(at, &message))
    }

    pub(super) fn cannot_start(&self, at: Span, cause: &io::Error) -> Halt {
        let context = self.run.context;
        let message = format!(
            "cannot start the shell `{}`: {cause}",
            context.manifest.shell.command
        );
        if self
            .run
            .attempt
            .is_some_and(|attempt| attempt.supervisor.is_broken())
        {
            return self.runtime_error(at, message);
        }
        let note = match context.cwd.is_dir() {
            true => {
                "`command` under `[shell]` in Relux.toml names the shell: one program, with no arguments".to_owned()
            }
            false => format!("shells start in {}, which no longer exists", context.cwd.display()),
        };
        self.raise(
            at,
            Failure {
                notes: vec![note],
                ..self.runtime_failure(at, &message)
            },
        )
    }

    pub(super) fn no_prompt(&self, wait: &Wait) -> Halt {
        let shell = &self.run.context.manifest.shell;
        let message = format!(
            "`{}` did not show the prompt within {}",
            shell.command,
            HumanDuration(wait.limit)
        );
        let failure = self
            .exit_failure(wait.at, &shell.prompt)
            .unwrap_or_else(|| self.runtime_failure(wait.at, &message));
        let note =
            "a shell must print something when it starts, and then obey `export PS1=…`".to_owned();
        self.raise(
            wait.at,
            Failure {
                notes: vec![note],
                ..failure
            },
        )
    }

    /// If the shell is gone, that is why nothing matched.
    fn exit_failure(&self, at: Span, wanted: &str) -> Option<Failure> {
        let (shell, name) = self.shell?;
        let how = match shell.terminal.exit() {
            Some(exit) => format!(" with {exit}"),
            None if shell.terminal.has_ended() => String::new(),
            None => return None,
        };
        let summary = format!("shell '{name}' exited unexpectedly{how}");
        let headline = format!("shell `{name}` exited unexpectedly{how}");
        Some(self.failure(
            at,
            FailureKind::ShellExited,
            summary,
            headline,
            format!("while waiting for `{}`", short(wanted)),
        ))
    }

    pub(super) fn not_found(&self, wait: &Wait, pattern: &Compiled) -> Halt {
        let (name, wanted) = (self.shell_name(), short(pattern.source()));
        let mut failure = self.exit_failure(wait.at, &wanted).unwrap_or_else(|| {
            let summary =
                format!("match timeout in shell '{name}': timed out waiting for {wanted}");
            let label = format!(
                "timed out waiting for `{wanted}` after {}",
                HumanDuration(wait.limit)
            );
            self.failure(
                wait.at,
                FailureKind::MatchTimeout,
                summary,
                format!("match timeout in shell `{name}`"),
                label,
            )
        });
        self.explain_miss(pattern, &mut failure);
        self.raise(
            wait.at,
            Failure {
                pattern: Some(wanted),
                ..failure
            },
        )
    }

    pub(super) fn not_all_found(
        &self,
        wait: &Wait,
        patterns: &[Compiled],
        found: &[Option<Range<u64>>],
    ) -> Halt {
        let (name, hits) = (self.shell_name(), found.iter().flatten().count());
        let summary = format!(
            "multimatch did not satisfy all patterns in shell '{name}' ({hits}/{} matched)",
            found.len()
        );
        let headline = format!("multimatch in shell `{name}` did not satisfy all patterns");
        let mut failure = self.failure(
            wait.at,
            FailureKind::MultiMatch,
            summary,
            headline,
            String::new(),
        );
        for (pattern, found) in patterns.iter().zip(found).take(MAX_ITEMS) {
            let state = if found.is_some() {
                "matched"
            } else {
                "timed out"
            };
            failure.notes.push(format!(
                "{state}: {} {}",
                operator(pattern),
                short(pattern.source())
            ));
        }
        failure
            .notes
            .extend(self.exit_failure(wait.at, "").map(|exit| exit.headline));
        if let Some((missing, _)) = patterns
            .iter()
            .zip(found)
            .find(|(_, found)| found.is_none())
        {
            failure.pattern = Some(short(missing.source()));
            self.explain_miss(missing, &mut failure);
        }
        self.raise(wait.at, failure)
    }

    pub(super) fn fail_pattern_matched(&self, at: Span, hit: &Hit) -> Halt {
        let (name, pattern, text) = (&hit.shell_name, short(&hit.pattern), short(&hit.text));
        let summary = format!(
            "fail pattern matched in shell '{name}': pattern {pattern} triggered, matched: {text:?}"
        );
        let (headline, label) = (
            format!("fail pattern matched in shell `{name}`"),
            format!("pattern `{pattern}` triggered"),
        );
        self.record(
            at,
            Step::Failure {
                shell: self
                    .shell
                    .filter(|it| it.1 == name)
                    .map(|(shell, _)| self.log_id(shell)),
                text: Text(&summary),
            },
        );
        Halt::Failed(Box::new(Failure {
            notes: vec![format!("matched output: {text:?}")],
            shell: Some(name.clone()),
            pattern: Some(pattern),
            matched: Some(text),
            last_output: hit.context.clone(),
            ..self.failure(
                at,
                FailureKind::FailPatternMatched,
                summary,
                headline,
                label,
            )
        }))
    }

    pub(super) fn assertion_failed(&self, at: Span, value: &str, pattern: &Compiled) -> Halt {
        let (place, name) = match (self.shell, self.what) {
            (_, What::Call { name, .. }) => ("fn", name),
            (Some((_, name)), _) => ("shell", name),
            (None, What::Test(name)) => ("test preamble", name),
            (None, What::Effect(name)) => ("effect preamble", name),
            (None, _) => ("marker", ""),
        };
        let (value, wanted) = (short(value), short(pattern.source()));
        let summary = format!(
            "pure match in {place} '{name}' did not satisfy pattern {wanted}: value {value:?} did not match"
        );
        let label = format!("value did not satisfy `{} {wanted}`", operator(pattern));
        let headline = format!("pure match in {place} `{name}` did not match");
        let mut notes = vec![format!("value: {value:?}")];
        if !pattern.is_regex() && wanted == format!("\"{value}\"") {
            notes.push(
                "the right side of `=` is plain text, so its quotes count; leave them out"
                    .to_owned(),
            );
        }
        let failure = self.failure(at, FailureKind::PureMatch, summary, headline, label);
        self.raise(
            at,
            Failure {
                notes,
                pattern: Some(wanted),
                last_output: String::new(),
                ..failure
            },
        )
    }
}
