//! What the Lux engine tells the reports that keep Lux's own form: the keys of its [`crate::verdict::Facts`], and the
//! files that it adds to a test's log folder.

/// What follows `result :`, such as `FAIL at line 8:3 in shell s`.
pub const RESULT: &str = "result";
/// The chain of lines, and the reason, as in the lists at the end of a run.
pub const LINE: &str = "line";
pub const REASON: &str = "reason";
/// `LINE: TEXT`, once for each.
pub const WARNING: &str = "warning";
pub const EXPECTED_REGEX: &str = "expected*";
pub const EXPECTED_TEXT: &str = "expected=";
/// The output that had not been matched, and how it differs from what was expected.
pub const ACTUAL: &str = "actual";
pub const DIFF: &str = "diff";

/// The folder among a test's artifacts that `LUX_EXTRA_LOGS` names.
pub const EXTRA_LOGS: &str = "extra.logs";

/// In a test's log folder, each file that ends in this has a twin under Lux's name for it.
pub const LOG_SUFFIX: &str = ".log";

/// A line of one of Lux's logs, or of its console.
pub fn tagged(tag: &str, value: impl std::fmt::Display) -> String {
    format!("{tag:<18}: {value}\n")
}
