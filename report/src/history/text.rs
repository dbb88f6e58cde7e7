//! An analysis as text for people.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use relux_model::output::visible;

use super::Report;
use super::analyses::{Body, COUNTS, Regression, RunRow, Statistics};
use crate::format_duration;

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (title, shown, if_none) = match &self.body {
            Body::Runs { runs } => ("Recent Runs", runs.len(), "No runs"),
            Body::Flaky { tests } => ("Flakiness Report", tests.len(), "No flaky tests detected"),
            Body::Failures { tests, .. } => ("Failure Report", tests.len(), "No failures detected"),
            Body::FirstFail { tests } => (
                "Latest Regressions",
                tests.len(),
                "No pass-to-fail transitions detected",
            ),
            Body::Durations { tests, .. } => {
                ("Duration Analysis", tests.len(), "No durations recorded")
            }
        };
        writeln!(f, "{title} ({} runs)", self.meta.runs)?;
        if self.total == 0 {
            return writeln!(f, "\n{if_none}");
        }
        self.body.fmt(f)?;
        if shown < self.total {
            writeln!(f, "\n(showing {shown} of {} results)", self.total)?;
        }
        Ok(())
    }
}

impl Display for Body {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let percent = |rate: f64| format!("{rate:.1}%");
        match self {
            Self::Runs { runs } => runs.iter().try_for_each(|run| run.fmt(f)),
            Self::FirstFail { tests } => tests.iter().try_for_each(|test| test.fmt(f)),
            Self::Flaky { tests } => {
                let rows = tests.iter().map(|it| {
                    let [flips, pass, fail] =
                        [it.flips, it.pass, it.fail].map(|count| count.to_string());
                    [
                        it.path.clone(),
                        flips,
                        pass,
                        fail,
                        percent(it.rate),
                        format!("{:.1}", it.avg_retries),
                    ]
                });
                table(
                    f,
                    ["Test", "Flips", "Pass", "Fail", "Rate", "Avg Retries"],
                    rows,
                )
            }
            Self::Failures { tests, modes } => {
                let rows = tests.iter().map(|it| {
                    [
                        it.path.clone(),
                        it.fails.to_string(),
                        it.runs.to_string(),
                        percent(it.rate),
                    ]
                });
                table(f, ["Test", "Fails", "Runs", "Rate"], rows)?;
                let rows = modes.iter().map(|it| {
                    [
                        it.failure_type.clone(),
                        it.count.to_string(),
                        percent(it.percentage),
                    ]
                });
                table(f, ["Type", "Count", "%"], rows)?;
                writeln!(f, "\nLatest fail:")?;
                tests
                    .iter()
                    .filter_map(|it| it.latest_fail.as_ref())
                    .try_for_each(|link| writeln!(f, "  {link}"))
            }
            Self::Durations { tests, aggregate } => {
                let rows = tests
                    .iter()
                    .map(|it| duration_row(&it.path, &it.statistics));
                let rows = rows.chain(aggregate.iter().map(|it| duration_row("Aggregate", it)));
                table(f, ["Test", "Mean", "StdDev", "Min", "Max", "Trend"], rows)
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
        let labels: String = self
            .name
            .iter()
            .chain(&self.revision)
            .map(|it| format!("  [{}]", visible(it)))
            .collect();
        let counts = if counts.is_empty() {
            "no tests".to_owned()
        } else {
            counts.join(", ")
        };
        writeln!(
            f,
            "\n  {}  {counts}{labels}\n  {}",
            visible(&self.started),
            self.report
        )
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
        let mut lines = lines
            .into_iter()
            .filter_map(|(label, value)| Some((label, value?)));
        lines.try_for_each(|(label, value)| writeln!(f, "  {label:<9}{}", visible(value)))
    }
}

fn duration_row(name: &str, it: &Statistics) -> [String; 6] {
    let show =
        |ms: f64| format_duration(Duration::try_from_secs_f64(ms / 1000.0).unwrap_or_default());
    let [mean, stddev, min, max] =
        [it.mean_ms, it.stddev_ms, it.min_ms as f64, it.max_ms as f64].map(show);
    [name.to_owned(), mean, stddev, min, max, it.trend.to_owned()]
}

/// The first column is aligned left, the others right.
fn table<const N: usize>(
    f: &mut Formatter<'_>,
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows = rows.map(|row| row.map(|cell| visible(&cell).into_owned()));
    let rows: Vec<[String; N]> = [header.map(str::to_owned)]
        .into_iter()
        .chain(rows)
        .collect();
    let widths: [usize; N] = std::array::from_fn(|at| {
        rows.iter()
            .map(|row| row[at].chars().count())
            .max()
            .unwrap_or(0)
            .min(200)
    });
    writeln!(f)?;
    for row in &rows {
        write!(f, "  {:<1$}", row[0], widths[0])?;
        row.iter()
            .zip(widths)
            .skip(1)
            .try_for_each(|(cell, width)| write!(f, "   {cell:>width$}"))?;
        writeln!(f)?;
    }
    Ok(())
}
