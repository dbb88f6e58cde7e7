use relux_model::diagnostic::{Diagnostic, Label, Severity};

/// An error whose cause stays the same for as long as its message and line do.
pub fn error(message: String, labels: Vec<Label>, help: Option<String>) -> Diagnostic {
    let place = labels
        .first()
        .map(|label| format!("{}:{}", label.location.file, label.location.line));
    let cause = crate::mnemonic(&format!("{} {message}", place.unwrap_or_default()));
    Diagnostic {
        severity: Severity::Error,
        cause,
        message,
        labels,
        help,
    }
}

/// A warning that is about no place in a source file.
pub fn remark(message: String) -> Diagnostic {
    warning(message, Vec::new(), None)
}

pub fn warning(message: String, labels: Vec<Label>, help: Option<String>) -> Diagnostic {
    Diagnostic {
        severity: Severity::Warning,
        ..error(message, labels, help)
    }
}
