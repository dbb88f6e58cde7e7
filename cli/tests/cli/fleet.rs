//! Runs on a standing fleet: where tests go, what comes back, and what happens when a part of it is
//! lost.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{Finish, Fleet, Process, Suite, is_alive, runs, test, until_note, wait_for};

#[test]
fn a_remote_failure_reads_like_a_local_one_and_names_the_agent() {
    let tests = test(
        "fails",
        &[
            "let where := __RELUX_SUITE_ROOT",
            "where = ${__RELUX_TEST_ROOT}",
        ],
    );
    let fleet = Fleet::start();
    let suite = Suite::new(&tests);
    let _agent = fleet.agent("far-away");
    let details = |output: String| {
        output[output.find("Error:").unwrap()..output.find("  Event log").unwrap()].to_owned()
    };
    let local = details(suite.run(&[]).exits(1).output);
    let remote = details(
        fleet
            .run(&suite, &[])
            .exits(1)
            .says(&format!("Event log: file://{}/", suite.root.display()))
            .output,
    );
    assert!(
        local.contains("relux/tests/a.relux:4:9") && local.contains(&*suite.root.to_string_lossy()),
        "{local}"
    );
    // The values are those that the test had, so they name the agent's copy.
    let runs = fleet.state("far-away/runs").display().to_string();
    let copy = &remote[remote.find(&runs).unwrap()..];
    let copy = &copy[..copy.find("/suite").unwrap() + "/suite".len()];
    let expected = local.replace(&*suite.root.to_string_lossy(), copy);
    assert_eq!(remote, expected + "  Agent: far-away\n");
}

#[test]
fn results_show_as_they_arrive() {
    let fleet = Fleet::start();
    let suite = Suite::new(&(runs("quick", "true") + &runs("held", &until_note("go"))));
    let _agent = fleet.agent("a");
    let mut run = Process::start(&mut fleet.run_command(&suite, &[]));
    run.await_output("quick: ok");
    assert!(
        suite
            .latest()
            .join("logs/relux/tests/a/quick/event.html")
            .exists()
    );
    suite.leave_note("go");
    run.finish().exits(0);
}

#[test]
fn a_lost_agents_test_goes_to_another() {
    for signals in [&[Signal::KILL][..], &[Signal::TERM, Signal::INT]] {
        let command = "echo $AGENT > ${__RELUX_TEST_ARTIFACTS}/by; test $AGENT = second || { echo $$$$ > ${MEET}/shell; sleep 600; }";
        let fleet = Fleet::start();
        let suite = Suite::new(&runs("moves", command));
        let first = fleet.agent("first");
        let run = Process::start(&mut fleet.run_command(&suite, &[]));
        let shell = suite.await_note("shell");
        let _second = fleet.agent("second");
        for &signal in signals {
            first.signal(signal);
        }
        run.finish()
            .exits(0)
            .says("agent first was lost")
            .says("1 passed; 0 failed;");

        let entry = suite.entry("moves");
        assert_eq!(
            (entry.agent.as_deref(), entry.attempts, entry.flaky_retries),
            (Some("second"), 2, 0)
        );
        assert_eq!(
            suite.read_latest("logs/relux/tests/a/moves/artifacts/by"),
            "second\n"
        );
        wait_for("the first attempt's shell to end", || {
            (!is_alive(&shell)).then_some(())
        });
    }
}

#[test]
fn a_test_is_skipped_only_if_every_agent_would_skip_it() {
    let tests = format!(
        "# run if ONLY_THERE\n{}# run if NOWHERE\n{}",
        runs("routed", "true"),
        runs("skipped", "true")
    );
    let fleet = Fleet::start();
    let suite = Suite::new(&tests);
    let _agents = [
        fleet.agent("a"),
        Fleet::ready(fleet.agent_command("b").env("ONLY_THERE", "1")),
        fleet.agent("c"),
    ];
    fleet
        .run(&suite, &[])
        .exits(0)
        .says("1 passed; 0 failed; 1 skipped")
        .says("test `skipped` in `tests/a` skipped")
        .never_says("`routed`");
    assert_eq!(suite.entry("routed").agent.as_deref(), Some("b"));
}

#[test]
fn shared_artifacts_are_joined_and_clashes_are_all_kept() {
    let meet = format!(
        "touch ${{MEET}}/$AGENT; {}; {}",
        until_note("a"),
        until_note("b")
    );
    let command =
        format!("cd ${{__RELUX_RUN_ARTIFACTS}}; echo $AGENT > same.txt; touch only-$AGENT; {meet}");
    let fleet = Fleet::start();
    let suite = Suite::new(&(runs("one", &command) + &runs("two", &command)));
    let _agents = [fleet.agent("a"), fleet.agent("b")];
    fleet.run(&suite, &[]).exits(0);
    let files = fs::read_dir(suite.latest().join("artifacts")).unwrap();
    let mut contents: Vec<String> = files
        .map(|file| fs::read_to_string(file.unwrap().path()).unwrap())
        .collect();
    contents.sort();
    assert_eq!(contents, ["", "", "a\n", "b\n"]);
}

#[test]
fn jobs_limits_each_agent_and_says_so() {
    let alone = "mkdir ${MEET}/busy && sleep 0.1 && rmdir ${MEET}/busy";
    let fleet = Fleet::start();
    let suite = Suite::new(&(runs("one", alone) + &runs("two", alone)));
    let _agent = Fleet::ready(fleet.agent_command("a").args(["--slots", "4"]));
    fleet
        .run(&suite, &[])
        .exits(0)
        .says("agent a has 4 slots, but jobs = 1");
    let together = |mine: &str, other: &str| {
        runs(
            mine,
            &format!("touch ${{MEET}}/{mine}; {}", until_note(other)),
        )
    };
    suite.write(
        "relux/tests/a.relux",
        &(together("one", "two") + &together("two", "one")),
    );
    fleet
        .run(&suite, &["-j", "2"])
        .exits(0)
        .never_says("jobs =");
}

#[test]
fn a_run_waits_for_its_first_agent() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("late", "true"));
    let mut run = Process::start(&mut fleet.run_command(&suite, &[]));
    run.await_output("no agents are connected; waiting up to 60s");
    let _agent = fleet.agent("a");
    run.finish().exits(0);
}

#[test]
fn an_agent_that_cannot_run_tests_is_set_aside_and_fails_none() {
    let block_logs = "test $AGENT = good || { cd ${__RELUX_RUN_ARTIFACTS}/../logs/relux/tests/a && touch second; }";
    let fleet = Fleet::start();
    let suite = Suite::new(&(runs("first", block_logs) + &runs("second", "true")));
    let _bad = fleet.agent("bad");
    let mut run = Process::start(&mut fleet.run_command(&suite, &[]));
    run.await_output("agent bad is set aside");
    let _good = fleet.agent("good");
    run.finish().exits(0);
    assert_eq!(suite.entry("second").agent.as_deref(), Some("good"));
}

#[test]
fn a_killed_clients_run_is_stopped_and_its_cleanup_runs() {
    let tests = "test held {\nshell s {\n> echo > ${MEET}/began\n<= never\n}\ncleanup {\n> echo > ${MEET}/cleaned\n}\n}\n";
    let fleet = Fleet::start_with(&["--client-timeout", "5s"]);
    let suite = Suite::new(tests);
    let _agent = fleet.agent("a");
    let run = Process::start(&mut fleet.run_command(&suite, &[]));
    suite.await_note("began");
    run.signal(Signal::KILL);
    suite.await_note("cleaned");
    fleet
        .run(
            suite.write("relux/tests/a.relux", &runs("next", "true")),
            &[],
        )
        .exits(0);
}

#[test]
fn giving_up_on_the_coordinator_leaves_an_incomplete_run_that_can_be_finished() {
    let held = format!("echo > ${{MEET}}/began; {}", until_note("go"));
    let fleet = Fleet::start();
    let suite = Suite::new(&(runs("done", "true") + &runs("held", &held)));
    let _agent = fleet.agent("a");
    let mut run =
        Process::start(&mut fleet.run_command(&suite, &["--junit", "--reconnect-for", "0s"]));
    run.await_output("done: ok");
    suite.await_note("began");
    let fleet = fleet.restart(Signal::TERM);
    run.finish()
        .exits(3)
        .says("held: INCOMPLETE [lost the coordinator")
        .says("test result: INCOMPLETE. 1 passed");
    assert_eq!(suite.entry("held").outcome, OutcomeKind::Incomplete);
    assert!(
        suite
            .read_latest("junit.xml")
            .contains(r#"<error type="incomplete""#)
    );

    suite.leave_note("go");
    fleet
        .manage(&suite, "client", &["status"])
        .finish()
        .exits(0);
    fleet
        .run(&suite, &["--rerun"])
        .exits(0)
        .says("running 1 tests")
        .says("held: ok");
}

#[test]
fn a_login_is_private_and_serves_a_bare_remote() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("fine", "true"));
    let _agent = fleet.agent("a");
    let log_in = |role: &str| {
        let mut input = tempfile::NamedTempFile::new().unwrap();
        input.write_all(fleet.token(role).as_bytes()).unwrap();
        suite
            .command(&["login", &fleet.address])
            .stdin(input.reopen().unwrap())
            .finish()
    };
    let kept = suite.outside.join(".config/relux/logins.toml");
    suite.run(&["--remote"]).exits(1).says("which coordinator?");
    log_in("agent").exits(1).says("its role is `agent`");
    assert!(!kept.exists());

    log_in("client").exits(0).never_says("relux1.");
    suite.run(&["--remote"]).exits(0);
    for secret in [
        kept,
        fleet.state("coordinator/client.token"),
        fleet.state("coordinator/key.der"),
    ] {
        assert_eq!(
            secret.metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
}

#[test]
fn an_agent_logs_what_relux_log_asks_for() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("fine", "true"));
    let agent = Fleet::ready(fleet.agent_command("a").env("RELUX_LOG", "debug,json"));
    fleet.run(&suite, &[]).exits(0);
    let lines = Vec::from_iter(
        agent
            .output()
            .lines()
            .flat_map(serde_json::from_str::<serde_json::Value>),
    );
    assert!(
        lines
            .iter()
            .any(|line| line["message"] == "test started" && line["test"] == "a.relux/fine"),
        "{lines:?}"
    );
    assert!(
        fleet.coordinator.output().contains("run submitted")
            && !fleet.coordinator.output().contains("test started")
    );
    fleet
        .agent_command("b")
        .env("RELUX_LOG", "loud")
        .finish()
        .exits(1)
        .says("RELUX_LOG has `loud`");
}
