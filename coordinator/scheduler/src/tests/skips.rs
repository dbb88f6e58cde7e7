//! When a test may be skipped. Agent `a` would skip the tests, and `g` is the one that might not.

use relux_model::agent::{AgentInfo, FromAgent};
use relux_model::ids::Instance;
use relux_model::plan::{Isolation, Plan};

use super::plans::{conditional_plan, label, plan};
use super::script::{RUN, Script, agent};

pub const NOT_BACK: &str = "it has not come back since the coordinator was restarted";
pub const SENT_TO_BE_SKIPPED: &[&str] = &["a <- start t0 in slot 0", "t0 started"];

const IN_DOUBT: &str = "no agent that is left meets its conditions, and it cannot be skipped";

/// Asserts that the run's tests wait, and only because of these `doubts`.
#[track_caller]
pub fn assert_in_doubt(script: &Script, doubts: &str) {
    assert_eq!(
        script.reasons_for_waiting(),
        [format!("{IN_DOUBT}: {doubts}")]
    );
}

pub fn unanswered(name: char, why: &str) -> String {
    format!("agent {name} has not said whether it would skip it ({why})")
}

/// Agent `a` has said that it would skip the one test, and `g` is still fetching the suite.
fn awaiting_g() -> Script {
    let mut script = Script::submitted(&[agent('a', 1), agent('g', 1)], conditional_plan(1));
    script.prepared_to_skip('a').causes_nothing();
    script
}

/// After a restart only agent `a` is back, and the grace time is over.
fn bring_back_only_a(script: &mut Script) {
    script.rejoin(agent('a', 1), &[]).unchecked();
    script.prepared_to_skip('a').causes_nothing();
    script.tick_at(10).unchecked();
}

#[test]
fn a_test_is_incomplete_if_an_agent_refuses_the_run() {
    let mut script = awaiting_g();
    let reason = format!("{IN_DOUBT}: {}", unanswered('g', "disk full"));
    script.refuse('g', "disk full").causes(&[
        "notice: agent g is set aside: disk full",
        &format!("notice: {reason}; waiting up to 60s ..."),
    ]);
    script.tick_at(60).causes(&[
        &format!("t0 incomplete: {reason}"),
        "a <- release",
        "g <- release",
        "run finished",
    ]);
}

#[test]
fn an_agent_that_is_lost_or_drains_before_it_answers_leaves_a_doubt_that_outlasts_restarts() {
    let mut lost = awaiting_g();
    lost.lose('g').unchecked();
    let mut drained = awaiting_g();
    drained.hear('g', FromAgent::Draining).unchecked();

    for (mut script, why) in [
        (lost, "it was lost: silent"),
        (drained, "it is shutting down"),
    ] {
        assert_in_doubt(&script, &unanswered('g', why));
        script.restart().unchecked();
        script.restart().unchecked();
        bring_back_only_a(&mut script);
        assert_in_doubt(&script, &unanswered('g', why));
    }
}

#[test]
fn an_agent_that_was_still_fetching_the_suite_at_a_restart_leaves_a_doubt() {
    let mut script = awaiting_g();
    script.restart().unchecked();
    bring_back_only_a(&mut script);
    assert_in_doubt(&script, &unanswered('g', NOT_BACK));
}

#[test]
fn an_agent_that_times_out_leaves_a_doubt_until_its_late_answer() {
    let mut script = awaiting_g();
    script.tick_at(15 * 60).unchecked();
    assert_in_doubt(
        &script,
        &unanswered('g', "it has not fetched the suite in 15 minutes"),
    );
    script.prepared_to_skip('g').causes(SENT_TO_BE_SKIPPED);
}

#[test]
fn an_agent_that_was_too_old_leaves_a_doubt_even_once_it_is_gone() {
    let mut plan = conditional_plan(1);
    plan.capabilities.insert("format:new".into());
    let capable = AgentInfo {
        capabilities: plan.capabilities.clone(),
        ..agent('a', 1)
    };
    let mut script = Script::submitted(&[capable, agent('g', 1)], plan);
    script.prepared_to_skip('a').unchecked();
    script.lose('g').causes_nothing();
    assert_in_doubt(&script, &unanswered('g', "it is too old"));
}

#[test]
fn a_doubt_ends_when_the_same_agent_answers_but_not_when_a_namesake_does() {
    let mut script = awaiting_g();
    script.lose('g').unchecked();
    let namesake = AgentInfo {
        instance: Instance('n'.into()),
        ..agent('g', 1)
    };
    script.join(namesake).causes(&["n <- prepare"]);
    script.prepared_to_skip('n').causes_nothing();

    script.join(agent('g', 1)).causes(&["g <- prepare"]);
    script.prepared_to_skip('g').causes(SENT_TO_BE_SKIPPED);
}

#[test]
fn a_doubt_keeps_no_other_agent_from_running_the_test() {
    let mut script = awaiting_g();
    script.lose('g').unchecked();
    script.join(agent('h', 1)).unchecked();
    script
        .prepared('h')
        .causes(&["h <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn an_agent_without_a_tests_labels_owes_no_answer_for_it() {
    let mut plan = conditional_plan(2);
    plan.tests[0].requirements.labels.insert(label("arm"));
    let arm = AgentInfo {
        labels: [label("arm")].into(),
        ..agent('a', 1)
    };
    let mut script = Script::submitted(&[arm, agent('g', 1)], plan);
    let skips = vec![0, 1];
    script
        .hear('a', FromAgent::Prepared { run: RUN, skips })
        .causes_nothing();
    script.lose('g').causes(&[
        "notice: no agent that is left ...",
        "a <- start t0 in slot 0",
        "t0 started",
    ]);
    script.skip(0).causes(&["t0 skipped"]);
    assert_in_doubt(&script, &unanswered('g', "it was lost: silent"));
}

#[test]
fn an_answer_stands_on_a_new_link_but_a_new_process_owes_another() {
    for is_same_process in [true, false] {
        let agents = [agent('a', 1), agent('g', 1)];
        let mut script = Script::submitted(&agents, conditional_plan(1));
        script.prepared_to_skip('g').causes_nothing();
        script.lose('g').causes_nothing();
        if is_same_process {
            script.rejoin(agent('g', 1), &[]).unchecked();
        } else {
            script.join(agent('g', 1)).unchecked();
        }
        script.lose('g').unchecked();

        let actions = script.prepared_to_skip('a');
        if is_same_process {
            actions.causes(SENT_TO_BE_SKIPPED);
        } else {
            assert_in_doubt(&script, &unanswered('g', "it was lost: silent"));
        }
    }
}

#[test]
fn a_test_whose_agent_died_under_it_is_not_skipped_after_a_restart_whatever_it_says_then() {
    let mut script = awaiting_g();
    script.prepared('g').unchecked();
    script.lose('g').unchecked();
    script.restart().unchecked();
    bring_back_only_a(&mut script);
    assert_in_doubt(
        &script,
        "agent g had said that it would run it (it was lost: silent)",
    );

    script.join(agent('g', 1)).unchecked();
    script.prepared_to_skip('g').causes_nothing();
    assert_in_doubt(&script, "agent g had said that it would run it");
}

#[test]
fn an_agent_that_cannot_isolate_tests_is_asked_all_the_same() {
    let asked = || {
        let plan = Plan {
            isolation: Isolation::Full,
            ..conditional_plan(1)
        };
        let unfit = AgentInfo {
            isolation_fault: Some("no namespaces".into()),
            ..agent('g', 1)
        };
        let mut script = Script::submitted(&[agent('a', 1)], plan);
        script.join(unfit).causes(&["g <- prepare"]);
        script.prepared_to_skip('a').causes_nothing();
        script
    };
    asked().prepared_to_skip('g').causes(SENT_TO_BE_SKIPPED);

    let mut script = asked();
    script
        .prepared('g')
        .causes(&["notice: no agent that is left ..."]);
    assert_in_doubt(
        &script,
        "agent g had said that it would run it (no namespaces)",
    );

    let mut script = asked();
    script
        .refuse('g', "disk full")
        .causes(&["notice: no agent that is left ..."]);
}

#[test]
fn a_skip_does_not_hide_that_another_agent_finds_the_test_invalid() {
    let mut script = awaiting_g();
    let probes = vec![0];
    script
        .hear('g', FromAgent::FindsInvalid { run: RUN, probes })
        .causes_nothing();
    script
        .prepared_to_skip('g')
        .causes(&["g <- start t0 in slot 0", "t0 started"]);
    script.lose('g').unchecked();
    assert_in_doubt(
        &script,
        "agent g had said that it finds it invalid (it was lost: silent)",
    );
}

#[test]
fn a_skip_on_its_way_is_void_once_a_newcomer_would_run_the_test() {
    let mut script = Script::submitted(&[agent('a', 1)], conditional_plan(1));
    script.prepared_to_skip('a').causes(SENT_TO_BE_SKIPPED);
    script.join(agent('g', 1)).unchecked();
    script.prepared('g').causes_nothing();
    script.skip(0).causes(&[
        "t0 lost: agent a skipped it, but agent g had said that it would run it",
        "g <- start t0 in slot 0",
        "t0 started",
    ]);
}

#[test]
fn a_skip_that_was_not_announced_counts_once_each_agent_that_would_run_the_test_has_tried() {
    let mut script = Script::submitted(&[agent('g', 1), agent('h', 1)], conditional_plan(1));
    script.prepared('g').unchecked();
    script.skip(0).causes(&[
        "t0 lost: agent g skipped it, but agent h has not said whether it would skip it",
    ]);
    script
        .prepared('h')
        .causes(&["h <- start t0 in slot 0", "t0 started"]);
    script
        .skip(0)
        .causes(&["t0 skipped", "g <- collect", "h <- collect"]);
}

#[test]
fn a_skip_that_was_not_announced_ends_as_incomplete_if_another_agent_cannot_try() {
    let mut script = Script::submitted(&[agent('g', 1), agent('h', 1)], conditional_plan(1));
    script.prepared('g').unchecked();
    script.prepared('h').causes_nothing();
    script.lose('h').causes_nothing();
    for _ in 0..2 {
        script
            .skip(0)
            .causes(&["t0 lost: ...", "g <- start t0 in slot 0", "t0 started"]);
    }
    script.skip(0).causes(&[
        "t0 lost: ...",
        "t0 incomplete: given up after 3 lost attempts; the last time, agent g skipped it, but \
         agent h had said that it would run it (it was lost: silent)",
        "g <- collect",
    ]);
}

#[test]
fn a_test_without_conditions_may_skip_itself_and_its_run_stores_no_answers() {
    let mut script = Script::submitted(&[agent('a', 1), agent('g', 1)], plan(1));
    script.prepared('a').unchecked();
    script.lose('g').causes_nothing();
    script.skip(0).causes(&["t0 skipped", "a <- collect"]);
    assert_eq!(script.answers, []);
}

#[test]
fn a_long_list_of_agents_that_have_not_answered_is_cut() {
    let agents: Vec<AgentInfo> = ('a'..='f').map(|name| agent(name, 1)).collect();
    let mut script = Script::submitted(&agents, conditional_plan(1));
    script.prepared_to_skip('a').causes_nothing();
    for name in 'b'..='f' {
        script.refuse(name, "full").unchecked();
    }
    let named = ['b', 'c', 'd'].map(|name| unanswered(name, "full"));
    assert_in_doubt(
        &script,
        &format!("{}; 2 more have not said", named.join("; ")),
    );
}

#[test]
fn in_a_run_of_the_first_release_each_agent_in_its_events_owes_an_answer() {
    let mut script = awaiting_g();
    script.prepared('g').unchecked();
    script.lose('g').unchecked();
    script.upgrade().unchecked();
    bring_back_only_a(&mut script);
    assert_in_doubt(&script, &unanswered('g', NOT_BACK));

    script.join(agent('g', 1)).unchecked();
    script.prepared_to_skip('g').causes(SENT_TO_BE_SKIPPED);
}

#[test]
fn in_a_run_of_the_first_release_a_verdict_or_a_refusal_still_counts() {
    let mut script = Script::submitted(&[agent('g', 1)], conditional_plan(2));
    script.prepared('g').unchecked();
    script.pass(0).unchecked();
    script.upgrade().unchecked();
    bring_back_only_a(&mut script);
    assert_in_doubt(
        &script,
        &format!("agent g had said that it would run it ({NOT_BACK})"),
    );

    let mut script = awaiting_g();
    script.refuse('g', "disk full").unchecked();
    script.upgrade().unchecked();
    bring_back_only_a(&mut script);
    assert_in_doubt(&script, &unanswered('g', "disk full"));
}
