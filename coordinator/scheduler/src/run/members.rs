//! How an agent joins a run, and how it leaves with its files collected.

use std::collections::BTreeSet;
use std::time::Duration;

use relux_model::Bundle;
use relux_model::agent::{AgentInfo, ResumeState, ToAgent};
use relux_model::event::EventKind;
use relux_model::ids::Instance;
use relux_model::plan::{Isolation, TestIndex};

use super::{ActiveRun, capacity, is_capable};
use crate::messages::{AgentId, Outbox};
use crate::queue::PartitionId;

/// Why an agent that lacks a capability is of no use to a run.
const TOO_OLD: &str = "it is too old";

/// The most time that a plan gets for its set-up command. It can still be added to a clock.
const MAX_SETUP_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3600);

/// An agent, as one run sees it.
pub(super) struct Member {
    pub info: AgentInfo,
    pub state: MemberState,
    /// How many of its slots are this run's: running its test, or warm with its effects.
    pub slots: usize,
    /// How many of this run's leases it holds, prefetched tests included.
    pub leases: usize,
    /// Whether it holds files of the run that have not been collected.
    pub has_files: bool,
    /// Whether it has been sent a `Prepare`, and has not answered. An answer counts even if it
    /// comes after the member has been set aside.
    pub is_asked: bool,
    /// The partitions whose probes it would end as invalid.
    pub invalid: BTreeSet<PartitionId>,
}

/// Whether a member can be given tests.
pub(super) enum MemberState {
    /// It is fetching and loading the suite.
    Preparing,
    /// It can run tests, though its host would skip those of the partitions in `skips`.
    Ready { skips: BTreeSet<PartitionId> },
    /// It gets no more of this run's tests. Users are told that it is "set aside".
    Excluded { reason: String },
}

impl Member {
    pub fn is_excluded(&self) -> bool {
        matches!(self.state, MemberState::Excluded { .. })
    }

    /// Whether something of the run is alive on the agent, or is on its way there or back.
    pub fn is_busy(&self) -> bool {
        self.slots > 0 || self.leases > 0
    }
}

impl ActiveRun {
    /// Makes an agent a member, unless it belongs to another run's pool.
    pub fn invite(
        &mut self,
        agent: AgentId,
        info: &AgentInfo,
        resume_state: &ResumeState,
        out: &mut Outbox,
    ) {
        if !info.serves(self.pool()) {
            return;
        }

        let still_has_run = resume_state.runs.contains(&self.key);
        if still_has_run && let Some(cause) = self.stop_cause() {
            out.send(
                agent,
                ToAgent::Stop {
                    run: self.key,
                    cause,
                },
            );
        }

        if self.has_work() {
            self.expect_answer(info, still_has_run, out);
        }
        let state = self.prepare_or_exclude(agent, info, out);
        let member = Member {
            info: info.clone(),
            state,
            slots: 0,
            leases: 0,
            has_files: still_has_run && !self.collected.contains(&info.instance),
            is_asked: self.preparing.contains_key(&agent),
            invalid: BTreeSet::new(),
        };
        self.members.insert(agent, member);
        self.review_preferences();
        self.update_pending_launchers(out.now);
    }

    fn has_work(&self) -> bool {
        self.unsettled > 0 && self.stopping.is_none()
    }

    /// Asks a new member to fetch the suite if it could be of use, and returns its first state.
    fn prepare_or_exclude(
        &mut self,
        agent: AgentId,
        info: &AgentInfo,
        out: &mut Outbox,
    ) -> MemberState {
        if self.plan.isolation == Isolation::Full
            && let Some(fault) = &info.isolation_fault
        {
            self.ask_only_for_answer(agent, info, fault, out);
            return MemberState::Excluded {
                reason: fault.clone(),
            };
        }

        let has_labels_for = |partition| {
            self.queue
                .requirements(partition)
                .labels
                .is_subset(&info.labels)
        };
        if !self.has_work() || !self.queue.partitions().any(has_labels_for) {
            // It is spared the download, and its labels explain why no test goes there.
            return MemberState::Excluded {
                reason: String::new(),
            };
        }

        if !is_capable(&self.plan, info) {
            self.too_old.insert(agent);
            self.has_new_too_old = true;
            self.note_unavailable(info.instance, TOO_OLD, out);
            return MemberState::Excluded {
                reason: TOO_OLD.to_owned(),
            };
        }

        self.warn_of_older_build(info, out);
        self.send_prepare(agent, out);
        MemberState::Preparing
    }

    /// Has a member that cannot isolate the run's tests say which of them it would skip. If it
    /// would run one, its `fault` must not turn into a skip. If it would not, it must hold no skip
    /// up.
    fn ask_only_for_answer(
        &mut self,
        agent: AgentId,
        info: &AgentInfo,
        fault: &str,
        out: &mut Outbox,
    ) {
        if !self.has_work() || self.questions_for(info).next().is_none() {
            return;
        }
        if is_capable(&self.plan, info) {
            self.note_unavailable(info.instance, fault, out);
            self.send_prepare(agent, out);
        } else {
            self.note_unavailable(info.instance, TOO_OLD, out);
        }
    }

    fn send_prepare(&mut self, agent: AgentId, out: &mut Outbox) {
        out.send(
            agent,
            ToAgent::Prepare {
                run: self.key,
                probes: self.queue.probes(),
            },
        );
        // The time for an answer counts from the end of the longest set-up.
        let setup = self.plan.setup_timeout.min(MAX_SETUP_TIMEOUT);
        self.preparing.insert(agent, out.now + setup);
    }

    /// The agent has loaded the suite, and would not run the probes in `skips`.
    pub fn prepared(&mut self, agent: AgentId, skips: &[TestIndex], out: &mut Outbox) {
        if !self
            .members
            .get(&agent)
            .is_some_and(|member| member.is_asked)
        {
            return;
        }
        let skips = self.queue.partitions_of(skips);
        self.note_answer(agent, &skips, out);
        self.preparing.remove(&agent);
        self.starving_is_stale = true;

        let Some(member) = self.members.get_mut(&agent) else {
            return;
        };
        member.is_asked = false;
        if !member.is_excluded() {
            member.state = MemberState::Ready { skips };
            self.mention_idle_slots(agent, out);
            self.review_room(agent);
        }
    }

    /// Tells the user, once in a run, if `jobs` keeps slots idle while tests wait.
    fn mention_idle_slots(&mut self, agent: AgentId, out: &mut Outbox) {
        let info = &self.members[&agent].info;
        let jobs = capacity(&self.plan, info);
        let tests_must_wait = self.plan.tests.len() > jobs * self.members.len();
        if self.has_mentioned_jobs || info.slots <= jobs || !tests_must_wait {
            return;
        }

        self.has_mentioned_jobs = true;
        let AgentInfo { name, slots, .. } = info;
        let text = format!(
            "agent {name} has {slots} slots, but jobs = {jobs} leaves some idle; if the suite's \
             tests can share a host, raise it with -j; if not, --isolation full lets them"
        );
        self.notice(text, out);
    }

    /// Gives the agent no more of this run's tests.
    pub fn exclude(&mut self, agent: AgentId, reason: &str, out: &mut Outbox) {
        let Some(member) = self.members.get_mut(&agent) else {
            return;
        };
        if self.preparing.remove(&agent).is_some() {
            self.starving_is_stale = true;
        }
        if member.is_excluded() {
            return;
        }

        member.state = MemberState::Excluded {
            reason: reason.to_owned(),
        };
        let text = format!("agent {} is set aside: {reason}", member.info.name);
        let instance = member.info.instance;
        self.note_unavailable(instance, reason, out);
        self.with_room.remove(&agent);
        self.review_preferences();
        self.notice(text, out);
    }

    /// Forgets an agent that is gone. Its attempts have been reported lost already.
    pub fn agent_lost(&mut self, agent: AgentId, reason: &str, out: &mut Outbox) {
        self.preparing.remove(&agent);
        self.collecting.remove(&agent);
        self.with_room.remove(&agent);
        self.too_old.remove(&agent);

        if let Some(member) = self.members.remove(&agent) {
            let AgentInfo { name, instance, .. } = member.info;
            self.note_unavailable(instance, &format!("it was lost: {reason}"), out);
            if member.has_files {
                let news = format!("agent {name} was lost ({reason})");
                self.report_missing_files(instance, &news, out);
            }
        }
        self.review_preferences();
        self.update_pending_launchers(out.now);
    }

    /// Says that the run goes on without the files of `holder`. `news` says what became of it.
    pub(super) fn report_missing_files(&self, holder: Instance, news: &str, out: &mut Outbox) {
        let text = format!(
            "{news}; unless it comes back, its part of the run's shared artifacts, and the logs \
             of its warm effects, will be missing"
        );
        self.notice(text, out);
        self.emit(
            EventKind::AgentLeft {
                holder,
                was_collected: false,
            },
            out,
        );
    }

    /// Asks the agent for its files, once, as soon as it has nothing else of this run.
    pub fn collect_when_idle(&mut self, agent: AgentId, out: &mut Outbox) {
        let Some(member) = self.members.get(&agent) else {
            return;
        };
        if member.has_files && !member.is_busy() && !self.collecting.contains_key(&agent) {
            self.collecting.insert(agent, out.now);
            out.send(agent, ToAgent::Collect { run: self.key });
        }
    }

    /// Whether the agent has nothing of this run: no lease, no warm slot and no files.
    pub fn is_done_with(&self, agent: AgentId) -> bool {
        let member = self.members.get(&agent);
        member.is_none_or(|member| !member.is_busy() && !member.has_files)
    }

    /// The agent has sent its files. `fault` says what is missing from them.
    pub fn collected(
        &mut self,
        agent: AgentId,
        bundle: Option<Bundle>,
        fault: Option<String>,
        out: &mut Outbox,
    ) {
        if self.collecting.remove(&agent).is_none() {
            return;
        }
        let Some(member) = self.members.get_mut(&agent) else {
            return;
        };

        member.has_files = false;
        let name = member.info.name.clone();
        let holder = member.info.instance;
        self.collected.insert(holder);

        self.emit(
            EventKind::AgentLeft {
                holder,
                was_collected: true,
            },
            out,
        );
        if let Some(fault) = fault {
            let text = format!("the shared artifacts of agent {name} are not all here: {fault}");
            self.notice(text, out);
        }
        if let Some(bundle) = bundle {
            self.emit(
                EventKind::ArtifactsCollected {
                    agent: name,
                    bundle,
                },
                out,
            );
        }
    }
}
