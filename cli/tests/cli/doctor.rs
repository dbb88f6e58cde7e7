//! `relux doctor`, `relux health`, and the variables that stand in for flags.

use rustix::process::Signal;

use crate::support::{Finish, Fleet, Suite, by_way_of, wait_for};

#[test]
fn the_doctor_passes_a_sound_host_and_tries_both_ways_and_the_token() {
    let fleet = Fleet::start();
    let suite = Suite::new("");
    let doctor = || suite.command(&["doctor", "--slots", "1", "--remote", &fleet.address]);

    let output = doctor()
        .env("RELUX_TOKEN", fleet.token("agent"))
        .finish()
        .exits(0)
        .says("in the role `agent`")
        .output;
    for check in ["shell", "terminals", "open files", "UDP", "TCP", "token"] {
        assert!(output.contains(&format!("ok    {check} ")), "{output}");
    }

    doctor().finish().exits(0).says("skip  token");
    doctor()
        .env("RELUX_TOKEN", Fleet::start().token("agent"))
        .finish()
        .exits(1)
        .says("does not have the key");
}

#[test]
fn the_doctor_says_how_to_mend_each_fault() {
    let suite = Suite::new("");
    let doctor = suite
        .manifest("[shell]\ncommand = 'no-such-shell'")
        .command(&[
            "doctor",
            "--slots=4",
            "--state=/proc/relux",
            "--remote=127.0.0.1:1",
        ]);
    by_way_of(&["sh", "-c", "ulimit -n 100; exec \"$@\"", "sh"], &doctor)
        .finish()
        .exits(1)
        .says("FAIL  shell        no-such-shell: it is not on the PATH")
        .says("`ulimit -n 224`")
        .says("FAIL  disk         cannot write in /proc")
        .says("let UDP through")
        .says("let TCP through");
}

#[test]
fn an_agent_set_up_by_variables_is_ready_only_while_it_has_its_coordinator() {
    let fleet = Fleet::start();
    let suite = Suite::new("");
    let state = suite.outside.join("state");
    let command = |args: &[&str]| {
        let mut command = suite.command(args);
        command
            .env("RELUX_STATE", &state)
            .env("RELUX_COORDINATOR", &fleet.address)
            .env("RELUX_LABEL", "a=1,b=2")
            .env("RELUX_TOKEN_FILE", fleet.state("coordinator/agent.token"))
            .env("RELUX_SLOTS", "7");
        command
    };

    command(&["health"])
        .finish()
        .exits(1)
        .says("no coordinator or agent is using");

    let _agent = Fleet::ready(&mut command(&["agent"]));
    fleet
        .manage(&suite, "client", &["status"])
        .finish()
        .says("0/7")
        .says("a=1")
        .says("b=2");
    wait_for("it to be ready", || {
        (command(&["health"]).finish().code == Some(0)).then_some(())
    });
    command(&["health", "--state"])
        .arg(fleet.state("coordinator"))
        .finish()
        .exits(0);

    fleet.coordinator.signal(Signal::TERM);
    wait_for("it to be unready", || {
        command(&["health"])
            .finish()
            .output
            .contains("has no link")
            .then_some(())
    });
    command(&["health", "--live"]).finish().exits(0);
}

#[test]
fn every_flag_of_the_daemons_has_a_variable() {
    for daemon in ["coordinator", "agent"] {
        let help = Suite::new("")
            .command(&[daemon, "--help"])
            .finish()
            .exits(0)
            .output;
        let flags: Vec<&str> = help
            .lines()
            .filter_map(|line| line.strip_prefix("      --")?.split(' ').next())
            .collect();
        assert!(flags.len() > 5, "{help}");

        for flag in flags {
            let variable = format!("RELUX_{}", flag.to_uppercase().replace('-', "_"));
            assert!(help.contains(&format!("{variable}]")), "{flag}: {help}");
        }
    }
}
