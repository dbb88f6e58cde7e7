//! The console's view of a run: a line for each result as it arrives, and a last line for the whole.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::path::Path;
use std::time::Duration;

use relux_engine::manifest::HumanDuration;
use relux_protocol::event::{Event, EventKind, TestResult};
use relux_protocol::output::visible;
use relux_protocol::plan::{Plan, PlannedTest};
use relux_protocol::verdict::{StopCause, Verdict};
use relux_report::summary::{Outcome, Status, TestEntry};
use relux_report::{EVENT_PAGE, INDEX_PAGE, Summary, file_url, format_duration};

use super::live::Live;
use super::{BAD, Diagnostics, GOOD, ODD, View, counted, failure, labelled, size};
use crate::args::Progress;
use crate::client::Shipping;

pub struct Console<'a> {
    diagnostics: Diagnostics<'a>,
    tests: &'a [PlannedTest],
    run_dir: &'a Path,
    jobs: usize,
    on_fleet: bool,
    is_quiet: bool,
    live: Option<Live<'a>>,
    cumulative: Duration,
}

impl<'a> Console<'a> {
    /// With no `progress`, it shows only notes and the last lines.
    pub fn new(
        diagnostics: Diagnostics<'a>,
        plan: &'a Plan,
        run_dir: &'a Path,
        on_fleet: bool,
        progress: Option<Progress>,
    ) -> Self {
        let (tests, jobs) = (&plan.tests[..], plan.jobs);
        let workers = if jobs > 1 {
            format!(" ({jobs} workers)")
        } else {
            String::new()
        };
        if progress.is_some() {
            super::line(&format!("running {} tests{workers}", tests.len()));
        }
        let can_redraw = || {
            std::io::stderr().is_terminal()
                && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
        };
        let is_live =
            progress == Some(Progress::Tui) || progress == Some(Progress::Auto) && can_redraw();
        let live = is_live.then(|| Live::new(tests, on_fleet));
        Self {
            diagnostics,
            tests,
            run_dir,
            jobs,
            on_fleet,
            is_quiet: progress.is_none(),
            live,
            cumulative: Duration::ZERO,
        }
    }

    fn write(&mut self, styled: &str) {
        match &mut self.live {
            Some(live) => live.write_above(styled),
            None => super::write(styled),
        }
    }

    fn describe(
        &mut self,
        test: &PlannedTest,
        TestResult {
            outcome,
            agent,
            waiver,
            ..
        }: &TestResult,
    ) -> String {
        let (took, mut before, mut after) = (
            format_duration(outcome.duration),
            String::new(),
            String::new(),
        );
        let status = match &outcome.verdict {
            Verdict::Pass => format!("{GOOD}ok{GOOD:#} ({took})"),
            Verdict::Fail(failure) => {
                after = failure::failure(&self.diagnostics, failure);
                format!("{BAD}FAILED{BAD:#} ({took})")
            }
            Verdict::Cancelled { cause, at } => {
                if let StopCause::TestTimeout(limit) = cause {
                    let message = format!(
                        "runtime error: test timeout ({}) exceeded",
                        HumanDuration(*limit)
                    );
                    after = failure::overrun(&self.diagnostics, &message, at);
                }
                format!("{ODD}cancelled{ODD:#} ({}) ({took})", cause.reason())
            }
            Verdict::Skipped(why) => {
                before = self.diagnostics.render_if_new(why);
                format!("{ODD}skipped{ODD:#} [skip: {}]", visible(&why.cause))
            }
            Verdict::NotStarted(_) => format!("{ODD}skipped{ODD:#}"),
            Verdict::Blocked { prerequisite } => {
                format!(
                    "{ODD}skipped{ODD:#} [prerequisite {} did not pass]",
                    visible(prerequisite)
                )
            }
            Verdict::Invalid(error) => {
                before = self.diagnostics.render_if_new(error);
                format!("{BAD}INVALID{BAD:#} [invalid: {}]", visible(&error.cause))
            }
            Verdict::Incomplete { reason } => {
                format!("{BAD}INCOMPLETE{BAD:#} [{}]", visible(reason))
            }
        };
        let status = match (waiver, &test.waiver) {
            (Some(reason), _) => format!("{ODD}waived{ODD:#} [{}] ({took})", visible(reason)),
            (None, Some(reason)) if outcome.verdict == Verdict::Pass => {
                format!("{status} [passes, though waived: {}]", visible(reason))
            }
            _ => status,
        };
        let has_details = !after.is_empty();
        after.extend(outcome.warnings.iter().map(failure::warning));
        if let Some(agent) = agent
            .as_ref()
            .filter(|_| self.on_fleet && !after.is_empty())
        {
            after += &format!("  Agent: {}\n", visible(agent));
        }
        if has_details {
            after += &format!(
                "  Event log: {}\n\n",
                file_url(&self.run_dir.join(&test.log_dir).join(EVENT_PAGE))
            );
        }
        format!("{before}test {}: {status}\n{after}", visible(&test.id))
    }
}

impl View for Console<'_> {
    fn note(&mut self, text: &str) {
        self.write(&(labelled(ODD, "note", text) + "\n"));
    }

    async fn redraw_due(&self) {
        match &self.live {
            Some(live) => tokio::time::sleep_until(live.next_redraw()).await,
            None => std::future::pending().await,
        }
    }

    fn redraw(&mut self) {
        self.write("");
    }

    fn show_shipping(&mut self, shipping: &Shipping) {
        if let Some(live) = &mut self.live {
            live.shipping = Some(shipping.clone()).filter(|shipping| !shipping.is_done);
        }
        if shipping.is_done {
            let Shipping {
                files_in_suite,
                files_wanted,
                bytes_sent,
                examples,
                ..
            } = shipping;
            let all = counted(*files_in_suite, "file");
            let names = if (1..=examples.len()).contains(files_wanted) {
                format!(": {}", examples.join(", "))
            } else {
                String::new()
            };
            self.write(&format!(
                "sent {files_wanted} of {all} ({}){}\n",
                size(*bytes_sent),
                visible(&names)
            ));
        }
    }

    fn show_submitted(&mut self, run_id: &str) {
        self.write(&format!("submitted as run {run_id}\n"));
    }

    fn show(&mut self, event: &Event, _: Option<&TestEntry>) {
        if let Some(live) = &mut self.live {
            live.update(&event.kind);
        }
        match &event.kind {
            EventKind::Notice(text) => self.note(text),
            EventKind::AttemptLost { test, reason } => self.note(&format!(
                "an attempt at {} ended: {reason}",
                self.tests[*test].id
            )),
            EventKind::TestFinished { test, result } => {
                self.cumulative = self.cumulative.saturating_add(result.outcome.duration);
                if !self.is_quiet {
                    let text = self.describe(&self.tests[*test], result);
                    self.write(&text);
                }
            }
            _ => {}
        }
    }

    fn finish(mut self, summary: &Summary, wall: Duration) -> std::io::Result<Status> {
        self.live = None;
        let verdict = verdict(summary.status());
        let cumulative = if self.jobs > 1 {
            format!(" ({} cumulative)", format_duration(self.cumulative))
        } else {
            String::new()
        };
        let mut text = format!(
            "\ntest result: {verdict}. {}; finished in {}{cumulative}\n",
            tally(summary),
            format_duration(wall)
        );
        text += &left_out(summary);
        let mut by_agent: BTreeMap<&str, usize> = BTreeMap::new();
        summary
            .tests
            .iter()
            .filter_map(|test| test.agent.as_deref())
            .for_each(|agent| *by_agent.entry(agent).or_default() += 1);
        if self.on_fleet && !by_agent.is_empty() {
            let shares: Vec<String> = by_agent
                .iter()
                .map(|(agent, &count)| format!("{} ({})", visible(agent), counted(count, "test")))
                .collect();
            text += &format!("  Agents: {}\n", shares.join(", "));
        }
        if let Some(trace) = summary
            .run
            .origin
            .trace
            .as_ref()
            .filter(|trace| trace.sampled)
        {
            text += &format!("  Trace: {}\n", visible(&trace.id));
        }
        super::line(&format!(
            "{text}  Test logs: {}",
            file_url(&self.run_dir.join(INDEX_PAGE))
        ));
        Ok(summary.status())
    }
}

pub(super) fn verdict(status: Status) -> String {
    match status {
        Status::Ok => format!("{GOOD}ok{GOOD:#}"),
        Status::Failed => format!("{BAD}FAILED{BAD:#}"),
        Status::Incomplete => format!("{BAD}INCOMPLETE{BAD:#}"),
    }
}

pub(super) fn left_out(summary: &Summary) -> String {
    summary
        .rejected
        .iter()
        .map(|it| {
            format!(
                "  Not run: {}: {}\n",
                visible(&it.path),
                visible(&it.message)
            )
        })
        .collect()
}

/// `1 passed; 0 failed`, and the other counts that are not zero.
pub fn tally(summary: &Summary) -> String {
    let outcomes = [
        Outcome::Pass,
        Outcome::Fail,
        Outcome::Cancelled,
        Outcome::Invalid,
        Outcome::Skipped,
        Outcome::Incomplete,
    ];
    let waived = summary.tests.iter().filter(|test| test.is_waived()).count() as u64;
    let counts = outcomes.map(|it| {
        (
            summary.count(it) as u64 - if it == Outcome::Skipped { waived } else { 0 },
            it.participle(),
        )
    });
    let retries = summary
        .tests
        .iter()
        .map(|test| u64::from(test.flaky_retries))
        .sum();
    let all = counts
        .into_iter()
        .chain([(waived, "waived"), (retries, "flaky retries")])
        .enumerate();
    all.filter(|(at, (count, _))| *at < 2 || *count > 0)
        .map(|(_, (count, what))| format!("{count} {what}"))
        .collect::<Vec<_>>()
        .join("; ")
}
