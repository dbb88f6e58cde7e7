//! Agents that come, fail, drain and go.

use relux_model::agent::{AgentInfo, AttemptEnd, FromAgent};
use relux_model::plan::Plan;
use relux_model::verdict::Verdict;

use super::plans::{conditional_plan, licensed_plan, plan, seconds};
use super::script::{RUN, Script, agent, id};
use crate::{Input, Settings};

/// Agent `a` is running `t0`, and agent `b` is ready and idle.
fn with_spare_agent(plan: Plan) -> Script {
    let mut script = Script::submitted(&[agent('a', 1), agent('b', 1)], plan);
    script
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
    script.prepared('b').causes_nothing();
    script
}

#[test]
fn a_lost_agents_test_runs_elsewhere_and_its_lease_is_void() {
    let mut script = with_spare_agent(plan(1));
    let old_lease = script.lease(0);
    script.lose('a').causes(&[
        "t0 lost: agent a was lost: silent",
        "notice: agent a was lost (silent); unless it comes back, its part of the run's shared \
         artifacts, and the logs of its warm effects, will be missing",
        "files missing",
        "b <- start t0 in slot 0",
        "t0 started",
    ]);

    script.join(agent('a', 1)).causes(&["a <- prepare"]);
    let pass = |lease| FromAgent::Ended {
        run: RUN,
        lease,
        end: AttemptEnd::Finished(Box::new(Verdict::Pass.into())),
    };
    let new_lease = script.lease(0);
    script.hear('a', pass(old_lease)).causes_nothing();
    script.hear('a', pass(new_lease)).causes_nothing();
    script.fail(0).causes(&["t0 fail", "b <- collect"]);
}

#[test]
fn a_result_that_comes_twice_counts_once() {
    let mut script = Script::running(1, plan(1));
    script.pass(0).causes(&["t0 pass", "a <- collect"]);
    script.fail(0).causes_nothing();
}

#[test]
fn a_host_fault_moves_the_test_and_excludes_the_agent() {
    let mut script = with_spare_agent(plan(1));
    script
        .end(0, AttemptEnd::HostFault("disk full".into()))
        .causes(&[
            "t0 lost: agent a could not run it: disk full",
            "notice: agent a is set aside: disk full",
            "b <- start t0 in slot 0",
            "t0 started",
        ]);
}

#[test]
fn a_run_that_its_only_agent_refuses_is_incomplete() {
    let mut script = Script::submitted(&[agent('a', 1)], plan(1));
    script.hear('a', FromAgent::Refused { run: RUN, reason: "no shell".into() }).causes(&[
        "notice: agent a is set aside: no shell",
        "notice: no agent can run it (a: no shell); waiting up to 60s for one (--agent-wait sets \
         that)",
    ]);
    script.tick_at(60).causes(&[
        "t0 incomplete: no agent can run it (a: no shell)",
        "a <- release",
        "run finished",
    ]);
}

#[test]
fn a_test_is_given_up_on_after_three_lost_attempts() {
    let mut script = Script::running(1, plan(1));
    for _ in 0..2 {
        script.lose('a').unchecked();
        script.join(agent('a', 1)).causes(&["a <- prepare"]);
        script
            .prepared('a')
            .causes(&["a <- start t0 in slot 0", "t0 started"]);
    }
    script.lose('a').causes(&[
        "t0 lost: agent a was lost: silent",
        "t0 incomplete: given up after 3 lost attempts; the last time, agent a was lost: silent",
        "notice: agent a was lost ...",
        "files missing",
        "run finished",
    ]);
}

#[test]
fn a_test_is_not_skipped_because_the_agent_that_would_run_it_is_lost() {
    let mut script = Script::submitted(&[agent('a', 1), agent('b', 1)], conditional_plan(1));
    script.prepared('a').unchecked();
    script.prepared_to_skip('b').causes_nothing();
    script.lose('a').unchecked();
    script.tick_at(60).causes(&[
        "t0 incomplete: no agent that is left meets its conditions, and it cannot be skipped: \
         agent a had said that it would run it (it was lost: silent)",
        "b <- release",
        "run finished",
    ]);
}

#[test]
fn what_a_lost_agent_held_of_a_limit_stays_taken_for_the_grace_time() {
    let mut script = with_spare_agent(licensed_plan(1));
    script.at(5).lose('a').causes(&[
        "t0 lost: ...",
        "notice: agent a was lost ...",
        "files missing",
        "notice: what agent a held of the limit on licence stays taken for 10s",
    ]);
    script
        .tick_at(15)
        .causes(&["b <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn a_draining_agent_goes_once_its_test_is_over_and_its_files_are_in() {
    let mut script = Script::submitted(&[agent('a', 1), agent('b', 1)], plan(2));
    script.prepared('a').unchecked();
    script
        .hear('a', FromAgent::Draining)
        .causes(&["notice: agent a is set aside: it is shutting down"]);
    script.pass(0).causes(&["t0 pass", "a <- collect"]);
    script
        .collected('a')
        .causes(&["files collected", "a <- shut down"]);
}

#[test]
fn an_agent_without_heartbeats_is_dismissed() {
    let mut script = Script::with_settings(Settings {
        stall: Some(seconds(40)),
        ..Settings::default()
    });
    script.join(agent('a', 1)).unchecked();
    script.submit(plan(1)).unchecked();
    script.prepared('a').unchecked();

    let heartbeat = FromAgent::Alive {
        slot: None,
        lease: Some(script.lease(0)),
    };
    script.at(30).hear('a', heartbeat).causes_nothing();
    for time in [40, 50, 60] {
        script.tick_at(time).causes_nothing();
    }
    script.tick_at(70).causes(&[
        "a <- shut down: it is connected, but has long made no progress",
        "t0 lost: ...",
        "notice: agent a was lost ...",
        "files missing",
        "notice: no agents are connected; ...",
    ]);
}

#[test]
fn two_agents_never_share_a_name() {
    let mut script = Script::new();
    for instance in ['a', 'b', 'c'] {
        script
            .join(AgentInfo {
                name: "host".into(),
                ..agent(instance, 1)
            })
            .causes_nothing();
    }
    let agents = script.scheduler.agents();
    let names: Vec<&str> = agents
        .iter()
        .map(|(_, status)| status.name.as_str())
        .collect();
    assert_eq!(names, ["host", "host-2", "host-3"]);
}

#[test]
fn a_new_connection_replaces_the_agents_old_one() {
    let mut script = Script::new();
    script.join(agent('a', 1)).causes_nothing();
    let again = Input::AgentJoined {
        agent: id('b'),
        info: agent('a', 1),
        resume_state: Default::default(),
    };
    script
        .input(again)
        .causes(&["a <- shut down: it, or an agent with a copy of its state ..."]);
    assert_eq!(script.scheduler.agents().len(), 1);
}

#[test]
fn an_agent_that_comes_back_after_the_end_is_told_to_drop_the_run() {
    let mut script = Script::new();
    script.rejoin(agent('a', 1), &[]).causes(&["a <- release"]);
}
