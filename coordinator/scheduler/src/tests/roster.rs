//! Runs that are submitted just after a restart, while agent `g` has not come back.

use relux_model::agent::FromAgent;

use super::plans::{conditional_plan, plan};
use super::pools::launched;
use super::script::{Script, agent};
use super::skips::{NOT_BACK, SENT_TO_BE_SKIPPED, assert_in_doubt, unanswered};

fn with_g_connected() -> Script {
    let mut script = Script::new();
    script.join(agent('g', 1)).causes_nothing();
    script
}

/// Submits a run to agent `a`, which has yet to say that it would skip the test.
fn submit_to_a(script: &mut Script) {
    script.join(agent('a', 1)).causes_nothing();
    script.submit(conditional_plan(1)).causes(&["a <- prepare"]);
}

#[test]
fn a_test_waits_for_an_absent_agent_and_is_incomplete_without_it() {
    let mut script = with_g_connected();
    script.restart().causes_nothing();
    script.at(9).restart().causes_nothing();
    submit_to_a(&mut script);
    script
        .prepared_to_skip('a')
        .causes(&["notice: no agent that is left ..."]);

    script.tick_at(10).causes_nothing();
    assert_in_doubt(&script, &unanswered('g', NOT_BACK));
    script
        .tick_at(60)
        .causes(&["t0 incomplete: ...", "a <- release", "run finished"]);
}

#[test]
fn an_absent_agent_that_comes_back_gets_the_test() {
    let mut script = with_g_connected();
    script.restart().causes_nothing();
    submit_to_a(&mut script);
    script.prepared_to_skip('a').unchecked();
    script.at(30).join(agent('g', 1)).causes(&["g <- prepare"]);
    script
        .prepared('g')
        .causes(&["g <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn an_absent_agent_holds_up_no_test_that_another_would_run() {
    let mut script = with_g_connected();
    script.restart().causes_nothing();
    script.join(agent('a', 1)).causes_nothing();
    script.submit(plan(1)).unchecked();
    script
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn an_agent_that_stays_away_is_forgotten_for_good() {
    let mut script = with_g_connected();
    script.restart().causes_nothing();
    script.tick_at(10).causes_nothing();
    assert!(script.roster.is_empty());
    assert_eq!(script.scheduler.next_deadline(), None);

    submit_to_a(&mut script);
    script.prepared_to_skip('a').causes(SENT_TO_BE_SKIPPED);
}

#[test]
fn an_agent_that_had_drained_or_left_or_was_launched_is_not_waited_for() {
    let mut script = with_g_connected();
    script
        .hear('g', FromAgent::Draining)
        .causes(&["g <- shut down"]);
    script.join(agent('h', 1)).causes_nothing();
    script.lose('h').causes_nothing();
    script.join(launched('l', "ssh")).causes_nothing();

    script.restart().causes_nothing();
    submit_to_a(&mut script);
    script.prepared_to_skip('a').causes(SENT_TO_BE_SKIPPED);
}

#[test]
fn an_agent_leaves_the_roster_as_soon_as_it_begins_to_drain() {
    let mut script = Script::running(1, plan(1));
    assert_eq!(script.roster.len(), 1);
    script
        .hear('a', FromAgent::Draining)
        .causes(&["notice: agent a is set aside: ..."]);
    assert!(script.roster.is_empty());
}
