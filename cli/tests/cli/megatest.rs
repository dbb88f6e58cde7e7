//! What the conformance cases for Megatest leave out: fleets, the run directory, and limits.

use std::fs;
use std::process::Command;

use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{Finish, Fleet, Process, Suite, until_note};

/// The run's folder in the link tree, as a test's shell finds it.
const RUN: &str = "$MT_LINKTREE/$MT_TARGET/$MT_RUNNAME";

/// The options for a run on this machine, and for one on a fleet.
const HERE_AND_ON_A_FLEET: [&[&str]; 2] = [&[], &["--launch=local:2"]];

/// An area with no `Relux.toml`. `config` is added to its `megatest.config`, and `tests` has each
/// test's name with its testconfig.
fn area(config: &str, tests: &[(&str, &str)]) -> Suite {
    let suite = Suite::new("");
    fs::remove_file(suite.root.join("Relux.toml")).unwrap();
    fs::remove_dir_all(suite.root.join("relux")).unwrap();

    let config = format!("[fields]\nLEVEL TEXT\n{config}\n");
    suite.write("megatest.config", &config);
    for (name, text) in tests {
        suite.write(&format!("tests/{name}/testconfig"), text);
    }
    suite
}

/// A command for the run `fast/r`.
fn megatest(suite: &Suite, args: &[&str]) -> Command {
    let mut command = suite.command(&["megatest", "-target", "fast", "-runname", "r"]);
    command.args(args);
    command
}

fn run(suite: &Suite, args: &[&str]) -> Command {
    let mut command = megatest(suite, &["-run"]);
    command.args(args);
    command
}

fn run_on(fleet: &Fleet, suite: &Suite) -> Command {
    let mut command = run(suite, &["--remote", &fleet.address]);
    command.env("RELUX_TOKEN", fleet.token("client"));
    command
}

/// The text of a file below the run's folder in the link tree.
#[track_caller]
fn output(suite: &Suite, path: &str) -> String {
    fs::read_to_string(suite.root.join("lt/fast/r").join(path)).unwrap()
}

/// One agent of each host type, named after it.
fn agents(fleet: &Fleet) -> [Process; 2] {
    ["big", "small"].map(|name| {
        let label = format!("host-type={name}");
        Fleet::ready(fleet.agent_command(name).args(["--label", &label]))
    })
}

#[test]
fn the_example_passes_here_and_on_a_fleet() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/megatest/.");
    for options in HERE_AND_ON_A_FLEET {
        let suite = area("", &[]);
        let mut copy = Command::new("cp");
        copy.arg("-R").arg(example).arg(&suite.root);
        assert!(copy.status().unwrap().success());

        run(&suite, options)
            .arg("-rerun-all")
            .finish()
            .exits(0)
            .says("5 passed; 0 failed;");
        run(&suite, options)
            .finish()
            .exits(0)
            .says("5 jobs are good from before")
            .says("0 passed");
        assert!(output(&suite, "pack/words/pack.log").starts_with("percent: "));
    }
}

#[test]
fn a_job_reads_what_its_prerequisite_wrote_on_another_agent() {
    let make = "[ezsteps]\n\
        make sh -c 'mkdir deep; echo made on $AGENT >deep/thing; ln -s deep/thing link'";
    let relay = "[requirements]\nwaiton make\n[ezsteps]\nrelay true";
    let take = format!(
        "[requirements]\nwaiton relay\n[ezsteps]\n\
         take echo $(cat {RUN}/make/link), read on $AGENT\n\
         home echo $MT_RUN_AREA_HOME"
    );
    let tests = [("make", make), ("relay", relay), ("take", &take)];
    let suite = area("[launchers]\nmake big\n% small", &tests);
    let fleet = Fleet::start();
    let _agents = agents(&fleet);

    run_on(&fleet, &suite).finish().exits(0);
    assert_eq!(
        output(&suite, "take/take.log"),
        "made on big, read on small\n"
    );
    assert_eq!(output(&suite, "make/link"), "made on big\n");
    assert!(output(&suite, "take/home.log").starts_with(fleet.state("small").to_str().unwrap()));

    // The prerequisite is from an earlier command now, so its folder comes from the caller.
    fs::write(suite.root.join("lt/fast/r/make/deep/thing"), "edited\n").unwrap();
    megatest(&suite, &["-remove-runs", "-testpatt", "take"])
        .finish()
        .exits(0);
    run_on(&fleet, &suite).finish().exits(0).says("1 passed");
    assert_eq!(output(&suite, "take/take.log"), "edited, read on small\n");
}

#[test]
fn a_job_goes_to_the_agent_that_has_its_inputs_and_a_host_type_that_no_agent_has_is_no_obstacle() {
    let next = "[requirements]\nwaiton first\n[ezsteps]\nstep true";
    let fleet = Fleet::start();
    let _agents = agents(&fleet);
    for host in ["big", "small"] {
        let config = format!("[launchers]\nfirst {host}\nnext absent");
        let suite = area(&config, &[("first", ""), ("next", next)]);
        run_on(&fleet, &suite).finish().exits(0);
        assert_eq!(suite.entry("next").agent.as_deref(), Some(host));
    }
}

#[test]
fn items_that_a_prerequisite_lists_end_up_in_the_same_run_directory() {
    let list = "[ezsteps]\nlist echo good bad";
    let each = format!(
        "[requirements]\nwaiton list\n\
         [items]\nWHICH [system cat {RUN}/list/list.log]\n\
         [ezsteps]\ntry test $WHICH = good"
    );
    for options in HERE_AND_ON_A_FLEET {
        let suite = area("", &[("list", list), ("each", &each)]);
        run(&suite, options)
            .arg("--junit")
            .finish()
            .exits(1)
            .says("2 passed; 1 failed;");

        let outcomes = ["list", "each(good)", "each(bad)"].map(|name| suite.entry(name).outcome);
        assert_eq!(
            outcomes,
            [OutcomeKind::Pass, OutcomeKind::Pass, OutcomeKind::Fail]
        );
        let junit = suite.read_latest("junit.xml");
        assert_eq!(junit.matches("<testcase ").count(), 3);
        suite
            .command(&["merge", "merged", "relux/out/latest"])
            .finish()
            .exits(1)
            .says("2 passed; 1 failed");
    }
}

#[test]
fn a_run_that_is_interrupted_before_its_last_round_is_not_green() {
    let wait = until_note("never");
    let list = format!("[ezsteps]\nlist sh -c 'echo >$MEET/began; {wait}'");
    let each = "[requirements]\nwaiton list\n[items]\nN [system echo 1]";
    let suite = area("", &[("list", &list), ("each", each)]);

    let running = Process::start(&mut run(&suite, &[]));
    suite.await_note("began");
    running.signal(Signal::INT);
    assert_ne!(running.finish().code, Some(0));
    assert_eq!(suite.entry("each").outcome, OutcomeKind::Incomplete);
    suite
        .command(&["megatest", "-list-runs", "r"])
        .finish()
        .says("INCOMPLETE")
        .never_says("RUNNING");
}

#[test]
fn a_rerun_that_is_killed_leaves_no_job_good_that_it_did_not_finish() {
    // The first time it passes. The second time it says that it has, and then waits to be killed.
    let wait = until_note("never");
    let first = format!(
        "[ezsteps]\n\
         say megatest -test-status :state COMPLETED :status PASS\n\
         wait sh -c 'test -e $MEET/hang || exit 0; echo >$MEET/began; {wait}'"
    );
    let late = "[requirements]\nwaiton first\n[items]\nN [system echo 1]";
    let suite = area("", &[("first", &first), ("late", late)]);
    run(&suite, &[]).finish().exits(0).says("2 passed");

    suite.leave_note("hang");
    let running = Process::start(&mut run(&suite, &["-rerun-all"]));
    suite.await_note("began");
    running.signal(Signal::KILL);
    running.finish();
    suite
        .command(&["megatest", "-list-runs", "r"])
        .finish()
        .says("INCOMPLETE")
        .says("late(1)")
        .never_says("PASS");

    fs::remove_file(suite.outside.join("hang")).unwrap();
    run(&suite, &[]).finish().exits(0).says("2 passed");
}

#[test]
fn a_test_whose_round_never_came_is_listed_as_not_started() {
    let late = "[requirements]\nwaiton first\n[items]\nN [system echo ../out]";
    let suite = area("", &[("first", ""), ("late", late)]);
    let ending = run(&suite, &[]).finish().says("cannot be a folder's name");
    assert_ne!(ending.code, Some(0));
    suite
        .command(&["megatest", "-list-runs", "r", "-testpatt", "late"])
        .finish()
        .says("NOT_STARTED");
}

#[test]
fn a_run_fails_for_one_job_that_is_not_good_though_all_others_pass() {
    let says = |state: &str, status: &str| {
        format!("[setup]\nrunscript megatest -test-status :state {state} :status {status}")
    };
    let testconfigs = [
        "[items]\nN".to_owned(),
        "[requirements]\nwaiton good\n[items]\nN [system true]".to_owned(),
        says("COMPLETED", "odd"),
        says("NOT_STARTED", "PASS"),
    ];
    for testconfig in &testconfigs {
        for options in HERE_AND_ON_A_FLEET {
            let suite = area("", &[("good", ""), ("other", testconfig)]);
            run(&suite, options).finish().exits(1).says("1 passed");
        }
    }
}

#[test]
fn a_failure_in_an_earlier_round_fails_the_run_and_relux_toml_cannot_waive_it() {
    let late = "[requirements]\nwaiton good\n[items]\nN [system echo 1]";
    let tests = [
        ("bad", "[ezsteps]\nstep false"),
        ("good", ""),
        ("late", late),
    ];
    for options in HERE_AND_ON_A_FLEET {
        let suite = area("", &tests);
        suite.manifest("[[rule]]\ntests = [\"tests/**\"]\nwaive = \"known\"");
        run(&suite, options)
            .finish()
            .exits(1)
            .says("2 passed; 1 failed;");
    }
}

#[test]
fn a_record_from_before_that_is_not_good_fails_a_run_that_starts_nothing() {
    let suite = area("", &[("a", "")]);
    run(&suite, &[]).finish().exits(0);
    for recorded in ["COMPLETED,FAIL", "KILLED,KILLED", "ARCHIVED,PASS"] {
        megatest(&suite, &["-set-state-status", recorded, "-testpatt", "a"])
            .finish()
            .exits(0);
        run(&suite, &[]).finish().exits(1).says("and not started");
    }
}

#[test]
fn the_lines_that_broke_a_rule_are_shown_as_text() {
    let rules = "(expect:error in \"LogFileBody\" = 0 \"No errors\" #/ERROR/)";
    let test = format!(
        "[ezsteps]\nbuild printf 'fine\\nERROR <b>%s</b>\\n' seven\n[logpro]\nbuild {rules}"
    );
    let suite = area("", &[("t", &test)]);
    run(&suite, &[])
        .finish()
        .exits(1)
        .says("in step `build`")
        .says("No errors")
        .says("ERROR <b>seven</b>");

    let log_dir = suite.entry("t").log_dir.unwrap();
    let event_page = suite.read_latest(&format!("{log_dir}/event.html"));
    for page in [event_page, output(&suite, "t/build.html")] {
        assert!(page.contains("seven"), "{page}");
        assert!(!page.contains("<b>seven"), "{page}");
    }
}

#[test]
fn runaway_configs_are_refused_with_their_place() {
    let words = "0 1 2 3 4 5 6 7 8 9";
    let axes = String::from_iter((0..30).map(|axis| format!("K{axis} {words}\n")));
    let many = format!("[items]\n{axes}");
    let suite = area("", &[("loop", "\n[include other]"), ("many", &many)]);
    suite.write("tests/loop/other", "[include testconfig]");

    run(&suite, &["-testpatt", "loop"])
        .finish()
        .exits(2)
        .says("tests/loop/testconfig:2")
        .says("includes itself");
    run(&suite, &["-testpatt", "many"])
        .finish()
        .exits(2)
        .says("tests/many/testconfig:2")
        .says("limit of 100000");
    assert!(!suite.root.join("runs").exists());
}
