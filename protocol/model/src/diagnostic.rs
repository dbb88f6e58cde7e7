//! Messages about a place in a source file.

use serde::{Deserialize, Serialize};

/// A range of text in a source file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    /// The file, relative to the suite's root, so that it means the same on every host.
    pub file: String,
    /// The line on which the range begins, counted from 1.
    pub line: usize,
    /// The byte offset of the range in the text as it was decoded: UTF-8 with LF line ends.
    pub start: usize,
    /// The byte offset just past the range.
    pub end: usize,
}

/// How serious a [`Diagnostic`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Severity {
    /// A fault that keeps the tests concerned from running.
    Error,
    /// Something that the author should know, but that is no fault.
    Warning,
}

/// A place in the source that a [`Diagnostic`] points at.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Label {
    /// The place.
    pub location: Location,
    /// The words to show beside it.
    pub text: String,
}

/// Something found in a suite without running it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Diagnostic {
    /// How serious it is.
    pub severity: Severity,
    /// A stable mnemonic that ties result lines to this diagnostic.
    pub cause: String,
    /// What was found, in one line.
    pub message: String,
    /// The places to show: the culprit first, then places that explain it.
    pub labels: Vec<Label>,
    /// What to do about it.
    pub help: Option<String>,
}
