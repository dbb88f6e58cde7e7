//! What has happened since the coordinator started, and Prometheus's text for it.

use std::collections::BTreeMap;
use std::sync::Mutex;

use relux_model::agent::AgentStatus;
use relux_model::event::{Event, EventKind};
use relux_report::summary::Outcome;

use super::live::lock;

/// The upper bounds, in seconds, of the buckets for waits.
const WAITS: [f64; 9] = [
    0.1,
    1.0,
    5.0,
    15.0,
    60.0,
    300.0,
    900.0,
    3600.0,
    f64::INFINITY,
];

#[derive(Clone, Copy)]
pub(super) enum Flow {
    SuitesIn,
    SuitesOut,
    ResultsIn,
    ResultsOut,
}

const FLOWS: [&str; 4] = ["suites_in", "suites_out", "results_in", "results_out"];

#[derive(Default)]
struct Counts {
    verdicts: BTreeMap<&'static str, u64>,
    runs: u64,
    lost_attempts: u64,
    lost_agents: u64,
    bytes: [u64; FLOWS.len()],
    /// For each bucket, those at or below its bound.
    waits: [u64; WAITS.len()],
    waited: f64,
}

#[derive(Default)]
pub(super) struct Metrics(Mutex<Counts>);

impl Metrics {
    pub fn count_event(&self, event: &Event) {
        let mut counts = lock(&self.0);
        match &event.kind {
            EventKind::TestStarted { .. } => {
                let seconds = event.at.as_secs_f64();
                counts.waited += seconds;
                counts
                    .waits
                    .iter_mut()
                    .zip(WAITS)
                    .for_each(|(count, bound)| *count += u64::from(seconds <= bound));
            }
            EventKind::TestFinished { result, .. } => {
                *counts
                    .verdicts
                    .entry(result.outcome.verdict.outcome())
                    .or_default() += 1
            }
            EventKind::AttemptLost { .. } => counts.lost_attempts += 1,
            EventKind::RunFinished { .. } => counts.runs += 1,
            _ => {}
        }
    }

    pub fn count_bytes(&self, flow: Flow, bytes: u64) {
        lock(&self.0).bytes[flow as usize] += bytes;
    }

    pub fn count_lost_agent(&self) {
        lock(&self.0).lost_agents += 1;
    }

    pub fn render(&self, agents: &[AgentStatus], queue_depth: usize, runs: usize) -> String {
        let (counts, mut text) = (lock(&self.0), String::new());
        let mut family = |name: &str, kind: &str, help: &str, samples: Vec<(String, f64)>| {
            text += &format!("# HELP relux_{name} {help}\n# TYPE relux_{name} {kind}\n");
            text.extend(
                samples
                    .iter()
                    .map(|(rest, value)| format!("relux_{name}{rest} {value}\n")),
            );
        };
        let one = |value: u64| vec![(String::new(), value as f64)];
        let by =
            |label: &str, name: &str, value: u64| (format!("{{{label}=\"{name}\"}}"), value as f64);
        let sum =
            |count: fn(&AgentStatus) -> usize| one(agents.iter().map(count).sum::<usize>() as u64);
        family(
            "queue_depth",
            "gauge",
            "Tests that are ready and wait for a slot",
            one(queue_depth as u64),
        );
        family("runs", "gauge", "Runs under way", one(runs as u64));
        family("agents", "gauge", "Agents that are connected", sum(|_| 1));
        family("slots", "gauge", "Their slots", sum(|agent| agent.slots));
        family(
            "slots_busy",
            "gauge",
            "Slots that are in use",
            sum(|agent| agent.busy),
        );
        family(
            "runs_finished_total",
            "counter",
            "Runs that have ended",
            one(counts.runs),
        );
        let verdicts = Outcome::ALL.map(|it| {
            by(
                "outcome",
                it.name(),
                counts.verdicts.get(it.name()).copied().unwrap_or(0),
            )
        });
        family(
            "verdicts_total",
            "counter",
            "Tests that have ended",
            verdicts.into(),
        );
        family(
            "attempts_lost_total",
            "counter",
            "Attempts that gave no verdict",
            one(counts.lost_attempts),
        );
        family(
            "agents_lost_total",
            "counter",
            "Agents that went without draining",
            one(counts.lost_agents),
        );
        let bytes = FLOWS
            .iter()
            .zip(counts.bytes)
            .map(|(flow, bytes)| by("flow", flow, bytes));
        family(
            "shipped_bytes_total",
            "counter",
            "Compressed bytes of suites and results",
            bytes.collect(),
        );
        let bucket = |(bound, count): (&f64, u64)| {
            (
                format!(
                    "_bucket{{le=\"{}\"}}",
                    bound.to_string().replace("inf", "+Inf")
                ),
                count as f64,
            )
        };
        let totals = [
            ("_sum".to_owned(), counts.waited),
            ("_count".to_owned(), counts.waits[WAITS.len() - 1] as f64),
        ];
        let waits = WAITS
            .iter()
            .zip(counts.waits)
            .map(bucket)
            .chain(totals)
            .collect();
        family(
            "wait_seconds",
            "histogram",
            "From a run's submission to the start of each attempt",
            waits,
        );
        text
    }
}
