//! What has happened since the coordinator started, and Prometheus's text for it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Mutex;

use relux_model::agent::AgentStatus;
use relux_model::event::{Event, EventKind};
use relux_report::summary::OutcomeKind;

use crate::util::lock;

/// The upper bounds, in seconds, of the buckets for waits. A last bucket has no bound.
const WAIT_BOUNDS: [f64; 8] = [0.1, 1.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3600.0];

/// A direction in which files pass through the coordinator.
#[derive(Clone, Copy)]
pub(super) enum Flow {
    SuitesIn,
    SuitesOut,
    ResultsIn,
    ResultsOut,
}

impl Flow {
    const ALL: [Self; 4] = [
        Self::SuitesIn,
        Self::SuitesOut,
        Self::ResultsIn,
        Self::ResultsOut,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::SuitesIn => "suites_in",
            Self::SuitesOut => "suites_out",
            Self::ResultsIn => "results_in",
            Self::ResultsOut => "results_out",
        }
    }
}

#[derive(Default)]
struct Counts {
    /// The number of finished tests, by the name of their outcome.
    verdicts: BTreeMap<&'static str, u64>,
    finished_runs: u64,
    lost_attempts: u64,
    lost_agents: u64,
    bytes: [u64; Flow::ALL.len()],
    waits: WaitHistogram,
}

/// How long after their run's submission attempts have started.
#[derive(Default)]
struct WaitHistogram {
    /// For each of [`WAIT_BOUNDS`], the number of waits at or below it.
    buckets: [u64; WAIT_BOUNDS.len()],
    count: u64,
    total_seconds: f64,
}

impl WaitHistogram {
    fn add(&mut self, seconds: f64) {
        self.count += 1;
        self.total_seconds += seconds;
        for (bucket, bound) in self.buckets.iter_mut().zip(WAIT_BOUNDS) {
            if seconds <= bound {
                *bucket += 1;
            }
        }
    }

    fn write(&self, text: &mut Exposition) {
        let help = "From a run's submission to the start of each attempt";
        text.family("wait_seconds", "histogram", help);
        for (bound, count) in WAIT_BOUNDS.into_iter().zip(self.buckets) {
            text.labelled_sample("wait_seconds_bucket", "le", bound, count);
        }
        text.labelled_sample("wait_seconds_bucket", "le", "+Inf", self.count);
        text.sample("wait_seconds_sum", self.total_seconds);
        text.sample("wait_seconds_count", self.count);
    }
}

/// The coordinator's counters.
#[derive(Default)]
pub(super) struct Metrics(Mutex<Counts>);

impl Metrics {
    pub fn count_event(&self, event: &Event) {
        let mut counts = lock(&self.0);
        match &event.kind {
            EventKind::TestStarted { .. } => counts.waits.add(event.at.as_secs_f64()),
            EventKind::TestFinished { result, .. } => {
                let outcome = result.outcome.verdict.outcome();
                *counts.verdicts.entry(outcome).or_default() += 1;
            }
            EventKind::AttemptLost { .. } => counts.lost_attempts += 1,
            EventKind::RunFinished { .. } => counts.finished_runs += 1,
            _ => {}
        }
    }

    pub fn count_bytes(&self, flow: Flow, bytes: u64) {
        lock(&self.0).bytes[flow as usize] += bytes;
    }

    pub fn count_lost_agent(&self) {
        lock(&self.0).lost_agents += 1;
    }

    /// The text for Prometheus: the present state of the fleet, and then the counters.
    pub fn render(&self, agents: &[AgentStatus], queue_depth: usize, live_runs: usize) -> String {
        let slots = agents.iter().map(|agent| agent.slots).sum();
        let busy = agents.iter().map(|agent| agent.busy).sum();

        let mut text = Exposition::default();
        text.gauge(
            "queue_depth",
            "Tests that are ready and wait for a slot",
            queue_depth,
        );
        text.gauge("runs", "Runs under way", live_runs);
        text.gauge("agents", "Agents that are connected", agents.len());
        text.gauge("slots", "Their slots", slots);
        text.gauge("slots_busy", "Slots that are in use", busy);
        lock(&self.0).write(&mut text);
        text.0
    }
}

impl Counts {
    fn write(&self, text: &mut Exposition) {
        text.counter(
            "runs_finished_total",
            "Runs that have ended",
            self.finished_runs,
        );

        let help = "Tests that have ended; one that was blocked or never started counts as skipped";
        text.family("verdicts_total", "counter", help);
        for outcome in OutcomeKind::ALL {
            let count = self.verdicts.get(outcome.name()).copied().unwrap_or(0);
            text.labelled_sample("verdicts_total", "outcome", outcome.name(), count);
        }

        text.counter(
            "attempts_lost_total",
            "Attempts that gave no verdict",
            self.lost_attempts,
        );
        text.counter(
            "agents_lost_total",
            "Agents that went without draining",
            self.lost_agents,
        );

        text.family(
            "shipped_bytes_total",
            "counter",
            "Compressed bytes of suites and results",
        );
        for flow in Flow::ALL {
            let bytes = self.bytes[flow as usize];
            text.labelled_sample("shipped_bytes_total", "flow", flow.name(), bytes);
        }

        self.waits.write(text);
    }
}

/// Text in Prometheus's exposition format. Every name gets the prefix `relux_`.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP relux_{name} {help}\n# TYPE relux_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, value: impl Display) {
        self.0 += &format!("relux_{name} {value}\n");
    }

    fn labelled_sample(&mut self, name: &str, label: &str, label_value: impl Display, value: u64) {
        self.0 += &format!("relux_{name}{{{label}=\"{label_value}\"}} {value}\n");
    }

    fn gauge(&mut self, name: &str, help: &str, value: usize) {
        self.family(name, "gauge", help);
        self.sample(name, value);
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, "counter", help);
        self.sample(name, value);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use relux_model::ids::Instance;

    use super::*;
    use crate::fixtures::{passed, run_finished, test_started};

    #[track_caller]
    fn assert_has_lines(text: &str, lines: &[&str]) {
        for wanted in lines {
            assert!(text.lines().any(|line| line == *wanted), "{wanted}\n{text}");
        }
    }

    #[test]
    fn counters_show_what_happened_and_zero_for_what_did_not() {
        let metrics = Metrics::default();
        for event in [passed(0), passed(1), run_finished()] {
            metrics.count_event(&event);
        }
        metrics.count_bytes(Flow::ResultsIn, 40);
        metrics.count_bytes(Flow::ResultsIn, 2);
        metrics.count_lost_agent();

        assert_has_lines(
            &metrics.render(&[], 3, 2),
            &[
                "# TYPE relux_queue_depth gauge",
                "relux_queue_depth 3",
                "relux_runs 2",
                "relux_runs_finished_total 1",
                "relux_agents_lost_total 1",
                r#"relux_verdicts_total{outcome="pass"} 2"#,
                r#"relux_verdicts_total{outcome="fail"} 0"#,
                r#"relux_shipped_bytes_total{flow="results_in"} 42"#,
                r#"relux_shipped_bytes_total{flow="results_out"} 0"#,
            ],
        );
    }

    #[test]
    fn a_wait_counts_in_every_bucket_whose_bound_it_is_within() {
        let metrics = Metrics::default();
        for milliseconds in [1000, 1500, 7_200_000] {
            let mut event = test_started(0, Instance(1));
            event.at = Duration::from_millis(milliseconds);
            metrics.count_event(&event);
        }

        assert_has_lines(
            &metrics.render(&[], 0, 0),
            &[
                r#"relux_wait_seconds_bucket{le="0.1"} 0"#,
                r#"relux_wait_seconds_bucket{le="1"} 1"#,
                r#"relux_wait_seconds_bucket{le="3600"} 2"#,
                r#"relux_wait_seconds_bucket{le="+Inf"} 3"#,
                "relux_wait_seconds_sum 7202.5",
                "relux_wait_seconds_count 3",
            ],
        );
    }
}
