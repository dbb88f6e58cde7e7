//! What each agent of a run has said of the partitions with conditions, and who has yet to say.
//!
//! It changes only by [`Answers::apply`], so the stored records rebuild it after a restart. Each
//! partition keeps a count and a few agents, so asking about one costs the same in any fleet.

use std::collections::{BTreeMap, BTreeSet};

use relux_model::ids::Instance;
use relux_model::plan::{LAUNCHER_LABEL, Labels, Plan};

use super::attempts::MAX_LOST_ATTEMPTS;
use crate::memo::AnswerRecord;
use crate::queue::{PartitionId, Queue};

/// How many of the agents that would run a partition are remembered. It is one more than can ever
/// be given the same test, so a full list always has an agent that has not tried it.
const MAX_RUNNERS_KEPT: usize = MAX_LOST_ATTEMPTS as usize + 1;

/// How many agents a message names. It is stored with each test's result.
const MAX_DEBTS_NAMED: usize = 3;

/// The answers that one run has had, and those that it is owed.
pub(super) struct Answers {
    /// Every agent that is or has been the run's, if the run has any conditions.
    respondents: BTreeMap<Instance, Respondent>,
    /// The launchers that have never brought an agent. Each owes an answer in its agents' place.
    empty_launchers: BTreeSet<String>,
    /// The partitions that have conditions.
    tallies: BTreeMap<PartitionId, Tally>,
}

/// An agent that is or has been the run's.
pub(super) struct Respondent {
    pub name: String,
    /// With `None` they are unknown, so it may have any.
    pub labels: Option<Labels>,
    pub owes_answer: bool,
    /// Why it can no longer help the run.
    pub why_unavailable: Option<String>,
}

/// What the agents with a partition's labels have said of its conditions.
#[derive(Default)]
pub(super) struct Tally {
    /// How many agents and launchers have yet to answer.
    pub owed: usize,
    /// The first agents that said they would run its tests. None is ever taken off the list: a host
    /// that comes back without its GPU has a fault.
    pub would_run: Vec<Instance>,
    /// The first agent that said it would end them as invalid.
    pub finds_invalid: Option<Instance>,
}

impl Tally {
    /// Whether it would change anything to note that the agent would run the tests.
    pub fn has_room_for(&self, agent: Instance) -> bool {
        self.would_run.len() < MAX_RUNNERS_KEPT && !self.would_run.contains(&agent)
    }
}

impl Respondent {
    /// A sentence about the agent, followed by what has become of it.
    fn describe(&self, news: &str) -> String {
        let name = &self.name;
        match &self.why_unavailable {
            Some(why) => format!("agent {name} {news} ({why})"),
            None => format!("agent {name} {news}"),
        }
    }

    fn owes_answer_for(&self, wanted: &Labels) -> bool {
        let labels = self.labels.as_ref();
        self.owes_answer && labels.is_none_or(|labels| wanted.is_subset(labels))
    }
}

/// Whether a launcher's agents might have these labels. Only one label is known before they come.
fn might_bring(launcher: &str, wanted: &Labels) -> bool {
    wanted
        .iter()
        .all(|(key, value)| key != LAUNCHER_LABEL || value == launcher)
}

impl Answers {
    /// The answers of a run that has no agents yet.
    pub fn new(plan: &Plan, queue: &Queue) -> Self {
        let launchers = plan.pool.iter().flat_map(|pool| &pool.launchers);
        let mut answers = Self {
            respondents: BTreeMap::new(),
            empty_launchers: launchers.cloned().collect(),
            tallies: BTreeMap::new(),
        };
        for partition in queue.partitions() {
            if queue.probe(partition).is_some() {
                let wanted = &queue.requirements(partition).labels;
                let tally = Tally {
                    owed: answers.empty_launchers_for(wanted).count(),
                    ..Tally::default()
                };
                answers.tallies.insert(partition, tally);
            }
        }
        answers
    }

    /// Whether the run has any conditions to ask about.
    pub fn are_needed(&self) -> bool {
        !self.tallies.is_empty()
    }

    pub fn agents(&self) -> Vec<Instance> {
        self.respondents.keys().copied().collect()
    }

    pub fn respondent(&self, agent: Instance) -> Option<&Respondent> {
        self.respondents.get(&agent)
    }

    /// The partition's tally, or `None` if it has no conditions.
    pub fn tally(&self, partition: PartitionId) -> Option<&Tally> {
        self.tallies.get(&partition)
    }

    pub fn tallies(&self) -> impl Iterator<Item = (PartitionId, &Tally)> {
        self.tallies
            .iter()
            .map(|(&partition, tally)| (partition, tally))
    }

    /// Makes the change that a record stands for.
    pub fn apply(&mut self, record: &AnswerRecord, queue: &Queue) {
        match record {
            AnswerRecord::Owes {
                agent,
                name,
                labels,
                launcher,
            } => {
                let respondent = Respondent {
                    name: name.clone(),
                    labels: labels.clone(),
                    owes_answer: true,
                    why_unavailable: None,
                };
                self.clear_debt(*agent, queue);
                self.add_debt(*agent, respondent, queue);
                if let Some(launcher) = launcher {
                    self.clear_launcher_debt(launcher, queue);
                }
            }
            AnswerRecord::Answered { agent } => self.clear_debt(*agent, queue),
            AnswerRecord::WouldRun { agent, tests } => {
                for partition in queue.partitions_of(tests) {
                    if let Some(tally) = self.tallies.get_mut(&partition)
                        && tally.has_room_for(*agent)
                    {
                        tally.would_run.push(*agent);
                    }
                }
            }
            AnswerRecord::FindsInvalid { agent, tests } => {
                for partition in queue.partitions_of(tests) {
                    if let Some(tally) = self.tallies.get_mut(&partition) {
                        tally.finds_invalid.get_or_insert(*agent);
                    }
                }
            }
            AnswerRecord::Unavailable { agent, why } => {
                if let Some(respondent) = self.respondents.get_mut(agent) {
                    respondent.why_unavailable = why.clone();
                }
            }
        }
    }

    fn add_debt(&mut self, agent: Instance, respondent: Respondent, queue: &Queue) {
        for (&partition, tally) in &mut self.tallies {
            if respondent.owes_answer_for(&queue.requirements(partition).labels) {
                tally.owed += 1;
            }
        }
        self.respondents.insert(agent, respondent);
    }

    fn clear_debt(&mut self, agent: Instance, queue: &Queue) {
        let Some(respondent) = self.respondents.get_mut(&agent) else {
            return;
        };
        for (&partition, tally) in &mut self.tallies {
            if respondent.owes_answer_for(&queue.requirements(partition).labels) {
                tally.owed -= 1;
            }
        }
        respondent.owes_answer = false;
    }

    /// The agents of one launcher are taken to be alike, so the first stands for all that never
    /// come.
    fn clear_launcher_debt(&mut self, launcher: &str, queue: &Queue) {
        if !self.empty_launchers.remove(launcher) {
            return;
        }
        for (&partition, tally) in &mut self.tallies {
            if might_bring(launcher, &queue.requirements(partition).labels) {
                tally.owed -= 1;
            }
        }
    }

    fn empty_launchers_for(&self, wanted: &Labels) -> impl Iterator<Item = &String> {
        let launchers = self.empty_launchers.iter();
        launchers.filter(|launcher| might_bring(launcher, wanted))
    }

    /// Names those who keep the partition's tests from being skipped, and says why. `None` if
    /// nobody does.
    pub fn describe_doubts(&self, partition: PartitionId, queue: &Queue) -> Option<String> {
        let tally = self.tally(partition)?;
        if let Some(&agent) = tally.would_run.first() {
            return Some(self.describe_claim(agent, "would run it"));
        }
        if let Some(agent) = tally.finds_invalid {
            return Some(self.describe_claim(agent, "finds it invalid"));
        }
        self.describe_debts(partition, queue)
    }

    /// Names those who owe an answer for the partition, and says why. `None` if nobody does.
    pub fn describe_debts(&self, partition: PartitionId, queue: &Queue) -> Option<String> {
        let tally = self.tally(partition).filter(|tally| tally.owed > 0)?;

        let wanted = &queue.requirements(partition).labels;
        let agents = self
            .respondents
            .values()
            .filter(|respondent| respondent.owes_answer_for(wanted))
            .map(|respondent| respondent.describe("has not said whether it would skip it"));
        let launchers = self
            .empty_launchers_for(wanted)
            .map(|launcher| format!("launcher {launcher} has brought no agent to ask"));

        let mut debts: Vec<String> = agents.chain(launchers).take(MAX_DEBTS_NAMED).collect();
        if tally.owed > debts.len() {
            debts.push(format!("{} more have not said", tally.owed - debts.len()));
        }
        Some(debts.join("; "))
    }

    /// Says what an agent has said, and what has become of it since.
    pub fn describe_claim(&self, agent: Instance, claim: &str) -> String {
        let news = format!("had said that it {claim}");
        match self.respondent(agent) {
            Some(respondent) => respondent.describe(&news),
            None => format!("an agent {news}"),
        }
    }
}
