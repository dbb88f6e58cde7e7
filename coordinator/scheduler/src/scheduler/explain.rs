//! Why each test that has not started is waiting.

use std::collections::BTreeMap;

use relux_model::ids::RunKey;
use relux_model::plan::TestIndex;

use super::Scheduler;
use crate::queue::Head;
use crate::run::ActiveRun;

/// The tests of one run that wait for one reason.
#[derive(Debug, Clone, PartialEq)]
pub struct Waiting {
    /// The run that the tests belong to.
    pub run: RunKey,
    /// Why they wait, in words for the user.
    pub reason: String,
    /// The tests that wait.
    pub tests: Vec<TestIndex>,
}

impl Scheduler {
    /// How many tests could start now, if there were room.
    pub fn queue_depth(&self) -> usize {
        self.runs.values().map(|run| run.queue.ready_count()).sum()
    }

    /// Every test that is waiting to start, grouped by its run and by what it waits for.
    pub fn waiting(&self) -> Vec<Waiting> {
        let mut waiting = Vec::new();
        for run in self.runs.values() {
            for (reason, tests) in self.waiting_by_reason(run) {
                waiting.push(Waiting {
                    run: run.key,
                    reason,
                    tests,
                });
            }
        }
        waiting
    }

    fn waiting_by_reason(&self, run: &ActiveRun) -> BTreeMap<String, Vec<TestIndex>> {
        let mut groups: BTreeMap<String, Vec<TestIndex>> = BTreeMap::new();

        let mut heads: Vec<Head> = run.queue.heads().collect();
        heads.sort_by_key(|head| head.partition);
        for head in heads {
            let group = groups.entry(self.why_not_started(run, head)).or_default();
            group.extend(run.queue.ready_in(head.partition));
        }

        for (prerequisite, tests) in run.queue.gated_by_prerequisite(&run.plan) {
            let reason = format!("it waits for {}", run.plan.tests[prerequisite].id);
            groups.entry(reason).or_default().extend(tests);
        }
        groups
    }

    /// What keeps the first ready test of a partition from starting, and so the others too.
    fn why_not_started(&self, run: &ActiveRun, head: Head) -> String {
        if let Some(reason) = run.why_no_agent(head.partition) {
            return reason;
        }

        let claims = &run.requirements(head.test).claims;
        if let Some(claim) = claims
            .iter()
            .find(|claim| !self.limits.allow_one(claim, &[]))
        {
            return format!("the limit of {} on {} is reached", claim.limit, claim.name);
        }

        let is_full_for_run = |&agent| run.may_run(agent, head.test) && !run.has_room(agent);
        if self.with_idle_slot.iter().any(is_full_for_run) {
            let jobs = run.plan.jobs;
            return format!("slots are free, but jobs = {jobs} allows no more on each agent");
        }

        let goes_first =
            |other: &ActiveRun| other.plan.priority > run.plan.priority && other.queue.has_ready();
        if self.runs.values().any(goes_first) {
            return "a run with a higher priority gets the slots".to_owned();
        }

        "every slot that could run it is busy".to_owned()
    }
}
