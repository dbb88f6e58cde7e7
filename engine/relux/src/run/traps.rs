//! The named warnings that show while a test runs, and the failures for those that are denied.

use relux_engine::Span;
use relux_engine::manifest::{Lint, LintLevel};
use relux_model::log::{Step, Text};
use relux_model::verdict::{Failure, FailureKind, Warning};

use super::frame::Frame;
use super::halt::{Flow, Halt};

/// What to do about [`Lint::EmptyPattern`].
pub(crate) const EMPTY_PATTERN_CURE: &str = "check the name's spelling, or give it a value";

/// The wording of [`Lint::EmptyPattern`]. `reference` is as it is written, with its `${…}`.
pub(crate) fn empty_pattern_problem(reference: &str) -> String {
    format!("this pattern is empty because `{reference}` is unset, so it always matches")
}

/// A place in the program, which can be kept after its frame has ended.
#[derive(Debug, Clone, Copy)]
pub(super) struct Place {
    /// The position of its module in the program.
    module: usize,
    span: Span,
}

/// A trap that a test has fallen into.
pub(super) struct Trap {
    /// Its kind.
    pub lint: Lint,
    /// The statement that it is about.
    pub place: Option<Place>,
    /// What happened.
    pub problem: String,
    /// What to do about it.
    pub cure: &'static str,
}

impl Frame<'_> {
    /// The place of `span` in this frame's module.
    pub(super) fn place(&self, span: Span) -> Option<Place> {
        let mut modules = self.program().modules.iter();
        let module = modules.position(|module| std::ptr::eq(module, self.module))?;
        Some(Place { module, span })
    }

    /// What the manifest says of `lint`.
    pub(super) fn lint_level(&self, lint: Lint) -> LintLevel {
        self.interpreter.context.manifest.lints.level(lint)
    }

    /// Warns of `trap`, or fails if it is denied.
    pub(super) fn report_trap(&self, trap: &Trap) -> Flow<()> {
        match self.warn_unless_denied(trap) {
            Some(denied) => Err(self.denial(denied)),
            None => Ok(()),
        }
    }

    /// Warns of `trap` in code that must go on. If it is denied, the test fails at its end.
    pub(super) fn note_trap(&self, trap: &Trap) {
        if let Some(denied) = self.warn_unless_denied(trap)
            && let Some(attempt) = self.interpreter.attempt
        {
            attempt.log.deny(denied);
        }
    }

    /// Fails if [`Self::note_trap`] has met a trap that is denied.
    pub(super) fn check_noted_traps(&self) -> Flow<()> {
        match self.interpreter.attempt()?.log.take_denied() {
            Some(denied) => Err(self.denial(denied)),
            None => Ok(()),
        }
    }

    /// Gives the warning for `trap` if its level asks for one, and returns it if it is denied.
    fn warn_unless_denied(&self, trap: &Trap) -> Option<Warning> {
        let attempt = self.interpreter.attempt?;
        let message = trap.lint.message(&trap.problem, trap.cure);
        let modules = &self.program().modules;
        let at = trap
            .place
            .map(|place| (&modules[place.module].source, place.span));
        match self.lint_level(trap.lint) {
            LintLevel::Allow => None,
            LintLevel::Warn => {
                attempt.log.warn(self.log_span, at, message);
                None
            }
            LintLevel::Deny => {
                let location = at.map(|(source, span)| source.location(span));
                Some(Warning { message, location })
            }
        }
    }

    fn denial(&self, Warning { message, location }: Warning) -> Halt {
        let summary = format!("denied warning: {message}");
        self.record_unplaced(Step::Failure {
            shell: None,
            text: Text(&summary),
        });
        Halt::Failed(Box::new(Failure {
            kind: FailureKind::Runtime,
            summary,
            headline: message,
            label: "`[lints]` denies this".to_owned(),
            location,
            ..Failure::default()
        }))
    }
}
