//! Which test goes to which slot, and what the others are said to wait for.

use relux_model::agent::{AgentInfo, FromAgent};
use relux_model::ids::RunKey;
use relux_model::plan::{Isolation, Plan};

use super::plans::{add_gate, conditional_plan, label, licensed_plan, plan, timed_plan};
use super::script::{Script, agent};
use crate::Input;

fn prefetching(name: char) -> AgentInfo {
    AgentInfo {
        takes_prefetch: true,
        ..agent(name, 1)
    }
}

fn with_gpu(name: char) -> AgentInfo {
    AgentInfo {
        labels: [label("gpu")].into(),
        ..agent(name, 1)
    }
}

/// Submits a second run, which agent `a` prepares while its slots are busy.
fn submit_rival(script: &mut Script, plan: Plan) {
    let run = RunKey(1);
    script
        .input(Input::Submitted { run, plan })
        .causes(&["a <- prepare (run 1)"]);
    script
        .hear(
            'a',
            FromAgent::Prepared {
                run,
                skips: Vec::new(),
            },
        )
        .causes_nothing();
}

#[test]
fn a_run_goes_from_its_submission_to_its_last_event() {
    let mut script = Script::new();
    script.join(agent('a', 1)).causes_nothing();
    script.submit(plan(2)).causes(&["a <- prepare"]);
    assert_eq!(
        script.reasons_for_waiting(),
        ["agents are fetching the suite"]
    );

    script
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
    assert_eq!(
        script.reasons_for_waiting(),
        ["every slot that could run it is busy"]
    );
    assert_eq!(script.scheduler.queue_depth(), 1);

    script
        .pass(0)
        .causes(&["t0 pass", "a <- start t1 in slot 0", "t1 started"]);
    script.fail(1).causes(&["t1 fail", "a <- collect"]);
    script
        .collected('a')
        .causes(&["files collected", "a <- release", "run finished"]);
    assert_eq!(script.scheduler.next_deadline(), None);
}

#[test]
fn jobs_limits_the_slots_that_a_run_takes_on_one_agent() {
    let mut script = Script::submitted(&[agent('a', 2)], Plan { jobs: 1, ..plan(2) });
    script.prepared('a').causes(&[
        "notice: agent a has 2 slots, but jobs = 1 leaves some idle; if the suite's tests can \
         share a host, raise it with -j; if not, --isolation full lets them",
        "a <- start t0 in slot 0",
        "t0 started",
    ]);
    assert_eq!(
        script.reasons_for_waiting(),
        ["slots are free, but jobs = 1 allows no more on each agent"]
    );
}

#[test]
fn full_isolation_lifts_jobs_and_passes_over_agents_that_lack_it() {
    let mut script = Script::new();
    let plain = AgentInfo {
        isolation_fault: Some("no namespaces".into()),
        ..agent('b', 1)
    };
    script.join(agent('a', 2)).causes_nothing();
    script.join(plain).causes_nothing();

    let isolated = Plan {
        jobs: 1,
        isolation: Isolation::Full,
        ..plan(2)
    };
    script.submit(isolated).causes(&["a <- prepare"]);
    script.prepared('a').causes(&[
        "a <- start t0 in slot 0",
        "t0 started",
        "a <- start t1 in slot 1",
        "t1 started",
    ]);
}

#[test]
fn a_test_goes_only_to_an_agent_with_its_labels() {
    let mut plan = plan(2);
    plan.tests[0].requirements.labels.insert(label("gpu"));
    let mut script = Script::submitted(&[agent('a', 1), with_gpu('b')], plan);
    script
        .prepared('a')
        .causes(&["a <- start t1 in slot 0", "t1 started"]);
    script
        .prepared('b')
        .causes(&["b <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn a_preferred_label_counts_only_while_some_agent_has_it() {
    let mut plan = plan(1);
    plan.tests[0]
        .requirements
        .preferred_labels
        .insert(label("gpu"));
    let mut script = Script::submitted(&[agent('a', 1), with_gpu('b')], plan);
    script.prepared('a').causes_nothing();
    script
        .lose('b')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn a_test_goes_to_an_agent_that_would_not_skip_it() {
    let mut script = Script::submitted(&[agent('a', 1), agent('b', 1)], conditional_plan(2));
    script.prepared_to_skip('a').causes_nothing();
    script
        .prepared('b')
        .causes(&["b <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn a_test_is_skipped_once_every_agent_has_said_that_it_would_skip_it() {
    let mut script = Script::submitted(&[agent('a', 1), agent('b', 1)], conditional_plan(1));
    script.prepared_to_skip('a').causes_nothing();
    script
        .prepared_to_skip('b')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
}

#[test]
fn a_dependent_goes_to_the_agent_that_has_its_prerequisites_artifacts() {
    let mut plan = Plan {
        passes_artifacts: true,
        ..plan(2)
    };
    add_gate(&mut plan, &[0], &[1]);
    let mut script = Script::submitted(&[agent('a', 1), agent('b', 1)], plan);
    script
        .prepared('b')
        .causes(&["b <- start t0 in slot 0", "t0 started"]);
    script.prepared('a').causes_nothing();
    assert_eq!(script.reasons_for_waiting(), ["it waits for t0"]);

    script
        .pass(0)
        .causes(&["t0 pass", "b <- start t1 in slot 0", "t1 started"]);
}

#[test]
fn a_warm_slot_takes_the_test_that_can_use_it_and_is_torn_down_at_the_end() {
    let mut plan = plan(4);
    plan.tests[0].requirements.warm.insert("Db".into());
    plan.tests[3].requirements.warm.insert("Db".into());
    let mut script = Script::running(2, plan);

    script
        .pass(0)
        .causes(&["t0 pass", "a <- start t3 in slot 0", "t3 started"]);
    script
        .pass(1)
        .causes(&["t1 pass", "a <- start t2 in slot 1", "t2 started"]);
    script.pass(2).causes(&["t2 pass"]);
    script.pass(3).causes(&["t3 pass", "a <- tear down slot 0"]);
    script.torn_down('a', 0).causes(&["a <- collect"]);
}

#[test]
fn a_limit_holds_a_test_back_beside_a_free_slot() {
    let mut script = Script::submitted(&[agent('a', 2)], licensed_plan(2));
    script
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
    assert_eq!(
        script.reasons_for_waiting(),
        ["the limit of 1 on licence is reached"]
    );
    script
        .pass(0)
        .causes(&["t0 pass", "a <- start t1 in slot 0", "t1 started"]);
}

#[test]
fn a_free_slot_goes_to_the_run_with_the_fewest_tests_running() {
    let mut script = Script::running(2, plan(4));
    submit_rival(&mut script, plan(4));
    script.pass(0).causes(&[
        "t0 pass",
        "a <- start t0 in slot 0 (run 1)",
        "t0 started (run 1)",
    ]);
    script
        .pass(1)
        .causes(&["t1 pass", "a <- start t2 in slot 1", "t2 started"]);
}

#[test]
fn a_run_with_a_higher_priority_gets_every_free_slot() {
    let mut script = Script::running(2, plan(4));
    submit_rival(
        &mut script,
        Plan {
            priority: 1,
            ..plan(4)
        },
    );
    script.pass(0).causes(&[
        "t0 pass",
        "a <- start t0 in slot 0 (run 1)",
        "t0 started (run 1)",
    ]);
    script.pass(1).causes(&[
        "t1 pass",
        "a <- start t1 in slot 1 (run 1)",
        "t1 started (run 1)",
    ]);
    assert_eq!(
        script.reasons_for_waiting()[0],
        "a run with a higher priority gets the slots"
    );
}

#[test]
fn a_test_is_prefetched_only_near_the_end_of_the_one_before_it() {
    let mut script = Script::submitted(&[prefetching('a')], timed_plan(&[10, 10]));
    script
        .prepared('a')
        .causes(&["a <- start t0 in slot 0", "t0 started"]);
    script.at(9).input(Input::Tick).causes_nothing();
    script
        .at(10)
        .input(Input::Tick)
        .causes(&["a <- prefetch t1 in slot 0"]);
    script.tick_at(11).causes(&["a <- cancel t1"]);
}

#[test]
fn a_prefetched_test_moves_to_an_idle_slot_once_it_has_been_given_back() {
    let mut script = Script::submitted(&[prefetching('a'), agent('b', 1)], plan(2));
    script.prepared('a').causes(&[
        "a <- start t0 in slot 0",
        "t0 started",
        "a <- prefetch t1 in slot 0",
    ]);
    script.prepared('b').causes(&["a <- cancel t1"]);
    script
        .decline(1)
        .causes(&["b <- start t1 in slot 0", "t1 started"]);
}

#[test]
fn a_result_may_overtake_the_start_of_its_prefetched_test() {
    let mut script = Script::submitted(&[prefetching('a')], plan(2));
    script.prepared('a').unchecked();
    script.pass(1).causes(&["t1 started", "t1 pass"]);

    let lease = script.lease(1);
    script
        .hear('a', FromAgent::Started { lease })
        .causes_nothing();
    script.pass(0).causes(&["t0 pass", "a <- collect"]);
}

#[test]
fn nothing_is_prefetched_under_fail_fast_or_with_a_limit() {
    for plan in [
        Plan {
            fail_fast: true,
            ..plan(2)
        },
        licensed_plan(2),
    ] {
        let mut script = Script::submitted(&[prefetching('a')], plan);
        script
            .prepared('a')
            .causes(&["a <- start t0 in slot 0", "t0 started"]);
    }
}
