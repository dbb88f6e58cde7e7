//! Making the errors and warnings that loading a suite reports.

use crate::manifest::{Lint, LintLevel, Lints};
use relux_model::diagnostic::{Diagnostic, Label, Severity};

/// Makes an error. Its cause, a short name for it, stays the same for as long as its message and
/// line do.
pub fn error(message: String, labels: Vec<Label>, help: Option<String>) -> Diagnostic {
    let place = match labels.first() {
        Some(label) => format!("{}:{}", label.location.file, label.location.line),
        None => String::new(),
    };
    let cause = crate::mnemonic(&format!("{place} {message}"));
    Diagnostic {
        severity: Severity::Error,
        cause,
        message,
        labels,
        help,
    }
}

/// Makes a warning that is about no place in a source file.
pub fn remark(message: String) -> Diagnostic {
    warning(message, Vec::new(), None)
}

/// Makes a warning, whose cause is named as that of an [`error`] is.
pub fn warning(message: String, labels: Vec<Label>, help: Option<String>) -> Diagnostic {
    Diagnostic {
        severity: Severity::Warning,
        ..error(message, labels, help)
    }
}

/// Makes the warning or the error for a trap, as `lints` has it. An allowed trap gets neither.
pub fn lint_diagnostic(
    lints: &Lints,
    lint: Lint,
    problem: &str,
    labels: Vec<Label>,
    cure: &str,
) -> Option<Diagnostic> {
    let message = lint.headline(problem);
    let help = Some(lint.advice(cure));
    match lints.level(lint) {
        LintLevel::Allow => None,
        LintLevel::Warn => Some(warning(message, labels, help)),
        LintLevel::Deny => Some(error(message, labels, help)),
    }
}
