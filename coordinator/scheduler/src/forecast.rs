//! How long a plan should take, found by putting it through the real scheduler with a pretend agent.

use std::collections::BTreeMap;
use std::time::Duration;

use relux_model::agent::{AgentInfo, AttemptEnd, FromAgent, ToAgent};
use relux_model::ids::RunKey;
use relux_model::plan::Plan;
use relux_model::verdict::Verdict;

use super::{Action, AgentId, Input, Scheduler, estimates};

/// The wall time on `slots` slots that can each run any test, if every test passes in its estimated time. `None` if
/// there is nothing to estimate from.
pub fn forecast(plan: &Plan, slots: usize) -> Option<Duration> {
    let (estimates, agent) = (estimates(&plan.tests)?, AgentId(0));
    let labels = plan
        .tests
        .iter()
        .flat_map(|test| test.requirements.labels.iter().cloned())
        .collect();
    let slots = slots.min(plan.tests.len());
    let info = AgentInfo {
        slots,
        labels,
        capabilities: plan.capabilities.clone(),
        ..AgentInfo::default()
    };
    let plan = Plan {
        jobs: slots,
        suite_timeout: Duration::MAX,
        ..plan.clone()
    };

    let (mut scheduler, mut now, mut sequence) = (Scheduler::default(), Duration::ZERO, 2..);
    let mut inputs = BTreeMap::from([
        (
            (now, 0),
            Input::AgentJoined {
                agent,
                info,
                resume_state: Default::default(),
            },
        ),
        (
            (now, 1),
            Input::Submitted {
                run: RunKey(0),
                plan,
            },
        ),
    ]);
    while let Some(((time, _), input)) = inputs.pop_first() {
        now = time;
        for (action, number) in scheduler.handle(now, input).into_iter().zip(&mut sequence) {
            let Action::Send(_, order) = action else {
                continue;
            };
            let (delay, message) = match order {
                ToAgent::Prepare { run, .. } => (
                    Duration::ZERO,
                    FromAgent::Prepared {
                        run,
                        skips: Vec::new(),
                    },
                ),
                ToAgent::Teardown { slot } => (
                    Duration::ZERO,
                    FromAgent::TornDown {
                        slot,
                        warnings: Vec::new(),
                    },
                ),
                ToAgent::Start(order) => {
                    let end = AttemptEnd::Finished(Box::new(Verdict::Pass.into()));
                    (
                        estimates[order.test],
                        FromAgent::Ended {
                            run: order.run,
                            lease: order.lease,
                            end,
                        },
                    )
                }
                _ => continue,
            };
            inputs.insert(
                (now.saturating_add(delay), number),
                Input::FromAgent {
                    agent,
                    message,
                    bundle: None,
                },
            );
        }
    }
    Some(now)
}
