//! The files of a log folder that are about the whole run.

use std::path::Path;
use std::{fs, io};

use chrono::Local;
use relux_files::FileError;
use relux_model::output::visible;
use relux_report::summary::RunInfo;
use relux_report::{INDEX_PAGE, Summary};

use super::junit::junit;
use super::{
    CaseResult, EVENT_LOG, JUNIT_LOG, RESULT_LOG, SCRIPT, SUMMARY_LOG, SUMMARY_PAGE, TAP_LOG,
    UNFINISHED_LOG, closing_block,
};
use crate::facts::{ACTUAL, EXPECTED_REGEX, tagged};
use crate::settings::Settings;

pub(super) fn write_file(folder: &Path, name: &str, text: &str) -> Result<(), FileError> {
    let path = folder.join(name);
    fs::write(&path, text).map_err(FileError::at(&path))
}

/// Removes a file, if it is there.
pub(super) fn remove_file(path: &Path) -> Result<(), FileError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(FileError::at(path)),
    }
}

/// Whether the logs in `folder` are to have a JUnit file. One that is there already is written
/// again, or it would go on showing the results from before.
pub(super) fn needs_junit(folder: &Path, settings: &Settings) -> bool {
    settings.is_on("junit") || folder.join(JUNIT_LOG).exists()
}

/// The lines with which `lux_config.log` begins.
pub(super) fn config_log(run: &RunInfo) -> String {
    let started = run.start_time().with_timezone(&Local);
    let started = started.format("%F %T%.6f").to_string();
    let tags = [
        ("config log", "0.1"),
        ("start time", &started),
        ("run_dir", run.origin.folder.as_deref().unwrap_or("")),
        ("hostname", &run.hostname),
        ("suite", run.suite.as_deref().unwrap_or("")),
        ("run", run.name.as_deref().unwrap_or(&run.run_id)),
        ("revision", run.revision.as_deref().unwrap_or("")),
    ];
    tags.map(|(tag, value)| tagged(tag, visible(value)))
        .concat()
}

/// Writes the logs of a run that has ended, into a folder that has its index already. The summary
/// is one that has been [`read`](super::read).
pub(super) fn write_logs(
    folder: &Path,
    summary: &Summary,
    settings: &Settings,
    with_junit: bool,
) -> Result<(), FileError> {
    let mut tap = format!("1..{}\n", summary.tests.len());
    let mut summary_log = summary_heading();
    for (case, number) in CaseResult::all_in(summary).zip(1..) {
        tap += &case.tap(number, settings.text("case_prefix"));
        summary_log += &summary_entry(case);
    }
    let result_log = format!(
        "{}\n{}",
        tagged("result log", "0.1"),
        closing_block(summary)
    );

    write_file(folder, TAP_LOG, &tap)?;
    write_file(folder, RESULT_LOG, &result_log)?;
    if with_junit {
        write_file(folder, JUNIT_LOG, &junit(summary))?;
    }
    fs::copy(folder.join(INDEX_PAGE), folder.join(SUMMARY_PAGE)).map_err(FileError::at(folder))?;

    // The summary log gets its name last, since that marks the run as finished.
    write_file(folder, UNFINISHED_LOG, &summary_log)?;
    fs::rename(folder.join(UNFINISHED_LOG), folder.join(SUMMARY_LOG)).map_err(FileError::at(folder))
}

/// The first line of `lux_summary.log`.
pub(super) fn summary_heading() -> String {
    tagged("summary log", "0.3")
}

/// One script's lines in `lux_summary.log`.
pub(super) fn summary_entry(case: CaseResult<'_>) -> String {
    let script = visible(&case.script().to_string_lossy()).into_owned();
    let mut text = format!("\n{}", tagged("test case", &script));
    if let Some(log) = case.fact(EVENT_LOG) {
        text += &tagged(SCRIPT, &script);
        text += &tagged(EVENT_LOG, visible(log));
    }
    text += &case.verdict_lines();

    if case.has_details() {
        let (key, expected) = case.expected().unwrap_or((EXPECTED_REGEX, ""));
        let actual = case.fact(ACTUAL).unwrap_or("");
        text += &format!("{key}\n{}\n", quoted(expected));
        text += &format!("{ACTUAL} {}\n{}\n", visible(&case.reason()), quoted(actual));
    }
    text
}

/// Puts a text on one line, in double quotes.
fn quoted(text: &str) -> String {
    let escaped = text.replace('\\', r"\\").replace('"', "\\\"");
    format!("\"{}\"", visible(&escaped))
}
