//! What each kind of fault should cost, and no more.

use relux_model::plan::{Plan, ResourceClaim};
use relux_model::verdict::Verdict;

use crate::world::{Happening, Host, World, ms, plan, planned};

/// On hosts with these slots. The first is there alone when the run begins.
fn through(slots: &[usize], plan: Plan, mishaps: Vec<(u64, Happening)>) -> World {
    let mut world = World::new(1);
    for (number, &slots) in slots.iter().enumerate() {
        world.at(
            ms(number as u64 * 100),
            Happening::Join(number, Host::new(slots, ms(1))),
        );
    }
    world.at(ms(0), Happening::Submit(0, plan));
    mishaps
        .into_iter()
        .for_each(|(at, mishap)| world.at(ms(at), mishap));
    world.run()
}

#[test]
fn a_restart_runs_nothing_twice_whether_a_test_ends_before_during_or_after_it() {
    let tests = vec![
        planned("before", 100),
        planned("during", 3000),
        planned("after", 20_000),
    ];
    let world = through(&[3], plan(tests), vec![(1000, Happening::Outage(ms(5000)))]);
    assert!(world.starts.len() == 3 && (0..3).all(|test| *world.verdict(0, test) == Verdict::Pass));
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
    let world = through(
        &[1, 1],
        plan(vec![test]),
        vec![(500, Happening::Cut(0, ms(100_000)))],
    );
    assert!(
        world.starts[1].host == 1
            && world.starts[1].at >= ms(3500)
            && *world.verdict(0, 0) == Verdict::Pass
    );
}

#[test]
fn an_agent_that_makes_no_progress_is_dismissed() {
    let world = through(
        &[1, 1],
        plan(vec![planned("t", 1000)]),
        vec![(500, Happening::Wedge(0))],
    );
    assert!(world.starts[1].host == 1 && *world.verdict(0, 0) == Verdict::Pass);
    assert!(
        world
            .notices
            .iter()
            .any(|notice| notice.contains("made no progress"))
    );
}

#[test]
fn a_test_that_takes_down_agents_does_not_take_its_neighbour_with_it() {
    let crashes = (0..3)
        .map(|host| (50 + host as u64 * 100, Happening::Crash(host)))
        .collect();
    let world = through(
        &[2, 2, 2, 2],
        plan(vec![planned("killer", 2000), planned("neighbour", 1000)]),
        crashes,
    );
    assert!(
        matches!(world.verdict(0, 0), Verdict::Incomplete { .. })
            && *world.verdict(0, 1) == Verdict::Pass
    );
}
