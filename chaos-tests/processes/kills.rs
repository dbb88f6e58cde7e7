//! Each part of a fleet is killed or frozen in the middle of a run.

use std::fs;

use relux_model::Digest;
use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{Finish, Fleet, Process, Suite, is_alive, runs, until_note, wait_for};

const NAMES: [&str; 4] = ["first", "held", "third", "fourth"];

/// Each test notes every start of its own, and leaves an artifact and a daemon. `held` waits for
/// the note `go`.
fn suite() -> Suite {
    let one = |name: &str| {
        let daemon = "setsid sh -c 'echo $$$$ >> \"$$0\"; exec sleep 600' ${MEET}/daemons & true";
        let wait = if name == "held" {
            format!("echo > ${{MEET}}/began; {}", until_note("go"))
        } else {
            "true".into()
        };
        let notes = format!(
            "echo {name} >> ${{MEET}}/starts; echo $AGENT >> ${{__RELUX_TEST_ARTIFACTS}}/by"
        );
        runs(
            name,
            &format!(
                "echo $$$$ >> ${{MEET}}/daemons; {daemon}; {notes}; {wait}; echo > ${{MEET}}/{name}"
            ),
        )
    };
    Suite::new(&NAMES.map(one).concat())
}

/// Returns once `held` is running.
fn begin(fleet: &Fleet, suite: &Suite) -> (Process, String) {
    let mut run = Process::start(&mut fleet.run_command(suite, &["--order", "source"]));
    let id = run.await_output("submitted as run ");
    run.await_output("first: ok");
    suite.await_note("began");
    (run, id)
}

/// Every test has passed once, with one artifact from the agent that is named for it, and nothing
/// of it is alive.
#[track_caller]
fn assert_whole(suite: &Suite, starts_of_held: usize) {
    let summary = suite.summary();
    assert_eq!(
        Vec::from_iter(summary.tests.iter().map(|test| (&*test.name, test.outcome))),
        NAMES.map(|name| (name, OutcomeKind::Pass))
    );
    for test in &summary.tests {
        let by = suite.read_latest(&format!("{}/artifacts/by", test.log_dir.as_ref().unwrap()));
        assert_eq!(
            by.strip_suffix('\n'),
            test.agent
                .as_deref()
                .map(|name| name.trim_end_matches("-2"))
        );
    }
    assert_eq!(
        suite.await_note("starts").matches("held").count(),
        starts_of_held
    );
    assert_eq!(suite.entry("held").attempts as usize, starts_of_held);
    wait_for("every process to end", || {
        suite
            .await_note("daemons")
            .lines()
            .all(|pid| !is_alive(pid))
            .then_some(())
    });
}

fn await_second_start(suite: &Suite) {
    wait_for("the second start", || {
        (suite.await_note("starts").matches("held").count() == 2).then_some(())
    });
}

#[test]
fn a_killed_agent_comes_back_clean_and_its_test_runs_again() {
    let fleet = Fleet::start();
    let suite = suite();
    let agent = fleet.agent("a");
    let (run, _) = begin(&fleet, &suite);
    let workspace = fs::read_dir(fleet.state("a/runs"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    agent.signal(Signal::KILL);
    agent.finish();
    let _agent = fleet.agent("a");
    assert!(!workspace.exists());
    await_second_start(&suite);
    suite.leave_note("go");
    run.finish().exits(0).says("agent a was lost");
    assert_whole(&suite, 2);
}

#[test]
fn a_killed_coordinator_goes_on_and_nothing_runs_twice() {
    for ends_meanwhile in [true, false] {
        let fleet = Fleet::start();
        let suite = suite();
        let _agent = fleet.agent("a");
        let (mut run, _) = begin(&fleet, &suite);
        let result_is_spooled =
            |fleet: &Fleet| fs::read_dir(fleet.state("a/spool")).unwrap().count() == 2;
        wait_for("an empty spool", || {
            (fs::read_dir(fleet.state("a/spool")).unwrap().count() == 0).then_some(())
        });
        fleet.coordinator.signal(Signal::KILL);
        if ends_meanwhile {
            suite.leave_note("go");
            wait_for("the result to be spooled", || {
                result_is_spooled(&fleet).then_some(())
            });
        }
        let _fleet = fleet.restart(Signal::KILL);
        run.await_output("the coordinator was restarted");
        suite.leave_note("go");
        run.finish().exits(0).says("the coordinator is back");
        assert_whole(&suite, 1);
    }
}

#[test]
fn a_spooled_result_outlives_both_its_agent_and_the_coordinator() {
    let fleet = Fleet::start();
    let suite = suite();
    let agent = fleet.agent("a");
    let (run, _) = begin(&fleet, &suite);
    let spooled = || {
        Vec::from_iter(fs::read_dir(fleet.state("a/spool")).unwrap().map(|entry| {
            entry
                .unwrap()
                .metadata()
                .map_or(0, |metadata| metadata.len())
        }))
    };
    wait_for("an empty spool", || spooled().is_empty().then_some(()));
    fleet.coordinator.signal(Signal::KILL);
    suite.leave_note("go");
    wait_for("the result to be spooled", || {
        matches!(spooled()[..], [a, b] if a > 0 && b > 0).then_some(())
    });
    agent.signal(Signal::KILL);
    agent.finish();
    let fleet = fleet.restart(Signal::KILL);
    let _agent = fleet.agent("a");
    run.finish().exits(0);
    assert_whole(&suite, 1);
}

#[test]
fn a_killed_clients_run_can_be_taken_up_again() {
    let fleet = Fleet::start();
    let suite = suite();
    let _agent = fleet.agent("a");
    let (run, id) = begin(&fleet, &suite);
    run.signal(Signal::KILL);
    run.finish();
    let mut watch = Process::start(&mut fleet.manage(&suite, "client", &["watch", &id]));
    watch.await_output("first: ok");
    suite.leave_note("go");
    watch.finish().exits(0).says("4 passed");
    assert_whole(&suite, 1);
    assert_eq!(
        fs::read_dir(suite.root.join("relux/out")).unwrap().count(),
        2
    );
    fleet
        .manage(&suite, "client", &["fetch", &id])
        .finish()
        .exits(0)
        .says("is here already");
}

#[test]
fn a_frozen_agent_loses_its_test_and_stops_it_when_it_wakes() {
    let fleet = Fleet::start_with(&["--agent-timeout", "5s"]);
    let suite = suite();
    let frozen = fleet.agent("frozen");
    let (run, _) = begin(&fleet, &suite);
    let its_processes = suite.await_note("daemons");
    frozen.signal(Signal::STOP);
    let _other = fleet.agent("other");
    await_second_start(&suite);
    frozen.signal(Signal::CONT);
    wait_for("the void attempt to end", || {
        its_processes
            .lines()
            .all(|pid| !is_alive(pid))
            .then_some(())
    });
    suite.leave_note("go");
    run.finish().exits(0);
    assert_eq!(suite.entry("held").agent.as_deref(), Some("other"));
    assert_whole(&suite, 2);
}

#[test]
fn a_frozen_client_holds_nothing_up() {
    let fleet = Fleet::start();
    let suite = suite();
    let _agent = fleet.agent("a");
    let (run, _) = begin(&fleet, &suite);
    run.signal(Signal::STOP);
    suite.leave_note("go");
    wait_for("the run to end", || {
        fleet
            .manage(&suite, "client", &["runs"])
            .finish()
            .output
            .contains("finished")
            .then_some(())
    });
    run.signal(Signal::CONT);
    run.finish().exits(0);
    assert_whole(&suite, 1);
}

#[test]
fn a_corrupted_file_in_either_cache_is_fetched_again() {
    for caches in [&["a"][..], &["coordinator", "a"]] {
        let fleet = Fleet::start();
        let suite = suite();
        let _agent = fleet.agent("a");
        suite.leave_note("go");
        fleet.run(&suite, &[]).exits(0);
        let digest = Digest::of(&fs::read(suite.root.join("relux/tests/a.relux")).unwrap());
        for cache in caches {
            fs::write(fleet.state(cache).join(format!("blobs/{digest}")), "rot").unwrap();
        }
        fs::remove_file(suite.outside.join("starts")).unwrap();
        fleet.run(&suite, &[]).exits(0);
        assert_whole(&suite, 1);
    }
}

#[test]
fn a_test_that_kills_three_agents_is_given_up_on() {
    let tests =
        runs("killer", "kill -9 $(cat ${MEET}/$AGENT.pid); sleep 600") + &runs("harmless", "true");
    let fleet = Fleet::start_with(&["--agent-timeout", "4s"]);
    let suite = Suite::new(&tests);
    let start = |name: &str| {
        let agent = fleet.agent(name);
        fs::write(
            suite.outside.join(format!("{name}.pid")),
            agent.id().to_string(),
        )
        .unwrap();
        agent
    };
    let _agents = ["a", "b", "c", "d"].map(start);
    fleet
        .run(&suite, &[])
        .exits(3)
        .says("killer: INCOMPLETE [given up after 3 lost attempts")
        .says("1 passed; 0 failed");
}

/// Opening a pipe that nobody reads blocks the slot's thread, as a dead network disk would.
#[test]
fn an_agent_whose_slot_hangs_is_dismissed_but_a_long_test_is_not_a_hang() {
    let trap = "test $AGENT = good || mkfifo ${__RELUX_TEST_ARTIFACTS}/../shell-2-t.log";
    let test = format!(
        "test hangs {{\nshell s {{\n> {trap}\nmatch_ok()\n}}\nshell t {{\n> sleep 12\nmatch_ok()\n}}\n}}\n"
    );
    let fleet = Fleet::start_with(&["--stall-timeout", "8s"]);
    let suite = Suite::new(&test);
    let _bad = fleet.agent("bad");
    let mut run = Process::start(&mut fleet.run_command(&suite, &[]));
    run.await_output("made no progress");
    let _good = fleet.agent("good");
    run.finish().exits(0);
    assert_eq!(suite.entry("hangs").attempts, 2);
}

#[test]
fn a_detached_run_needs_no_client_and_can_be_cancelled() {
    let fleet = Fleet::start_with(&["--client-timeout", "1s"]);
    let suite = suite();
    let agent = fleet.agent("a");
    let detach = || {
        fleet
            .run(&suite, &["--detach", "--junit"])
            .exits(0)
            .output
            .lines()
            .next()
            .unwrap()
            .to_owned()
    };
    let id = detach();
    suite.await_note("began");
    // One that is not detached is cancelled meanwhile, which shows that the time has passed.
    let mut attached = Process::start(&mut fleet.run_command(&suite, &[]));
    let abandoned = attached.await_output("submitted as run ");
    attached.signal(Signal::KILL);
    let client = |args: &[&str]| fleet.manage(&suite, "client", args).finish();
    wait_for("its end", || {
        client(&["runs"]).output.contains("finished").then_some(())
    });
    client(&["fetch", &abandoned]).exits(1);
    assert_eq!(
        suite.entry("held").skip_reason.as_deref(),
        Some("abandoned")
    );

    client(&["status"])
        .exits(0)
        .says("1 agent, 1 of 1 slot busy, 1 run under way")
        .says(&id);
    let status: serde_json::Value =
        serde_json::from_str(&client(&["status", "--format", "json"]).output).unwrap();
    assert_eq!(
        (&status["agents"][0]["name"], &status["runs"][0]["done"]),
        (&"a".into(), &1.into())
    );
    client(&["cancel", &id]).exits(0);
    client(&["fetch", &id])
        .exits(1)
        .says("1 passed; 0 failed; 1 cancelled; 2 skipped");
    assert!(
        suite.entry("held").cancellation_detail == Some("by=client".into())
            && suite.latest().join("junit.xml").exists()
    );
    client(&["fetch", "nonesuch"])
        .exits(1)
        .says("there is no run `nonesuch`");

    fleet
        .manage(&suite, "admin", &["drain", "a"])
        .finish()
        .exits(0);
    agent.finish().exits(0);
}
