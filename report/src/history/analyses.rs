//! The figures. Field names are the keys of `relux history --format toml`; `path` holds a test's id.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use chrono::{DateTime, Local};
use serde::Serialize;

use super::{Analysis, History, Run, Sample};
use crate::summary::Outcome;
use crate::{INDEX_PAGE, file_url};

/// A trend is a change per run of more than this share of the mean.
const TREND: f64 = 0.02;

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
        modes: Vec<Mode>,
    },
    FirstFail {
        tests: Vec<Regression>,
    },
    Durations {
        tests: Vec<Durations>,
        aggregate: Option<Statistics>,
    },
}

#[derive(Serialize)]
pub(super) struct RunRow {
    pub run_id: String,
    pub started: String,
    pub duration_ms: u64,
    pub report: String,
    pub name: Option<String>,
    pub revision: Option<String>,
    /// Only those that are not zero.
    #[serde(flatten)]
    pub counts: toml::Table,
}

#[derive(Serialize)]
pub(super) struct Flaky {
    pub path: String,
    pub flips: usize,
    pub pass: usize,
    pub fail: usize,
    pub rate: f64,
    pub avg_retries: f64,
}

#[derive(Serialize)]
pub(super) struct Failures {
    pub path: String,
    pub fails: usize,
    pub runs: usize,
    pub rate: f64,
    pub latest_fail: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Mode {
    pub failure_type: String,
    pub count: usize,
    pub percentage: f64,
}

#[derive(Serialize)]
pub(super) struct Regression {
    pub path: String,
    pub report: Option<String>,
    pub timestamp: String,
    pub failure_type: Option<String>,
    pub summary: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Durations {
    pub path: String,
    #[serde(flatten)]
    pub statistics: Statistics,
}

#[derive(Serialize)]
pub(super) struct Statistics {
    pub mean_ms: f64,
    pub stddev_ms: f64,
    pub min_ms: u64,
    pub max_ms: u64,
    pub trend: &'static str,
}

/// The names of the counts in a list of runs, in the order that they are shown.
pub(super) const COUNTS: [(&str, Outcome); 6] = [
    ("pass", Outcome::Pass),
    ("fail", Outcome::Fail),
    ("skip", Outcome::Skipped),
    ("cancel", Outcome::Cancelled),
    ("invalid", Outcome::Invalid),
    ("incomplete", Outcome::Incomplete),
];

/// Also returns how many rows there were before the cut to `top`.
pub(super) fn analyse(history: &History, analysis: Analysis, top: usize) -> (Body, usize) {
    let all = history.by_test();
    let counted = || {
        all.iter().map(|samples| {
            samples
                .iter()
                .copied()
                .filter(Sample::is_informative)
                .collect::<Vec<_>>()
        })
    };
    fn cut<T>(mut rows: Vec<T>, top: usize, body: impl FnOnce(Vec<T>) -> Body) -> (Body, usize) {
        let total = rows.len();
        rows.truncate(top);
        (body(rows), total)
    }
    match analysis {
        Analysis::Runs => cut(
            history.runs.iter().rev().map(run_row).collect(),
            top,
            |runs| Body::Runs { runs },
        ),
        Analysis::Flaky => {
            let mut rows: Vec<Flaky> = counted().filter_map(|samples| flaky(&samples)).collect();
            rows.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(b.flips.cmp(&a.flips)));
            cut(rows, top, |tests| Body::Flaky { tests })
        }
        Analysis::Failures => {
            let mut rows: Vec<Failures> =
                all.iter().filter_map(|samples| failures(samples)).collect();
            rows.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(b.fails.cmp(&a.fails)));
            cut(rows, top, |tests| Body::Failures {
                tests,
                modes: modes(all.iter().flatten()),
            })
        }
        Analysis::FirstFail => {
            let mut turns: Vec<Sample<'_>> = counted()
                .filter_map(|samples| last_turn_to_fail(&samples))
                .collect();
            turns.sort_by_key(|sample| Reverse(sample.position));
            cut(turns.iter().map(regression).collect(), top, |tests| {
                Body::FirstFail { tests }
            })
        }
        Analysis::Durations => {
            let measure = |samples: Vec<_>| {
                Some((
                    statistics(samples.iter().map(|it: &Sample<'_>| it.test.duration_ms))?,
                    samples,
                ))
            };
            let mut rows: Vec<_> = counted().filter_map(measure).collect();
            rows.sort_by(|a, b| b.0.mean_ms.total_cmp(&a.0.mean_ms));
            cut(rows, top, |rows| {
                let mut sums: BTreeMap<usize, u64> = BTreeMap::new();
                for sample in rows.iter().flat_map(|(_, samples)| samples) {
                    let sum = sums.entry(sample.position).or_default();
                    *sum = sum.saturating_add(sample.test.duration_ms);
                }
                let tests = rows.into_iter().map(|(statistics, it)| Durations {
                    path: it[0].test.id(),
                    statistics,
                });
                Body::Durations {
                    tests: tests.collect(),
                    aggregate: statistics(sums.into_values()),
                }
            })
        }
    }
}

fn percent(part: usize, whole: usize) -> f64 {
    part as f64 / whole as f64 * 100.0
}

fn count(samples: &[Sample<'_>], outcome: Outcome) -> usize {
    samples
        .iter()
        .filter(|sample| sample.test.outcome == outcome)
        .count()
}

fn run_row(Run { path, summary, .. }: &Run) -> RunRow {
    let local = DateTime::parse_from_rfc3339(&summary.run.timestamp)
        .map(|it| it.with_timezone(&Local).format("%F %T"));
    let counts = COUNTS
        .into_iter()
        .map(|(name, outcome)| (name, summary.count(outcome) as i64));
    RunRow {
        run_id: summary.run.run_id.clone(),
        started: local.map_or_else(|_| summary.run.timestamp.clone(), |time| time.to_string()),
        duration_ms: summary.run.duration_ms,
        report: file_url(&path.join(INDEX_PAGE)),
        name: summary.run.name.clone(),
        revision: summary.run.revision.clone(),
        counts: counts
            .filter(|(_, count)| *count > 0)
            .map(|(name, count)| (name.to_owned(), count.into()))
            .collect(),
    }
}

fn flaky(samples: &[Sample<'_>]) -> Option<Flaky> {
    let mut outcomes = Vec::new();
    for Sample { test, .. } in samples {
        // A retry shows that there was a failure before the outcome that was recorded.
        outcomes.extend(
            (test.flaky_retries > 0 && test.outcome != Outcome::Fail).then_some(Outcome::Fail),
        );
        outcomes.push(test.outcome);
    }
    let flips = outcomes
        .windows(2)
        .filter(|pair| pair[0] != pair[1])
        .count();
    (flips > 0).then(|| Flaky {
        path: samples[0].test.id(),
        flips,
        pass: count(samples, Outcome::Pass),
        fail: count(samples, Outcome::Fail),
        rate: percent(flips, outcomes.len() - 1),
        avg_retries: samples
            .iter()
            .map(|sample| f64::from(sample.test.flaky_retries))
            .sum::<f64>()
            / samples.len() as f64,
    })
}

fn failures(samples: &[Sample<'_>]) -> Option<Failures> {
    let latest = samples
        .iter()
        .rfind(|sample| sample.test.outcome == Outcome::Fail)?;
    let (fails, runs) = (count(samples, Outcome::Fail), samples.len());
    Some(Failures {
        path: latest.test.id(),
        fails,
        runs,
        rate: percent(fails, runs),
        latest_fail: latest.link(),
    })
}

fn modes<'a>(samples: impl Iterator<Item = &'a Sample<'a>>) -> Vec<Mode> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for sample in samples.filter(|sample| sample.test.outcome == Outcome::Fail) {
        *counts
            .entry(sample.test.failure_type.as_deref().unwrap_or("Unknown"))
            .or_default() += 1;
    }
    let total = counts.values().sum();
    let mode = |(kind, count): (&str, usize)| Mode {
        failure_type: kind.to_owned(),
        count,
        percentage: percent(count, total),
    };
    let mut modes: Vec<Mode> = counts.into_iter().map(mode).collect();
    modes.sort_by_key(|mode| Reverse(mode.count));
    modes
}

fn last_turn_to_fail<'a>(samples: &[Sample<'a>]) -> Option<Sample<'a>> {
    let is_turn = |pair: &&[Sample<'a>]| {
        (pair[0].test.outcome, pair[1].test.outcome) == (Outcome::Pass, Outcome::Fail)
    };
    samples.windows(2).rfind(is_turn).map(|pair| pair[1])
}

fn regression(sample: &Sample<'_>) -> Regression {
    Regression {
        path: sample.test.id(),
        report: sample.link(),
        timestamp: sample.run.summary.run.timestamp.clone(),
        failure_type: sample.test.failure_type.clone(),
        summary: sample.test.failure_summary.clone(),
    }
}

fn statistics(durations: impl Iterator<Item = u64>) -> Option<Statistics> {
    let durations: Vec<u64> = durations.collect();
    let (&min_ms, &max_ms, count) = (
        durations.iter().min()?,
        durations.iter().max()?,
        durations.len() as f64,
    );
    let mean_ms = durations.iter().map(|&it| it as f64).sum::<f64>() / count;
    // Each sample's distance from the middle of the series, and from the mean.
    let centred = || {
        durations
            .iter()
            .enumerate()
            .map(|(at, &it)| (at as f64 - (count - 1.0) / 2.0, it as f64 - mean_ms))
    };
    let stddev_ms = (centred().map(|(_, y)| y * y).sum::<f64>() / count).sqrt();
    let slope =
        centred().map(|(x, y)| x * y).sum::<f64>() / centred().map(|(x, _)| x * x).sum::<f64>();
    let trend = match slope / mean_ms {
        change if durations.len() >= 3 && change > TREND => "slower",
        change if durations.len() >= 3 && change < -TREND => "faster",
        _ => "stable",
    };
    Some(Statistics {
        mean_ms,
        stddev_ms,
        min_ms,
        max_ms,
        trend,
    })
}
