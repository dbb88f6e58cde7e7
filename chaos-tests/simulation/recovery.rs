//! What each kind of fault should cost, and no more.

use relux_model::ids::RunKey;
use relux_model::plan::{Plan, ResourceClaim};
use relux_model::verdict::Verdict;

use crate::plans::{ms, plan, planned};
use crate::world::{Happening, Host, World};

/// One run, on hosts with these numbers of slots. They join 100 ms apart, so the first is there
/// alone when the run begins.
fn world_with(slots: &[usize], plan: Plan) -> World {
    let mut world = World::new(1);
    for (number, &slots) in slots.iter().enumerate() {
        let host = Box::new(Host::new(slots, ms(1)));
        world.at(ms(number as u64 * 100), Happening::Join(number, host));
    }
    world.at(ms(0), Happening::Submit(RunKey(0), Box::new(plan)));
    world
}

#[test]
fn a_restart_runs_nothing_twice_whether_a_test_ends_before_during_or_after_it() {
    let tests = vec![
        planned("before", 100),
        planned("during", 3000),
        planned("after", 20_000),
    ];
    let mut world = world_with(&[3], plan(tests));
    world.at(ms(1000), Happening::Outage(ms(5000)));

    let world = world.run();
    assert_eq!(world.starts.len(), 3);
    for test in 0..3 {
        assert_eq!(*world.verdict(test), Verdict::Pass);
    }
}

#[test]
fn a_limit_moves_on_only_once_a_cut_off_agent_has_let_go_of_it() {
    let mut test = planned("licensed", 30_000);
    test.requirements.claims.push(ResourceClaim {
        name: "licence".into(),
        amount: 1,
        limit: 1,
        stays: false,
    });
    let mut world = world_with(&[1, 1], plan(vec![test]));
    world.at(ms(500), Happening::Cut(0, ms(100_000)));

    let world = world.run();
    assert_eq!(world.starts[1].host, 1);
    assert!(world.starts[1].at >= ms(3500));
    assert_eq!(*world.verdict(0), Verdict::Pass);
}

#[test]
fn an_agent_that_makes_no_progress_is_dismissed() {
    let mut world = world_with(&[1, 1], plan(vec![planned("t", 1000)]));
    world.at(ms(500), Happening::Wedge(0));

    let world = world.run();
    assert_eq!(world.starts[1].host, 1);
    assert_eq!(*world.verdict(0), Verdict::Pass);
    assert!(
        world
            .notices
            .iter()
            .any(|notice| notice.contains("made no progress"))
    );
}

#[test]
fn a_test_that_takes_down_agents_does_not_take_its_neighbour_with_it() {
    let tests = vec![planned("killer", 2000), planned("neighbour", 1000)];
    let mut world = world_with(&[2, 2, 2, 2], plan(tests));
    for host in 0..3 {
        world.at(ms(50 + host as u64 * 100), Happening::Crash(host));
    }

    let world = world.run();
    assert!(matches!(world.verdict(0), Verdict::Incomplete { .. }));
    assert_eq!(*world.verdict(1), Verdict::Pass);
}
