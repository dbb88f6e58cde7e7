//! What the conformance cases for Megatest leave out: fleets, the run directory, and limits.

use std::fs;
use std::process::Command;

use relux_report::summary::Outcome;
use rustix::process::Signal;

use crate::support::{Finish, Fleet, Process, Suite, until_note};

const RUN: &str = "$MT_LINKTREE/$MT_TARGET/$MT_RUNNAME";

/// With no `Relux.toml`. `config` is added to `megatest.config`.
fn area(config: &str, tests: &[(&str, &str)]) -> Suite {
    let suite = Suite::new("");
    fs::remove_file(suite.root.join("Relux.toml"))
        .and_then(|()| fs::remove_dir_all(suite.root.join("relux")))
        .unwrap();
    suite.write(
        "megatest.config",
        &format!("[fields]\nLEVEL TEXT\n{config}\n"),
    );
    tests
        .iter()
        .for_each(|(name, text)| _ = suite.write(&format!("tests/{name}/testconfig"), text));
    suite
}

fn run(suite: &Suite, args: &[&str]) -> Command {
    let mut command = suite.command(&["megatest", "-run", "-target", "fast", "-runname", "r"]);
    command.args(args);
    command
}

fn run_on(fleet: &Fleet, suite: &Suite, args: &[&str]) -> Command {
    let mut command = run(suite, &["--remote", &fleet.address]);
    command.args(args).env("RELUX_TOKEN", fleet.token("client"));
    command
}

#[track_caller]
fn output(suite: &Suite, path: &str) -> String {
    fs::read_to_string(suite.root.join("lt/fast/r").join(path)).unwrap()
}

/// One agent of each host type, named after it.
fn agents(fleet: &Fleet) -> [Process; 2] {
    ["big", "small"].map(|name| {
        Fleet::ready(
            fleet
                .agent_command(name)
                .args(["--label", &format!("host-type={name}")]),
        )
    })
}

#[test]
fn the_example_passes_here_and_on_a_fleet() {
    for more in [&[][..], &["--launch=local:2"]] {
        let (suite, example) = (
            area("", &[]),
            concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/megatest/."),
        );
        assert!(
            Command::new("cp")
                .arg("-R")
                .arg(example)
                .arg(&suite.root)
                .status()
                .unwrap()
                .success()
        );
        run(&suite, more)
            .arg("-rerun-all")
            .finish()
            .exits(0)
            .says("5 passed; 0 failed;");
        run(&suite, more)
            .finish()
            .exits(0)
            .says("5 jobs are good from before")
            .says("0 passed");
        assert!(output(&suite, "pack/words/pack.log").starts_with("percent: "));
    }
}

#[test]
fn a_job_reads_what_its_prerequisite_wrote_on_another_agent() {
    let make = "[ezsteps]\nmake sh -c 'mkdir deep; echo made on $AGENT >deep/thing; ln -s deep/thing link'";
    let relay = "[requirements]\nwaiton make\n[ezsteps]\nrelay true";
    let take = format!(
        "[requirements]\nwaiton relay\n[ezsteps]\ntake echo $(cat {RUN}/make/link), read on $AGENT\nhome echo $MT_RUN_AREA_HOME"
    );
    let suite = area(
        "[launchers]\nmake big\n% small",
        &[("make", make), ("relay", relay), ("take", &take)],
    );
    let fleet = Fleet::start();
    let _agents = agents(&fleet);

    run_on(&fleet, &suite, &[]).finish().exits(0);
    assert_eq!(
        output(&suite, "take/take.log"),
        "made on big, read on small\n"
    );
    assert_eq!(output(&suite, "make/link"), "made on big\n");
    assert!(output(&suite, "take/home.log").starts_with(fleet.state("small").to_str().unwrap()));

    // The prerequisite is from an earlier command now, so its folder comes from the caller.
    fs::write(suite.root.join("lt/fast/r/make/deep/thing"), "edited\n").unwrap();
    suite
        .command(&[
            "megatest",
            "-remove-runs",
            "-target",
            "fast",
            "-runname",
            "r",
            "-testpatt",
            "take",
        ])
        .finish()
        .exits(0);
    run_on(&fleet, &suite, &[])
        .finish()
        .exits(0)
        .says("1 passed");
    assert_eq!(output(&suite, "take/take.log"), "edited, read on small\n");
}

#[test]
fn a_job_goes_to_the_agent_that_has_its_inputs_and_a_host_type_that_no_agent_has_is_no_obstacle() {
    let next = "[requirements]\nwaiton first\n[ezsteps]\nstep true";
    let fleet = Fleet::start();
    let _agents = agents(&fleet);
    for host in ["big", "small"] {
        let suite = area(
            &format!("[launchers]\nfirst {host}\nnext absent"),
            &[("first", ""), ("next", next)],
        );
        run_on(&fleet, &suite, &[]).finish().exits(0);
        assert_eq!(suite.entry("next").agent.as_deref(), Some(host));
    }
}

#[test]
fn items_that_a_prerequisite_lists_end_up_in_the_same_run_directory() {
    let list = "[ezsteps]\nlist echo good bad";
    let each = format!(
        "[requirements]\nwaiton list\n[items]\nWHICH [system cat {RUN}/list/list.log]\n[ezsteps]\ntry test $WHICH = good"
    );
    for more in [&["--junit"][..], &["--junit", "--launch=local:2"]] {
        let suite = area("", &[("list", list), ("each", &each)]);
        run(&suite, more)
            .finish()
            .exits(1)
            .says("2 passed; 1 failed;");
        let outcomes = ["list", "each(good)", "each(bad)"].map(|name| suite.entry(name).outcome);
        assert_eq!(outcomes, [Outcome::Pass, Outcome::Pass, Outcome::Fail]);
        assert_eq!(
            suite.read_latest("junit.xml").matches("<testcase ").count(),
            3
        );
        suite
            .command(&["merge", "merged", "relux/out/latest"])
            .finish()
            .exits(1)
            .says("2 passed; 1 failed");
    }
}

#[test]
fn a_run_that_is_interrupted_before_its_last_round_is_not_green() {
    let list = format!(
        "[ezsteps]\nlist sh -c 'echo >$MEET/began; {}'",
        until_note("never")
    );
    let suite = area(
        "",
        &[
            ("list", &list),
            (
                "each",
                "[requirements]\nwaiton list\n[items]\nN [system echo 1]",
            ),
        ],
    );
    let running = Process::start(&mut run(&suite, &[]));
    suite.await_note("began");
    running.signal(Signal::INT);
    assert_ne!(running.finish().code, Some(0));
    assert_eq!(suite.entry("each").outcome, Outcome::Incomplete);
    suite
        .command(&["megatest", "-list-runs", "r"])
        .finish()
        .says("INCOMPLETE")
        .never_says("RUNNING");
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
    let page = suite.read_latest(&format!("{}/event.html", suite.entry("t").log_dir.unwrap()));
    for page in [page, output(&suite, "t/build.html")] {
        assert!(
            page.contains("seven") && !page.contains("<b>seven"),
            "{page}"
        );
    }
}

#[test]
fn runaway_configs_are_refused_with_their_place() {
    let words = "0 1 2 3 4 5 6 7 8 9";
    let too_many = String::from_iter((0..30).map(|axis| format!("K{axis} {words}\n")));
    let suite = area(
        "",
        &[
            ("loop", "\n[include other]"),
            ("many", &format!("[items]\n{too_many}")),
        ],
    );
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
