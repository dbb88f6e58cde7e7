//! Why each test that has not started is waiting.

use std::collections::BTreeMap;

use relux_model::ids::RunKey;
use relux_model::plan::TestIndex;

use super::Scheduler;
use super::queue::PartitionId;
use super::run::Run;

/// The tests of one run that wait for one reason.
#[derive(Debug, Clone, PartialEq)]
pub struct Waiting {
    pub run: RunKey,
    pub reason: String,
    pub tests: Vec<TestIndex>,
}

impl Scheduler {
    /// How many tests could start now, if there were room.
    pub fn queue_depth(&self) -> usize {
        self.runs.values().map(|run| run.queue.ready_count()).sum()
    }

    pub fn waiting(&self) -> Vec<Waiting> {
        let mut groups: BTreeMap<(RunKey, String), Vec<TestIndex>> = BTreeMap::new();
        for run in self.runs.values() {
            for partition in run
                .queue
                .partitions()
                .filter(|&it| run.queue.ready_in(it).next().is_some())
            {
                groups
                    .entry((run.key, self.obstacle(run, partition)))
                    .or_default()
                    .extend(run.queue.ready_in(partition));
            }
            for (prerequisite, tests) in run.queue.held_back(&run.plan) {
                groups
                    .entry((
                        run.key,
                        format!("it waits for {}", run.plan.tests[prerequisite].id),
                    ))
                    .or_default()
                    .extend(tests);
            }
        }
        groups
            .into_iter()
            .map(|((run, reason), tests)| Waiting { run, reason, tests })
            .collect()
    }

    fn obstacle(&self, run: &Run, partition: PartitionId) -> String {
        let is_spent = |draw: &&_| !self.limits.admit(std::slice::from_ref(*draw), &[]);
        if let Some(reason) = run.lack_of_agents(partition) {
            return reason;
        } else if let Some(draw) = run
            .queue
            .requirements(partition)
            .claims
            .iter()
            .find(is_spent)
        {
            return format!("the limit of {} on {} is reached", draw.limit, draw.name);
        }
        let suits = |agent| {
            run.queue
                .ready_in(partition)
                .next()
                .is_some_and(|test| run.may_run(agent, test))
        };
        if self
            .with_idle_slot
            .iter()
            .any(|&agent| suits(agent) && !run.has_room(agent))
        {
            format!(
                "slots are free, but jobs = {} allows no more on each agent",
                run.plan.jobs
            )
        } else if self
            .runs
            .values()
            .any(|other| other.plan.priority > run.plan.priority && other.queue.has_ready())
        {
            "a run with a higher priority gets the slots".to_owned()
        } else {
            "every slot that could run it is busy".to_owned()
        }
    }
}
