//! Reads the logs that Lux itself has written, and those of a run that has left no others.

use std::collections::HashMap;
use std::path::Path;

use chrono::{Local, NaiveDateTime};
use relux_files::FileError;
use relux_model::Digest;
use relux_report::Summary;
use relux_report::summary::{Origin, OutcomeKind, RunInfo, TestEntry};

use super::{
    CONFIG_LOG, CaseResult, EVENT_LOG, LogError, RESULT_LOG, ResultLevel, SCRIPT, SUMMARY_LOG,
    UNFINISHED_LOG, UNKNOWN_REST,
};
use crate::facts::{
    ACTUAL, EXPECTED_REGEX, EXPECTED_TEXT, LINE, REASON, RESULT, TAG_WIDTH, WARNING,
};

/// How many digits of a digest make a run's id.
const RUN_ID_LENGTH: usize = 10;

/// Reads a log folder of Lux's as a summary.
pub(super) fn read_foreign(folder: &Path) -> Result<Summary, LogError> {
    let log_path = folder.join(SUMMARY_LOG);
    let log = read_lossily(&log_path)?;
    if !log.starts_with("summary log") {
        return Err(LogError::NotSummaryLog(log_path));
    }
    Ok(summarise(folder, &log))
}

/// Reads the summary log of a run that did not end. It names only the scripts that had started, so
/// one result without a verdict stands for the rest.
pub(super) fn read_cut_short(folder: &Path) -> Result<Summary, LogError> {
    let log = read_lossily(&folder.join(UNFINISHED_LOG))?;
    let mut summary = summarise(folder, &log);
    summary.tests.push(TestEntry {
        name: "the rest of the run".to_owned(),
        path: UNFINISHED_LOG.to_owned(),
        detail: Some(format!("the run in {} did not end", folder.display())),
        facts: vec![(UNKNOWN_REST.to_owned(), String::new())],
        ..TestEntry::default()
    });
    Ok(summary)
}

/// Makes a summary of the run in `folder`, whose summary log has this text.
fn summarise(folder: &Path, log: &str) -> Summary {
    // These two only add detail, and a run that was cut short may lack them.
    let config = read_lossily(&folder.join(CONFIG_LOG)).unwrap_or_default();
    let results = read_lossily(&folder.join(RESULT_LOG)).unwrap_or_default();

    let run = run_info(&config, log);
    let mut tests = read_cases(log, run.origin.folder.as_deref());
    let listed: HashMap<&str, &str> = results.lines().filter_map(path_and_lines).collect();
    for test in &mut tests {
        conclude(test, listed.get(test.path.as_str()).copied());
    }
    Summary {
        run,
        tests,
        ..Summary::default()
    }
}

fn read_lossily(path: &Path) -> Result<String, FileError> {
    let bytes = relux_files::read_regular(path).map_err(FileError::at(path))?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// Splits a line such as `result            : SUCCESS`.
fn tag_and_value(line: &str) -> Option<(&str, &str)> {
    let (tag, value) = line.split_once(':')?;
    if tag.len() < TAG_WIDTH || tag.starts_with([' ', '\t', '"']) {
        return None;
    }
    Some((tag.trim_end(), value.strip_prefix(' ').unwrap_or(value)))
}

/// Takes the script and its chain of lines from a list item such as `\tt/b.lux:8:3 - reason`.
fn path_and_lines(item: &str) -> Option<(&str, &str)> {
    let (place, _reason) = item.strip_prefix('\t')?.split_once(" - ")?;
    place.split_once(':')
}

/// Describes the run that has this configuration log and this summary log.
fn run_info(config: &str, log: &str) -> RunInfo {
    // Of two lines with one tag, the first counts.
    let tags: HashMap<&str, &str> = config.lines().rev().filter_map(tag_and_value).collect();
    let tag = |name: &str| {
        let value = *tags.get(name)?;
        (!value.is_empty()).then(|| value.to_owned())
    };
    let started = tag("start time").and_then(|time| local_to_rfc3339(&time));
    // The same run is known again wherever it has been copied to.
    let digest = Digest::of(format!("{config}{log}").as_bytes()).to_string();
    RunInfo {
        run_id: digest[..RUN_ID_LENGTH].to_owned(),
        timestamp: started.clone().unwrap_or_default(),
        hostname: tag("hostname").unwrap_or_default(),
        suite: tag("suite"),
        name: tag("run"),
        revision: tag("revision"),
        origin: Origin {
            started,
            folder: tag("run_dir"),
            ..Origin::default()
        },
        ..RunInfo::default()
    }
}

fn local_to_rfc3339(time: &str) -> Option<String> {
    let naive = NaiveDateTime::parse_from_str(time, "%F %T%.f").ok()?;
    let local = naive.and_local_timezone(Local).earliest()?;
    Some(local.to_utc().to_rfc3339())
}

/// Reads each script's facts from a summary log. `cwd` is the folder that Lux was run from.
fn read_cases(log: &str, cwd: Option<&str>) -> Vec<TestEntry> {
    let mut tests = Vec::new();
    let mut lines = log.lines().peekable();
    while let Some(line) = lines.next() {
        let mut quoted_line = || {
            let next = lines.next_if(|next| next.trim_start().starts_with('"'));
            unquote(next.unwrap_or(""))
        };
        let facts = if line == EXPECTED_REGEX || line == EXPECTED_TEXT {
            vec![(line, quoted_line())]
        } else if let Some(reason) = line.strip_prefix("actual ") {
            vec![(REASON, reason.to_owned()), (ACTUAL, quoted_line())]
        } else {
            match tag_and_value(line) {
                Some(("test case", script)) => {
                    tests.push(new_entry(Path::new(script), cwd));
                    vec![(SCRIPT, script.to_owned())]
                }
                Some((tag @ (EVENT_LOG | WARNING | RESULT), value)) => {
                    vec![(tag, value.to_owned())]
                }
                _ => continue,
            }
        };

        if let Some(test) = tests.last_mut() {
            for (key, value) in facts {
                test.facts.push((key.to_owned(), value));
            }
        }
    }
    tests
}

fn new_entry(script: &Path, cwd: Option<&str>) -> TestEntry {
    let path = cwd
        .and_then(|cwd| script.strip_prefix(cwd).ok())
        .unwrap_or(script);
    let name = path.file_stem().unwrap_or_default();
    TestEntry {
        name: name.to_string_lossy().into_owned(),
        path: path.to_string_lossy().into_owned(),
        ..TestEntry::default()
    }
}

/// Gives a test the outcome that its facts say. `listed` is its chain of lines in the result log.
fn conclude(test: &mut TestEntry, listed: Option<&str>) {
    let case = CaseResult::new(test);
    let Some(result) = case.fact(RESULT) else {
        test.detail = Some("the run ended before this script did".to_owned());
        return;
    };
    let level = ResultLevel::of(result).unwrap_or(ResultLevel::Error);
    let lines = match result.split_once(" at line ") {
        Some((_, after)) if level != ResultLevel::Error => after.split(' ').next(),
        _ => listed,
    };
    let lines = lines.unwrap_or("0").to_owned();
    let after_level = result.split_once(' ').map_or("", |(_, after)| after);
    let why = after_level.trim_start_matches("as ").to_owned();
    let reason = match case.fact(REASON) {
        Some(reason) => reason.to_owned(),
        None if level == ResultLevel::Skip => "skip".to_owned(),
        None => why.clone(),
    };

    test.warnings = case.facts(WARNING).map(str::to_owned).collect();
    test.facts.push((LINE.to_owned(), lines));
    test.facts.push((REASON.to_owned(), reason.clone()));
    match level {
        ResultLevel::Success | ResultLevel::Warning => test.outcome = OutcomeKind::Pass,
        ResultLevel::Skip => {
            test.outcome = OutcomeKind::Skipped;
            test.skip_reason = Some("skipped".to_owned());
            test.detail = Some(why);
        }
        ResultLevel::Fail => {
            test.outcome = OutcomeKind::Fail;
            test.failure_summary = Some(reason);
        }
        ResultLevel::Error => {
            test.outcome = OutcomeKind::Invalid;
            test.skip_reason = Some("invalid".to_owned());
            test.detail = Some(why);
        }
    }
}

/// Decodes a line in double quotes. Any other line is empty.
fn unquote(line: &str) -> String {
    let inner = line.trim().strip_prefix('"').unwrap_or("");
    let inner = inner.strip_suffix('"').unwrap_or(inner);
    let decode = |part: &str| {
        part.replace(r"\n", "\n")
            .replace(r"\r", "\r")
            .replace(r"\t", "\t")
            .replace(r"\e", "\x1b")
            .replace("\\\"", "\"")
    };
    let parts: Vec<String> = inner.split(r"\\").map(decode).collect();
    parts.join("\\")
}
