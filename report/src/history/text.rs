//! An analysis as text for people.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use relux_model::output::visible;

use super::Report;
use super::rows::{Body, COUNTS, FailureMode, Failures, Flaky, Regression, RunRow, Statistics};
use crate::format_duration;

/// One very long name must not push every row's figures out of sight.
const MAX_COLUMN_WIDTH: usize = 200;

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} ({} runs)", self.body.title(), self.meta.runs)?;
        if self.total == 0 {
            return writeln!(f, "\n{}", self.body.text_if_empty());
        }

        self.body.fmt(f)?;
        let shown = self.body.row_count();
        if shown < self.total {
            writeln!(f, "\n(showing {shown} of {} results)", self.total)?;
        }
        Ok(())
    }
}

impl Body {
    fn title(&self) -> &'static str {
        match self {
            Self::Runs { .. } => "Recent Runs",
            Self::Flaky { .. } => "Flakiness Report",
            Self::Failures { .. } => "Failure Report",
            Self::FirstFail { .. } => "Latest Regressions",
            Self::Durations { .. } => "Duration Analysis",
        }
    }

    fn text_if_empty(&self) -> &'static str {
        match self {
            Self::Runs { .. } => "No runs",
            Self::Flaky { .. } => "No flaky tests detected",
            Self::Failures { .. } => "No failures detected",
            Self::FirstFail { .. } => "No pass-to-fail transitions detected",
            Self::Durations { .. } => "No durations recorded",
        }
    }

    fn row_count(&self) -> usize {
        match self {
            Self::Runs { runs } => runs.len(),
            Self::Flaky { tests } => tests.len(),
            Self::Failures { tests, .. } => tests.len(),
            Self::FirstFail { tests } => tests.len(),
            Self::Durations { tests, .. } => tests.len(),
        }
    }
}

impl Display for Body {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Runs { runs } => list(f, runs),
            Self::FirstFail { tests } => list(f, tests),
            Self::Flaky { tests } => {
                let header = ["Test", "Flips", "Pass", "Fail", "Rate", "Avg Retries"];
                table(f, header, tests.iter().map(flaky_row))
            }
            Self::Failures { tests, modes } => {
                table(
                    f,
                    ["Test", "Fails", "Runs", "Rate"],
                    tests.iter().map(failures_row),
                )?;
                table(f, ["Type", "Count", "%"], modes.iter().map(mode_row))?;
                writeln!(f, "\nLatest fail:")?;
                for link in tests.iter().filter_map(|test| test.latest_fail.as_ref()) {
                    writeln!(f, "  {link}")?;
                }
                Ok(())
            }
            Self::Durations { tests, aggregate } => {
                let rows = tests
                    .iter()
                    .map(|test| duration_row(&test.path, &test.statistics));
                let sum = aggregate.iter().map(|sum| duration_row("Aggregate", sum));
                table(
                    f,
                    ["Test", "Mean", "StdDev", "Min", "Max", "Trend"],
                    rows.chain(sum),
                )
            }
        }
    }
}

impl Display for RunRow {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let counts: Vec<String> = COUNTS
            .iter()
            .filter_map(|(name, _)| Some(format!("{} {name}", self.counts.get(*name)?)))
            .collect();
        let counts = if counts.is_empty() {
            "no tests".to_owned()
        } else {
            counts.join(", ")
        };

        write!(f, "\n  {}  {counts}", visible(&self.started))?;
        for label in self.name.iter().chain(&self.revision) {
            write!(f, "  [{}]", visible(label))?;
        }
        writeln!(f, "\n  {}", self.report)
    }
}

impl Display for Regression {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let lines = [
            ("Test:", Some(&self.path)),
            ("Time:", Some(&self.timestamp)),
            ("Type:", self.failure_type.as_ref()),
            ("Summary:", self.summary.as_ref()),
            ("Report:", self.report.as_ref()),
        ];
        writeln!(f)?;
        for (label, value) in lines {
            if let Some(value) = value {
                writeln!(f, "  {label:<9}{}", visible(value))?;
            }
        }
        Ok(())
    }
}

fn percent(rate: f64) -> String {
    format!("{rate:.1}%")
}

fn flaky_row(test: &Flaky) -> [String; 6] {
    [
        test.path.clone(),
        test.flips.to_string(),
        test.pass.to_string(),
        test.fail.to_string(),
        percent(test.rate),
        format!("{:.1}", test.avg_retries),
    ]
}

fn failures_row(test: &Failures) -> [String; 4] {
    [
        test.path.clone(),
        test.fails.to_string(),
        test.runs.to_string(),
        percent(test.rate),
    ]
}

fn mode_row(mode: &FailureMode) -> [String; 3] {
    [
        mode.failure_type.clone(),
        mode.count.to_string(),
        percent(mode.percentage),
    ]
}

fn duration_row(name: &str, statistics: &Statistics) -> [String; 6] {
    // Every figure comes from whole milliseconds, and so fits a `Duration`.
    let show =
        |ms: f64| format_duration(Duration::try_from_secs_f64(ms / 1000.0).unwrap_or_default());
    [
        name.to_owned(),
        show(statistics.mean_ms),
        show(statistics.stddev_ms),
        show(statistics.min_ms as f64),
        show(statistics.max_ms as f64),
        statistics.trend.to_owned(),
    ]
}

fn list(f: &mut Formatter<'_>, items: &[impl Display]) -> fmt::Result {
    for item in items {
        item.fmt(f)?;
    }
    Ok(())
}

/// Writes a table whose first column is aligned left, and the others right.
fn table<const N: usize>(
    f: &mut Formatter<'_>,
    header: [&str; N],
    body: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let mut rows = vec![header.map(str::to_owned)];
    rows.extend(body.map(|row| row.map(|cell| visible(&cell).into_owned())));
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widest = rows.iter().map(|row| row[column].chars().count()).max();
        widest.unwrap_or(0).min(MAX_COLUMN_WIDTH)
    });

    writeln!(f)?;
    for row in &rows {
        write!(f, "  {:<width$}", row[0], width = widths[0])?;
        for (cell, width) in row.iter().zip(widths).skip(1) {
            write!(f, "   {cell:>width$}")?;
        }
        writeln!(f)?;
    }
    Ok(())
}
