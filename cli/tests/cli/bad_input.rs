//! Each mistake gets its cause, a next step and an exit status that is not 0.

use std::net::UdpSocket;

use relux_report::summary::OutcomeKind;

use crate::support::{Finish, Fleet, Suite, runs, test};

fn fine() -> Suite {
    Suite::new(&runs("fine", "true"))
}

#[test]
fn one_check_shows_every_error_in_a_file() {
    let lines = [
        "echo hello",
        r"> grep 'a\.b'",
        "<~5? x",
        "log(\"open)",
        "match_okk()",
        "<? ^(abc$",
        "log(\"a\", \"b\")",
    ];
    let ending = Suite::new(&test("bad", &lines))
        .command(&["check"])
        .finish()
        .exits(1)
        .says("check failed with 7 errors");
    let hints = [
        "write `> echo hello`",
        r"write `\\.`",
        "as in `~5s`",
        "to close this string",
        "did you mean `match_ok`?",
        "unclosed group",
        "takes 1 argument",
    ];
    for ((diagnostic, hint), line) in ending.output.split("Error: ").skip(1).zip(hints).zip(3..) {
        assert!(
            diagnostic.contains(hint)
                && diagnostic.contains(&format!("relux/tests/a.relux:{line}:")),
            "{diagnostic}"
        );
    }
}

#[test]
fn a_missing_shell_is_named_with_the_block_that_wanted_it() {
    for args in [&[][..], &["--launch", "local:1"]] {
        let ending = fine()
            .manifest("[shell]\ncommand = \"/no/such/shell\"")
            .run(args)
            .exits(1);
        ending
            .says("cannot start the shell `/no/such/shell`: No such file")
            .says("relux/tests/a.relux:2:5")
            .says("Relux.toml");
    }
}

#[test]
fn an_unwritable_output_folder_is_an_error() {
    // A file in its place stops even root.
    fine()
        .write("relux/out", "")
        .run(&[])
        .exits(1)
        .says("cannot write the run directory in")
        .says("relux/out")
        .never_says("test result");
}

#[test]
fn a_log_that_cannot_be_written_makes_the_run_incomplete() {
    let suite = Suite::new(
        &(runs("first", "touch ${__RELUX_TEST_ARTIFACTS}/../../second") + &runs("second", "true")),
    );
    suite.run(&[]).exits(3).says("second: INCOMPLETE");
}

#[test]
fn a_token_works_only_for_its_coordinator_and_its_role() {
    let fleet = Fleet::start();
    let other = Fleet::start();
    let suite = fine();
    let _agent = fleet.agent("a");
    let run_with = |token: &str| {
        fleet
            .run_command(&suite, &[])
            .env("RELUX_TOKEN", token)
            .finish()
    };
    let forged = format!(
        "{}.{}",
        fleet.token("client").rsplit_once('.').unwrap().0,
        "0".repeat(64)
    );

    run_with("hunter2")
        .exits(1)
        .says("that is not a token")
        .never_says("hunter2");
    run_with(&forged)
        .exits(1)
        .says("refused the token: it has been revoked, or is not one of that coordinator's");
    run_with(&other.token("client"))
        .exits(1)
        .says("does not have the key that this token names");
    run_with(&fleet.token("agent"))
        .exits(1)
        .says("its role is `agent`, and this needs `client`");
    run_with("").exits(1).says("no token for");
    assert!(!suite.has_run_dir());
    for role in ["client", "admin"] {
        fleet
            .agent_command("b")
            .env("RELUX_TOKEN", fleet.token(role))
            .finish()
            .exits(1)
            .says("this needs `agent`");
        run_with(&fleet.token(role)).exits(0);
    }
}

#[test]
fn an_unreachable_coordinator_is_given_up_on() {
    let fleet = Fleet::start();
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap().to_string();
    let ending = fine()
        .command(&["run", "--remote", &address])
        .env("RELUX_TOKEN", fleet.token("client"))
        .finish();
    ending.exits(3).says(&format!(
        "cannot reach the coordinator at {address}: no answer in 7 s"
    ));
}

#[test]
fn a_run_with_no_agents_says_so_and_ends_as_incomplete() {
    let fleet = Fleet::start();
    let suite = fine();
    let ending = fleet.run(&suite, &["--agent-wait", "200ms"]).exits(3);
    ending
        .says("no agents are connected; waiting up to 200ms")
        .says("fine: INCOMPLETE [no agents are connected]");
    assert_eq!(suite.entry("fine").outcome, OutcomeKind::Incomplete);
}

#[test]
fn a_state_folder_serves_one_process() {
    let fleet = Fleet::start();
    let _agent = fleet.agent("a");
    fleet
        .agent_command("a")
        .finish()
        .exits(1)
        .says("another process is using it");
    let second = fine()
        .command(&["coordinator", "--listen", "127.0.0.1:0", "--state"])
        .arg(fleet.state("coordinator"))
        .finish();
    second.exits(1).says("another process is using it");
}

#[test]
fn runaway_values_and_nesting_fail_the_test_and_nothing_else() {
    let doubling = test(
        "doubles",
        &[&["let a := \"x\""], &["a := \"${a}${a}\""; 40][..]].concat(),
    );
    let chain: String = (0..5000)
        .map(|n| format!("fn f{n}() {{\nf{}()\n}}\n", n + 1))
        .collect();
    let fan: String = (0..60)
        .map(|n| format!("pure fn g{n}() {{\ng{0}()\ng{0}()\n}}\n", n + 1))
        .collect();
    let fans_out = "test fans @300ms {\nshell s {\ng0()\n}\n}\n# skip if g0()\n".to_owned()
        + &runs("marker", "true");
    let suite = Suite::new(&format!(
        "{doubling}{chain}fn f5000() {{\n}}\n{fan}pure fn g60() {{\n}}\n{}{fans_out}",
        test("nests", &["f0()"])
    ));
    let ending = suite
        .run(&[])
        .exits(1)
        .says("larger than the limit of 64 MiB")
        .says("nested more than 200 deep");
    ending
        .says("fans: cancelled (test-timeout)")
        .says("the condition takes over 1000000 steps");
}
