//! Particular decisions of the scheduler, each on the smallest simulated fleet that shows it.

use std::time::Duration;

use relux_model::ids::RunKey;
use relux_model::plan::{Plan, PlannedTest, ResourceClaim};
use relux_model::verdict::Verdict;
use relux_scheduler::{estimates, forecast};

use crate::plans::{Quirk, ms, plan, planned};
use crate::world::{Happening, Host, World};

/// The run that a test submits after the first.
const SECOND_RUN: RunKey = RunKey(1);

/// Tests of these lengths, in milliseconds.
fn tests(lengths: &[u64]) -> Vec<PlannedTest> {
    let numbered = lengths.iter().enumerate();
    numbered
        .map(|(number, &length)| planned(&format!("t{number}"), length))
        .collect()
}

fn without_history(mut plan: Plan) -> Plan {
    for test in &mut plan.tests {
        test.recorded = None;
    }
    plan
}

/// A world in which the hosts join at time zero, and then the plan is submitted.
fn world_with(hosts: Vec<Host>, plan: Plan) -> World {
    let mut world = World::new(0);
    for (number, host) in hosts.into_iter().enumerate() {
        world.at(ms(0), Happening::Join(number, Box::new(host)));
    }
    world.at(ms(0), Happening::Submit(RunKey(0), Box::new(plan)));
    world
}

/// The order in which the plan's tests start on one host.
fn starting_order(slots: usize, plan: Plan) -> Vec<usize> {
    let world = world_with(vec![Host::new(slots, ms(0))], plan).run();
    world.starts.iter().map(|start| start.test).collect()
}

#[track_caller]
fn incomplete_reason(verdict: &Verdict) -> &str {
    match verdict {
        Verdict::Incomplete { reason } => reason,
        other => panic!("{other:?} is not incomplete"),
    }
}

#[test]
fn the_longest_goes_first_unless_there_is_a_reason_to_keep_the_order() {
    let known = plan(tests(&[1000, 3000, 2000]));
    let in_source_order = Plan {
        keep_order: true,
        ..known.clone()
    };
    assert_eq!(starting_order(2, known.clone()), [1, 2, 0]);
    assert_eq!(starting_order(1, known.clone()), [0, 1, 2]);
    assert_eq!(starting_order(2, in_source_order), [0, 1, 2]);
    assert_eq!(starting_order(2, without_history(known)), [0, 1, 2]);
}

#[test]
fn a_prerequisite_is_as_urgent_as_what_waits_for_it() {
    let mut chained = plan(tests(&[3000, 3000, 1000, 9000]));
    chained.gates = vec![vec![2]];
    chained.tests[3].after.push(0);
    assert_eq!(starting_order(2, chained.clone()), [2, 0, 3, 1]);
    assert_eq!(forecast(&chained, 2), Some(ms(10_000)));

    chained.tests[1].priority = 1;
    assert_eq!(starting_order(2, chained)[0], 1);
}

#[test]
fn an_unseen_test_is_estimated_from_its_partition() {
    let mut tests = tests(&[100, 9000, 7000, 0, 0]);
    for test in [1, 2, 3] {
        tests[test].requirements.effects.insert("Db".into());
    }
    tests[4].requirements.effects.insert("New".into());
    tests[3].recorded = None;
    tests[4].recorded = None;
    assert_eq!(estimates(&tests).unwrap()[3..], [ms(8000), ms(16_100) / 3]);
}

#[test]
fn a_free_slot_does_not_wait_for_a_round_trip() {
    let world = world_with(vec![Host::new(1, ms(100))], plan(tests(&[500; 20]))).run();
    assert_eq!(world.starts[19].at - world.starts[0].at, ms(19 * 500));
}

#[test]
fn a_prefetched_test_moves_to_an_agent_that_has_become_idle() {
    let unknown = without_history(plan(tests(&[60_000, 100])));
    let mut world = world_with(vec![Host::new(1, ms(10))], unknown);
    world.at(ms(300), Happening::Join(1, Box::new(Host::new(1, ms(10)))));

    let second = world.run().starts[1];
    assert_eq!(second.host, 1);
    assert!(second.at < ms(400), "{second:?}");
}

#[test]
fn one_test_takes_the_next_free_slot_behind_ten_thousand() {
    let lengths: Vec<u64> = (0..10_000).map(|number| 300 + number % 7).collect();
    let mut world = world_with(vec![Host::new(2, ms(5)); 2], plan(tests(&lengths)));
    world.at(
        ms(5050),
        Happening::Submit(SECOND_RUN, Box::new(plan(tests(&[100])))),
    );

    let world = world.run();
    let after_its_arrival = world.starts.iter().find(|start| start.at > ms(5070));
    assert_eq!(after_its_arrival.unwrap().run, SECOND_RUN);
}

/// The percentage of four slots' time that a second run with this priority gets.
fn share_of_second_run(priority: i32) -> usize {
    let mut world = world_with(vec![Host::new(4, ms(0))], plan(tests(&[100; 400])));
    let second = Plan {
        priority,
        ..plan(tests(&[300; 400]))
    };
    world.at(ms(1000), Happening::Submit(SECOND_RUN, Box::new(second)));

    let window = ms(2000)..ms(8000);
    let starts = world.run().starts.into_iter();
    let started = starts.filter(|start| start.run == SECOND_RUN && window.contains(&start.at));
    let busy_ms = started.count() * 300;
    busy_ms * 100 / (4 * 6000)
}

#[test]
fn runs_share_the_slots_evenly_unless_one_has_priority() {
    assert_eq!(share_of_second_run(-1), 0);
    assert_eq!(share_of_second_run(0), 50);
    assert_eq!(share_of_second_run(1), 100);
}

#[test]
fn runs_take_turns_at_a_limit_even_if_one_keeps_it_warm() {
    let mut limited = plan(tests(&[100; 10]));
    for test in &mut limited.tests {
        test.requirements.claims.push(ResourceClaim {
            name: "db".into(),
            amount: 1,
            limit: 1,
            stays: true,
        });
        test.requirements.warm.insert("db".into());
    }
    let mut world = world_with(vec![Host::new(2, ms(0)); 2], limited.clone());
    world.at(ms(250), Happening::Submit(SECOND_RUN, Box::new(limited)));

    let world = world.run();
    let its_first = world.starts.iter().find(|start| start.run == SECOND_RUN);
    assert!(its_first.unwrap().at <= ms(300));
}

#[test]
fn a_warm_slot_gets_the_tests_that_can_use_it() {
    let mut mixed = plan(tests(&[100; 40]));
    for (number, test) in mixed.tests.iter_mut().enumerate() {
        let effect = ["a", "b", "b", "a"][number % 4];
        test.requirements.warm.insert(effect.into());
    }
    let world = world_with(vec![Host::new(2, ms(0))], mixed).run();
    assert_eq!(world.setups, 2);
}

#[test]
fn a_failed_prerequisite_is_named_all_the_way_down() {
    let mut chain = plan(tests(&[10, 10, 10, 10]));
    Quirk::Fails.give_to(&mut chain.tests[0]);
    chain.gates = vec![vec![0], vec![1]];
    chain.tests[1].after = vec![0];
    chain.tests[2].after = vec![1];

    let world = world_with(vec![Host::new(2, ms(0))], chain).run();
    let blocked = Verdict::Blocked {
        prerequisite: "t0".into(),
    };
    assert_eq!(*world.verdict(1), blocked);
    assert_eq!(*world.verdict(2), blocked);
    assert_eq!(*world.verdict(3), Verdict::Pass);
}

#[test]
fn a_cycle_is_refused_with_its_members() {
    let mut cyclic = plan(tests(&[1, 1, 1]));
    cyclic.gates = vec![vec![0, 2], vec![1]];
    cyclic.tests[1].after = vec![0];
    cyclic.tests[2].after = vec![1];
    assert_eq!(
        cyclic.check().unwrap_err().to_string(),
        "cycle of `after` rules: t1 waits for t2 waits for t1"
    );
}

#[test]
fn a_missing_label_is_named_at_once_and_waited_for_beside_the_other_tests() {
    let mut mixed = plan(tests(&[100_000, 10]));
    mixed.tests[1]
        .requirements
        .labels
        .insert(("gpu".into(), "yes".into()));

    let world = world_with(vec![Host::new(2, ms(0))], mixed).run();
    let notice = &world.notices[0];
    assert!(
        notice.starts_with("no agent has the label gpu=yes"),
        "{notice}"
    );
    assert!(incomplete_reason(world.verdict(1)).contains("gpu=yes"));
    assert_eq!(world.last_finish, ms(100_000));
}

#[test]
fn a_test_is_not_skipped_because_the_only_agent_that_could_run_it_was_lost() {
    let mut conditional = plan(tests(&[5000]));
    conditional.tests[0]
        .requirements
        .conditions
        .insert("psql".into());
    let mut able = Host::new(1, ms(0));
    able.tools.insert("psql");
    let mut world = world_with(vec![Host::new(1, ms(0)), able], conditional);
    world.at(ms(100), Happening::Crash(1));

    assert!(matches!(world.run().verdict(0), Verdict::Incomplete { .. }));
}

#[test]
fn a_test_that_takes_down_three_agents_is_given_up_on() {
    let mut world = world_with(vec![Host::new(1, ms(0)); 4], plan(tests(&[5000])));
    for host in 0..3 {
        world.at(ms(100 + host as u64 * 100), Happening::Crash(host));
    }

    assert!(incomplete_reason(world.run().verdict(0)).starts_with("given up after 3"));
}

#[test]
fn an_agent_that_never_ends_a_test_cannot_hold_the_run_for_ever() {
    let mut endless = plan(tests(&[u64::from(u32::MAX)]));
    endless.suite_timeout = Duration::from_secs(60);
    let mut deaf = Host::new(1, ms(0));
    deaf.ignores_stop = true;

    let world = world_with(vec![deaf], endless).run();
    assert!(matches!(world.verdict(0), Verdict::Cancelled { .. }));
    assert_eq!(world.last_finish, Duration::from_secs(16 * 60));
}
