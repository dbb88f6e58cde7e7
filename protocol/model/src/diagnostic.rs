//! Messages about a place in a source file.

use serde::{Deserialize, Serialize};

/// A stretch of a source file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    /// Relative to the suite's root, so it means the same on every host.
    pub file: String,
    /// Counted from 1.
    pub line: usize,
    /// Byte offsets into the text as it was decoded: UTF-8 with LF line ends.
    pub start: usize,
    pub end: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub location: Location,
    pub text: String,
}

/// Something found in a suite without running it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Diagnostic {
    pub severity: Severity,
    /// A stable mnemonic that ties result lines to this diagnostic.
    pub cause: String,
    pub message: String,
    /// The culprit first, then places that explain it.
    pub labels: Vec<Label>,
    /// What to do about it.
    pub help: Option<String>,
}
