//! One run's progress: its queue, what each agent is to it, and its deadlines.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use relux_protocol::event::{Event, EventKind, Place, TestResult};
use relux_protocol::files::Bundle;
use relux_protocol::plan::{Plan, TestIndex};
use relux_protocol::verdict::{StopCause, Verdict};
use relux_protocol::wire::{RunKey, ToAgent};

use super::partition::{PartitionId, Queue};
use super::{Action, AgentId, Out};

/// A test that has lost this many attempts is probably what takes the agents down.
const MAX_LOST_ATTEMPTS: u32 = 3;

/// For an agent to fetch a suite, to send its artifacts, and to finish its cleanups after a stop. Enough for a few
/// gigabytes on a slow link; a transfer that stalls fails sooner by itself.
const AGENT_PATIENCE: Duration = Duration::from_secs(15 * 60);

/// What an agent is to this run.
struct Member {
    name: String,
    standing: Standing,
    running: BTreeSet<TestIndex>,
    /// Whether a test has run there, and so may have left shared artifacts.
    has_artifacts: bool,
}

enum Standing {
    Preparing { since: Duration },
    Ready { skips: BTreeSet<PartitionId> },
    SetAside { reason: String },
}

pub(super) struct Run {
    key: RunKey,
    plan: Plan,
    submitted: Duration,
    queue: Queue,
    members: BTreeMap<AgentId, Member>,
    /// For each test, how often it has been started.
    starts: Vec<u32>,
    running: usize,
    /// The partitions that some agent, present or lost, would not skip. Their tests are never skipped.
    runnable: BTreeSet<PartitionId>,
    suite_deadline: Option<Duration>,
    /// Since when tests have been waiting with no agent that could take them.
    starved_since: Option<Duration>,
    stopped: Option<(StopCause, Duration)>,
    /// Since when every test has had its verdict.
    collecting_since: Option<Duration>,
    has_mentioned_jobs: bool,
}

impl Run {
    pub fn new(key: RunKey, plan: Plan, out: &mut Out) -> Self {
        let run = Self {
            key,
            submitted: out.now,
            queue: Queue::new(&plan.tests),
            members: BTreeMap::new(),
            starts: vec![0; plan.tests.len()],
            running: 0,
            runnable: BTreeSet::new(),
            suite_deadline: None,
            starved_since: None,
            stopped: None,
            collecting_since: None,
            has_mentioned_jobs: false,
            plan,
        };
        for (test, planned) in run.plan.tests.iter().enumerate() {
            if let Some(error) = planned.invalid.clone() {
                run.settle(test, Verdict::Invalid(Box::new(error)), out);
            }
        }
        run
    }

    pub fn running(&self) -> usize {
        self.running
    }

    pub fn emit(&self, kind: EventKind, out: &mut Out) {
        out.actions.push(Action::Emit(self.key, Event { at: out.now.saturating_sub(self.submitted), kind }));
    }

    fn notice(&self, text: String, out: &mut Out) {
        self.emit(EventKind::Notice(text), out);
    }

    /// Gives a verdict that no agent gave.
    fn settle(&self, test: TestIndex, verdict: Verdict, out: &mut Out) {
        let result = TestResult { outcome: verdict.into(), agent: None, attempts: self.starts[test], logs: None };
        self.emit(EventKind::TestFinished { test, result }, out);
    }

    pub fn invite(&mut self, agent: AgentId, name: &str, out: &mut Out) {
        if !self.queue.is_empty() || self.running > 0 && self.stopped.is_none() {
            let standing = Standing::Preparing { since: out.now };
            self.members.insert(
                agent,
                Member { name: name.to_owned(), standing, running: BTreeSet::new(), has_artifacts: false },
            );
            out.actions.push(Action::Send(agent, ToAgent::Prepare { run: self.key, probes: self.queue.probes() }));
        }
    }

    pub fn prepared(&mut self, agent: AgentId, skips: &[TestIndex], slots: usize, out: &mut Out) {
        let Some(member) = self.members.get_mut(&agent).filter(|it| matches!(it.standing, Standing::Preparing { .. }))
        else {
            return;
        };
        let skips: BTreeSet<PartitionId> = skips.iter().filter_map(|&test| self.queue.partition_of(test)).collect();
        self.runnable.extend(self.queue.partitions().filter(|partition| !skips.contains(partition)));
        member.standing = Standing::Ready { skips };
        let (name, jobs) = (member.name.clone(), self.plan.jobs);
        let is_limit_felt = slots > jobs && self.plan.tests.len() > jobs * self.members.len();
        if is_limit_felt && !std::mem::replace(&mut self.has_mentioned_jobs, true) {
            let advice = "if the suite's tests can share a host, raise it with -j or `[run] jobs`";
            self.notice(format!("agent {name} has {slots} slots, but jobs = {jobs} leaves some idle; {advice}"), out);
        }
    }

    /// Gives the agent no more of this run's tests.
    pub fn set_aside(&mut self, agent: AgentId, reason: &str, out: &mut Out) {
        if let Some(member) =
            self.members.get_mut(&agent).filter(|it| !matches!(it.standing, Standing::SetAside { .. }))
        {
            member.standing = Standing::SetAside { reason: reason.to_owned() };
            let text = format!("agent {} is set aside: {reason}", member.name);
            self.notice(text, out);
        }
    }

    /// Its attempts have been reported lost already.
    pub fn agent_lost(&mut self, agent: AgentId, reason: &str, out: &mut Out) {
        if let Some(member) = self.members.remove(&agent).filter(|member| member.has_artifacts) {
            let loss = "what its tests left in the run's shared artifacts folder is lost with it";
            self.notice(format!("agent {} was lost ({reason}); {loss}", member.name), out);
        }
    }

    fn is_preparing(&self) -> bool {
        self.members.values().any(|member| matches!(member.standing, Standing::Preparing { .. }))
    }

    /// The earliest test that the agent may take, whether or not it has room for it. An agent gets a test that it
    /// would skip, so as to record the skip, only once every agent has said that it would skip it too.
    fn first_test_for(&self, member: &Member) -> Option<TestIndex> {
        let Standing::Ready { skips } = &member.standing else { return None };
        self.queue.first(|it| !skips.contains(&it) || !self.runnable.contains(&it) && !self.is_preparing())
    }

    pub fn next_test_for(&self, agent: AgentId) -> Option<TestIndex> {
        self.first_test_for(self.members.get(&agent).filter(|member| member.running.len() < self.plan.jobs.max(1))?)
    }

    pub fn attempt_started(&mut self, test: TestIndex, agent: AgentId, place: Place, out: &mut Out) {
        self.queue.remove(test);
        self.starts[test] += 1;
        self.running += 1;
        if let Some(member) = self.members.get_mut(&agent) {
            member.running.insert(test);
            member.has_artifacts = true;
        }
        self.suite_deadline.get_or_insert(out.now.saturating_add(self.plan.suite_timeout));
        self.emit(EventKind::TestStarted { test, place }, out);
    }

    /// Whether the test was still counted as running there.
    fn release(&mut self, test: TestIndex, agent: AgentId) -> bool {
        let was_running = self.members.get_mut(&agent).is_some_and(|member| member.running.remove(&test));
        self.running -= usize::from(was_running);
        was_running
    }

    pub fn attempt_finished(&mut self, test: TestIndex, agent: AgentId, mut result: TestResult, out: &mut Out) {
        if !self.release(test, agent) {
            return;
        }
        result.attempts = self.starts[test].saturating_add(result.outcome.flaky_retries);
        let failed = matches!(result.outcome.verdict, Verdict::Fail(_));
        self.emit(EventKind::TestFinished { test, result }, out);
        if failed && self.plan.fail_fast {
            self.stop(StopCause::FailFast { trigger: self.plan.tests[test].name.clone() }, out);
        }
    }

    pub fn attempt_lost(&mut self, test: TestIndex, agent: AgentId, reason: String, out: &mut Out) {
        if !self.release(test, agent) {
            return;
        }
        self.emit(EventKind::AttemptLost { test, reason: reason.clone() }, out);
        if let Some((cause, _)) = self.stopped.clone() {
            self.settle(test, Verdict::Cancelled { cause, at: None }, out);
        } else if self.starts[test] >= MAX_LOST_ATTEMPTS {
            let reason = format!("given up after {MAX_LOST_ATTEMPTS} lost attempts; the last time, {reason}");
            self.settle(test, Verdict::Incomplete { reason }, out);
        } else {
            self.queue.push(test);
        }
    }

    pub fn stop(&mut self, cause: StopCause, out: &mut Out) {
        if self.stopped.is_some() {
            return;
        }
        for (&agent, _) in self.members.iter().filter(|(_, member)| !member.running.is_empty()) {
            out.actions.push(Action::Send(agent, ToAgent::Stop { run: self.key, cause: cause.clone() }));
        }
        for test in self.queue.drain() {
            self.settle(test, Verdict::NotStarted(cause.clone()), out);
        }
        self.stopped = Some((cause, out.now));
    }

    pub fn collected(&mut self, agent: AgentId, bundle: Option<Bundle>, fault: Option<&str>, out: &mut Out) {
        let asked =
            self.members.get_mut(&agent).filter(|member| self.collecting_since.is_some() && member.has_artifacts);
        let Some(member) = asked else { return };
        member.has_artifacts = false;
        let agent = member.name.clone();
        if let Some(fault) = fault {
            self.notice(format!("the shared artifacts of agent {agent} are not all here: {fault}"), out);
        }
        if let Some(bundle) = bundle {
            self.emit(EventKind::ArtifactsCollected { agent, bundle }, out);
        }
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        if let Some(since) = self.collecting_since {
            return Some(since + AGENT_PATIENCE);
        }
        let preparing = self.members.values().filter_map(|member| match member.standing {
            Standing::Preparing { since } => Some(since + AGENT_PATIENCE),
            _ => None,
        });
        let limit = self.stopped.as_ref().map(|(_, since)| *since + AGENT_PATIENCE).or(self.suite_deadline);
        preparing.chain(limit).chain(self.starved_since.map(|since| since.saturating_add(self.plan.agent_wait))).min()
    }

    /// Acts on the deadlines that have passed.
    pub fn expire(&mut self, out: &mut Out) {
        if self.next_deadline().is_none_or(|deadline| out.now < deadline) {
            return;
        }
        let now = out.now;
        let overdue = |since: Duration| now >= since + AGENT_PATIENCE;
        let silence = format!("it did not answer in {} minutes", AGENT_PATIENCE.as_secs() / 60);
        for agent in self.members.keys().copied().collect::<Vec<_>>() {
            if matches!(self.members[&agent].standing, Standing::Preparing { since } if overdue(since)) {
                self.set_aside(agent, &silence, out);
            }
            if self.collecting_since.is_some_and(overdue) {
                self.collected(agent, None, Some(&silence), out);
            }
            if self.stopped.as_ref().is_some_and(|(_, since)| overdue(*since)) {
                for test in self.members[&agent].running.clone() {
                    self.attempt_lost(test, agent, format!("its agent was told to stop it, but {silence}"), out);
                }
            }
        }
        if self.collecting_since.is_none() && self.suite_deadline.is_some_and(|deadline| now >= deadline) {
            self.stop(StopCause::SuiteTimeout(self.plan.suite_timeout), out);
        }
    }

    /// Moves on once the free slots have been filled. Returns true when the run is over.
    pub fn advance(&mut self, out: &mut Out) -> bool {
        self.watch_for_starvation(out);
        if !self.queue.is_empty() || self.running > 0 {
            return false;
        }
        let owing = || self.members.iter().filter(|(_, member)| member.has_artifacts).map(|(&agent, _)| agent);
        if self.collecting_since.is_none() {
            out.actions.extend(owing().map(|agent| Action::Send(agent, ToAgent::Collect { run: self.key })));
            self.collecting_since = Some(out.now);
        }
        if owing().next().is_some() {
            return false;
        }
        out.actions.extend(self.members.keys().map(|&agent| Action::Send(agent, ToAgent::Release { run: self.key })));
        self.emit(EventKind::RunFinished { stopped: self.stopped.clone().map(|(cause, _)| cause) }, out);
        true
    }

    /// Waiting behind other runs is not starving: that ends by itself.
    fn watch_for_starvation(&mut self, out: &mut Out) {
        let has_hope = || self.is_preparing() || self.members.values().any(|it| self.first_test_for(it).is_some());
        if self.queue.is_empty() || self.running > 0 || has_hope() {
            self.starved_since = None;
            return;
        }
        let is_news = self.starved_since.is_none();
        let (since, patience) = (*self.starved_since.get_or_insert(out.now), self.plan.agent_wait);
        if out.now >= since.saturating_add(patience) {
            self.starved_since = None;
            let reason = self.why_starved();
            for test in self.queue.drain() {
                self.settle(test, Verdict::Incomplete { reason: reason.clone() }, out);
            }
        } else if is_news {
            self.notice(
                format!("{}; waiting up to {patience:?} for one (--agent-wait sets that)", self.why_starved()),
                out,
            );
        }
    }

    fn why_starved(&self) -> String {
        let refusal = self.members.values().find_map(|member| match &member.standing {
            Standing::SetAside { reason } => Some(format!("no agent can run it ({}: {reason})", member.name)),
            _ => None,
        });
        match refusal {
            Some(refusal) => refusal,
            None if self.members.is_empty() => "no agents are connected".to_owned(),
            None => "no agent that is left meets its conditions".to_owned(),
        }
    }
}
