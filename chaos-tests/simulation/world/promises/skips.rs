//! A test is skipped only if every agent of the run would skip it, and has said so.
//!
//! The world keeps its own list of each run's agents, which no fault and no restart shortens.

use std::collections::BTreeSet;

use relux_model::agent::ResumeState;
use relux_model::ids::RunKey;
use relux_model::plan::TestIndex;

use super::{RunRecord, Situation};
use crate::world::{ABSENCE, Host, HostNumber, World};

/// The words in a reason that show each way in which a skip is left in doubt.
const DOUBTS: [(&str, Situation); 5] = [
    ("had said that it would run it", Situation::RunnerGone),
    ("skip it (the disk is full", Situation::RefusedUnanswered),
    ("skip it (it was lost", Situation::LostUnanswered),
    ("skip it (it has not come back", Situation::AbsentUnanswered),
    ("has brought no agent", Situation::LauncherUnanswered),
];

/// A host that is or has been one of a run's agents.
#[derive(Default)]
pub(super) struct RunAgent {
    /// The host, as it was when it last joined.
    host: Host,
    /// Whether the scheduler has been given an answer from the agent's present process.
    has_answered: bool,
    /// The tests that any of its answers has said it would run.
    offered: BTreeSet<TestIndex>,
}

impl RunRecord {
    /// The run's agents that have the test's labels.
    fn agents_for(&self, test: TestIndex) -> impl Iterator<Item = &RunAgent> {
        let requirements = &self.plan.tests[test].requirements;
        let agents = self.agents.values();
        agents.filter(move |agent| agent.host.has_labels_for(requirements))
    }

    fn has_agent_from_each_launcher(&self) -> bool {
        let launches = self.agents.values().filter_map(|agent| agent.host.launch);
        let come: BTreeSet<&str> = launches.map(|launch| launch.launcher).collect();
        let mut launchers = self.plan.pool.iter().flat_map(|pool| &pool.launchers);
        launchers.all(|launcher| come.contains(launcher.as_str()))
    }

    fn was_offered(&self, test: TestIndex) -> bool {
        self.agents_for(test)
            .any(|agent| agent.offered.contains(&test))
    }
}

impl World {
    /// The coordinator has been killed. The agents that were connected are absent until they
    /// redial.
    pub(in crate::world) fn note_outage(&mut self) {
        self.forget_long_absent();
        for registration in std::mem::take(&mut self.registered).into_values() {
            if !registration.is_draining && registration.host.launch.is_none() {
                self.absent.insert(registration.number, registration.host);
            }
        }
    }

    fn forget_long_absent(&mut self) {
        if self.now >= self.scheduler_epoch + ABSENCE {
            self.absent.clear();
        }
    }

    /// A new run's agents are those that the scheduler believes in, dead or alive, and the absent.
    pub(super) fn note_first_agents(&mut self, run: RunKey) {
        self.forget_long_absent();
        if !self.absent.is_empty() {
            self.situations.insert(Situation::SubmittedWhileAbsent);
        }

        let mut hosts = self.absent.clone();
        for registration in self.registered.values() {
            if !registration.is_draining && registration.host.serves(run) {
                hosts.insert(registration.number, registration.host.clone());
            }
        }
        for (number, host) in hosts {
            self.record_mut(run).agents.entry(number).or_default().host = host;
        }
    }

    /// A host that joins is an agent of each run that it may serve.
    pub(super) fn note_joining(&mut self, number: HostNumber, resume_state: &ResumeState) {
        self.absent.remove(&number);
        let host = &self.hosts[&number];
        for (&run, record) in &mut self.runs {
            if host.serves(run) {
                let agent = record.agents.entry(number).or_default();
                agent.host = host.clone();
                agent.has_answered &= resume_state.runs.contains(&run);
            }
        }
    }

    /// The scheduler is about to hear which of the run's tests a host would skip.
    pub(super) fn note_answer(&mut self, run: RunKey, number: HostNumber) {
        let record = self.record_mut(run);
        let agent = record.agents.get_mut(&number).unwrap();
        agent.has_answered = true;
        for (test, planned) in record.plan.tests.iter().enumerate() {
            if !agent.host.would_skip(&planned.requirements) {
                agent.offered.insert(test);
            }
        }
    }

    /// A test is being sent to a host that will skip it.
    pub(super) fn check_every_agent_would_skip(&self, run: RunKey, test: TestIndex) {
        let record = &self.runs[&run];
        let requirements = &record.plan.tests[test].requirements;
        self.require(
            record
                .agents_for(test)
                .all(|agent| agent.host.would_skip(requirements)),
            "a test was skipped that an agent of its run would not skip",
        );
        self.require(
            record.agents_for(test).all(|agent| agent.has_answered),
            "a test was skipped although an agent of its run had not answered",
        );
        self.require(
            record.has_agent_from_each_launcher(),
            "a test was skipped although a launcher had brought no agent",
        );
        self.check_no_agent_offered_to_run(run, test);
    }

    /// This holds until the skip is the test's verdict, even of agents that join meanwhile.
    pub(super) fn check_no_agent_offered_to_run(&self, run: RunKey, test: TestIndex) {
        self.require(
            !self.runs[&run].was_offered(test),
            "a test was skipped that an agent had said it would run",
        );
    }

    /// A test is incomplete for this `reason`. It must not be one that all had agreed to skip.
    pub(super) fn check_doubt_has_cause(&mut self, run: RunKey, test: TestIndex, reason: &str) {
        if !reason.contains("cannot be skipped") {
            return;
        }
        let record = &self.runs[&run];
        let is_agreed = record.agents_for(test).all(|agent| agent.has_answered)
            && record.has_agent_from_each_launcher()
            && !record.was_offered(test);
        self.require(
            !is_agreed,
            "a test that every agent would skip was incomplete",
        );

        for (words, situation) in DOUBTS {
            if reason.contains(words) {
                self.situations.insert(situation);
            }
        }
    }
}
