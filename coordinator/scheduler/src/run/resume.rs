//! Takes a run up again after a restart, from nothing but its plan and its events.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_model::agent::{AgentInfo, Assignment};
use relux_model::event::{Event, EventKind};
use relux_model::ids::{Instance, Lease, RunKey};
use relux_model::plan::{Plan, TestIndex};
use relux_model::verdict::Verdict;

use super::{Run, is_capable};
use crate::{AgentId, Out};

/// The time in which agents may still be on their way back. Until it is over, no test is skipped or found to starve.
#[derive(Default)]
pub(super) struct Resumption {
    until: Duration,
    /// The attempts that had started, and that no agent has claimed yet.
    orphans: BTreeMap<TestIndex, (Lease, Instance)>,
    /// The agents that have files of the run, with their names.
    awaited: BTreeMap<Instance, String>,
}

impl Run {
    pub fn resume(
        key: RunKey,
        plan: Plan,
        history: &[Event],
        grace: Duration,
        out: &mut Out,
    ) -> Self {
        let places = history.iter().filter_map(|event| match &event.kind {
            EventKind::TestStarted { place, .. } => Some(place),
            _ => None,
        });
        let slots_used = BTreeSet::from_iter(places).len();
        let mut run = Self::untouched(
            key,
            plan,
            if slots_used > 1 { slots_used } else { 0 },
            out.now,
        );
        run.age = history.last().map_or(Duration::ZERO, |event| event.at);
        let mut resumption = Resumption {
            until: out.now.saturating_add(grace),
            ..Resumption::default()
        };
        let tests = run.plan.tests.len();
        for event in history
            .iter()
            .filter(|event| event.kind.test().is_none_or(|test| test < tests))
        {
            run.replay(event, &mut resumption);
            run.count_paused_time(event.at);
        }
        // From the time of the events to that of this scheduler.
        run.suite_deadline = run
            .suite_deadline
            .map(|it| out.now.saturating_add(it.saturating_sub(run.age)));
        run.paused_since = run.paused_since.map(|_| out.now);
        run.resumption = Some(resumption);
        run.notice(
            format!(
                "the coordinator was restarted; agents have {grace:?} to come back with their tests"
            ),
            out,
        );
        run.settle_invalid(out);
        run
    }

    fn replay(&mut self, Event { at, kind }: &Event, resumption: &mut Resumption) {
        kind.test().map(|test| self.paused.remove(&test));
        match kind {
            EventKind::TestStarted {
                test,
                place,
                lease,
                holder,
            } => {
                self.queue.remove(*test);
                self.starts[*test] += 1;
                self.suite_deadline
                    .get_or_insert(at.saturating_add(self.plan.suite_timeout));
                self.collected.remove(holder);
                resumption.orphans.insert(*test, (*lease, *holder));
                resumption.awaited.insert(*holder, place.agent.clone());
            }
            EventKind::AttemptLost { test, .. } => {
                resumption.orphans.remove(test);
                self.queue.push(*test);
            }
            EventKind::TestFinished { test, result } => {
                resumption.orphans.remove(test);
                self.queue.remove(*test);
                self.unsettled = self.unsettled.saturating_sub(1);
                // Those that a failure held back have events of their own.
                if result.is_ok() {
                    self.queue.pass(*test);
                } else if result.outcome.verdict.is_failure() {
                    self.queue.excuse(*test);
                }
                if matches!(result.outcome.verdict, Verdict::Pass | Verdict::Fail(_)) {
                    self.runnable.extend(self.queue.partition_of(*test));
                }
            }
            EventKind::AgentLeft {
                holder,
                was_collected,
            } => {
                resumption.awaited.remove(holder);
                self.collected.extend(was_collected.then_some(*holder));
            }
            EventKind::TestPaused {
                test,
                pause: Some(_),
            } => _ = self.paused.insert(*test),
            EventKind::RunStopping(cause) => self.stopped = Some((cause.clone(), self.received)),
            _ => {}
        }
    }

    /// Whether the lease still holds. If so, it is this agent's from now on.
    pub fn adopt(&mut self, order: Assignment, agent: AgentId) -> bool {
        let Some(Resumption { orphans, .. }) = &mut self.resumption else {
            return false;
        };
        let holds = self
            .members
            .get(&agent)
            .is_some_and(|member| is_capable(&self.plan, &member.info))
            && orphans
                .get(&order.test)
                .is_some_and(|(lease, _)| *lease == order.lease);
        if holds {
            orphans.remove(&order.test);
            self.leased(order.test, agent);
        }
        holds
    }

    /// Comes after the agent has claimed its leases. There is no more point in waiting for its others.
    pub fn welcome_back(&mut self, info: &AgentInfo, has_the_run: bool, out: &mut Out) {
        let Some(Resumption {
            orphans, awaited, ..
        }) = &mut self.resumption
        else {
            return;
        };
        let unclaimed: Vec<_> = orphans
            .extract_if(.., |_, (_, holder)| *holder == info.instance)
            .collect();
        if awaited.remove(&info.instance).is_some() && !has_the_run {
            self.do_without(
                info.instance,
                &format!("agent {} no longer has the run", info.name),
                out,
            );
        }
        for (test, _) in unclaimed {
            self.retry(
                test,
                format!(
                    "agent {} no longer had it when the coordinator was back",
                    info.name
                ),
                out,
            );
        }
    }

    pub(super) fn awaits_an_agent(&self) -> bool {
        self.resumption
            .as_ref()
            .is_some_and(|resumption| !resumption.awaited.is_empty())
    }

    pub(super) fn resumption_deadline(&self) -> Option<Duration> {
        self.resumption.as_ref().map(|resumption| resumption.until)
    }

    pub(super) fn end_resumption(&mut self, out: &mut Out) {
        let Some(Resumption {
            orphans, awaited, ..
        }) = self.resumption.take_if(|it| it.until <= out.now)
        else {
            return;
        };
        self.members_changed = true;
        for (holder, name) in awaited {
            self.do_without(
                holder,
                &format!("agent {name} has not been seen since the restart"),
                out,
            );
        }
        for test in orphans.into_keys() {
            self.retry(
                test,
                "its agent has not been seen since the coordinator was restarted".to_owned(),
                out,
            );
        }
    }
}
