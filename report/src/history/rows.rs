//! The rows of each analysis. Field names are the keys of `relux history --format toml`, where
//! `path` holds a test's id.

use serde::Serialize;

use crate::summary::OutcomeKind;

/// The names of the counts in a list of runs, in the order that they are shown.
pub(super) const COUNTS: [(&str, OutcomeKind); 6] = [
    ("pass", OutcomeKind::Pass),
    ("fail", OutcomeKind::Fail),
    ("skip", OutcomeKind::Skipped),
    ("cancel", OutcomeKind::Cancelled),
    ("invalid", OutcomeKind::Invalid),
    ("incomplete", OutcomeKind::Incomplete),
];

/// The rows that answer one [`Analysis`](super::Analysis).
#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Body {
    Runs {
        runs: Vec<RunRow>,
    },
    Flaky {
        tests: Vec<Flaky>,
    },
    Failures {
        tests: Vec<Failures>,
        modes: Vec<FailureMode>,
    },
    FirstFail {
        tests: Vec<Regression>,
    },
    Durations {
        tests: Vec<TestDurations>,
        aggregate: Option<Statistics>,
    },
}

/// One run.
#[derive(Serialize)]
pub(super) struct RunRow {
    pub run_id: String,
    pub started: String,
    pub duration_ms: u64,
    pub report: String,
    pub name: Option<String>,
    pub revision: Option<String>,
    /// Those of [`COUNTS`] that are not zero.
    #[serde(flatten)]
    pub counts: toml::Table,
}

/// A test whose outcome has changed.
#[derive(Serialize)]
pub(super) struct Flaky {
    pub path: String,
    /// How often an outcome differed from the one before.
    pub flips: usize,
    pub pass: usize,
    pub fail: usize,
    /// The flips, in percent of the most that there could have been.
    pub rate: f64,
    pub avg_retries: f64,
}

/// A test that has failed.
#[derive(Serialize)]
pub(super) struct Failures {
    pub path: String,
    pub fails: usize,
    pub runs: usize,
    pub rate: f64,
    /// The address of the latest failure's page.
    pub latest_fail: Option<String>,
}

/// One kind of failure, over all tests.
#[derive(Serialize)]
pub(super) struct FailureMode {
    pub failure_type: String,
    pub count: usize,
    pub percentage: f64,
}

/// A test's latest failure that followed a pass.
#[derive(Serialize)]
pub(super) struct Regression {
    pub path: String,
    pub report: Option<String>,
    pub timestamp: String,
    pub failure_type: Option<String>,
    pub summary: Option<String>,
}

/// How long one test takes.
#[derive(Serialize)]
pub(super) struct TestDurations {
    pub path: String,
    #[serde(flatten)]
    pub statistics: Statistics,
}

/// What a series of durations shows.
#[derive(Serialize)]
pub(super) struct Statistics {
    pub mean_ms: f64,
    pub stddev_ms: f64,
    pub min_ms: u64,
    pub max_ms: u64,
    /// One of `slower`, `faster` and `stable`.
    pub trend: &'static str,
}
