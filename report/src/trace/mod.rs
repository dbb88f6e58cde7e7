//! A run directory as a tree of spans. `docs/traces.md` shows the tree.
//!
//! Only the submitter's wall clock is used. The scheduler's times are offsets from it, and an agent's are offsets from
//! those, so it does not matter what any other host takes the time to be.

mod perfetto;
mod steps;

use std::collections::HashMap;
use std::path::Path;

use relux_model::ids::Lease;
use relux_model::log;
use relux_model::trace::{TraceContext, attempt_span_id, span_id};

pub use perfetto::write_perfetto;

use crate::Summary;
use crate::summary::{AttemptSpan, Outcome, RunInfo, TestEntry};
use relux_model::status::Status;
use steps::TryLog;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Also all of a local run.
    #[default]
    Client,
    Coordinator,
    Agent,
}

/// The process that a span is about.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Service {
    pub role: Role,
    pub host: Option<String>,
    /// An agent's name, or which part of a merge a client ran.
    pub instance: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    Text(String),
    Number(i64),
    Flag(bool),
}

#[derive(Debug, Clone, Default)]
pub struct Span {
    pub id: u64,
    /// `None` for one that is right below the caller's span, or is the root.
    pub parent: Option<u64>,
    pub name: String,
    /// Since 1970.
    pub start_us: u64,
    pub end_us: u64,
    pub service: Service,
    /// For a test's spans, the slot that it had.
    pub slot: Option<usize>,
    pub attributes: Vec<(&'static str, Value)>,
    pub error: Option<String>,
}

impl Span {
    fn child(&self, key: &str, name: String, start_us: u64, end_us: u64) -> Self {
        let (id, parent) = (span_id(&self.id.to_string(), key), Some(self.id));
        let (service, slot, end_us) = (self.service.clone(), self.slot, end_us.max(start_us));
        Self {
            id,
            parent,
            name,
            start_us,
            end_us,
            service,
            slot,
            ..Self::default()
        }
    }

    fn with(mut self, key: &'static str, text: Option<impl ToString>) -> Self {
        self.attributes
            .extend(text.map(|text| (key, Value::Text(text.to_string()))));
        self
    }

    fn counting(mut self, key: &'static str, number: impl TryInto<i64>) -> Self {
        self.attributes
            .push((key, Value::Number(number.try_into().unwrap_or(i64::MAX))));
        self
    }
}

fn later(us: u64, ms: u64) -> u64 {
    us.saturating_add(ms.saturating_mul(1000))
}

/// The trace that the run was part of, or else one of its own.
pub fn context(summary: &Summary) -> TraceContext {
    summary
        .run
        .origin
        .trace
        .clone()
        .unwrap_or_else(|| TraceContext::of_run(&summary.run.run_id))
}

/// Gives `emit` every span. It holds one test's at a time, and stops at the first error.
pub fn spans<E>(
    run_dir: &Path,
    summary: &Summary,
    emit: &mut impl FnMut(Span) -> Result<(), E>,
) -> Result<(), E> {
    if summary.parts.is_empty() {
        return Part::new(run_dir, &summary.run, None)
            .emit(summary.clone(), emit)
            .map(drop);
    }
    let mut by_run: HashMap<Option<&str>, Vec<&TestEntry>> = HashMap::new();
    summary
        .results()
        .for_each(|test| by_run.entry(test.run.as_deref()).or_default().push(test));
    // Parts that ran in one trace have their parent already, and are sent again just as they were.
    let mut root = summary
        .run
        .origin
        .trace
        .is_none()
        .then(|| Part::new(run_dir, &summary.run, None).root);
    for part in &summary.parts {
        let tests = by_run
            .get(&Some(&*part.run.run_id))
            .into_iter()
            .flatten()
            .map(|it| it.in_its_own_run())
            .collect();
        let whole = Summary {
            tests,
            ..part.clone()
        };
        let end =
            Part::new(run_dir, &part.run, root.as_ref().map(|root| root.id)).emit(whole, emit)?;
        root.iter_mut()
            .for_each(|root| root.end_us = root.end_us.max(end));
    }
    root.map_or(Ok(()), |root| emit(concluded(root, summary)))
}

fn concluded(root: Span, summary: &Summary) -> Span {
    let run = &summary.run;
    let (status, result) = match (summary.status(), run.stopped.as_deref()) {
        (Status::Ok, _) => ("success", "success"),
        (_, Some("suite-timeout")) => ("timed_out", "timeout"),
        (Status::Failed, None | Some("fail-fast")) => ("failure", "failure"),
        (_, Some(_)) => ("aborted", "cancellation"),
        (Status::Incomplete, None) => ("aborted", "error"),
    };
    let trouble = Outcome::ALL
        .into_iter()
        .filter(|&it| it < Outcome::Skipped && summary.count(it) > 0);
    let counts =
        trouble.map(|outcome| format!("{} {}", summary.count(outcome), outcome.participle()));
    let rejected = summary
        .rejected
        .iter()
        .map(|file| format!("{} was left out", file.path));
    let why = Vec::from_iter(counts.chain(rejected.take(3)).chain(run.stopped.clone())).join("; ");
    Span {
        error: (summary.status() != Status::Ok).then_some(why),
        ..root
    }
    .with("test.suite.name", run.suite.as_ref())
    .with("test.suite.run.status", Some(status))
    .with("cicd.pipeline.name", run.suite.as_ref())
    .with("cicd.pipeline.run.id", Some(&run.run_id))
    .with("cicd.pipeline.result", Some(result))
    .with("vcs.ref.head.revision", run.revision.as_ref())
    .with("relux.run.name", run.name.as_ref())
    .with("relux.shard", run.origin.shard)
    .counting("relux.tests", summary.tests.len())
}

/// One run that is no merge.
struct Part<'a> {
    run_dir: &'a Path,
    run: &'a RunInfo,
    root: Span,
    /// The scheduler's time 0.
    submitted_us: u64,
    scheduler: Service,
    /// What the logs so far have shown of each agent's host.
    hosts: HashMap<String, String>,
    /// When the latest attempt so far ended.
    tested_us: u64,
}

impl<'a> Part<'a> {
    fn new(run_dir: &'a Path, run: &'a RunInfo, parent: Option<u64>) -> Self {
        let (origin, start_us) = (
            &run.origin,
            run.start_time().timestamp_micros().max(0) as u64,
        );
        let host = origin
            .client_host
            .clone()
            .or_else(|| Some(run.hostname.clone()).filter(|it| it != "unknown"));
        let service = Service {
            role: Role::Client,
            host,
            instance: Some(run.title()),
        };
        let coordinator = |host: &String| Service {
            role: Role::Coordinator,
            host: Some(host.clone()),
            instance: None,
        };
        let scheduler = origin
            .coordinator
            .as_ref()
            .map_or(service.clone(), coordinator);
        let name = format!("run {}", run.suite.as_deref().unwrap_or("relux"));
        let id = span_id(&run.run_id, "run");
        let root = Span {
            id,
            parent,
            name,
            start_us,
            end_us: start_us,
            service,
            ..Span::default()
        };
        let submitted_us = later(start_us, run.submitted_ms.max(origin.plan_ms).unwrap_or(0));
        Self {
            run_dir,
            run,
            root,
            submitted_us,
            scheduler,
            hosts: HashMap::new(),
            tested_us: submitted_us,
        }
    }

    /// Returns when it ended.
    fn emit<E>(
        mut self,
        mut summary: Summary,
        emit: &mut impl FnMut(Span) -> Result<(), E>,
    ) -> Result<u64, E> {
        if self.run.format_version == 0 {
            lay_end_to_end(&mut summary.tests);
        }
        // Those with a lost attempt come last, when the most hosts are known.
        summary.tests.sort_by_key(|test| test.timeline.len() > 1);
        for (number, test) in summary.tests.iter().enumerate() {
            self.test(number, test)
                .into_iter()
                .try_for_each(&mut *emit)?;
        }
        let Self {
            run,
            root,
            submitted_us,
            tested_us,
            ..
        } = self;
        let end_us = later(submitted_us, run.finished_ms.unwrap_or(0)).max(tested_us);
        let planned_us = run.origin.plan_ms.map(|ms| later(root.start_us, ms));
        let on_fleet = planned_us.filter(|_| run.origin.coordinator.is_some());
        let phases = [
            planned_us.map(|planned_us| ("plan", root.start_us, planned_us)),
            on_fleet.map(|planned_us| ("ship", planned_us, submitted_us)),
            on_fleet.map(|_| ("collect", tested_us, end_us)),
        ];
        for (name, from, to) in phases.into_iter().flatten() {
            emit(root.child(name, name.to_owned(), from, to))?;
        }
        emit(concluded(Span { end_us, ..root }, &summary)).map(|()| end_us)
    }

    fn test(&mut self, number: usize, test: &TestEntry) -> Vec<Span> {
        let (mut spans, mut queued_us, mut attempts) = (Vec::new(), self.submitted_us, 0);
        let on_scheduler = |part: &Self, key: String, name: String, from, to| Span {
            service: part.scheduler.clone(),
            ..part.root.child(
                &format!(
                    "{key} {} {} {:?}",
                    test.path,
                    test.name,
                    test.position.or(Some(number))
                ),
                name,
                from,
                to,
            )
        };
        for (at, stint) in test.timeline.iter().enumerate() {
            let started_us = later(self.submitted_us, stint.start_ms);
            let queue = on_scheduler(
                self,
                format!("queue {at}"),
                "queue".to_owned(),
                queued_us,
                started_us,
            );
            spans.push(queue.with("relux.test.id", Some(test.id())));
            let retries = if stint.lost.is_some() {
                0
            } else {
                test.flaky_retries.min(steps::MAX_TRIES)
            };
            for number in 1..=retries + 1 {
                attempts += 1;
                spans.extend(self.attempt(test, stint, number, number > retries, attempts));
            }
            queued_us = later(self.submitted_us, stint.end_ms);
        }
        if test
            .timeline
            .last()
            .is_none_or(|stint| stint.lost.is_some())
        {
            let verdict = on_scheduler(
                self,
                "verdict".to_owned(),
                format!("test {}", test.name),
                queued_us,
                queued_us,
            );
            spans.push(self.judged(verdict, test, test.outcome.name(), test.explanation()));
        }
        self.tested_us = spans
            .iter()
            .map(|span| span.end_us)
            .fold(self.tested_us, u64::max);
        spans
    }

    /// The `number`th try under one lease, which is the test's `overall`th attempt, and its steps.
    fn attempt(
        &mut self,
        test: &TestEntry,
        stint: &AttemptSpan,
        number: u32,
        is_last: bool,
        overall: u32,
    ) -> Vec<Span> {
        let folder = test
            .log_dir
            .as_ref()
            .filter(|_| stint.lost.is_none())
            .map(|it| self.run_dir.join(it));
        let log = folder.and_then(|it| {
            TryLog::read(&if is_last {
                it
            } else {
                it.join(log::attempt_folder(number))
            })
        });
        self.hosts.extend(
            log.as_ref()
                .map(|log| (stint.agent.clone(), log.info.host.clone())),
        );
        let service = match self.run.origin.coordinator {
            Some(_) => Service {
                role: Role::Agent,
                host: self.hosts.get(&stint.agent).cloned(),
                instance: Some(stint.agent.clone()),
            },
            None => self.root.service.clone(),
        };
        let [taken_us, left_us] =
            [stint.start_ms, stint.end_ms].map(|ms| later(self.submitted_us, ms));
        let start_us = taken_us.saturating_add(log.as_ref().map_or(0, |log| log.info.lead_us));
        let end_us = log
            .as_ref()
            .map_or(left_us, |log| start_us.saturating_add(log.length_us()));
        let span = Span {
            id: attempt_span_id(
                &self.run.run_id,
                [&test.path, &test.name],
                Lease(stint.lease),
                number,
            ),
            service,
            slot: Some(stint.slot),
            ..self
                .root
                .child("", format!("test {}", test.name), start_us, end_us)
        };
        let span = match &stint.lost {
            Some(reason) => self.judged(span, test, "lost", Some(reason.clone())),
            None if is_last => self.judged(span, test, test.outcome.name(), test.explanation()),
            None => self.judged(
                span,
                test,
                "fail",
                log.as_ref().and_then(TryLog::explanation),
            ),
        };
        let span = span
            .with("cicd.worker.name", Some(&stint.agent))
            .counting("relux.attempt", overall);
        let steps = log.map(|log| log.spans_below(&span)).unwrap_or_default();
        [span].into_iter().chain(steps).collect()
    }

    fn judged(&self, span: Span, test: &TestEntry, outcome: &str, why: Option<String>) -> Span {
        let (status, result) = match outcome {
            "pass" => (Some("pass"), "success"),
            "skipped" => (None, "skip"),
            "fail" | "invalid" => (Some("fail"), "failure"),
            "cancelled" if test.cancellation_reason.as_deref() == Some("test-timeout") => {
                (Some("fail"), "timeout")
            }
            "cancelled" => (None, "cancellation"),
            _ => (None, "error"),
        };
        let error = (!matches!(result, "success" | "skip"))
            .then(|| why.unwrap_or_else(|| outcome.to_owned()));
        let kind = test
            .failure_type
            .as_deref()
            .filter(|_| outcome == "fail")
            .unwrap_or(outcome);
        Span {
            error: error.clone(),
            ..span
        }
        .with("test.case.name", Some(&test.name))
        .with("test.case.result.status", status)
        .with("test.suite.name", self.run.suite.as_ref())
        .with("cicd.pipeline.task.name", Some(test.id()))
        .with("cicd.pipeline.task.run.result", Some(result))
        .with("code.file.path", Some(&test.path))
        .with("error.type", error.map(|_| kind))
        .with("relux.outcome", Some(outcome))
    }
}

/// The original tool records only how long each test took.
fn lay_end_to_end(tests: &mut [TestEntry]) {
    let mut end_ms = 0u64;
    for (test, lease) in tests
        .iter_mut()
        .zip(0..)
        .filter(|(test, _)| test.outcome != Outcome::Invalid)
    {
        let start_ms = end_ms;
        end_ms = end_ms.saturating_add(test.duration_ms);
        test.timeline = vec![AttemptSpan {
            agent: "local".to_owned(),
            start_ms,
            end_ms,
            lease,
            ..AttemptSpan::default()
        }];
        test.flaky_retries = 0;
    }
}
