//! Particular decisions of the scheduler, each on the smallest simulated fleet that shows it.

use std::time::Duration;

use relux_model::plan::{Plan, PlannedTest, ResourceClaim};
use relux_model::verdict::Verdict;
use relux_scheduler::{estimates, forecast};

use crate::world::{Happening, Host, World, ms, plan, planned};

fn tests(durations: &[u64]) -> Vec<PlannedTest> {
    durations
        .iter()
        .enumerate()
        .map(|(number, &length)| planned(&format!("t{number}"), length))
        .collect()
}

fn on(hosts: Vec<Host>, plans: Vec<(u64, Plan)>) -> World {
    let mut world = World::new(0);
    hosts
        .into_iter()
        .enumerate()
        .for_each(|(number, host)| world.at(ms(0), Happening::Join(number, host)));
    plans
        .into_iter()
        .enumerate()
        .for_each(|(run, (at, plan))| world.at(ms(at), Happening::Submit(run, plan)));
    world
}

fn order(slots: usize, plan: Plan) -> Vec<usize> {
    on(vec![Host::new(slots, ms(0))], vec![(1, plan)])
        .run()
        .starts
        .iter()
        .map(|start| start.test)
        .collect()
}

#[test]
fn the_longest_goes_first_unless_there_is_a_reason_to_keep_the_order() {
    let known = plan(tests(&[1000, 3000, 2000]));
    let unknown = plan(
        known
            .tests
            .iter()
            .map(|test| PlannedTest {
                recorded: None,
                ..test.clone()
            })
            .collect(),
    );
    assert_eq!(order(2, known.clone()), [1, 2, 0]);
    assert_eq!(order(1, known.clone()), [0, 1, 2]);
    assert_eq!(
        order(
            2,
            Plan {
                keep_order: true,
                ..known
            }
        ),
        [0, 1, 2]
    );
    assert_eq!(order(2, unknown), [0, 1, 2]);
}

#[test]
fn a_prerequisite_is_as_urgent_as_what_waits_for_it() {
    let mut chained = Plan {
        gates: vec![vec![2]],
        ..plan(tests(&[3000, 3000, 1000, 9000]))
    };
    chained.tests[3].after.push(0);
    assert_eq!(order(2, chained.clone()), [2, 0, 3, 1]);
    assert_eq!(forecast(&chained, 2), Some(ms(10_000)));
    chained.tests[1].priority = 1;
    assert_eq!(order(2, chained)[0], 1);
}

#[test]
fn an_unseen_test_is_estimated_from_its_partition() {
    let mut tests = tests(&[100, 9000, 7000, 0, 0]);
    for test in [1, 2, 3] {
        tests[test].requirements.effects.insert("Db".into());
    }
    tests[4].requirements.effects.insert("New".into());
    (tests[3].recorded, tests[4].recorded) = (None, None);
    assert_eq!(estimates(&tests).unwrap()[3..], [ms(8000), ms(16_100) / 3]);
}

#[test]
fn a_free_slot_does_not_wait_for_a_round_trip() {
    let world = on(
        vec![Host::new(1, ms(100))],
        vec![(0, plan(tests(&[500; 20])))],
    )
    .run();
    assert_eq!(world.starts[19].at - world.starts[0].at, ms(19 * 500));
}

#[test]
fn an_offer_moves_to_an_agent_that_has_become_idle() {
    let mut unknown = plan(tests(&[60_000, 100]));
    unknown
        .tests
        .iter_mut()
        .for_each(|test| test.recorded = None);
    let mut world = on(vec![Host::new(1, ms(10))], vec![(0, unknown)]);
    world.at(ms(300), Happening::Join(1, Host::new(1, ms(10))));
    let second = world.run().starts[1];
    assert!(second.host == 1 && second.at < ms(400), "{second:?}");
}

#[test]
fn one_test_takes_the_next_free_slot_behind_ten_thousand() {
    let ci = plan(tests(
        &(0..10_000)
            .map(|number| 300 + number % 7)
            .collect::<Vec<_>>(),
    ));
    let world = on(
        vec![Host::new(2, ms(5)), Host::new(2, ms(5))],
        vec![(0, ci), (5050, plan(tests(&[100])))],
    )
    .run();
    let after_its_arrival = world
        .starts
        .iter()
        .find(|start| start.at > ms(5070))
        .unwrap();
    assert_eq!(after_its_arrival.run, 1);
}

#[test]
fn runs_share_the_slots_evenly_unless_one_has_priority() {
    let share_of_second = |priority| {
        let plans = vec![
            (0, plan(tests(&[100; 400]))),
            (
                1000,
                Plan {
                    priority,
                    ..plan(tests(&[300; 400]))
                },
            ),
        ];
        let world = on(vec![Host::new(4, ms(0))], plans).run();
        let window = world
            .starts
            .iter()
            .filter(|start| (ms(2000)..ms(8000)).contains(&start.at));
        window.filter(|start| start.run == 1).count() * 300 * 100 / (4 * 6000)
    };
    assert_eq!([-1, 0, 1].map(share_of_second), [0, 50, 100]);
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
    let world = on(
        vec![Host::new(2, ms(0)); 2],
        vec![(0, limited.clone()), (250, limited)],
    )
    .run();
    assert!(world.starts.iter().find(|start| start.run == 1).unwrap().at <= ms(300));
}

#[test]
fn a_warm_slot_gets_the_tests_that_can_use_it() {
    let mut mixed = plan(tests(&[100; 40]));
    for (number, test) in mixed.tests.iter_mut().enumerate() {
        test.requirements
            .warm
            .insert(["a", "b", "b", "a"][number % 4].into());
    }
    assert_eq!(
        on(vec![Host::new(2, ms(0))], vec![(0, mixed)]).run().setups,
        2
    );
}

#[test]
fn a_failed_prerequisite_is_named_all_the_way_down() {
    let mut chain = Plan {
        gates: vec![vec![0], vec![1]],
        ..plan(tests(&[10, 10, 10, 10]))
    };
    chain.tests[0].name += " fails";
    (chain.tests[1].after, chain.tests[2].after) = (vec![0], vec![1]);
    let world = on(vec![Host::new(2, ms(0))], vec![(0, chain)]).run();
    let blocked = Verdict::Blocked {
        prerequisite: "t0".into(),
    };
    assert_eq!(
        [1, 2, 3].map(|test| world.verdict(0, test)),
        [&blocked, &blocked, &Verdict::Pass]
    );
}

#[test]
fn a_cycle_is_refused_with_its_members() {
    let mut cyclic = Plan {
        gates: vec![vec![0, 2], vec![1]],
        ..plan(tests(&[1, 1, 1]))
    };
    (cyclic.tests[1].after, cyclic.tests[2].after) = (vec![0], vec![1]);
    assert_eq!(
        cyclic.validate().unwrap_err(),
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
    let world = on(vec![Host::new(2, ms(0))], vec![(0, mixed)]).run();
    assert!(
        world.notices[0].starts_with("no agent has the label gpu=yes"),
        "{:?}",
        world.notices
    );
    assert!(
        matches!(world.verdict(0, 1), Verdict::Incomplete { reason } if reason.contains("gpu=yes"))
    );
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
    let mut world = on(vec![Host::new(1, ms(0)), able], vec![(0, conditional)]);
    world.at(ms(100), Happening::Crash(1));
    assert!(matches!(
        world.run().verdict(0, 0),
        Verdict::Incomplete { .. }
    ));
}

#[test]
fn a_test_that_takes_down_three_agents_is_given_up_on() {
    let mut world = on(
        vec![Host::new(1, ms(0)); 4],
        vec![(0, plan(tests(&[5000])))],
    );
    (0..3).for_each(|host| world.at(ms(100 + host as u64 * 100), Happening::Crash(host)));
    assert!(
        matches!(world.run().verdict(0, 0), Verdict::Incomplete { reason } if reason.starts_with("given up after 3"))
    );
}

#[test]
fn an_agent_that_never_ends_a_test_cannot_hold_the_run_for_ever() {
    let endless = Plan {
        suite_timeout: Duration::from_secs(60),
        ..plan(tests(&[u64::from(u32::MAX)]))
    };
    let mut deaf = Host::new(1, ms(0));
    deaf.ignores_stop = true;
    let world = on(vec![deaf], vec![(0, endless)]).run();
    assert!(
        matches!(world.verdict(0, 0), Verdict::Cancelled { .. })
            && world.last_finish == Duration::from_secs(16 * 60)
    );
}
