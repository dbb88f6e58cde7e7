//! Isolation mode `process`: nothing that a test starts outlives it.

use std::collections::BTreeSet;

use rustix::process::Signal;

use crate::support::{Process, Suite, is_alive, runs, test, until_note, wait_for};

/// A script that starts a daemon. The daemon leaves its session, ignores the polite signals, and
/// writes its id into the file `$1`.
const DAEMON: &str = "#!/bin/sh\n\
    setsid sh -c 'trap \"\" HUP TERM INT; echo $$ > \"$0\"; exec sleep 600' \"$1\" \
    </dev/null >/dev/null 2>&1 &\n";

const START_DAEMON: &str =
    "> ./daemon ${MEET}/daemon; until test -s ${MEET}/daemon; do sleep 0.02; done";

#[test]
fn a_daemon_is_gone_before_the_next_test_begins() {
    let tests = test("starts it", &[START_DAEMON, "match_ok()"])
        + &runs("looks for it", "! kill -0 $(cat ${MEET}/daemon)");
    Suite::new(&tests)
        .write("daemon", DAEMON)
        .run(&[])
        .exits(0)
        .says("2 passed");
}

#[test]
fn nothing_outlives_a_relux_that_is_killed() {
    for args in [&[][..], &["--launch", "local:1"]] {
        let lines = [
            START_DAEMON,
            "match_ok()",
            "> echo $$$$ $PPID > ${MEET}/shell; sleep 600",
            "<= never",
        ];
        let suite = Suite::new(&test("hangs", &lines));
        let scratch = tempfile::tempdir().unwrap();
        let run = Process::start(
            suite
                .write("daemon", DAEMON)
                .command(&["run"])
                .args(args)
                .env("TMPDIR", scratch.path()),
        );
        let daemon = suite.await_note("daemon");
        let shell_and_parent = suite.await_note("shell");
        let pids = format!("{daemon} {shell_and_parent}");
        assert!(pids.split(' ').all(is_alive));

        run.signal(Signal::KILL);
        wait_for("the test's processes to end", || {
            (!pids.split(' ').any(is_alive)).then_some(())
        });
        wait_for("the fleet's folder to go", || {
            (scratch.path().read_dir().unwrap().count() == 0).then_some(())
        });
    }
}

#[test]
fn a_test_that_kills_or_stops_its_supervisor_leaves_nothing_and_spoils_no_other() {
    for signal in ["KILL", "STOP"] {
        let attack = format!("> kill -{signal} $PPID; sleep 600");
        let gone = "while kill -0 $(cat ${MEET}/daemon); do sleep 0.02; done";
        let first = test(
            "attacks",
            &[START_DAEMON, "match_ok()", &attack, "<= never"],
        );
        let suite = Suite::new(&(first + &runs("next", gone)));
        suite
            .write("daemon", DAEMON)
            .run(&[])
            .exits(1)
            .says("attacks: FAILED")
            .says("next: ok");
    }
}

#[test]
fn one_supervisor_serves_a_slot_and_shells_get_no_thread() {
    let shells: String = (0..20)
        .map(|n| format!("shell s{n} {{\n> true\n}}\n"))
        .collect();
    let pause = format!(
        "> echo $PPID > ${{MEET}}/second; {}\nmatch_ok()",
        until_note("counted")
    );
    let first = runs("first", "echo $PPID > ${MEET}/first");
    let many = format!("test many {{\n{shells}shell last {{\n{pause}\n}}\n}}\n");
    let suite = Suite::new(&(first + &many));

    let run = Process::start(&mut suite.command(&["run"]));
    assert_eq!(suite.await_note("first"), suite.await_note("second"));
    let threads = std::fs::read_dir(format!("/proc/{}/task", run.id()))
        .unwrap()
        .count();
    assert!(threads < 10, "{threads} threads");

    suite.leave_note("counted");
    run.finish().exits(0);
}

#[test]
fn separate_runs_never_hold_the_same_port() {
    let report = "> echo ${a} ${b} ${c} > ${MEET}/ports; ".to_owned() + &until_note("seen");
    let lines = [
        "let a := available_port()",
        "let b := available_port()",
        "let c := available_port()",
        &report,
        "match_ok()",
    ];
    let suites: [Suite; 3] = std::array::from_fn(|_| Suite::new(&test("claims", &lines)));
    let mut running = Vec::new();
    for suite in &suites {
        suite.manifest("[available_ports]\nrange_start = 24310\nrange_end = 24323");
        running.push(Process::start(&mut suite.command(&["run"])));
    }

    let notes = suites.each_ref().map(|suite| suite.await_note("ports"));
    let ports: BTreeSet<u16> = notes
        .iter()
        .flat_map(|note| note.split(' '))
        .map(|port| port.parse().unwrap())
        .collect();
    assert_eq!(ports.len(), 9, "{notes:?}");
    assert!(
        ports.iter().all(|port| (24310..=24323).contains(port)),
        "{notes:?}"
    );

    for (suite, run) in suites.iter().zip(running) {
        suite.leave_note("seen");
        run.finish().exits(0);
    }
}

#[test]
fn a_flood_goes_to_disk_and_stays_matchable() {
    let flood = "> echo first-$((1+1)); \
        yes 'fifty bytes of ordinary log output, give or take' | head -c 80000000; \
        echo; touch ${MEET}/flooded";
    let wait = format!(
        "> {}; echo > ${{MEET}}/paused; {}\nmatch_ok()",
        until_note("flooded"),
        until_note("measured")
    );
    let blocks = format!(
        "shell s {{\n!? (?i)panic\n{flood}\n}}\n\
         shell t {{\n{wait}\n}}\n\
         shell s {{\n<? ^first-2$\nmatch_ok()\n}}"
    );
    let suite = Suite::new(&format!("test flood {{\n{blocks}\n}}\n"));

    let run = Process::start(&mut suite.command(&["run"]));
    suite.await_note("paused");
    let peak_kib = peak_memory_kib(&run);
    assert!(peak_kib < 64 << 10, "{peak_kib} KiB");

    suite.leave_note("measured");
    run.finish().exits(0);
    let log = suite
        .latest()
        .join("logs/relux/tests/a/flood/shell-1-s.log");
    assert!(log.metadata().unwrap().len() > 80_000_000);
}

/// The most memory that a running process has had resident.
fn peak_memory_kib(process: &Process) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    let (_, rest) = status.split_once("VmHWM:").unwrap();
    rest.split_whitespace().next().unwrap().parse().unwrap()
}
