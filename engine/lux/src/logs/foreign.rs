//! Reads the logs that Lux itself has written.

use std::collections::HashMap;
use std::path::Path;
use std::{fs, io};

use crate::facts::{ACTUAL, EXPECTED_REGEX, EXPECTED_TEXT, LINE, REASON, RESULT, WARNING};
use chrono::{Local, NaiveDateTime};
use relux_files::at_path;
use relux_model::Digest;

use super::{CONFIG_LOG, Case, EVENT_LOG, Level, SCRIPT, SUMMARY_LOG};
use relux_report::Summary;
use relux_report::summary::{Origin, Outcome, RunInfo, TestEntry};

fn tag_and_value(line: &str) -> Option<(&str, &str)> {
    let (tag, value) = line
        .split_once(':')
        .filter(|(tag, _)| tag.len() >= 18 && !tag.starts_with([' ', '\t', '"']))?;
    Some((tag.trim_end(), value.strip_prefix(' ').unwrap_or(value)))
}

fn text_of(path: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(path).map_err(at_path(path))?).into_owned())
}

pub(crate) fn read_foreign(folder: &Path) -> io::Result<Summary> {
    let (log, config) = (
        text_of(&folder.join(SUMMARY_LOG))?,
        text_of(&folder.join(CONFIG_LOG)).unwrap_or_default(),
    );
    if !log.starts_with("summary log") {
        return Err(io::Error::other(format!(
            "{} is not a summary log of Lux",
            folder.join(SUMMARY_LOG).display()
        )));
    }
    let tags: HashMap<&str, &str> = config.lines().rev().filter_map(tag_and_value).collect();
    let tag = |name: &str| {
        tags.get(name)
            .filter(|value| !value.is_empty())
            .map(|value| (*value).to_owned())
    };
    let run_dir = tag("run_dir");
    let (mut tests, mut lines) = (Vec::<TestEntry>::new(), log.lines().peekable());
    while let Some(line) = lines.next() {
        let mut quoted = || {
            unquote(
                lines
                    .next_if(|next| next.trim_start().starts_with('"'))
                    .unwrap_or_default(),
            )
        };
        let facts = match (line, tag_and_value(line)) {
            (EXPECTED_REGEX | EXPECTED_TEXT, _) => vec![(line, quoted())],
            _ if let Some(reason) = line.strip_prefix("actual ") => {
                vec![(REASON, reason.to_owned()), (ACTUAL, quoted())]
            }
            (_, Some(("test case", script))) => {
                let path = run_dir
                    .as_ref()
                    .and_then(|folder| Path::new(script).strip_prefix(folder).ok())
                    .unwrap_or(script.as_ref());
                let name = path
                    .file_stem()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into_owned();
                tests.push(TestEntry {
                    name,
                    path: path.to_string_lossy().into_owned(),
                    ..TestEntry::default()
                });
                vec![(SCRIPT, script.to_owned())]
            }
            (_, Some((tag @ (EVENT_LOG | WARNING | RESULT), value))) => {
                vec![(tag, value.to_owned())]
            }
            _ => Vec::new(),
        };
        tests.last_mut().into_iter().for_each(|test| {
            test.facts.extend(
                facts
                    .iter()
                    .map(|(key, it)| ((*key).to_owned(), it.clone())),
            )
        });
    }
    let results = text_of(&folder.join("lux_result.log")).unwrap_or_default();
    let listed: HashMap<_, _> = results
        .lines()
        .filter_map(|it| it.strip_prefix('\t')?.split_once(" - ")?.0.split_once(':'))
        .collect();
    tests
        .iter_mut()
        .for_each(|test| conclude(test, listed.get(test.path.as_str()).copied()));

    let local =
        tag("start time").and_then(|it| NaiveDateTime::parse_from_str(&it, "%F %T%.f").ok());
    let started = local
        .and_then(|it| it.and_local_timezone(Local).earliest())
        .map(|it| it.to_utc().to_rfc3339());
    let run = RunInfo {
        // The same run is known again wherever it has been copied to.
        run_id: Digest::of(format!("{config}{log}").as_bytes()).to_string()[..10].to_owned(),
        timestamp: started.clone().unwrap_or_default(),
        hostname: tag("hostname").unwrap_or_default(),
        suite: tag("suite"),
        name: tag("run"),
        revision: tag("revision"),
        origin: Origin {
            started,
            folder: run_dir,
            ..Origin::default()
        },
        ..RunInfo::default()
    };
    Ok(Summary {
        run,
        tests,
        ..Summary::default()
    })
}

/// `listed` is its line as the result log has it.
fn conclude(test: &mut TestEntry, listed: Option<&str>) {
    let Some(result) = Case(test).fact(RESULT).map(str::to_owned) else {
        return test.detail = Some("the run ended before this script did".to_owned());
    };
    let level = Case(test).level();
    let line = result
        .split_once(" at line ")
        .filter(|_| level != Level::Error)
        .and_then(|it| it.1.split(' ').next())
        .or(listed);
    let why = result
        .split_once(' ')
        .map_or("", |it| it.1)
        .trim_start_matches("as ");
    let reason = Case(test)
        .fact(REASON)
        .unwrap_or(if level == Level::Skip { "skip" } else { why })
        .to_owned();
    test.facts.extend([
        (LINE.to_owned(), line.unwrap_or("0").to_owned()),
        (REASON.to_owned(), reason.clone()),
    ]);
    test.warnings = Case(test).all(WARNING).map(str::to_owned).collect();
    (test.outcome, test.skip_reason) = match level {
        Level::Success | Level::Warning => (Outcome::Pass, None),
        Level::Skip => (Outcome::Skipped, Some("skipped".to_owned())),
        Level::Fail => (Outcome::Fail, None),
        Level::Error => (Outcome::Invalid, Some("invalid".to_owned())),
    };
    test.failure_summary = (level == Level::Fail).then_some(reason);
    test.detail = matches!(level, Level::Skip | Level::Error).then(|| why.to_owned());
}

fn unquote(line: &str) -> String {
    let inner = line
        .trim()
        .strip_prefix('"')
        .map_or("", |it| it.strip_suffix('"').unwrap_or(it));
    let plain = |part: &str| {
        part.replace(r"\n", "\n")
            .replace(r"\r", "\r")
            .replace(r"\t", "\t")
            .replace(r"\e", "\x1b")
            .replace("\\\"", "\"")
    };
    Vec::from_iter(inner.split(r"\\").map(plain)).join("\\")
}
