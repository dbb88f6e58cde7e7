//! `--launch`, with stand-ins for the tools. `tests/acceptance/` has the same against a real sshd and Slurm.

use std::fs;
use std::process::Command;

use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{Finish, Fleet, Process, Suite, is_alive, runs, test, until_note, wait_for};

const ON_LOOPBACK: [&str; 2] = ["--advertise", "127.0.0.1"];

/// As a batch system does: it queues the script, and returns.
const SUBMIT: &str = "setsid sh {script} >/dev/null 2>&1 & echo $! > $MEET/agent-{index}";

fn with_command(suite: &Suite, start: &str) {
    suite.manifest(&format!(
        "[launch.command]\nstart = '''{start}'''\nstop = 'echo {{name}} > $MEET/stopped'"
    ));
}

/// `relux run` with a stand-in for a tool at the head of its `PATH`.
fn with_tool(suite: &Suite, name: &str, script: &str) -> Command {
    let mut command = suite
        .write(&format!("bin/{name}"), &format!("#!/bin/sh\n{script}\n"))
        .command(&["run"]);
    command.env(
        "PATH",
        format!(
            "{}/bin:{}",
            suite.root.display(),
            std::env::var("PATH").unwrap()
        ),
    );
    command
}

#[test]
fn a_command_starts_agents_that_see_only_what_is_forwarded_and_go_with_the_run() {
    let suite = Suite::new(&runs(
        "clean",
        "test -z \"$AT_HOME$RELUX_TOKEN\" && ! grep -qs 'relux[1][.]' /proc/*/cmdline",
    ));
    with_command(&suite, SUBMIT);
    let scratch = tempfile::tempdir().unwrap();
    let mut run = suite.command(&["run", "--launch", "command:1"]);
    run.args(ON_LOOPBACK)
        .env("AT_HOME", "1")
        .env("TMPDIR", scratch.path())
        .finish()
        .exits(0);
    assert_eq!(suite.entry("clean").agent.as_deref(), Some("command-1"));
    assert_eq!(
        suite.await_note("stopped"),
        format!("relux-{}", suite.summary().run.run_id.to_lowercase())
    );
    let agent = suite.await_note("agent-1");
    wait_for("the agent to go", || (!is_alive(&agent)).then_some(()));
    assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
}

#[test]
fn work_starts_with_the_first_agent_and_a_command_that_hangs_is_ended() {
    let suite = Suite::new(&runs("fine", &until_note("hanging")));
    with_command(
        &suite,
        "test {index} = 1 && exec {agent}; echo $$ > $MEET/hanging; exec sleep 600",
    );
    suite
        .run(&["--launch", "command:2", ON_LOOPBACK[0], ON_LOOPBACK[1]])
        .exits(0);
    assert!(!is_alive(&suite.await_note("hanging")));
}

#[test]
fn a_failed_launch_shows_the_tools_own_words_and_is_incomplete_unless_another_works() {
    let suite = Suite::new(&runs("fine", "true"));
    let failing = || {
        with_tool(
            &suite,
            "sbatch",
            "echo 'sbatch: error: no such partition' >&2; exit 1",
        )
    };
    let said = "--launch slurm: sbatch failed (exit status: 1): sbatch: error: no such partition";
    failing()
        .args(["--launch", "slurm:2"])
        .args(ON_LOOPBACK)
        .finish()
        .exits(3)
        .says(said);
    assert_eq!(suite.entry("fine").outcome, OutcomeKind::Incomplete);
    assert!(
        suite
            .read_latest("index.html")
            .contains("no such partition")
    );
    failing()
        .args(["--launch", "slurm:2", "--launch", "local:1"])
        .args(ON_LOOPBACK)
        .finish()
        .exits(0)
        .says(said);

    suite
        .run(&["--launch", "kubernetes:1"])
        .exits(1)
        .says("needs `[launch.kubernetes] image`");
    suite
        .run(&["--launch", "command:1"])
        .exits(1)
        .says("needs `[launch.command] start`");
    for wrong in [
        "slurm:0",
        "lsf:2",
        "ssh:",
        "ssh:a,-oProxyCommand=x",
        "local",
    ] {
        suite.run(&["--launch", wrong]).exits(2).says("expected");
    }
    suite
        .run(&["--remote", "127.0.0.1:1", "--label", "a=b"])
        .exits(2)
        .says("relux agent --label");
}

#[test]
fn a_launcher_that_brings_no_agent_is_given_up_on() {
    let suite = Suite::new(&runs("fine", "true"));
    suite.manifest("[launch]\nwait = '1s'\ncommand.start = 'true'\ncommand.stp = ''");
    let run = suite.run(&["--launch", "command:1", ON_LOOPBACK[0], ON_LOOPBACK[1]]);
    run.exits(3)
        .says("no agent has come from command")
        .says("did you mean `launch.command.stop`");
}

#[test]
fn no_test_is_skipped_while_another_kind_of_agent_is_on_its_way() {
    let suite = Suite::new(&format!(
        "# run if ONLY_THERE\n{}{}",
        runs("routed", "true"),
        runs("first", "echo > ${MEET}/go")
    ));
    with_command(
        &suite,
        "until test -e $MEET/go; do sleep 0.02; done; ONLY_THERE=1 exec {agent}",
    );
    suite
        .run(&[
            "--launch",
            "local:1",
            "--launch",
            "command:1",
            ON_LOOPBACK[0],
            ON_LOOPBACK[1],
        ])
        .exits(0)
        .says("2 passed");
}

#[test]
fn agents_launched_into_a_standing_fleet_and_their_token_serve_one_run() {
    let held = format!("echo > ${{MEET}}/began; {}", until_note("go"));
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("held", &held));
    let other = Suite::new(&runs("other", "true"));
    with_command(&suite, "echo $RELUX_TOKEN > $MEET/token; exec {agent}");
    let run = Process::start(&mut fleet.run_command(&suite, &["--launch", "command:2"]));
    suite.await_note("began");
    let with_its_token = || {
        let mut command = fleet.agent_command("borrower");
        command.env("RELUX_TOKEN", suite.await_note("token"));
        command
    };
    let borrower = Fleet::ready(&mut with_its_token());
    fleet
        .run(&other, &["--agent-wait", "0s"])
        .exits(3)
        .says("no agents are connected");
    fleet
        .run_command(&other, &[])
        .env("RELUX_TOKEN", suite.await_note("token"))
        .finish()
        .exits(1)
        .says("its role is `agent`");

    suite.leave_note("go");
    run.finish().exits(0);
    borrower.finish().exits(0);
    with_its_token()
        .finish()
        .exits(1)
        .says("was for a run that is over");
    fleet
        .manage(&suite, "admin", &["token", "list"])
        .finish()
        .exits(0)
        .never_says("run/");
}

#[test]
fn launched_agents_go_when_the_client_is_interrupted_or_killed() {
    for signal in [Signal::INT, Signal::KILL] {
        let suite = Suite::new(&test(
            "hangs",
            &["> echo $$$$ > ${MEET}/shell; sleep 600", "<= never"],
        ));
        with_command(&suite, SUBMIT);
        let scratch = tempfile::tempdir().unwrap();
        let mut run = suite.command(&["run", "--launch", "command:1"]);
        let run = Process::start(run.args(ON_LOOPBACK).env("TMPDIR", scratch.path()));
        let pids = [suite.await_note("shell"), suite.await_note("agent-1")];
        run.signal(signal);
        suite.await_note("stopped");
        wait_for("the agent and its test to go", || {
            (!pids.iter().any(|pid| is_alive(pid))).then_some(())
        });
        wait_for("their folders to go", || {
            (scratch.path().read_dir().unwrap().count() == 0).then_some(())
        });
    }
}

#[test]
fn a_host_of_another_platform_needs_its_own_relux() {
    let suite = Suite::new(&runs("fine", "true"));
    suite.write("there/uname", "#!/bin/sh\necho Plan9 mips\n");
    let ssh = "printf 'Welcome! '; PATH=$PWD/there:/usr/bin:/bin exec sh";
    let run = || {
        with_tool(&suite, "ssh", ssh)
            .args(["--launch", "ssh:me@odd"])
            .finish()
    };
    run()
        .exits(3)
        .says("the host is Plan9 mips")
        .says("Install relux there");
    std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_relux"), suite.root.join("there/relux"))
        .unwrap();
    run().exits(0);
    assert_eq!(suite.entry("fine").agent.as_deref(), Some("odd"));
    assert!(!fs::exists(suite.outside.join(".cache/relux/bin")).unwrap());
}

#[test]
fn an_ssh_agent_comes_back_after_a_standing_coordinator_has_restarted() {
    let command = "test -e ${MEET}/began || { echo > ${MEET}/began; sleep 600; }";
    let fleet = Fleet::start_with(&["--agent-timeout", "3s"]);
    let suite = Suite::new(&runs("moves", command));
    suite.manifest(&format!(
        "[launch.ssh]\nrelux = '{}'",
        env!("CARGO_BIN_EXE_relux")
    ));
    let mut run = with_tool(&suite, "ssh", "exec sh");
    let run = Process::start(
        run.args(["--launch", "ssh:a", "--remote", &fleet.address])
            .env("RELUX_TOKEN", fleet.token("client")),
    );
    suite.await_note("began");
    let _fleet = fleet.restart(Signal::KILL);
    run.finish().exits(0).says("starting it again");
}
