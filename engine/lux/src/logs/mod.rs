//! Results in the form that Lux gives them: its console lines, and the files in `lux_logs`.
//!
//! A run of `relux lux` is an ordinary run directory, with Lux's files added. They are all drawn from its summary, and
//! logs that Lux itself wrote are read into one, so merging and history are those of any other run.

mod case_logs;
mod foreign;
mod layout;
mod several;
mod suite_logs;

use std::path::{Path, PathBuf};

use crate::facts::{
    ACTUAL, DIFF, EXPECTED_REGEX, EXPECTED_TEXT, LINE, REASON, RESULT, WARNING, tagged,
};
use relux_model::output::visible;

pub use case_logs::{Account, add_case_logs, annotate};
pub use layout::LuxLogs;
pub use several::{find_runs, join, merge, read, write_history};
pub use suite_logs::{LogFolder, write_logs};

use relux_report::Summary;
use relux_report::summary::{Outcome, TestEntry};

pub const SUMMARY_LOG: &str = "lux_summary.log";
pub const SUMMARY_PAGE: &str = "lux_summary.log.html";
/// Reads the log folders that Lux itself has written.
pub const FOREIGN_LOGS: relux_report::ForeignLogs = relux_report::ForeignLogs {
    marker: SUMMARY_LOG,
    read: foreign::read_foreign,
};

const CONFIG_LOG: &str = "lux_config.log";

/// Facts that are added when a run is read: absolute paths.
const SCRIPT: &str = "script";
const EVENT_LOG: &str = "event log";

/// In rising order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Success,
    Skip,
    Warning,
    Fail,
    Error,
}

impl Level {
    const ALL: [Self; 5] = [
        Self::Success,
        Self::Skip,
        Self::Warning,
        Self::Fail,
        Self::Error,
    ];

    pub fn word(self) -> &'static str {
        ["SUCCESS", "SKIP", "WARNING", "FAIL", "ERROR"][self as usize]
    }

    /// By the first word.
    pub fn of(result: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|level| {
            result
                .split(' ')
                .next()
                .is_some_and(|it| it.eq_ignore_ascii_case(level.word()))
        })
    }

    /// The worst. A run with no cases is a warning.
    pub fn of_run(summary: &Summary) -> Self {
        summary
            .tests
            .iter()
            .map(|test| Case(test).level())
            .max()
            .unwrap_or(Self::Warning)
    }
}

/// A test's entry, seen as Lux would see it.
#[derive(Clone, Copy)]
pub struct Case<'a>(pub &'a TestEntry);

impl<'a> Case<'a> {
    fn all(self, key: &'static str) -> impl Iterator<Item = &'a str> {
        self.0
            .facts
            .iter()
            .filter(move |(known, _)| known == key)
            .map(|(_, value)| value.as_str())
    }

    fn fact(self, key: &'static str) -> Option<&'a str> {
        self.all(key).next()
    }

    /// A test that never ran has no facts.
    fn result(self) -> String {
        let why = self.0.explanation().unwrap_or_default();
        let own = self.fact(RESULT).filter(|_| !self.0.is_waived());
        own.map(str::to_owned)
            .unwrap_or_else(|| match self.0.outcome {
                Outcome::Pass => "SUCCESS".to_owned(),
                Outcome::Skipped if self.0.was_not_started() => {
                    format!("FAIL as it was not started: {why}")
                }
                Outcome::Skipped => format!("SKIP as {why}"),
                Outcome::Fail | Outcome::Cancelled => format!("FAIL as {why}"),
                Outcome::Invalid | Outcome::Incomplete => format!("ERROR {why}"),
            })
    }

    pub fn level(self) -> Level {
        Level::of(&self.result()).unwrap_or(Level::Error)
    }

    fn reason(self) -> String {
        self.fact(REASON)
            .map(str::to_owned)
            .or_else(|| self.0.explanation())
            .unwrap_or_default()
    }

    /// Where the script was, for a run that has been [`read`].
    pub fn script(self) -> &'a Path {
        Path::new(self.fact(SCRIPT).unwrap_or(&self.0.path))
    }

    /// What its files' names begin with, from the log folder.
    fn stem(self) -> PathBuf {
        Path::new(&self.0.path)
            .components()
            .filter(|it| matches!(it, std::path::Component::Normal(_)))
            .collect()
    }

    fn expected(self) -> Option<(&'static str, &'a str)> {
        [EXPECTED_REGEX, EXPECTED_TEXT]
            .into_iter()
            .find_map(|key| Some((key, self.fact(key)?)))
    }

    fn verdict_lines(self) -> String {
        let warnings = self
            .all(WARNING)
            .map(|warning| tagged(WARNING, visible(warning)));
        warnings
            .chain([tagged(RESULT, visible(&self.result()))])
            .collect()
    }

    /// What was expected, and what came, if it failed at some line.
    fn details(self) -> String {
        let block = |title: &str, text: &str| {
            let lines = text
                .split('\n')
                .map(|line| format!("\t{}\n", visible(line.trim_end_matches('\r'))));
            [format!("{title}\n")]
                .into_iter()
                .chain(lines.filter(|_| !text.is_empty()))
                .collect::<String>()
        };
        if !self.result().contains(" at line ") || self.level() == Level::Error {
            return String::new();
        }
        let expected = self.expected().map(|(key, text)| block(key, text));
        let actual = block(
            &format!("{ACTUAL} {}", visible(&self.reason())),
            self.fact(ACTUAL).unwrap_or_default(),
        );
        expected
            .into_iter()
            .chain([actual])
            .chain(self.fact(DIFF).map(|diff| block(DIFF, diff)))
            .collect()
    }

    /// What follows its `progress` line on the console.
    pub fn console(self) -> String {
        self.verdict_lines() + &self.details()
    }

    pub fn tap(self, number: usize, prefix: &str) -> String {
        let (status, name) = (
            if self.level() >= Level::Fail {
                "not ok"
            } else {
                "ok"
            },
            format!("{prefix}{}", self.0.path),
        );
        let mut notes = Vec::from_iter(
            (self.level() != Level::Success).then(|| visible(&self.result()).into_owned()),
        );
        notes.extend(
            self.all(WARNING)
                .map(|warning| format!("WARNING at line {}", visible(warning))),
        );
        notes.extend(self.details().lines().map(str::to_owned));
        let notes: String = notes.iter().map(|note| format!("    # {note}\n")).collect();
        format!(
            "{status:<6} {number:>5} {}\n{notes}",
            relux_report::tap::description(&name)
        )
    }
}

/// The counts and lists that end a run.
pub fn closing_block(summary: &Summary) -> String {
    let at = |level| {
        summary
            .tests
            .iter()
            .map(Case)
            .filter(move |case| case.level() == level)
    };
    let item = |case: Case<'_>, line: &str, text: &str| {
        format!(
            "\t{}\n",
            visible(&format!("{}:{line} - {text}", case.0.path))
        )
    };
    let listed = |level| {
        Vec::from_iter(
            at(level).map(|case| item(case, case.fact(LINE).unwrap_or("0"), &case.reason())),
        )
    };
    let warnings = summary.tests.iter().map(Case).flat_map(|case| {
        case.all(WARNING)
            .map(|it| it.split_once(": ").unwrap_or(("0", it)))
            .map(move |(line, text)| item(case, line, text))
    });
    let groups = [
        ("skipped", listed(Level::Skip)),
        ("warnings", warnings.collect()),
        ("failed", listed(Level::Fail)),
        ("errors", listed(Level::Error)),
    ];
    let groups = groups
        .into_iter()
        .filter(|(_, items)| !items.is_empty())
        .map(|(tag, items)| tagged(tag, items.len()) + &items.concat());
    [tagged("successful", at(Level::Success).count())]
        .into_iter()
        .chain(groups)
        .chain([tagged("summary", Level::of_run(summary).word())])
        .collect()
}
