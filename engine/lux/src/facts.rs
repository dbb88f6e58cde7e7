//! What the interpreter tells the reports that keep Lux's own form: the keys of a test's
//! [`Facts`], and the files that it adds to a test's log folder.

use relux_model::verdict::Facts;

/// The key of what follows `result :`, such as `FAIL at line 8:3 in shell s`.
pub const RESULT: &str = "result";
/// The key of the chain of lines, such as `8:3`, in the lists at the end of a run.
pub const LINE: &str = "line";
/// The key of the reason, such as `match_timeout`, in the lists at the end of a run.
pub const REASON: &str = "reason";
/// The key of a warning, as `LINE: TEXT`. It stands once for each warning.
pub const WARNING: &str = "warning";
/// The key of the regex that was expected.
pub const EXPECTED_REGEX: &str = "expected*";
/// The key of the literal text that was expected.
pub const EXPECTED_TEXT: &str = "expected=";
/// The key of the output that had not been matched.
pub const ACTUAL: &str = "actual";
/// The key of the difference between that output and what was expected.
pub const DIFF: &str = "diff";

/// The folder among a test's artifacts that `LUX_EXTRA_LOGS` names.
pub const EXTRA_LOGS: &str = "extra.logs";

/// The ending of those files in a test's log folder that also get Lux's name for them.
pub const LOG_SUFFIX: &str = ".log";

/// The file in a test's log folder that lists its settings. Only a script that ran has one.
pub const SETTINGS_LOG: &str = "config.log";

/// The width to which Lux pads a tag.
pub const TAG_WIDTH: usize = 18;

/// Formats a line of one of Lux's logs, or of its console.
pub fn tagged(tag: &str, value: impl std::fmt::Display) -> String {
    format!("{tag:<TAG_WIDTH$}: {value}\n")
}

/// The facts of a script that did not simply succeed.
pub(crate) fn of_result(result: String, lines: String, reason: String) -> Facts {
    vec![
        (RESULT.to_owned(), result),
        (LINE.to_owned(), lines),
        (REASON.to_owned(), reason),
    ]
}
