//! Agents that are launched for one run.

use relux_model::agent::AgentInfo;
use relux_model::ids::RunKey;
use relux_model::plan::{EphemeralPool, LAUNCHER_LABEL, Plan};

use super::plans::{conditional_plan, plan, seconds};
use super::script::{RUN, Script, agent};
use super::skips::{assert_in_doubt, unanswered};
use crate::Input;

const POOL: &str = "pool";

/// The plan, with launchers that are each waited for 100 seconds.
pub fn with_launchers(launchers: &[&str], plan: Plan) -> Plan {
    let pool = EphemeralPool {
        name: POOL.into(),
        launchers: launchers.iter().map(|&launcher| launcher.into()).collect(),
        join_timeout: seconds(100),
        size: launchers.len(),
    };
    Plan {
        pool: Some(pool),
        ..plan
    }
}

pub fn launched(name: char, launcher: &str) -> AgentInfo {
    AgentInfo {
        pool: Some(POOL.into()),
        labels: [(LAUNCHER_LABEL.into(), launcher.into())].into(),
        ..agent(name, 1)
    }
}

fn launcher_ended(launcher: &str) -> Input {
    Input::LauncherEnded {
        run: RUN,
        launcher: launcher.into(),
    }
}

#[test]
fn a_launched_agent_serves_only_its_own_run_and_goes_with_it() {
    let mut script = Script::new();
    script
        .submit(with_launchers(&["ssh"], plan(1)))
        .causes_nothing();
    assert_eq!(
        script.reasons_for_waiting(),
        ["no agent has come from ssh yet"]
    );

    script.join(launched('a', "ssh")).causes(&["a <- prepare"]);
    script
        .input(Input::Submitted {
            run: RunKey(1),
            plan: plan(1),
        })
        .causes(&["notice: no agents are connected; ..."]);

    script
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
    script.pass(0).causes(&["t0 pass", "a <- collect"]);
    script.collected('a').causes(&[
        "files collected",
        "a <- release",
        "run finished",
        "a <- shut down",
    ]);
}

#[test]
fn a_launcher_that_brings_no_agent_leaves_a_skip_in_doubt() {
    let mut script = Script::submitted(&[], with_launchers(&["ssh", "slurm"], conditional_plan(1)));
    script.join(launched('a', "ssh")).unchecked();
    script.prepared_to_skip('a').causes_nothing();
    script.input(launcher_ended("slurm")).unchecked();
    assert_in_doubt(&script, "launcher slurm has brought no agent to ask");
}

#[test]
fn one_agent_of_a_launcher_answers_for_those_that_never_come_even_after_a_restart() {
    let mut plan = with_launchers(&["ssh", "slurm"], conditional_plan(1));
    plan.pool.as_mut().unwrap().size = 20;
    let mut script = Script::submitted(&[], plan);
    script.join(launched('a', "slurm")).unchecked();
    script.prepared_to_skip('a').causes_nothing();

    script.restart().unchecked();
    script.input(launcher_ended("slurm")).causes_nothing();
    script.join(launched('b', "ssh")).unchecked();
    script.prepared_to_skip('b').causes_nothing();
    script
        .tick_at(10)
        .causes(&["b <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn a_launched_agent_that_has_come_answers_for_itself() {
    let mut script = Script::submitted(&[], with_launchers(&["slurm"], conditional_plan(1)));
    script.join(launched('a', "slurm")).unchecked();
    script.join(launched('b', "slurm")).unchecked();
    script.prepared_to_skip('a').causes_nothing();
    script.lose('b').unchecked();
    assert_in_doubt(&script, &unanswered('b', "it was lost: silent"));
}

#[test]
fn a_launcher_owes_no_answer_for_a_test_that_asks_for_another() {
    let mut plan = with_launchers(&["ssh", "slurm"], conditional_plan(1));
    let labels = &mut plan.tests[0].requirements.labels;
    labels.insert((LAUNCHER_LABEL.into(), "ssh".into()));
    let mut script = Script::submitted(&[], plan);
    script.join(launched('a', "ssh")).unchecked();
    script.prepared_to_skip('a').causes_nothing();
    script
        .input(launcher_ended("slurm"))
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn an_agent_outside_the_pool_does_not_stand_in_for_a_launcher() {
    let mut script = Script::submitted(&[], with_launchers(&["ssh"], conditional_plan(1)));
    script
        .join(AgentInfo {
            pool: None,
            ..launched('a', "ssh")
        })
        .causes(&["a <- prepare"]);
    script.prepared_to_skip('a').causes_nothing();
}

#[test]
fn the_wait_for_agents_begins_when_a_late_launcher_is_given_up_on() {
    let mut script = Script::submitted(&[], with_launchers(&["ssh"], plan(1)));
    script.tick_at(100).causes(&[
        "notice: no agent has come from ssh in the time that `[launch] wait` allows",
        "notice: no agents are connected; ...",
    ]);
    script
        .tick_at(160)
        .causes(&["t0 incomplete: no agents are connected", "run finished"]);
}

#[test]
fn a_launcher_whose_agent_is_lost_is_waited_for_anew() {
    let mut script = Script::submitted(&[], with_launchers(&["ssh"], plan(1)));
    script.join(launched('a', "ssh")).unchecked();
    script.at(30).lose('a').causes_nothing();
    assert_eq!(script.scheduler.next_deadline(), Some(seconds(130)));
}
