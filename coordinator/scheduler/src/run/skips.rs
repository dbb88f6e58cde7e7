//! When a test may be skipped: only once every agent that is or has been the run's, and that has
//! the test's labels, has said that it would skip it.
//!
//! An agent that never answers leaves that unknown. The test then starves, and ends as incomplete,
//! unless another agent runs it or that same agent comes back and answers.

use std::collections::BTreeSet;

use relux_model::agent::AgentInfo;
use relux_model::event::Event;
use relux_model::ids::Instance;
use relux_model::plan::TestIndex;

use super::ActiveRun;
use super::answers::Tally;
use super::inferred::infer_answers;
use super::members::Member;
use super::pool::launcher_of;
use crate::memo::{AnswerRecord, KnownAgent, Memo};
use crate::messages::{AgentId, Outbox};
use crate::queue::PartitionId;

/// Why an agent is of no help between a restart and its return.
const NOT_BACK: &str = "it has not come back since the coordinator was restarted";

impl ActiveRun {
    /// Changes the run's answers, and has the change stored.
    pub(super) fn record_answer(&mut self, record: AnswerRecord, out: &mut Outbox) {
        if self.answers.are_needed() {
            self.answers.apply(&record, &self.queue);
            self.starving_is_stale = true;
            out.remember(Memo::Answer(self.key, record));
        }
    }

    /// Notes that an agent which has just joined owes an answer. An earlier answer stands if the
    /// agent still has the run, because it then comes from the same process.
    pub(super) fn expect_answer(
        &mut self,
        info: &AgentInfo,
        still_has_run: bool,
        out: &mut Outbox,
    ) {
        let agent = info.instance;
        let respondent = self.answers.respondent(agent);
        let has_answered = respondent.is_some_and(|respondent| !respondent.owes_answer);
        let record = if has_answered && still_has_run {
            AnswerRecord::Unavailable { agent, why: None }
        } else {
            AnswerRecord::Owes {
                agent,
                name: info.name.clone(),
                labels: Some(info.labels.clone()),
                launcher: launcher_of(info).cloned(),
            }
        };
        self.record_answer(record, out);
    }

    /// Notes that an agent which has not come back since a restart owes an answer, unless the run
    /// knows it already.
    pub fn expect_answer_from_absent(&mut self, absent: &KnownAgent, out: &mut Outbox) {
        if self.answers.respondent(absent.instance).is_none() {
            let record = AnswerRecord::Owes {
                agent: absent.instance,
                name: absent.name.clone(),
                labels: Some(absent.labels.clone()),
                launcher: None,
            };
            self.record_answer(record, out);
            self.note_unavailable(absent.instance, NOT_BACK, out);
        }
    }

    /// Takes up the answers from before a restart, when none of the agents is back yet.
    pub(super) fn resume_answers(
        &mut self,
        records: &[AnswerRecord],
        history: &[Event],
        out: &mut Outbox,
    ) {
        for record in records {
            self.answers.apply(record, &self.queue);
        }
        if records.is_empty() && self.answers.are_needed() {
            for record in infer_answers(history, &self.queue) {
                self.record_answer(record, out);
            }
        }
        for agent in self.answers.agents() {
            self.note_unavailable(agent, NOT_BACK, out);
        }
    }

    /// Notes why an agent can no longer help. The first cause is the one that users need.
    pub(super) fn note_unavailable(&mut self, agent: Instance, why: &str, out: &mut Outbox) {
        let respondent = self.answers.respondent(agent);
        if respondent.is_some_and(|respondent| respondent.why_unavailable.is_none()) {
            let why = Some(why.to_owned());
            self.record_answer(AnswerRecord::Unavailable { agent, why }, out);
        }
    }

    /// The partitions with conditions for which the agent has the labels.
    pub(super) fn questions_for<'a>(
        &'a self,
        info: &'a AgentInfo,
    ) -> impl Iterator<Item = (PartitionId, &'a Tally)> {
        self.answers.tallies().filter(|(partition, _)| {
            let wanted = &self.queue.requirements(*partition).labels;
            wanted.is_subset(&info.labels)
        })
    }

    /// Takes the answer of a member that would run all but the partitions in `skips`.
    pub(super) fn note_answer(
        &mut self,
        agent: AgentId,
        skips: &BTreeSet<PartitionId>,
        out: &mut Outbox,
    ) {
        let info = &self.members[&agent].info;
        let agent = info.instance;
        let tests: Vec<TestIndex> = self
            .questions_for(info)
            .filter(|(partition, tally)| !skips.contains(partition) && tally.has_room_for(agent))
            .filter_map(|(partition, _)| self.queue.probe(partition))
            .collect();
        if !tests.is_empty() {
            self.record_answer(AnswerRecord::WouldRun { agent, tests }, out);
        }
        self.record_answer(AnswerRecord::Answered { agent }, out);
    }

    /// The agent is about to list these probes as skips, but would end them as invalid.
    pub fn finds_invalid(&mut self, agent: AgentId, probes: &[TestIndex], out: &mut Outbox) {
        let Some(member) = self.members.get_mut(&agent) else {
            return;
        };
        if !member.is_asked {
            return;
        }
        member.invalid = self.queue.partitions_of(probes);

        let member = &self.members[&agent];
        let agent = member.info.instance;
        let tests: Vec<TestIndex> = self
            .questions_for(&member.info)
            .filter(|(partition, tally)| {
                member.invalid.contains(partition) && tally.finds_invalid.is_none()
            })
            .filter_map(|(partition, _)| self.queue.probe(partition))
            .collect();
        if !tests.is_empty() {
            self.record_answer(AnswerRecord::FindsInvalid { agent, tests }, out);
        }
    }

    /// Whether a member that would not run the partition's tests may be given them all the same, so
    /// as to record their verdict. No agent may be known to do better, or be unknown.
    pub(super) fn may_record_verdict(&self, member: &Member, partition: PartitionId) -> bool {
        let Some(tally) = self.answers.tally(partition) else {
            return true;
        };
        let hides_no_error = tally.finds_invalid.is_none() || member.invalid.contains(&partition);
        tally.owed == 0 && tally.would_run.is_empty() && hides_no_error && self.knows_its_agents()
    }

    /// Why a skip that an agent has returned cannot be the test's verdict, or `None` if it can.
    ///
    /// An agent that would run the test may have joined since the test was sent to be skipped. Or
    /// this agent had said that it would run the test, and so got it without the others being
    /// heard.
    pub(super) fn objection_to_skip(&self, test: TestIndex, skipper: Instance) -> Option<String> {
        let partition = self.queue.partition_of(test)?;
        let tally = self.answers.tally(partition)?;
        let has_skipped = |agent: Instance| agent == skipper || self.has_skipped(agent, test);
        if let Some(&other) = tally.would_run.iter().find(|&&agent| !has_skipped(agent)) {
            return Some(self.answers.describe_claim(other, "would run it"));
        }

        if !tally.would_run.contains(&skipper) {
            return None;
        }
        if let Some(other) = tally.finds_invalid.filter(|&agent| !has_skipped(agent)) {
            return Some(self.answers.describe_claim(other, "finds it invalid"));
        }
        self.answers.describe_debts(partition, &self.queue)
    }

    fn has_skipped(&self, agent: Instance, test: TestIndex) -> bool {
        self.refused_skips.contains(&(test, agent))
    }

    /// Whether the member has skipped the test in vain, and another agent may yet do better. With
    /// no such agent it gets the test again, so that the test always comes to an end.
    pub(super) fn should_leave_to_others(&self, member: &Member, test: TestIndex) -> bool {
        if !self.has_skipped(member.info.instance, test) {
            return false;
        }
        let Some(partition) = self.queue.partition_of(test) else {
            return false;
        };
        let could_try = |other: &Member| {
            !self.has_skipped(other.info.instance, test) && self.suits(other, partition)
        };
        !self.knows_its_agents() || self.members.values().any(could_try)
    }
}
