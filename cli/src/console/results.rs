//! The console's view of a run: a line for each result as it arrives, and a last line for the
//! whole.

use std::collections::BTreeMap;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use relux_client::{RoundStart, RunEnd, Shipping, View};
use relux_engine::manifest::{HumanDuration, Lint};
use relux_model::event::{Event, EventKind, TestResult};
use relux_model::output::visible;
use relux_model::plan::{Plan, PlannedTest};
use relux_model::status::Status;
use relux_model::verdict::{StopCause, Verdict};
use relux_report::summary::{OutcomeKind, TestEntry};
use relux_report::{EVENT_PAGE, INDEX_PAGE, Summary, file_url, format_duration};

use super::live::Live;
use super::traps::Traps;
use super::{BAD, Diagnostics, GOOD, ODD, counted, failure, label_of_notice, labelled, size};

/// Whether to show the running tests live.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Progress {
    #[default]
    Auto,
    Plain,
    Tui,
}

/// The usual view of a run.
pub struct Console<'a> {
    diagnostics: Diagnostics<'a>,
    /// `None` shows only notes and the last lines.
    progress: Option<Progress>,
    /// The plan of the round under way.
    plan: Arc<Plan>,
    run_dir: PathBuf,
    on_fleet: bool,
    live: Option<Live>,
    /// The sum of the tests' durations.
    cumulative: Duration,
    traps: Traps,
}

impl<'a> Console<'a> {
    /// With no `progress`, it shows only notes and the last lines.
    pub fn new(diagnostics: Diagnostics<'a>, progress: Option<Progress>) -> Self {
        Self {
            diagnostics,
            progress,
            plan: Arc::default(),
            run_dir: PathBuf::new(),
            on_fleet: false,
            live: None,
            cumulative: Duration::ZERO,
            traps: Traps::default(),
        }
    }

    fn wants_live_display(&self) -> bool {
        match self.progress {
            Some(Progress::Tui) => true,
            Some(Progress::Auto) => {
                let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
                std::io::stderr().is_terminal() && !is_dumb
            }
            Some(Progress::Plain) | None => false,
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
        let took = format_duration(outcome.duration);
        // What stands above and below the result line.
        let mut before = String::new();
        let mut after = String::new();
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
        for warning in &outcome.warnings {
            match Lint::named_in(&warning.message) {
                None => after += &failure::warning(warning),
                Some(lint) if self.diagnostics.has_shown_trap(lint, warning) => {}
                Some(lint) => self.traps.add(&test.id, lint, warning),
            }
        }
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
    fn begin_round(&mut self, round: &RoundStart<'_>) -> std::io::Result<()> {
        self.plan = round.plan.clone();
        self.run_dir = round.run_dir.to_owned();
        self.on_fleet = round.on_fleet;
        for remark in round.remarks {
            super::line(&visible(remark));
        }
        if self.progress.is_some() {
            let workers = match self.plan.jobs {
                0 | 1 => String::new(),
                jobs => format!(" ({jobs} workers)"),
            };
            super::line(&format!("running {} tests{workers}", self.plan.tests.len()));
        }
        if self.wants_live_display() {
            self.live = Some(Live::new(self.plan.clone(), self.on_fleet));
        }
        Ok(())
    }

    fn end_round(&mut self) {
        self.live = None;
    }

    fn note(&mut self, text: &str) {
        let (label, text) = label_of_notice(text);
        self.write(&(labelled(ODD, label, text) + "\n"));
    }

    fn next_redraw(&self) -> Option<tokio::time::Instant> {
        self.live.as_ref().map(Live::next_redraw)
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
                self.plan.tests[*test].id
            )),
            EventKind::TestFinished { test, result } => {
                self.cumulative = self.cumulative.saturating_add(result.outcome.duration);
                if self.progress.is_some() {
                    let plan = self.plan.clone();
                    let text = self.describe(&plan.tests[*test], result);
                    self.write(&text);
                }
            }
            _ => {}
        }
    }

    fn finish(&mut self, end: &RunEnd<'_>) {
        let summary = end.summary;
        let verdict = verdict(end.status);
        let cumulative = if self.plan.jobs > 1 {
            format!(" ({} cumulative)", format_duration(self.cumulative))
        } else {
            String::new()
        };
        let mut text = self.traps.render();
        text += &format!(
            "\ntest result: {verdict}. {}; finished in {}{cumulative}\n",
            tally(summary),
            format_duration(end.wall)
        );
        text += &left_out(summary);
        if self.on_fleet {
            text += &agent_shares(summary);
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
    }
}

pub(super) fn verdict(status: Status) -> String {
    match status {
        Status::Ok => format!("{GOOD}ok{GOOD:#}"),
        Status::Failed => format!("{BAD}FAILED{BAD:#}"),
        Status::Incomplete => format!("{BAD}INCOMPLETE{BAD:#}"),
    }
}

/// A line for each file whose tests could not be listed.
pub(super) fn left_out(summary: &Summary) -> String {
    let mut lines = String::new();
    for file in &summary.rejected {
        lines += &format!(
            "  Not run: {}: {}\n",
            visible(&file.path),
            visible(&file.message)
        );
    }
    lines
}

/// A line that says how many tests each agent ran. Empty if none ran any.
fn agent_shares(summary: &Summary) -> String {
    let mut by_agent: BTreeMap<&str, usize> = BTreeMap::new();
    for agent in summary
        .tests
        .iter()
        .filter_map(|test| test.agent.as_deref())
    {
        *by_agent.entry(agent).or_default() += 1;
    }
    if by_agent.is_empty() {
        return String::new();
    }
    let share = |(agent, count)| format!("{} ({})", visible(agent), counted(count, "test"));
    let shares = Vec::from_iter(by_agent.into_iter().map(share));
    format!("  Agents: {}\n", shares.join(", "))
}

/// `1 passed; 0 failed`, and the other counts that are not zero.
pub fn tally(summary: &Summary) -> String {
    let waived = summary.tests.iter().filter(|test| test.is_waived()).count();
    let retries = summary
        .tests
        .iter()
        .map(|test| test.flaky_retries as usize)
        .sum();
    let others = [
        (summary.count(OutcomeKind::Cancelled), "cancelled"),
        (summary.count(OutcomeKind::Invalid), "invalid"),
        (
            summary.count(OutcomeKind::Skipped).saturating_sub(waived),
            "skipped",
        ),
        (summary.count(OutcomeKind::Incomplete), "incomplete"),
        (waived, "waived"),
        (retries, "flaky retries"),
    ];
    let mut text = format!(
        "{} passed; {} failed",
        summary.count(OutcomeKind::Pass),
        summary.count(OutcomeKind::Fail)
    );
    for (count, what) in others {
        if count > 0 {
            text += &format!("; {count} {what}");
        }
    }
    text
}
