//! The spans of one run that is no merge: its phases, and each test's waits and tries.

use std::collections::HashMap;
use std::path::Path;

use relux_model::ids::Lease;
use relux_model::log;
use relux_model::trace::{attempt_span_id, span_id};

use super::attributes::{self, TryEnd};
use super::span::{QUEUE, Role, Service, Span};
use super::steps::TryLog;
use crate::Summary;
use crate::summary::{AttemptSpan, LOCAL_AGENT, OutcomeKind, RunInfo, TestEntry, UNKNOWN_HOST};

/// A summary that claims more retries of one test is damaged.
const MAX_RETRIES: u32 = 10_000;

/// The span of a whole run, as yet without a length or attributes.
pub(super) fn root_span(run: &RunInfo) -> Span {
    let start_us = run.start_time().timestamp_micros().max(0) as u64;
    let recorded_host = (run.hostname != UNKNOWN_HOST).then(|| run.hostname.clone());
    Span {
        id: span_id(&run.run_id, "run"),
        name: format!("run {}", run.suite.as_deref().unwrap_or("relux")),
        start_us,
        end_us: start_us,
        service: Service {
            role: Role::Client,
            host: run.origin.client_host.clone().or(recorded_host),
            instance: Some(run.title()),
        },
        ..Span::default()
    }
}

/// Makes the spans of one run.
pub(super) struct RunTracer<'a> {
    run_dir: &'a Path,
    run: &'a RunInfo,
    root: Span,
    /// The scheduler's time 0.
    submitted_us: u64,
    /// The process that scheduled the run.
    scheduler: Service,
    /// What the logs so far have shown of each agent's host.
    hosts: HashMap<String, String>,
    /// When the latest attempt so far ended.
    tested_us: u64,
}

/// One try of a test. An attempt has several if the test is retried under the same lease.
struct Try<'a> {
    test: &'a TestEntry,
    attempt: &'a AttemptSpan,
    /// Which try of its attempt it is, from 1.
    number: u32,
    /// Whether it is the last try of its attempt.
    is_last: bool,
    /// Which try it is among those of all the test's attempts, from 1.
    overall_number: u32,
}

impl<'a> RunTracer<'a> {
    /// `parent` is the span of the merge that the run is a part of.
    pub fn new(run_dir: &'a Path, run: &'a RunInfo, parent: Option<u64>) -> Self {
        let root = Span {
            parent,
            ..root_span(run)
        };
        let scheduler = match &run.origin.coordinator {
            Some(host) => Service {
                role: Role::Coordinator,
                host: Some(host.clone()),
                instance: None,
            },
            None => root.service.clone(),
        };
        let submitted_ms = run.submitted_ms.max(run.origin.plan_ms).unwrap_or(0);
        let submitted_us = add_ms(root.start_us, submitted_ms);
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

    /// Gives `emit` every span, the root last. Returns when the run ended.
    pub fn emit<E>(
        mut self,
        mut summary: Summary,
        emit: &mut impl FnMut(Span) -> Result<(), E>,
    ) -> Result<u64, E> {
        if self.run.is_of_original_tool() {
            lay_end_to_end(&mut summary.tests);
        }
        // Those with a lost attempt come last, when the most hosts are known.
        summary.tests.sort_by_key(|test| test.timeline.len() > 1);
        for (index, test) in summary.tests.iter().enumerate() {
            for span in self.spans_of_test(index, test) {
                self.tested_us = self.tested_us.max(span.end_us);
                emit(span)?;
            }
        }

        let finished_us = add_ms(self.submitted_us, self.run.finished_ms.unwrap_or(0));
        let end_us = finished_us.max(self.tested_us);
        for span in self.phases(end_us) {
            emit(span)?;
        }
        emit(attributes::of_run(
            Span {
                end_us,
                ..self.root
            },
            &summary,
        ))?;
        Ok(end_us)
    }

    /// The spans of the client's own work before and after the tests.
    fn phases(&self, end_us: u64) -> Vec<Span> {
        let Some(plan_ms) = self.run.origin.plan_ms else {
            return Vec::new();
        };
        let phase =
            |name: &str, from_us, to_us| self.root.child(name, name.to_owned(), from_us, to_us);
        let planned_us = add_ms(self.root.start_us, plan_ms);
        let mut phases = vec![phase("plan", self.root.start_us, planned_us)];
        if self.run.origin.coordinator.is_some() {
            phases.push(phase("ship", planned_us, self.submitted_us));
            phases.push(phase("collect", self.tested_us, end_us));
        }
        phases
    }

    fn spans_of_test(&mut self, index: usize, test: &TestEntry) -> Vec<Span> {
        let position = Some(test.position.unwrap_or(index));
        let test_key = format!("{} {} {position:?}", test.path, test.name);
        let mut spans = Vec::new();
        let mut queued_us = self.submitted_us;
        let mut overall_number = 0;
        for (attempt_index, attempt) in test.timeline.iter().enumerate() {
            let key = format!("queue {attempt_index} {test_key}");
            let started_us = add_ms(self.submitted_us, attempt.start_ms);
            let wait = self.scheduler_span(&key, QUEUE.to_owned(), queued_us, started_us);
            spans.push(wait.with_text("relux.test.id", Some(test.id())));

            let tries = match attempt.lost {
                Some(_) => 1,
                None => test.flaky_retries.min(MAX_RETRIES) + 1,
            };
            for number in 1..=tries {
                overall_number += 1;
                spans.extend(self.spans_of_try(&Try {
                    test,
                    attempt,
                    number,
                    is_last: number == tries,
                    overall_number,
                }));
            }
            queued_us = add_ms(self.submitted_us, attempt.end_ms);
        }

        let has_agents_verdict = test
            .timeline
            .last()
            .is_some_and(|attempt| attempt.lost.is_none());
        if !has_agents_verdict {
            let key = format!("verdict {test_key}");
            let span =
                self.scheduler_span(&key, format!("test {}", test.name), queued_us, queued_us);
            spans.push(attributes::of_try(span, self.run, test, TryEnd::Verdict));
        }
        spans
    }

    fn scheduler_span(&self, key: &str, name: String, start_us: u64, end_us: u64) -> Span {
        Span {
            service: self.scheduler.clone(),
            ..self.root.child(key, name, start_us, end_us)
        }
    }

    /// The span of one try, and then those of its steps.
    fn spans_of_try(&mut self, this: &Try<'_>) -> Vec<Span> {
        let Try { test, attempt, .. } = *this;
        let log = self.read_log(this);
        let mut start_us = add_ms(self.submitted_us, attempt.start_ms);
        let mut end_us = add_ms(self.submitted_us, attempt.end_ms);
        if let Some(log) = &log {
            self.hosts
                .insert(attempt.agent.clone(), log.info.host.clone());
            start_us = start_us.saturating_add(log.info.lead_us);
            end_us = start_us.saturating_add(log.length_us());
        }

        let lease = Lease(attempt.lease);
        let span = Span {
            id: attempt_span_id(
                &self.run.run_id,
                [&test.path, &test.name],
                lease,
                this.number,
            ),
            service: self.service_of(&attempt.agent),
            slot: Some(attempt.slot),
            ..self
                .root
                .child("", format!("test {}", test.name), start_us, end_us)
        };
        let end = match &attempt.lost {
            Some(why) => TryEnd::Lost { why: why.clone() },
            None if this.is_last => TryEnd::Verdict,
            None => TryEnd::Retried {
                why: log.as_ref().and_then(TryLog::explanation),
            },
        };
        let span = attributes::of_try(span, self.run, test, end)
            .with_text("cicd.worker.name", Some(&attempt.agent))
            .with_number("relux.attempt", this.overall_number);

        let mut spans = log.map_or_else(Vec::new, |log| log.spans_below(&span));
        spans.insert(0, span);
        spans
    }

    /// The log of one try, if it has left a whole one.
    fn read_log(&self, this: &Try<'_>) -> Option<TryLog> {
        if this.attempt.lost.is_some() {
            return None;
        }
        let mut folder = self.run_dir.join(this.test.log_dir.as_ref()?);
        if !this.is_last {
            folder.push(log::attempt_folder(this.number));
        }
        TryLog::read(&folder)
    }

    /// The process in which `agent` ran. In a local run, that is the client.
    fn service_of(&self, agent: &str) -> Service {
        if self.run.origin.coordinator.is_none() {
            return self.root.service.clone();
        }
        Service {
            role: Role::Agent,
            host: self.hosts.get(agent).cloned(),
            instance: Some(agent.to_owned()),
        }
    }
}

/// The time `ms` milliseconds after the time `us`, in microseconds.
fn add_ms(us: u64, ms: u64) -> u64 {
    us.saturating_add(ms.saturating_mul(1000))
}

/// Makes up a timeline for the original tool, which records only how long each test took.
fn lay_end_to_end(tests: &mut [TestEntry]) {
    let mut end_ms = 0u64;
    for (test, lease) in tests.iter_mut().zip(0..) {
        if test.outcome == OutcomeKind::Invalid {
            continue;
        }
        let start_ms = end_ms;
        end_ms = end_ms.saturating_add(test.duration_ms);
        test.timeline = vec![AttemptSpan {
            agent: LOCAL_AGENT.to_owned(),
            start_ms,
            end_ms,
            lease,
            ..AttemptSpan::default()
        }];
        test.flaky_retries = 0;
    }
}
