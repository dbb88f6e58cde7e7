//! No fault of the fleet becomes a skip. Of two agents, only `gpu` would run the test.

use std::fs;

use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{Ending, Finish, Fleet, Process, Suite, runs, until_note, wait_for};

const NOT_BACK: &str = "agent gpu has not said whether it would skip it (it has not come back";

/// The test leaves the note `began`, and waits for the note `go`.
fn suite() -> Suite {
    let command = format!("echo > ${{MEET}}/began; {}", until_note("go"));
    Suite::new(&format!(
        "# skip unless HAS_GPU\n{}",
        runs("render", &command)
    ))
}

/// A fleet that soon misses an agent.
fn fleet() -> Fleet {
    Fleet::start_with(&["--agent-timeout", "4s"])
}

fn gpu_agent(fleet: &Fleet) -> Process {
    Fleet::ready(fleet.agent_command("gpu").env("HAS_GPU", "1"))
}

fn run_without_waiting(fleet: &Fleet, suite: &Suite) -> Ending {
    fleet.run(suite, &["--agent-wait", "0s"])
}

#[track_caller]
fn assert_incomplete(ending: Ending, suite: &Suite, reason: &str) {
    ending.exits(3).says(reason);
    assert_eq!(suite.entry("render").outcome, OutcomeKind::Incomplete);
}

#[test]
fn a_test_is_incomplete_if_its_agent_dies_under_it_and_the_coordinator_restarts() {
    let fleet = fleet();
    let suite = suite();
    let _plain = fleet.agent("plain");
    let gpu = gpu_agent(&fleet);
    let mut run = Process::start(&mut fleet.run_command(&suite, &["--agent-wait", "8s"]));
    suite.await_note("began");
    gpu.signal(Signal::KILL);
    run.await_output("cannot be skipped");

    let _fleet = fleet.restart(Signal::KILL);
    let ending = run.finish().says("the coordinator was restarted");
    let reason = "agent gpu had said that it would run it (it was lost";
    assert_incomplete(ending, &suite, reason);
}

#[test]
fn a_test_is_incomplete_if_its_agent_cannot_prepare_the_run() {
    let fleet = Fleet::start();
    let suite = suite();
    let _plain = fleet.agent("plain");
    let _gpu = gpu_agent(&fleet);
    let workspaces = fleet.state("gpu/runs");
    fs::remove_dir_all(&workspaces).unwrap();
    fs::write(&workspaces, "not a folder").unwrap();

    let ending = run_without_waiting(&fleet, &suite);
    let reason = "agent gpu has not said whether it would skip it (cannot fetch the suite";
    assert_incomplete(ending, &suite, reason);
}

#[test]
fn a_test_is_incomplete_if_its_agent_is_dead_but_not_yet_missed() {
    let fleet = Fleet::start();
    let suite = suite();
    let _plain = fleet.agent("plain");
    gpu_agent(&fleet).signal(Signal::KILL);

    let ending = run_without_waiting(&fleet, &suite);
    let reason = "agent gpu has not said whether it would skip it (it was lost";
    assert_incomplete(ending, &suite, reason);

    // Once it has been missed, it is no agent of a new run.
    run_without_waiting(&fleet, &suite)
        .exits(0)
        .says("1 skipped");
}

#[test]
fn a_test_is_incomplete_if_its_agent_has_not_redialled_after_a_restart() {
    for signal in [Signal::KILL, Signal::TERM] {
        let fleet = Fleet::start();
        let suite = suite();
        let gpu = gpu_agent(&fleet);
        gpu.signal(Signal::STOP);
        let fleet = fleet.restart(signal);
        let _plain = fleet.agent("plain");
        assert_incomplete(run_without_waiting(&fleet, &suite), &suite, NOT_BACK);
    }
}

#[test]
fn a_test_waits_for_its_agent_to_redial_after_a_restart() {
    let fleet = Fleet::start();
    let suite = suite();
    suite.leave_note("go");
    let gpu = gpu_agent(&fleet);
    gpu.signal(Signal::STOP);
    let fleet = fleet.restart(Signal::KILL);
    let _plain = fleet.agent("plain");

    let mut run = Process::start(&mut fleet.run_command(&suite, &[]));
    run.await_output(NOT_BACK);
    gpu.signal(Signal::CONT);
    run.finish().exits(0).says("1 passed");
}

#[test]
fn an_agent_that_drained_before_a_restart_is_not_waited_for() {
    let fleet = Fleet::start();
    let suite = suite();
    let gpu = gpu_agent(&fleet);
    gpu.signal(Signal::TERM);
    gpu.finish().exits(0);
    let fleet = fleet.restart(Signal::KILL);
    let _plain = fleet.agent("plain");
    run_without_waiting(&fleet, &suite)
        .exits(0)
        .says("1 skipped");
}

#[test]
fn an_agent_that_never_comes_back_after_a_restart_is_forgotten() {
    let fleet = fleet();
    let suite = suite();
    let gpu = gpu_agent(&fleet);
    gpu.signal(Signal::STOP);
    let fleet = fleet.restart(Signal::KILL);
    let _plain = fleet.agent("plain");
    let mut waiting = Process::start(&mut fleet.run_command(&suite, &["--agent-wait", "20s"]));
    waiting.await_output(NOT_BACK);
    waiting.finish().exits(3);

    wait_for("a run that does not count on it", || {
        (run_without_waiting(&fleet, &suite).code == Some(0)).then_some(())
    });
    assert_eq!(suite.entry("render").outcome, OutcomeKind::Skipped);
}

#[test]
fn a_test_is_incomplete_if_a_launcher_brings_no_agent() {
    let suite = suite();
    suite.manifest("[launch]\ncommand.start = 'exit 1'");
    let ending = suite
        .command(&["run", "--launch", "local:1", "--launch", "command:1"])
        .args(["--advertise", "127.0.0.1"])
        .finish();
    assert_incomplete(ending, &suite, "launcher command has brought no agent");
}

#[test]
fn a_skip_does_not_hide_that_the_test_is_invalid_on_the_agent_that_passes_its_marker() {
    let suite = Suite::new(
        "effect Cuda {\nexpect CUDA_HOME\nshell s {\n> true\n}\n}\n\
         # skip unless HAS_GPU\ntest render {\nstart Cuda\nshell s {\n> true\n}\n}\n",
    );
    let fleet = Fleet::start();
    let _agents = [fleet.agent("plain"), gpu_agent(&fleet)];
    fleet.run(&suite, &[]).exits(1);
    assert_eq!(suite.entry("render").outcome, OutcomeKind::Invalid);
}
