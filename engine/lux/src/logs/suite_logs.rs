//! The files of a log folder that are about the whole run.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::facts::{ACTUAL, tagged};
use chrono::{Local, Utc};
use relux_files::at_path;
use relux_model::output::visible;

use super::several::locate;
use super::{CONFIG_LOG, Case, EVENT_LOG, Level, SCRIPT, SUMMARY_LOG, SUMMARY_PAGE, closing_block};
use relux_report::junit::{escape, seconds};
use relux_report::run_dir::{is_locked, point_link};
use relux_report::summary::{RunInfo, TestEntry};
use relux_report::{INDEX_PAGE, RunDir, Summary};

const DEFAULT_FOLDER: &str = "lux_logs";
const LATEST: &str = "latest_run";
const UNFINISHED: &str = "lux_summary.log.tmp";

/// The log folder of a run that is under way.
pub struct LogFolder {
    pub path: PathBuf,
    /// Whether it is one of those in `lux_logs`.
    is_default: bool,
}

impl LogFolder {
    pub fn latest(cwd: &Path) -> PathBuf {
        cwd.join(DEFAULT_FOLDER).join(LATEST)
    }

    /// Makes nothing yet. `given` is `--log_dir`.
    pub fn choose(cwd: &Path, given: Option<&str>, extends: bool) -> io::Result<Self> {
        let path = match given {
            Some(folder) => cwd.join(folder).components().collect(),
            None if extends && Self::latest(cwd).exists() => Self::latest(cwd).canonicalize()?,
            None => cwd
                .join(DEFAULT_FOLDER)
                .join(Utc::now().format("run_%Y_%m_%d_%H_%M_%S_%6f").to_string()),
        };
        let summary = path.join(SUMMARY_LOG);
        if is_locked(&path) {
            return Err(io::Error::other(format!(
                "another run is writing to {}; give another --log_dir",
                path.display()
            )));
        } else if !extends
            && (summary.exists() || path.join(relux_report::summary::FILE_NAME).exists())
        {
            return Err(io::Error::other(format!(
                "{} already exists; give another --log_dir, or --extend_run",
                summary.display()
            )));
        }
        Ok(Self {
            path,
            is_default: given.is_none(),
        })
    }

    /// `settings` are lines for the configuration log.
    pub fn create(&self, run: &RunInfo, settings: &str) -> io::Result<RunDir> {
        let dir = RunDir::occupy(&self.path, run.run_id.clone()).map_err(at_path(&self.path))?;
        write(&self.path, CONFIG_LOG, &(config_log(run) + settings))?;
        write(&self.path, UNFINISHED, &tagged("summary log", "0.3"))?;
        match (
            self.path.parent(),
            self.path.file_name().and_then(|it| it.to_str()),
        ) {
            (Some(parent), Some(name)) if self.is_default => {
                point_link(parent, LATEST, name).map(|()| dir)
            }
            _ => Ok(dir),
        }
    }

    /// For those who follow the run by its log. `cwd` is what the test's path is from.
    pub fn note(&self, test: &TestEntry, cwd: &Path) -> io::Result<()> {
        let mut test = test.clone();
        locate(&mut test, cwd, &self.path);
        File::options()
            .append(true)
            .open(self.path.join(UNFINISHED))?
            .write_all(summary_entry(Case(&test)).as_bytes())
    }
}

fn write(folder: &Path, name: &str, text: &str) -> io::Result<()> {
    fs::write(folder.join(name), text).map_err(at_path(&folder.join(name)))
}

pub(super) fn config_log(run: &RunInfo) -> String {
    let started = run
        .start_time()
        .with_timezone(&Local)
        .format("%F %T%.6f")
        .to_string();
    let tags = [
        ("config log", Some("0.1")),
        ("start time", Some(&started)),
        ("run_dir", run.origin.folder.as_deref()),
        ("hostname", Some(&run.hostname)),
        ("suite", run.suite.as_deref()),
        ("run", run.name.as_deref().or(Some(&run.run_id))),
        ("revision", run.revision.as_deref()),
    ];
    tags.map(|(tag, value)| tagged(tag, visible(value.unwrap_or_default())))
        .concat()
}

/// For a summary that has been [`super::read`], in a folder that has its index already.
pub fn write_logs(
    folder: &Path,
    summary: &Summary,
    case_prefix: &str,
    with_junit: bool,
) -> io::Result<()> {
    let cases = || summary.tests.iter().map(Case);
    let tap: String = cases()
        .zip(1..)
        .map(|(case, number)| case.tap(number, case_prefix))
        .collect();
    write(
        folder,
        "lux.tap",
        &format!("1..{}\n{tap}", summary.tests.len()),
    )?;
    write(
        folder,
        "lux_result.log",
        &format!(
            "{}\n{}",
            tagged("result log", "0.1"),
            closing_block(summary)
        ),
    )?;
    if with_junit {
        write(folder, "lux_junit.xml", &junit(summary))?;
    }
    fs::copy(folder.join(INDEX_PAGE), folder.join(SUMMARY_PAGE)).map_err(at_path(folder))?;
    write(
        folder,
        UNFINISHED,
        &(tagged("summary log", "0.3") + &cases().map(summary_entry).collect::<String>()),
    )?;
    fs::rename(folder.join(UNFINISHED), folder.join(SUMMARY_LOG)).map_err(at_path(folder))
}

fn summary_entry(case: Case<'_>) -> String {
    let script = visible(&case.script().to_string_lossy()).into_owned();
    let ran = case
        .fact(EVENT_LOG)
        .map(|log| tagged(SCRIPT, &script) + &tagged(EVENT_LOG, visible(log)));
    let mut text = format!(
        "\n{}{}{}",
        tagged("test case", &script),
        ran.unwrap_or_default(),
        case.verdict_lines()
    );
    if !case.details().is_empty() {
        let quoted = |text: &str| {
            format!(
                "\"{}\"",
                visible(&text.replace('\\', r"\\").replace('"', "\\\""))
            )
        };
        let (key, expected) = case
            .expected()
            .unwrap_or((crate::facts::EXPECTED_REGEX, ""));
        let actual = quoted(case.fact(ACTUAL).unwrap_or_default());
        text += &format!(
            "{key}\n{}\n{ACTUAL} {}\n{actual}\n",
            quoted(expected),
            visible(&case.reason())
        );
    }
    text
}

fn junit(summary: &Summary) -> String {
    let count = |level| {
        summary
            .tests
            .iter()
            .filter(|test| Case(test).level() == level)
            .count()
    };
    let mut xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n  <testsuite name=\"{}\" tests=\"{}\" failures=\"{}\" \
         errors=\"{}\" skipped=\"{}\" time=\"{}\">\n",
        escape(summary.run.suite.as_deref().unwrap_or("lux")),
        summary.tests.len(),
        count(Level::Fail),
        count(Level::Error),
        count(Level::Skip),
        seconds(summary.run.duration_ms),
    );
    for case in summary.tests.iter().map(Case) {
        let stem = case.stem();
        let mut names = Vec::from_iter(
            ["lux".into()]
                .into_iter()
                .chain(stem.iter().map(|it| it.to_string_lossy())),
        );
        let (name, time) = (
            escape(&names.pop().unwrap_or_default()),
            seconds(case.0.duration_ms),
        );
        let message = escape(&case.result());
        let lines: String = case
            .console()
            .lines()
            .map(|line| escape(&line.replace('\t', "    ")) + "\n")
            .collect();
        let verdict = match case.level() {
            Level::Success => String::new(),
            Level::Warning => format!("      <system-out>{lines}</system-out>\n"),
            Level::Skip => format!("      <skipped message=\"{message}\"/>\n"),
            Level::Fail => {
                format!("      <failure type=\"NoMatch\" message=\"{message}\">{lines}</failure>\n")
            }
            Level::Error => format!("      <error type=\"Error\" message=\"{message}\"/>\n"),
        };
        let class = escape(&names.join("."));
        xml += &format!(
            "    <testcase classname=\"{class}\" name=\"{name}\" time=\"{time}\">\n{verdict}    </testcase>\n"
        );
    }
    xml + "  </testsuite>\n</testsuites>\n"
}
