//! `--rerun` after attempts that the conformance cases cannot arrange.

use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{Finish, Fleet, Process, Suite, runs, until_note};

#[test]
fn what_a_killed_client_left_without_a_pass_runs_again() {
    let wait = format!("echo >${{MEET}}/began; {}", until_note("go"));
    let suite = Suite::new(&(runs("quick", "true") + &runs("slow", &wait)));
    suite.leave_note("go");
    suite.run(&[]).exits(0);
    for note in ["go", "began"] {
        std::fs::remove_file(suite.outside.join(note)).unwrap();
    }

    let mut client = Process::start(&mut suite.command(&["run"]));
    client.await_output("quick: ok");
    suite.await_note("began");
    client.signal(Signal::KILL);
    client.finish();

    suite.leave_note("go");
    suite.run(&["--rerun"]).exits(0).says("1 passed");
    assert_eq!(suite.entry("slow").outcome, OutcomeKind::Pass);
}

#[test]
fn a_shard_that_was_refused_runs_again_as_that_shard() {
    let suite = Suite::new(&(runs("one", "true") + &runs("two", "true")));
    suite.run(&[]).exits(0);
    let fleet = Fleet::start();
    let mut refused = fleet.run_command(&suite, &["--shard", "2/2"]);
    refused.env("RELUX_TOKEN", "wrong").finish().exits(1);

    suite.run(&["--rerun"]).exits(0).says("1 passed");
    let shard = suite.summary().run.origin.shard.unwrap();
    assert_eq!(shard.to_string(), "2/2");
}

#[test]
fn a_detached_run_has_passed_nothing_until_it_is_fetched() {
    let suite = Suite::new(&runs("one", "test ! -e ${MEET}/broken"));
    suite.run(&[]).exits(0);
    suite.leave_note("broken");
    Fleet::start().run(&suite, &["--detach"]).exits(0);
    suite.run(&["--rerun"]).exits(1).says("1 failed");
}
