//! Agents that are too old for a run.

use std::time::Duration;

use relux_model::agent::AgentInfo;
use relux_model::plan::{Capabilities, Plan};

use super::plans::{conditional_plan, label, plan};
use super::pools::{launched, with_launchers};
use super::script::{Script, agent};

/// What is said of an agent `a` that does not tell its build.
const REASON: &str = "no agent can run it: agent a is too old and should be upgraded (a release \
                      that speaks wire version 1, which lacks format:lux, setting:x)";

fn needed() -> Capabilities {
    ["format:lux".into(), "setting:x".into()].into()
}

fn demanding(plan: Plan) -> Plan {
    Plan {
        capabilities: needed(),
        ..plan
    }
}

fn capable(name: char) -> AgentInfo {
    AgentInfo {
        capabilities: needed(),
        ..agent(name, 1)
    }
}

fn notice() -> String {
    format!("notice: {REASON}; waiting up to 60s for one (--agent-wait sets that)")
}

fn incomplete() -> String {
    format!("t0 incomplete: {REASON}")
}

#[test]
fn a_run_goes_only_to_agents_that_have_all_its_capabilities() {
    let mut script = Script::new();
    let partly = AgentInfo {
        capabilities: ["format:lux".into()].into(),
        ..agent('a', 1)
    };
    script.join(partly).causes_nothing();
    script.join(capable('b')).causes_nothing();

    script.submit(demanding(plan(2))).causes(&["b <- prepare"]);
    script.join(agent('c', 1)).causes_nothing();
    script.prepared('a').causes_nothing();
    script
        .prepared('b')
        .causes(&["b <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn the_notice_the_dashboard_and_the_verdict_name_the_agent_to_upgrade() {
    let mut script = Script::new();
    script.join(agent('a', 1)).causes_nothing();
    script.submit(demanding(plan(1))).causes(&[&notice()]);
    assert_eq!(script.reasons_for_waiting(), [REASON]);
    script
        .tick_at(60)
        .causes(&[&incomplete(), "a <- release", "run finished"]);
}

#[test]
fn an_old_agent_that_joins_a_waiting_run_is_named_and_does_not_prolong_the_wait() {
    let mut script = Script::submitted(&[], demanding(plan(1)));
    script.at(30).join(agent('a', 1)).causes(&[&notice()]);
    script
        .tick_at(60)
        .causes(&[&incomplete(), "a <- release", "run finished"]);
}

#[test]
fn an_agent_that_is_upgraded_in_time_gets_the_run() {
    let mut script = Script::submitted(&[agent('a', 1)], demanding(plan(1)));
    script.lose('a').causes_nothing();
    script.join(capable('a')).causes(&["a <- prepare"]);
    script
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn agents_are_grouped_by_their_build_and_a_long_list_is_cut() {
    let newer = AgentInfo {
        build: Some("0.2.0".into()),
        capabilities: ["format:lux".into()].into(),
        ..agent('z', 1)
    };
    let mut agents: Vec<AgentInfo> = ('a'..='l').map(|name| agent(name, 1)).collect();
    agents.push(newer);
    let script = Script::submitted(&agents, demanding(plan(1)));
    assert_eq!(
        script.reasons_for_waiting(),
        [
            "no agent can run it: agents a, b, c, d, e, f, g, h, i, j and 2 more are too old and \
          should be upgraded (a release that speaks wire version 1, which lacks format:lux, \
          setting:x); agent z is too old and should be upgraded (build 0.2.0, which lacks \
          setting:x)"
        ]
    );
}

#[test]
fn a_test_that_an_old_agent_might_have_run_is_not_skipped() {
    let mut script = Script::submitted(
        &[agent('a', 1), capable('b')],
        demanding(conditional_plan(1)),
    );
    script.prepared_to_skip('b').causes(&[&notice()]);
    script.tick_at(60).causes(&[
        &incomplete(),
        "a <- release",
        "b <- release",
        "run finished",
    ]);
}

#[test]
fn an_old_agent_without_a_tests_labels_is_not_blamed_for_it() {
    let mut plan = demanding(plan(2));
    plan.tests[1].requirements.labels.insert(label("gpu"));
    let script = Script::submitted(&[agent('a', 1)], plan);
    assert_eq!(
        script.reasons_for_waiting(),
        [
            REASON,
            "no agent has the label gpu=yes, which --label gives"
        ]
    );
}

#[test]
fn a_launched_agent_that_is_too_old_is_named_and_dismissed() {
    let plan = Plan {
        agent_wait: Duration::ZERO,
        ..demanding(plan(1))
    };
    let mut script = Script::submitted(&[], with_launchers(&["ssh"], plan));
    script.join(launched('a', "ssh")).causes(&[
        &incomplete(),
        "a <- release",
        "run finished",
        "a <- shut down",
    ]);
}

#[test]
fn an_agent_that_comes_back_too_old_after_a_restart_does_not_keep_its_test() {
    let mut script = Script::submitted(&[capable('a')], demanding(plan(1)));
    script.prepared('a').unchecked();
    script.restart().unchecked();

    script.rejoin(agent('a', 1), &[0]).causes(&[
        "a <- revoke t0",
        "t0 lost: ...",
        "a <- tear down slot 0",
    ]);
    script.pass(0).causes_nothing();
    script.torn_down('a', 0).causes_nothing();
    script.tick_at(10).causes(&[&notice()]);
    script.tick_at(70).causes(&[&incomplete(), "a <- collect"]);
}
