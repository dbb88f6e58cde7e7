//! What a failure, a stop or a deadline does to a run.

use relux_model::attach::Pause;
use relux_model::plan::Plan;
use relux_model::verdict::{StopCause, Verdict};

use super::plans::{add_gate, diagnostic, label, plan, seconds};
use super::script::{RUN, Script, agent};
use crate::{Input, Settings};

const AGENT_REPLY_SECONDS: u64 = 15 * 60;

fn stop() -> Input {
    Input::Stop {
        run: RUN,
        cause: StopCause::Abandoned,
    }
}

/// A plan in which each test waits for the one before it.
fn chain(tests: usize) -> Plan {
    let mut plan = plan(tests);
    for test in 1..tests {
        add_gate(&mut plan, &[test - 1], &[test]);
    }
    plan
}

fn limited_to(time: u64, plan: Plan) -> Plan {
    Plan {
        suite_timeout: seconds(time),
        ..plan
    }
}

#[test]
fn a_run_with_nothing_to_start_ends_at_once() {
    Script::new().submit(plan(0)).causes(&["run finished"]);

    let mut plan = chain(2);
    plan.tests[0].invalid = Some(diagnostic());
    Script::new()
        .submit(plan)
        .causes(&["t0 invalid", "t1 blocked by t0", "run finished"]);
}

#[test]
fn a_failed_prerequisite_is_named_all_the_way_down() {
    let mut script = Script::running(1, chain(3));
    script.fail(0).causes(&[
        "t0 fail",
        "t1 blocked by t0",
        "t2 blocked by t0",
        "a <- collect",
    ]);
}

#[test]
fn a_gate_that_runs_after_a_failure_does_not_open_for_a_test_that_never_ran() {
    let mut plan = chain(4);
    plan.run_after_failure = [0, 2].into();
    let mut script = Script::running(1, plan);
    script
        .fail(0)
        .causes(&["t0 fail", "a <- start t1 in slot 0", "t1 started"]);
    script.fail(1).causes(&[
        "t1 fail",
        "t2 blocked by t1",
        "t3 blocked by t1",
        "a <- collect",
    ]);
}

#[test]
fn a_waiver_covers_only_a_failure_and_then_holds_nothing_back() {
    let mut plan = Plan {
        fail_fast: true,
        ..chain(2)
    };
    for test in &mut plan.tests {
        test.waiver = Some("bug 7".into());
    }
    let mut script = Script::running(1, plan);
    script
        .fail(0)
        .causes(&["t0 waived: bug 7", "a <- start t1 in slot 0", "t1 started"]);
    script.pass(1).causes(&["t1 pass", "a <- collect"]);
}

#[test]
fn fail_fast_stops_the_run_at_the_first_failure() {
    let mut script = Script::running(
        2,
        Plan {
            fail_fast: true,
            ..plan(3)
        },
    );
    script.fail(0).causes(&[
        "t0 fail",
        "stopping: fail-fast",
        "a <- stop",
        "t2 not started",
    ]);
    script.pass(1).causes(&["t1 pass", "a <- collect"]);
}

#[test]
fn a_stopped_run_waits_for_its_running_tests() {
    let mut script = Script::running(1, plan(2));
    script
        .input(stop())
        .causes(&["stopping: abandoned", "a <- stop", "t1 not started"]);
    script.input(stop()).causes_nothing();

    let cancelled = Verdict::Cancelled {
        cause: StopCause::Abandoned,
        at: None,
    };
    script
        .finish(0, cancelled)
        .causes(&["t0 cancelled", "a <- collect"]);
}

#[test]
fn an_agent_that_ignores_a_stop_is_given_up_on() {
    let mut script = Script::running(1, plan(1));
    script.input(stop()).unchecked();
    script.tick_at(AGENT_REPLY_SECONDS).causes(&[
        "a <- shut down: ...",
        "t0 lost: ...",
        "t0 cancelled",
        "notice: agent a was lost ...",
        "files missing",
        "run finished",
    ]);
}

#[test]
fn an_agent_that_never_fetches_the_suite_is_excluded() {
    let mut script = Script::submitted(&[agent('a', 1)], plan(1));
    script.tick_at(AGENT_REPLY_SECONDS).causes(&[
        "notice: agent a is set aside: it has not fetched the suite in 15 minutes",
        "notice: no agent can run it (a: it has not fetched ...",
    ]);
}

#[test]
fn the_time_limit_counts_from_the_first_start() {
    let mut script = Script::submitted(&[agent('a', 1)], limited_to(10, plan(2)));
    script.at(100).prepared('a').unchecked();
    script
        .tick_at(110)
        .causes(&["stopping: suite-timeout", "a <- stop", "t1 not started"]);
}

#[test]
fn the_time_limit_does_not_count_a_pause() {
    let mut script = Script::running(1, limited_to(10, plan(1)));
    script
        .at(4)
        .pause(0, Some(Pause::Debugger))
        .causes(&["t0 paused"]);
    assert_eq!(script.scheduler.next_deadline(), None);

    script.at(104).pause(0, None).causes(&["t0 goes on"]);
    script
        .tick_at(110)
        .causes(&["stopping: suite-timeout", "a <- stop"]);
}

#[test]
fn the_time_limit_counts_again_once_a_paused_tests_agent_is_dismissed() {
    let mut script = Script::with_settings(Settings {
        stall: Some(seconds(40)),
        ..Settings::default()
    });
    script.join(agent('a', 1)).unchecked();
    script.submit(limited_to(5, plan(1))).unchecked();
    script.prepared('a').unchecked();
    script.pause(0, Some(Pause::Debugger)).unchecked();

    script.at(40).input(Input::Tick).unchecked();
    assert_eq!(script.scheduler.agents(), []);
    script
        .tick_at(45)
        .causes(&["stopping: suite-timeout", "t0 not started", "run finished"]);
}

#[test]
fn tests_without_an_agent_are_incomplete_and_so_are_their_dependents() {
    let mut plan = chain(2);
    plan.tests[0].requirements.labels.insert(label("gpu"));
    plan.tests[0].waiver = Some("bug 7".into());
    let mut script = Script::submitted(&[agent('a', 1)], plan);
    script.prepared('a').causes(&[
        "notice: no agent has the label gpu=yes, which --label gives; waiting up to 60s for one \
         (--agent-wait sets that)",
    ]);
    script.tick_at(60).causes(&[
        "t0 incomplete: no agent has the label gpu=yes, which --label gives",
        "t1 incomplete: it waits for t0, which has no verdict",
        "a <- release",
        "run finished",
    ]);
}

#[test]
fn an_agent_that_is_fetching_the_suite_is_waited_for_past_the_deadline() {
    let mut script = Script::new();
    script
        .submit(plan(1))
        .causes(&["notice: no agents are connected; ..."]);
    script.at(59).join(agent('a', 1)).causes(&["a <- prepare"]);
    script.tick_at(60).causes_nothing();
    script
        .at(90)
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}
