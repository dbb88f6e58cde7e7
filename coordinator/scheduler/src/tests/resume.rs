//! Runs that are taken up again after a restart of the coordinator.

use relux_model::attach::Pause;
use relux_model::plan::Plan;
use relux_model::verdict::StopCause;

use super::plans::{add_gate, conditional_plan, licensed_plan, plan, seconds};
use super::script::{RUN, Script, agent};
use crate::Input;

const RESTARTED: &str =
    "notice: the coordinator was restarted; agents have 10s to come back with their tests";

#[test]
fn an_agent_that_comes_back_keeps_its_test() {
    let mut script = Script::running(1, plan(3));
    script.pass(0).unchecked();
    script.restart().causes(&[RESTARTED]);
    assert_eq!(
        script.reasons_for_waiting(),
        ["agents are coming back after a restart"]
    );

    script
        .rejoin(agent('a', 1), &[1])
        .causes(&["a <- prepare", "a <- tear down slot 0"]);
    script.prepared('a').causes_nothing();
    script.pass(1).causes(&["t1 pass"]);
    script
        .torn_down('a', 0)
        .causes(&["a <- start t2 in slot 0", "t2 started"]);
}

#[test]
fn a_test_that_its_agent_no_longer_has_is_retried_at_once() {
    let mut script = Script::running(1, plan(1));
    script.restart().unchecked();
    script.join(agent('a', 1)).causes(&[
        "a <- prepare",
        "notice: agent a no longer has the run; ...",
        "files missing",
        "t0 lost: agent a no longer had it when the coordinator was back",
    ]);
    script
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn a_test_whose_agent_stays_away_is_retried_after_the_grace_time() {
    let mut script = Script::running(1, plan(1));
    script.restart().unchecked();
    script.join(agent('b', 1)).causes(&["b <- prepare"]);
    script.prepared('b').causes_nothing();
    script.tick_at(10).causes(&[
        "notice: agent a has not been seen since the restart; ...",
        "files missing",
        "t0 lost: its agent has not been seen since the coordinator was restarted",
        "b <- start t0 in slot 0",
        "t0 started",
    ]);
}

#[test]
fn an_agent_that_comes_back_too_late_has_lost_its_lease() {
    let mut script = Script::running(1, plan(1));
    script.restart().unchecked();
    script.tick_at(10).unchecked();
    script.rejoin(agent('a', 1), &[0]).causes(&[
        "a <- prepare",
        "a <- revoke t0",
        "a <- tear down slot 0",
    ]);
    script.pass(0).causes_nothing();
}

#[test]
fn gates_that_had_opened_stay_open() {
    let mut plan = plan(4);
    plan.tests[1].waiver = Some("bug 7".into());
    let tolerant = add_gate(&mut plan, &[0], &[3]);
    plan.run_after_failure.insert(tolerant);
    add_gate(&mut plan, &[1], &[3]);
    let mut script = Script::running(1, plan);
    script.fail(0).unchecked();
    script
        .fail(1)
        .causes(&["t1 waived: bug 7", "a <- start t2 in slot 0", "t2 started"]);

    script.restart().unchecked();
    script.join(agent('b', 1)).unchecked();
    script
        .prepared('b')
        .causes(&["b <- start t3 in slot 0", "t3 started"]);
}

#[test]
fn no_limit_is_handed_out_during_the_grace_time() {
    let mut script = Script::submitted(&[], licensed_plan(1));
    script.restart().causes(&[
        RESTARTED,
        "notice: tests with a limit wait 10 s, for agents to account for what they hold",
    ]);
    script.join(agent('a', 1)).unchecked();
    script.prepared('a').causes_nothing();
    script
        .tick_at(10)
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn a_stopped_run_stays_stopped() {
    let mut script = Script::running(1, plan(1));
    script
        .input(Input::Stop {
            run: RUN,
            cause: StopCause::Abandoned,
        })
        .unchecked();
    script.restart().causes(&[RESTARTED]);
    script
        .rejoin(agent('a', 1), &[0])
        .causes(&["a <- stop", "a <- tear down slot 0"]);
}

#[test]
fn the_time_limit_goes_on_from_where_it_was() {
    let mut script = Script::running(
        1,
        Plan {
            suite_timeout: seconds(10),
            ..plan(1)
        },
    );
    script.at(4).pause(0, Some(Pause::Debugger)).unchecked();
    script.at(50).pause(0, None).unchecked();
    script.restart().unchecked();
    script.tick_at(6).causes(&["stopping: suite-timeout"]);
}

/// After a restart only agent `b` is back, and it would skip the tests. The grace time is not over.
fn restart_with_skipping_agent(script: &mut Script) {
    script.restart().unchecked();
    script.join(agent('b', 1)).unchecked();
    script.prepared_to_skip('b').causes_nothing();
}

#[test]
fn a_test_is_not_skipped_because_the_agent_that_was_running_it_stays_away() {
    let mut script = Script::running(1, conditional_plan(1));
    restart_with_skipping_agent(&mut script);
    script.tick_at(10).causes(&[
        "notice: agent a has not been seen ...",
        "files missing",
        "t0 lost: ...",
        "notice: no agent that is left meets its conditions, ...",
    ]);
    script
        .tick_at(70)
        .causes(&["t0 incomplete: ...", "b <- release", "run finished"]);
}

#[test]
fn skipping_goes_on_if_the_agent_that_stays_away_had_said_that_it_would_skip() {
    let mut script = Script::submitted(&[agent('a', 1)], conditional_plan(2));
    script.prepared_to_skip('a').unchecked();
    script
        .skip(0)
        .causes(&["t0 skipped", "a <- start t1 in slot 0", "t1 started"]);
    restart_with_skipping_agent(&mut script);
    script.tick_at(10).causes(&[
        "notice: agent a has not been seen ...",
        "files missing",
        "t1 lost: ...",
        "b <- start t1 in slot 0",
        "t1 started",
    ]);
}

#[test]
fn skipping_goes_on_if_the_agent_comes_back_and_would_skip_too() {
    let mut script = Script::submitted(&[agent('a', 1)], conditional_plan(1));
    script.prepared_to_skip('a').unchecked();
    restart_with_skipping_agent(&mut script);
    script.rejoin(agent('a', 1), &[]).unchecked();
    script.prepared_to_skip('a').causes_nothing();
    script
        .tick_at(10)
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}
