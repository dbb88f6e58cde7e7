//! Works out the figures of each analysis.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use chrono::Local;

use super::rows::{
    Body, COUNTS, FailureMode, Failures, Flaky, Regression, RunRow, Statistics, TestDurations,
};
use super::{Analysis, History, HistoryRun, Sample};
use crate::summary::OutcomeKind;
use crate::{INDEX_PAGE, file_url};

/// A trend is a change per run of more than this share of the mean.
const TREND: f64 = 0.02;

/// Any two durations lie on a line, so it takes three to show a trend.
const MIN_TREND_SAMPLES: usize = 3;

/// The first rows of an analysis.
pub(super) struct Answer {
    pub body: Body,
    /// How many rows there were before the list was cut.
    pub total: usize,
}

impl Answer {
    /// Makes the body from the first `top` of `rows`.
    fn cut<T>(mut rows: Vec<T>, top: usize, body: impl FnOnce(Vec<T>) -> Body) -> Self {
        let total = rows.len();
        rows.truncate(top);
        Self {
            body: body(rows),
            total,
        }
    }
}

pub(super) fn analyse(history: &History, analysis: Analysis, top: usize) -> Answer {
    match analysis {
        Analysis::Runs => {
            let rows = history.runs.iter().rev().map(run_row).collect();
            Answer::cut(rows, top, |runs| Body::Runs { runs })
        }
        Analysis::Flaky => {
            let tests = informative_samples(history);
            let mut rows: Vec<Flaky> = tests.iter().filter_map(|test| flaky(test)).collect();
            rows.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(b.flips.cmp(&a.flips)));
            Answer::cut(rows, top, |tests| Body::Flaky { tests })
        }
        Analysis::Failures => {
            let tests = history.by_test();
            let modes = failure_modes(tests.iter().flatten());
            let mut rows: Vec<Failures> = tests.iter().filter_map(|test| failures(test)).collect();
            rows.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(b.fails.cmp(&a.fails)));
            Answer::cut(rows, top, |tests| Body::Failures { tests, modes })
        }
        Analysis::FirstFail => {
            let tests = informative_samples(history);
            let mut turns: Vec<_> = tests
                .iter()
                .filter_map(|test| last_turn_to_fail(test))
                .collect();
            turns.sort_by_key(|sample| Reverse(sample.position));
            let rows = turns.iter().map(regression).collect();
            Answer::cut(rows, top, |tests| Body::FirstFail { tests })
        }
        Analysis::Durations => {
            let tests = informative_samples(history);
            let mut rows: Vec<_> = tests.into_iter().filter_map(Measured::of).collect();
            rows.sort_by(|a, b| b.statistics.mean_ms.total_cmp(&a.statistics.mean_ms));
            Answer::cut(rows, top, durations)
        }
    }
}

/// Each test's samples, without those that say nothing about it.
fn informative_samples(history: &History) -> Vec<Vec<Sample<'_>>> {
    let mut tests = history.by_test();
    for samples in &mut tests {
        samples.retain(Sample::is_informative);
    }
    tests
}

fn percent(part: usize, whole: usize) -> f64 {
    part as f64 / whole as f64 * 100.0
}

fn count(samples: &[Sample<'_>], outcome: OutcomeKind) -> usize {
    samples
        .iter()
        .filter(|sample| sample.test.outcome == outcome)
        .count()
}

fn run_row(HistoryRun { path, summary, .. }: &HistoryRun) -> RunRow {
    let run = &summary.run;
    let time = match run.end_time() {
        Some(time) => time.with_timezone(&Local).format("%F %T").to_string(),
        None => run.timestamp.clone(),
    };
    let mut counts = toml::Table::new();
    for (name, outcome) in COUNTS {
        let count = summary.count(outcome) as i64;
        if count > 0 {
            counts.insert(name.to_owned(), count.into());
        }
    }
    RunRow {
        run_id: run.run_id.clone(),
        started: time,
        duration_ms: run.duration_ms,
        report: file_url(&path.join(INDEX_PAGE)),
        name: run.name.clone(),
        revision: run.revision.clone(),
        counts,
    }
}

/// The row of a test whose outcome has changed.
fn flaky(samples: &[Sample<'_>]) -> Option<Flaky> {
    let mut outcomes = Vec::new();
    let mut retries = 0.0;
    for Sample { test, .. } in samples {
        // A retry shows that there was a failure before the outcome that was recorded.
        if test.flaky_retries > 0 && test.outcome != OutcomeKind::Fail {
            outcomes.push(OutcomeKind::Fail);
        }
        outcomes.push(test.outcome);
        retries += f64::from(test.flaky_retries);
    }

    let flips = outcomes
        .windows(2)
        .filter(|pair| pair[0] != pair[1])
        .count();
    if flips == 0 {
        return None;
    }
    Some(Flaky {
        path: samples[0].test.id(),
        flips,
        pass: count(samples, OutcomeKind::Pass),
        fail: count(samples, OutcomeKind::Fail),
        rate: percent(flips, outcomes.len() - 1),
        avg_retries: retries / samples.len() as f64,
    })
}

/// The row of a test that has failed.
fn failures(samples: &[Sample<'_>]) -> Option<Failures> {
    let latest = samples
        .iter()
        .rfind(|sample| sample.test.outcome == OutcomeKind::Fail)?;
    let fails = count(samples, OutcomeKind::Fail);
    Some(Failures {
        path: latest.test.id(),
        fails,
        runs: samples.len(),
        rate: percent(fails, samples.len()),
        latest_fail: latest.link(),
    })
}

/// The kinds of failure, the commonest first.
fn failure_modes<'a>(samples: impl Iterator<Item = &'a Sample<'a>>) -> Vec<FailureMode> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for sample in samples.filter(|sample| sample.test.outcome == OutcomeKind::Fail) {
        let kind = sample.test.failure_type.as_deref().unwrap_or("Unknown");
        *counts.entry(kind).or_default() += 1;
    }

    let total = counts.values().sum();
    let mode = |(kind, count): (&str, usize)| FailureMode {
        failure_type: kind.to_owned(),
        count,
        percentage: percent(count, total),
    };
    let mut modes: Vec<FailureMode> = counts.into_iter().map(mode).collect();
    modes.sort_by_key(|mode| Reverse(mode.count));
    modes
}

/// The latest failure that came straight after a pass.
fn last_turn_to_fail<'a>(samples: &[Sample<'a>]) -> Option<Sample<'a>> {
    samples
        .windows(2)
        .rfind(|pair| {
            pair[0].test.outcome == OutcomeKind::Pass && pair[1].test.outcome == OutcomeKind::Fail
        })
        .map(|pair| pair[1])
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

/// A test that has at least one duration.
struct Measured<'a> {
    samples: Vec<Sample<'a>>,
    statistics: Statistics,
}

impl<'a> Measured<'a> {
    fn of(samples: Vec<Sample<'a>>) -> Option<Self> {
        let durations: Vec<u64> = samples
            .iter()
            .map(|sample| sample.test.duration_ms)
            .collect();
        let statistics = statistics(&durations)?;
        Some(Self {
            samples,
            statistics,
        })
    }
}

/// The rows of these tests, and one for their sum in each run.
fn durations(measured: Vec<Measured<'_>>) -> Body {
    let mut sum_by_run: BTreeMap<usize, u64> = BTreeMap::new();
    let mut tests = Vec::new();
    for Measured {
        samples,
        statistics,
    } in measured
    {
        for sample in &samples {
            let sum = sum_by_run.entry(sample.position).or_default();
            *sum = sum.saturating_add(sample.test.duration_ms);
        }
        let path = samples[0].test.id();
        tests.push(TestDurations { path, statistics });
    }

    let sums: Vec<u64> = sum_by_run.into_values().collect();
    let aggregate = statistics(&sums);
    Body::Durations { tests, aggregate }
}

/// The statistics of a series of durations, oldest first, unless it is empty.
fn statistics(durations: &[u64]) -> Option<Statistics> {
    let min_ms = *durations.iter().min()?;
    let max_ms = *durations.iter().max()?;
    let count = durations.len() as f64;
    let mean_ms = durations.iter().map(|&ms| ms as f64).sum::<f64>() / count;

    // The sums for a least-squares line. `x` is a sample's distance from the middle of the series,
    // and `y` its distance from the mean.
    let mut sum_xx = 0.0;
    let mut sum_xy = 0.0;
    let mut sum_yy = 0.0;
    for (position, &ms) in durations.iter().enumerate() {
        let x = position as f64 - (count - 1.0) / 2.0;
        let y = ms as f64 - mean_ms;
        sum_xx += x * x;
        sum_xy += x * y;
        sum_yy += y * y;
    }

    let change_per_run = sum_xy / sum_xx / mean_ms;
    let has_enough = durations.len() >= MIN_TREND_SAMPLES;
    let trend = if has_enough && change_per_run > TREND {
        "slower"
    } else if has_enough && change_per_run < -TREND {
        "faster"
    } else {
        "stable"
    };
    Some(Statistics {
        mean_ms,
        stddev_ms: (sum_yy / count).sqrt(),
        min_ms,
        max_ms,
        trend,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trend_takes_three_durations() {
        let trend = |durations: &[u64]| statistics(durations).unwrap().trend;
        assert_eq!(trend(&[100, 200]), "stable");
        assert_eq!(trend(&[100, 150, 200]), "slower");
        assert_eq!(trend(&[200, 150, 100]), "faster");
        assert_eq!(trend(&[100, 200, 101]), "stable");
        assert_eq!(trend(&[0, 0, 0]), "stable");
    }

    #[test]
    fn the_deviation_is_that_of_the_whole_series() {
        let statistics = statistics(&[2, 4, 4, 4, 5, 5, 7, 9]).unwrap();
        assert_eq!([statistics.mean_ms, statistics.stddev_ms], [5.0, 2.0]);
    }
}
