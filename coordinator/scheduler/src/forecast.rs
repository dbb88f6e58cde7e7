//! How long a plan should take, found by putting it through the real scheduler with a pretend
//! agent.

use std::collections::BTreeMap;
use std::time::Duration;

use relux_model::agent::{AgentInfo, AttemptEnd, FromAgent, ResumeState, ToAgent};
use relux_model::ids::RunKey;
use relux_model::plan::Plan;
use relux_model::verdict::Verdict;

use crate::messages::{Action, AgentId, Input};
use crate::order::estimates;
use crate::scheduler::Scheduler;

const AGENT: AgentId = AgentId(0);

/// The wall time of a plan on `slots` slots that can each run any test, if every test passes in its
/// estimated time. `None` if there is nothing to estimate from.
pub fn forecast(plan: &Plan, slots: usize) -> Option<Duration> {
    let estimates = estimates(&plan.tests)?;
    let slots = slots.min(plan.tests.len());

    let mut agenda = Agenda::default();
    agenda.add(
        Duration::ZERO,
        Input::AgentJoined {
            agent: AGENT,
            info: agent_for(plan, slots),
            resume_state: ResumeState::default(),
        },
    );
    let plan = Plan {
        jobs: slots,
        suite_timeout: Duration::MAX,
        ..plan.clone()
    };
    agenda.add(
        Duration::ZERO,
        Input::Submitted {
            run: RunKey(0),
            plan,
        },
    );

    let mut scheduler = Scheduler::default();
    while let Some(input) = agenda.advance() {
        for action in scheduler.handle(agenda.now, input) {
            if let Action::Send(_, message) = action {
                answer(message, &estimates, &mut agenda);
            }
        }
    }
    Some(agenda.now)
}

/// An agent that has every label and capability that the plan asks for.
fn agent_for(plan: &Plan, slots: usize) -> AgentInfo {
    let labels = plan.tests.iter().flat_map(|test| &test.requirements.labels);
    AgentInfo {
        slots,
        labels: labels.cloned().collect(),
        capabilities: plan.capabilities.clone(),
        ..AgentInfo::default()
    }
}

/// Plays an agent on which only tests take time, and they all pass.
fn answer(message: ToAgent, estimates: &[Duration], agenda: &mut Agenda) {
    let mut delay = Duration::ZERO;
    let reply = match message {
        ToAgent::Prepare { run, .. } => FromAgent::Prepared {
            run,
            skips: Vec::new(),
        },
        ToAgent::Teardown { slot } => FromAgent::TornDown {
            slot,
            warnings: Vec::new(),
        },
        ToAgent::Start(assignment) => {
            delay = estimates[assignment.test];
            FromAgent::Ended {
                run: assignment.run,
                lease: assignment.lease,
                end: AttemptEnd::Finished(Box::new(Verdict::Pass.into())),
            }
        }
        _ => return,
    };
    agenda.add(
        delay,
        Input::FromAgent {
            agent: AGENT,
            message: reply,
            bundle: None,
        },
    );
}

/// A pretend clock, and the inputs that are still to come.
#[derive(Default)]
struct Agenda {
    now: Duration,
    /// The inputs by their time, and then in the order that they were added.
    inputs: BTreeMap<(Duration, u64), Input>,
    added: u64,
}

impl Agenda {
    fn add(&mut self, delay: Duration, input: Input) {
        self.added += 1;
        self.inputs
            .insert((self.now.saturating_add(delay), self.added), input);
    }

    /// Moves the clock on to the next input, and returns that input.
    fn advance(&mut self) -> Option<Input> {
        let ((time, _), input) = self.inputs.pop_first()?;
        self.now = time;
        Some(input)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::plans::{label, plan, seconds, timed_plan};

    #[test]
    fn more_slots_help_until_the_longest_test_is_the_whole_run() {
        let plan = timed_plan(&[2, 3, 4]);
        assert_eq!(forecast(&plan, 1), Some(seconds(9)));
        assert_eq!(forecast(&plan, 2), Some(seconds(5)));
        assert_eq!(forecast(&plan, 100), Some(seconds(4)));
    }

    #[test]
    fn labels_and_capabilities_hold_no_test_back() {
        let mut plan = timed_plan(&[2, 3]);
        plan.capabilities.insert("format:lux".into());
        plan.tests[0].requirements.labels.insert(label("gpu"));
        assert_eq!(forecast(&plan, 1), Some(seconds(5)));
    }

    #[test]
    fn there_is_no_forecast_without_a_recorded_duration() {
        assert_eq!(forecast(&plan(2), 1), None);
    }
}
