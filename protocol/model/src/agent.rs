//! What the scheduler and an agent say to each other, over a link or through channels in one
//! process. `relux-wire` gives these messages their bytes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::attach::Pause;
use crate::ids::{Instance, Lease, RunKey};
use crate::plan::{Capabilities, Labels, TestIndex};
use crate::verdict::{Outcome, StopCause};

/// More slots than any host has terminals for: Linux allows 4096 by default.
const MAX_SLOTS: usize = 4096;

/// The most bytes in the name of an agent or of its build.
const MAX_NAME: usize = 100;

/// How often an agent reports on work that is under way, with [`FromAgent::Alive`].
pub const HEARTBEAT: Duration = Duration::from_secs(1);

/// An agent's first message, with which it joins the fleet.
#[derive(Debug, Clone, PartialEq)]
pub struct Register {
    /// Who the agent is, and what it can do.
    pub info: AgentInfo,
    /// What it still has from an earlier link.
    pub resume_state: ResumeState,
}

/// What an agent still has from an earlier link.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct ResumeState {
    /// The runs that it has set up.
    pub runs: Vec<RunKey>,
    /// The tests that are running, and those whose results have not been acknowledged.
    pub leases: Vec<Assignment>,
    /// The last assignment of each slot that may be running or warm.
    pub slots: Vec<Assignment>,
}

/// What an agent says of itself.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct AgentInfo {
    /// The name by which people know it.
    pub name: String,
    /// The identity by which the coordinator knows it again.
    pub instance: Instance,
    /// How many tests it can run at once.
    pub slots: usize,
    /// The labels that tests can ask for.
    pub labels: Labels,
    /// Why it cannot isolate tests fully, if it cannot.
    pub isolation_fault: Option<String>,
    /// Whether its slots should have their next test at hand, to save a round trip.
    pub takes_prefetch: bool,
    /// The name of the [`EphemeralPool`](crate::plan::EphemeralPool) that it belongs to. The
    /// coordinator fills it in, from the agent's token.
    pub pool: Option<String>,
    /// The name of the build that it runs. `None` for wire version 1, which does not say.
    pub build: Option<String>,
    /// What it can do.
    pub capabilities: Capabilities,
}

/// Why an agent may not join.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum AgentInfoError {
    /// Its name is not fit for file names, reports and terminals.
    #[error("the agent name {0:?} is not 1 to {MAX_NAME} letters, digits, blanks and `._-@:+`")]
    Name(String),
    /// The name of its build is not fit for them either.
    #[error("the build name {0:?} is not 1 to {MAX_NAME} letters, digits, blanks and `._-@:+`")]
    Build(String),
    /// It has no slots, or more than a host can.
    #[error("an agent has from 1 to {MAX_SLOTS} slots, not {0}")]
    Slots(usize),
}

impl AgentInfo {
    /// Whether this agent may serve a run with that `pool`. An agent of a pool serves that pool's
    /// run, and learns nothing of any other.
    pub fn serves(&self, pool: Option<&str>) -> bool {
        self.pool.is_none() || self.pool.as_deref() == pool
    }

    /// Checks that an agent like this may join.
    pub fn validate(&self) -> Result<(), AgentInfoError> {
        if !is_plain_name(&self.name) {
            return Err(AgentInfoError::Name(self.name.clone()));
        }
        if let Some(build) = &self.build
            && !is_plain_name(build)
        {
            return Err(AgentInfoError::Build(build.clone()));
        }
        if !(1..=MAX_SLOTS).contains(&self.slots) {
            return Err(AgentInfoError::Slots(self.slots));
        }
        Ok(())
    }
}

fn is_plain_name(name: &str) -> bool {
    let is_plain = |character: char| character.is_alphanumeric() || "._-@:+ ".contains(character);
    (1..=MAX_NAME).contains(&name.len()) && name.chars().all(is_plain)
}

/// A message from the scheduler to an agent.
#[derive(Debug, Clone, PartialEq)]
pub enum ToAgent {
    /// Set the run up. Answered by `Prepared` or `Refused`.
    Prepare {
        /// The run to set up.
        run: RunKey,
        /// The tests for which the agent is to say whether its host would skip them.
        probes: Vec<TestIndex>,
    },
    /// Run a test in a free slot. Always answered by `Ended`.
    Start(Assignment),
    /// Run a test as soon as the slot's present one is over. Answered by `Started` and then
    /// `Ended`, or by `Declined`.
    Prefetch(Assignment),
    /// Give a prefetched test back, unless it has started.
    CancelPrefetch {
        /// The prefetched test's lease.
        lease: Lease,
        /// The slot that it waits in.
        slot: usize,
    },
    /// Stop a test, and drop its result.
    Revoke {
        /// The lease that is void.
        lease: Lease,
    },
    /// End what a slot has kept warm, once any test in it is over. Answered by `TornDown`.
    Teardown {
        /// The slot's number.
        slot: usize,
    },
    /// Interrupt a run's tests, and decline its prefetched ones. Cleanups still run.
    Stop {
        /// The run to stop.
        run: RunKey,
        /// Why it is stopped.
        cause: StopCause,
    },
    /// Send a run's shared artifacts and the logs of its warm effects. Answered by `Collected`.
    Collect {
        /// The run whose files are wanted.
        run: RunKey,
    },
    /// Remove what is left of a run.
    Release {
        /// The run that is over.
        run: RunKey,
    },
    /// Exit.
    Shutdown {
        /// What the agent has done wrong. `None` if it has drained.
        fault: Option<String>,
    },
}

impl ToAgent {
    /// The tests that this message is about, and their run.
    pub fn tests(&self) -> Option<(RunKey, &[TestIndex])> {
        match self {
            Self::Prepare { run, probes } => Some((*run, probes)),
            Self::Start(assignment) | Self::Prefetch(assignment) => {
                Some((assignment.run, std::slice::from_ref(&assignment.test)))
            }
            _ => None,
        }
    }
}

/// One test, given to one slot of an agent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Assignment {
    /// The run that the test belongs to.
    pub run: RunKey,
    /// The lease under which its result counts.
    pub lease: Lease,
    /// The test's position in the plan.
    pub test: TestIndex,
    /// The number of the slot.
    pub slot: usize,
    /// Whether the test claims a share of a fleet-wide limit.
    pub is_limited: bool,
}

/// A message from an agent to the scheduler.
#[derive(Debug, Clone, PartialEq)]
pub enum FromAgent {
    /// A run is set up.
    Prepared {
        /// The run.
        run: RunKey,
        /// Those of the probes that this host would not run.
        skips: Vec<TestIndex>,
    },
    /// Some of the `skips` in the `Prepared` that follows would not be skipped here, but end as
    /// invalid. Another host's skip must not hide that.
    FindsInvalid {
        /// The run.
        run: RunKey,
        /// Those of the probes that have a static error on this host.
        probes: Vec<TestIndex>,
    },
    /// A run cannot be set up here.
    Refused {
        /// The run.
        run: RunKey,
        /// Why not, worded for the user.
        reason: String,
    },
    /// A prefetched test has started.
    Started {
        /// The test's lease.
        lease: Lease,
    },
    /// A prefetched test will not start here.
    Declined {
        /// The test's lease.
        lease: Lease,
    },
    /// A test has been waiting on one step for a while.
    Waiting {
        /// The test's lease.
        lease: Lease,
        /// The step, worded for the user.
        step: String,
    },
    /// A heartbeat. It comes from the very thread or task that does the work, so that it stops if
    /// that is stuck.
    Alive {
        /// The slot that is at work. `None` while a result is being sent.
        slot: Option<usize>,
        /// The lease that the work is for. `None` during a teardown.
        lease: Option<Lease>,
    },
    /// An attempt is over. This comes with the test's log folder, and so on a stream of its own: it
    /// may overtake its `Started`.
    Ended {
        /// The run that the test belongs to.
        run: RunKey,
        /// The test's lease.
        lease: Lease,
        /// How it ended.
        end: AttemptEnd,
    },
    /// A slot keeps nothing warm any more.
    TornDown {
        /// The slot's number.
        slot: usize,
        /// What went wrong in the cleanups.
        warnings: Vec<String>,
    },
    /// The answer to `Collect`. It comes with the files, unless there are none.
    Collected {
        /// The run that the files belong to.
        run: RunKey,
        /// What is missing from them.
        fault: Option<String>,
    },
    /// The agent wants no more tests, and will go once it is told to shut down.
    Draining,
    /// A test has paused, or goes on.
    Paused {
        /// The test's lease.
        lease: Lease,
        /// Why it has paused. `None` if it goes on.
        pause: Option<Pause>,
    },
}

/// How an attempt at a test ended.
#[derive(Debug, Clone, PartialEq)]
pub enum AttemptEnd {
    /// The test has a verdict.
    Finished(Box<Outcome>),
    /// The host let the test down, with a full disk for example. That is no verdict.
    HostFault(String),
}

/// One line in the list of agents.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AgentStatus {
    /// The agent's name.
    pub name: String,
    /// How many tests it can run at once.
    pub slots: usize,
    /// How many of its slots are in use.
    pub busy: usize,
    /// The labels that tests can ask for.
    pub labels: Labels,
    /// Whether it can isolate tests fully.
    pub full_isolation: bool,
    /// Whether it takes no more tests.
    pub draining: bool,
    /// The name of its build, as in [`AgentInfo::build`].
    #[serde(default)]
    pub build: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_may_hold_what_a_terminal_would_obey() {
        let good = AgentInfo {
            name: "rack-1 @lab".to_owned(),
            slots: 1,
            build: Some("0.1.0+7eecad2".to_owned()),
            ..AgentInfo::default()
        };
        assert_eq!(good.validate(), Ok(()));

        let escape = "\x1b[2J".to_owned();
        let mut bad = good.clone();
        bad.name = escape.clone();
        assert_eq!(bad.validate(), Err(AgentInfoError::Name(escape.clone())));

        let mut bad = good;
        bad.build = Some(escape.clone());
        assert_eq!(bad.validate(), Err(AgentInfoError::Build(escape)));
    }
}
