//! A test's result as Lux would word it, on the console and in TAP.

use std::path::{Component, Path, PathBuf};

use relux_model::output::visible;
use relux_model::status::TestStatus;
use relux_report::Summary;
use relux_report::format_logs::tap_description;
use relux_report::summary::{OutcomeKind, TestEntry};

use super::{SCRIPT, UNKNOWN_REST};
use crate::facts::{
    ACTUAL, DIFF, EXPECTED_REGEX, EXPECTED_TEXT, LINE, REASON, RESULT, WARNING, tagged,
};

/// One of Lux's five results, from best to worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ResultLevel {
    /// The script has passed.
    Success,
    /// The script was skipped.
    Skip,
    /// The script has passed with a warning, or has failed and is unstable.
    Warning,
    /// The script has failed.
    Fail,
    /// The script cannot be parsed, or has no result.
    Error,
}

impl ResultLevel {
    const ALL: [Self; 5] = [
        Self::Success,
        Self::Skip,
        Self::Warning,
        Self::Fail,
        Self::Error,
    ];

    /// Lux's word for it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Success => "SUCCESS",
            Self::Skip => "SKIP",
            Self::Warning => "WARNING",
            Self::Fail => "FAIL",
            Self::Error => "ERROR",
        }
    }

    /// The level that the first word of a result names, in upper or lower case.
    pub fn of(result: &str) -> Option<Self> {
        let word = result.split(' ').next()?;
        Self::ALL
            .into_iter()
            .find(|level| word.eq_ignore_ascii_case(level.word()))
    }

    /// The worst level in a run. A run with no cases is a warning.
    pub fn of_run(summary: &Summary) -> Self {
        let worst = CaseResult::all_in(summary).map(CaseResult::level).max();
        worst.unwrap_or(Self::Warning)
    }
}

/// A test's entry in a summary, seen as Lux would see it.
#[derive(Clone, Copy)]
pub struct CaseResult<'a> {
    pub(super) entry: &'a TestEntry,
}

impl<'a> CaseResult<'a> {
    /// Looks at one entry.
    pub fn new(entry: &'a TestEntry) -> Self {
        Self { entry }
    }

    /// Looks at each entry of a summary.
    pub fn all_in(summary: &'a Summary) -> impl Iterator<Item = Self> {
        summary.tests.iter().map(Self::new)
    }

    /// The script's path, as reports show it.
    pub fn path(self) -> &'a str {
        &self.entry.path
    }

    /// Every value that the test has for a fact.
    pub(super) fn facts(self, key: &'static str) -> impl Iterator<Item = &'a str> {
        self.entry
            .facts
            .iter()
            .filter(move |(known, _)| known == key)
            .map(|(_, value)| value.as_str())
    }

    pub(super) fn fact(self, key: &'static str) -> Option<&'a str> {
        self.facts(key).next()
    }

    /// What follows `result :`. A test that never ran has no facts, so it is worded here.
    pub(super) fn result(self) -> String {
        if let Some(own) = self.fact(RESULT)
            && !self.is_overruled(own)
        {
            return own.to_owned();
        }
        let why = self.entry.explanation().unwrap_or_default();
        match self.entry.outcome {
            OutcomeKind::Pass => "SUCCESS".to_owned(),
            OutcomeKind::Skipped if self.entry.was_not_started() => {
                format!("FAIL as it was not started: {why}")
            }
            OutcomeKind::Skipped => format!("SKIP as {why}"),
            OutcomeKind::Fail | OutcomeKind::Cancelled => format!("FAIL as {why}"),
            OutcomeKind::Invalid | OutcomeKind::Incomplete => format!("ERROR {why}"),
        }
    }

    /// Whether the test's outcome says otherwise than the script's `own` result. A failure may have
    /// been waived, and a success spoilt after the script's end.
    fn is_overruled(self, own: &str) -> bool {
        let looks_good = ResultLevel::of(own).is_some_and(|level| level < ResultLevel::Fail);
        self.entry.is_waived() || (looks_good && self.entry.status() != TestStatus::Ok)
    }

    /// Whether it is no script, but stands for those that a run which was cut short does not name.
    pub(crate) fn is_unknown_rest(self) -> bool {
        self.fact(UNKNOWN_REST).is_some()
    }

    /// The level of its result. A result that cannot be understood is an error.
    pub fn level(self) -> ResultLevel {
        ResultLevel::of(&self.result()).unwrap_or(ResultLevel::Error)
    }

    pub(super) fn reason(self) -> String {
        match self.fact(REASON) {
            Some(reason) => reason.to_owned(),
            None => self.entry.explanation().unwrap_or_default(),
        }
    }

    /// Where the script was, for a run that has been [`read`](super::read).
    pub fn script(self) -> &'a Path {
        Path::new(self.fact(SCRIPT).unwrap_or(self.path()))
    }

    /// What the names of its files begin with, from the log folder.
    pub(super) fn stem(self) -> PathBuf {
        Path::new(self.path())
            .components()
            .filter(|component| matches!(component, Component::Normal(_)))
            .collect()
    }

    /// The key and the value of the fact that says what the script was waiting for.
    pub(super) fn expected(self) -> Option<(&'static str, &'a str)> {
        [EXPECTED_REGEX, EXPECTED_TEXT]
            .into_iter()
            .find_map(|key| Some((key, self.fact(key)?)))
    }

    /// Its `warning` lines, and its `result` line.
    pub(super) fn verdict_lines(self) -> String {
        let mut text = String::new();
        for warning in self.facts(WARNING) {
            text += &tagged(WARNING, visible(warning));
        }
        text + &tagged(RESULT, visible(&self.result()))
    }

    /// Whether it has failed at some line while it ran.
    pub(super) fn has_details(self) -> bool {
        self.result().contains(" at line ") && self.level() != ResultLevel::Error
    }

    /// What was expected and what came, if it has failed at some line.
    fn details(self) -> String {
        let mut text = String::new();
        if !self.has_details() {
            return text;
        }
        if let Some((key, pattern)) = self.expected() {
            text += &indented_block(key, pattern);
        }
        let title = format!("{ACTUAL} {}", visible(&self.reason()));
        text += &indented_block(&title, self.fact(ACTUAL).unwrap_or(""));
        if let Some(diff) = self.fact(DIFF) {
            text += &indented_block(DIFF, diff);
        }
        text
    }

    /// What follows its `progress` line on the console.
    pub fn console(self) -> String {
        self.verdict_lines() + &self.details()
    }

    /// Its lines in TAP. `prefix` is `--case_prefix`.
    pub fn tap(self, number: usize, prefix: &str) -> String {
        let level = self.level();
        let status = if level >= ResultLevel::Fail {
            "not ok"
        } else {
            "ok"
        };
        let name = format!("{prefix}{}", self.path());
        let mut text = format!("{status:<6} {number:>5} {}\n", tap_description(&name));

        if level != ResultLevel::Success {
            text += &format!("    # {}\n", visible(&self.result()));
        }
        for warning in self.facts(WARNING) {
            text += &format!("    # WARNING at line {}\n", visible(warning));
        }
        for line in self.details().lines() {
            text += &format!("    # {line}\n");
        }
        text
    }

    /// Its line in one of the lists that end a run.
    fn list_item(self, lines: &str, text: &str) -> String {
        format!(
            "\t{}\n",
            visible(&format!("{}:{lines} - {text}", self.path()))
        )
    }
}

/// A title, and then each line of `text` behind a tab.
fn indented_block(title: &str, text: &str) -> String {
    let mut block = format!("{title}\n");
    if !text.is_empty() {
        for line in text.split('\n') {
            block += &format!("\t{}\n", visible(line.trim_end_matches('\r')));
        }
    }
    block
}

/// The counts and lists that end a run.
pub fn closing_block(summary: &Summary) -> String {
    let mut successful = 0;
    let mut skipped = Vec::new();
    let mut warnings = Vec::new();
    let mut failed = Vec::new();
    let mut errors = Vec::new();
    for case in CaseResult::all_in(summary) {
        let item = || case.list_item(case.fact(LINE).unwrap_or("0"), &case.reason());
        match case.level() {
            ResultLevel::Success => successful += 1,
            ResultLevel::Skip => skipped.push(item()),
            // It is each warning that is listed, whatever its script's result.
            ResultLevel::Warning => {}
            ResultLevel::Fail => failed.push(item()),
            ResultLevel::Error => errors.push(item()),
        }
        for warning in case.facts(WARNING) {
            let (lines, text) = warning.split_once(": ").unwrap_or(("0", warning));
            warnings.push(case.list_item(lines, text));
        }
    }

    let mut text = tagged("successful", successful);
    for (tag, items) in [
        ("skipped", skipped),
        ("warnings", warnings),
        ("failed", failed),
        ("errors", errors),
    ] {
        if !items.is_empty() {
            text += &tagged(tag, items.len());
            text += &items.concat();
        }
    }
    text + &tagged("summary", ResultLevel::of_run(summary).word())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scripts_own_success_does_not_hide_an_outcome_that_is_not_ok() {
        for (outcome, wanted) in [
            (OutcomeKind::Pass, ResultLevel::Success),
            (OutcomeKind::Fail, ResultLevel::Fail),
            (OutcomeKind::Cancelled, ResultLevel::Fail),
            (OutcomeKind::Incomplete, ResultLevel::Error),
        ] {
            let entry = TestEntry {
                outcome,
                facts: vec![(RESULT.to_owned(), "SUCCESS".to_owned())],
                ..TestEntry::default()
            };
            assert_eq!(CaseResult::new(&entry).level(), wanted, "{outcome:?}");
        }
    }

    #[test]
    fn a_failure_has_its_details_in_tap_and_its_line_in_the_closing_block() {
        let facts = [
            (RESULT, "FAIL at line 3 in shell s"),
            (LINE, "3"),
            (REASON, "match_timeout"),
            (EXPECTED_TEXT, "a"),
            (ACTUAL, "b\r\nc"),
            (WARNING, "1: Empty doc text"),
        ];
        let entry = TestEntry {
            path: "t/b.lux".to_owned(),
            facts: facts.map(|(key, value)| (key.into(), value.into())).into(),
            ..TestEntry::default()
        };
        let tap = [
            "not ok     2 p/t/b.lux",
            "    # FAIL at line 3 in shell s",
            "    # WARNING at line 1: Empty doc text",
            "    # expected=",
            "    # \ta",
            "    # actual match_timeout",
            "    # \tb",
            "    # \tc\n",
        ];
        assert_eq!(CaseResult::new(&entry).tap(2, "p/"), tap.join("\n"));

        let summary = Summary {
            tests: vec![entry],
            ..Summary::default()
        };
        let closing = [
            "successful        : 0",
            "warnings          : 1",
            "\tt/b.lux:1 - Empty doc text",
            "failed            : 1",
            "\tt/b.lux:3 - match_timeout",
            "summary           : FAIL\n",
        ];
        assert_eq!(closing_block(&summary), closing.join("\n"));
    }
}
