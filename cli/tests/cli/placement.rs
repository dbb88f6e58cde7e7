//! Rules and labels on real fleets. The scheduler's own tests cover its decisions; these show that
//! they take effect.

use std::fs;

use relux_report::summary::OutcomeKind;
use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Finish, Fleet, Process, Suite, runs, test, until_note};

fn agent_of(suite: &Suite, name: &str) -> String {
    suite.entry(name).agent.unwrap()
}

/// The names of the tests in the order that they started.
fn starting_order(suite: &Suite) -> Vec<String> {
    let mut tests = suite.summary().tests;
    tests.sort_by_key(|test| test.timeline[0].start_ms);
    tests.into_iter().map(|test| test.name).collect()
}

#[test]
fn a_test_goes_to_the_agent_that_has_its_tool() {
    let tests: String = (0..4)
        .map(|n| {
            format!(
                "# skip unless which(\"rare-tool\")\n{}",
                runs(&format!("t{n}"), "rare-tool")
            )
        })
        .collect();
    let fleet = Fleet::start();
    let suite = Suite::new(&tests);
    let tools = Suite::new("");
    let path = format!(
        "{}:/usr/bin:/bin",
        tools.write("rare-tool", "#!/bin/sh\n").root.display()
    );
    let _agents = [
        fleet.agent("plain"),
        Fleet::ready(fleet.agent_command("equipped").env("PATH", path)),
    ];
    fleet
        .run(&suite, &[])
        .exits(0)
        .says("4 passed; 0 failed; finished");
    assert!(
        suite
            .summary()
            .tests
            .iter()
            .all(|test| test.agent.as_deref() == Some("equipped"))
    );
}

#[test]
fn labels_route_by_effect_and_by_rule_and_a_missing_one_is_named() {
    let uses = "effect Board {\n}\ntest flashes {\nstart Board\nshell s {\n> true\n}\n}\n";
    let fleet = Fleet::start();
    let suite = Suite::new(uses);
    suite.write("relux/tests/gpu/b.relux", &runs("renders", "true"));
    suite.manifest("[effects.Board]\nlabels = { lab = \"east\", os = \"linux\" }\n[[rule]]\ntests = \"relux/tests/gpu/**\"\nlabels = { gpu = true }");
    let _agents = [
        fleet.agent("plain"),
        Fleet::ready(fleet.agent_command("lab").args(["--label", "lab=east"])),
    ];
    let ending = fleet.run(&suite, &["--agent-wait", "100ms"]).exits(3);
    ending
        .says("flashes: ok")
        .says("renders: INCOMPLETE [no agent has the label gpu=true");

    let _gpu = Fleet::ready(fleet.agent_command("gpu").args(["--label", "gpu=true"]));
    fleet.run(&suite, &[]).exits(0);
    assert_eq!(
        [agent_of(&suite, "flashes"), agent_of(&suite, "renders")],
        ["lab", "gpu"]
    );
    suite
        .run(&["--label", "gpu=true"])
        .exits(3)
        .says("renders: ok")
        .says("lacks lab=east");
}

#[test]
fn a_limit_holds_across_agents_and_runs() {
    let licensed = "effect Licence {\nshell s {\n> mkdir ${TAKEN}; echo got-$?\n<? ^got-(\\d)$\n$1 = 0\n}\ncleanup {\n> rmdir ${TAKEN}\n}\n}\n";
    let tests: String = (0..6)
        .map(|n| format!("test t{n} {{\nstart Licence\nshell s {{\nsleep(\"30ms\")\n}}\n}}\n"))
        .collect();
    let fleet = Fleet::start();
    let suites = [(); 2].map(|()| Suite::new(&format!("{licensed}{tests}")));
    let _agents =
        ["a", "b"].map(|name| Fleet::ready(fleet.agent_command(name).args(["--slots", "2"])));
    let taken = suites[0].outside.join("taken");
    let runs = suites.each_ref().map(|suite| {
        Process::start(
            fleet
                .run_command(suite.manifest("[effects.Licence]\nlimit = 1"), &["-j", "2"])
                .env("TAKEN", &taken),
        )
    });
    for run in runs {
        run.finish().exits(0).says("6 passed");
    }
}

#[test]
fn a_group_keeps_its_tests_apart() {
    let alone = "mkdir ${MEET}/busy && sleep 0.05 && rmdir ${MEET}/busy";
    let suite = Suite::new(&(runs("one", alone) + &runs("two", alone)));
    suite.write("relux/tests/b.relux", &runs("three", alone));
    let rules = "[[rule]]\ntests = \"a.relux\"\ngroup = \"g\"\nlimit = 1\n[[rule]]\ntests = [\"relux/tests/b.*\"]\ngroup = \"g\"";
    suite.manifest(rules).run(&["-j", "3"]).exits(0);
}

#[test]
fn after_waits_across_agents_and_a_failure_skips_by_name() {
    let fleet = Fleet::start();
    let suite = Suite::new(&runs("uses", "test -e ${MEET}/built"));
    suite.write(
        "relux/tests/z/build.relux",
        &runs(
            "builds",
            "sleep 0.2 && test ! -e ${MEET}/broken && touch ${MEET}/built",
        ),
    );
    let rule =
        |tests: &str, rest: &str| format!("[[rule]]\ntests = \"relux/tests/{tests}\"\n{rest}\n");
    suite.manifest(
        &(rule(
            "a.relux",
            "after = [\"relux/tests/z/**\"]\nlabels = { role = \"user\" }",
        ) + &rule("z", "labels = { role = \"builder\" }")),
    );
    let _agents = ["user", "builder"].map(|role| {
        Fleet::ready(
            fleet
                .agent_command(role)
                .arg(format!("--label=role={role}")),
        )
    });
    fleet.run(&suite, &[]).exits(0);
    assert_eq!(
        [agent_of(&suite, "builds"), agent_of(&suite, "uses")],
        ["builder", "user"]
    );

    suite.leave_note("broken");
    fleet
        .run(&suite, &[])
        .exits(1)
        .says("uses: skipped [prerequisite z/build.relux/builds did not pass]");
    assert_eq!(
        (suite.entry("uses").outcome, suite.entry("uses").attempts),
        (OutcomeKind::Skipped, 0)
    );
    fleet
        .run(&suite, &["-f", "relux/tests/a"])
        .exits(0)
        .says("matches no selected test, so nothing waits for it");
}

#[test]
fn a_cycle_or_a_bad_rule_stops_everything() {
    let suite = Suite::new(&(runs("one", "true") + &runs("two", "true")));
    let after = |tests: &str, after: &str| {
        format!("[[rule]]\ntests = \"a.relux/{tests}\"\nafter = [\"a.relux/{after}\"]\n")
    };
    suite.manifest(&(after("one", "two") + &after("two", "one")));
    for command in ["run", "check", "plan"] {
        suite
            .command(&[command])
            .finish()
            .exits(1)
            .says("a.relux/one waits for a.relux/two waits for a.relux/one");
    }
    for (manifest, problem) in [
        (&*after("one", "one"), "cycle of `after` rules"),
        (
            "[[rule]]\ngroup = \"g\"\ntests = \"**\"",
            "no rule gives the group `g` a `limit`",
        ),
        ("[[rule]]\ntests = \"**\"\nlimit = 0", "nonzero"),
        (
            "[[rule]]\ntests = \"**\"\nmatrix = { DB = [] }",
            "at least one value",
        ),
        ("[[rule]]\ntests = \"a[\"", "[[rule]] number 1"),
    ] {
        suite.manifest(manifest).run(&[]).exits(1).says(problem);
    }
    assert!(!suite.has_run_dir());
    suite.manifest(&after("*", "two")).run(&[]).exits(0);
    suite
        .manifest("[effects.Dbb]\n[[rule]]\ntests = \"typo/**\"\nlimt = 1")
        .run(&[])
        .says("names no effect")
        .says("matches no test")
        .says("`rule.limit`");
}

#[test]
fn a_matrix_gives_a_test_for_each_combination() {
    let command = "echo ${DB}-$TLS-${__RELUX_TEST_ID} > ${__RELUX_TEST_ARTIFACTS}/got; test ${DB}-$TLS != 16-on -o -e ${MEET}/mended";
    let suite = Suite::new(&format!(
        "# skip if \"${{DB}}-${{TLS}}\" = \"15-off\"\n{}",
        runs("connects", command)
    ));
    suite.manifest("[[rule]]\ntests = \"**\"\nmatrix = { DB = [15, 16], TLS = [\"on\", \"off\"] }");
    suite
        .run(&["--launch", "local:2"])
        .exits(1)
        .says("2 passed; 1 failed; 1 skipped")
        .says("a.relux/connects--db-16--tls-on: FAILED");
    let got = |name: &str| {
        suite.read_latest(&format!(
            "{}/artifacts/got",
            suite.entry(name).log_dir.unwrap()
        ))
    };
    let [first, second] = ["connects [DB=15, TLS=on]", "connects [DB=16, TLS=off]"].map(got);
    assert_ne!(
        first.strip_prefix("15-on-").unwrap(),
        second.strip_prefix("16-off-").unwrap()
    );
    suite.leave_note("mended");
    suite
        .run(&["--rerun"])
        .exits(0)
        .says("1 passed; 0 failed; 1 skipped");
    suite
        .run(&["-f", "relux/tests/a", "-t", "connects"])
        .exits(0)
        .says("running 4 tests")
        .never_says("no test");
}

#[test]
fn a_rule_gives_retries_and_priority() {
    let suite = Suite::new(
        &(runs("plain", "true")
            + &runs("urgent", "test -e ${MEET}/tried || ! touch ${MEET}/tried")),
    );
    suite
        .manifest("[[rule]]\ntests = \"*/urgent\"\nretries = 1\npriority = 5")
        .run(&[])
        .exits(0)
        .says("1 flaky retries");
    assert_eq!(starting_order(&suite), ["urgent", "plain"]);
    suite.run(&["--order", "source"]).exits(0);
    assert_eq!(starting_order(&suite), ["plain", "urgent"]);
}

#[test]
fn recorded_durations_put_the_long_test_first_locally_and_on_a_coordinator() {
    let tests = test("a", &["sleep(\"20ms\")"])
        + &test("b", &["sleep(\"20ms\")"])
        + &test("long", &["sleep(\"2s\")"]);
    let fleet = Fleet::start();
    let suite = Suite::new(&tests);
    let _agent = Fleet::ready(fleet.agent_command("a").args(["--slots", "2"]));
    let is_long_last = || starting_order(&suite)[2] == "long";
    fleet.run(&suite, &["-j", "2"]).exits(0);
    assert!(is_long_last());
    suite.run(&["-j", "2"]).exits(0);
    assert!(!is_long_last());

    fs::remove_dir_all(suite.root.join("relux/out")).unwrap();
    fleet.run(&suite, &["-j", "2"]).exits(0);
    assert!(!is_long_last());
}

#[test]
fn a_small_run_gets_the_next_free_slot_behind_a_large_one() {
    let held = format!("echo > ${{MEET}}/began; {}", until_note("go"));
    let rest: String = (0..30)
        .map(|n| runs(&format!("t{n}"), "echo ci >> ${ORDER}"))
        .collect();
    let fleet = Fleet::start();
    let ci = Suite::new(&(runs("held", &held) + &rest));
    let laptop = Suite::new(&runs("mine", "echo laptop >> ${ORDER}"));
    let _agent = fleet.agent("a");
    let order = ci.outside.join("order");
    let large = Process::start(fleet.run_command(&ci, &[]).env("ORDER", &order));
    ci.await_note("began");
    let small = Process::start(fleet.run_command(&laptop, &[]).env("ORDER", &order));
    let is_set_up = |workspace: fs::DirEntry| {
        workspace
            .path()
            .join("suite/relux/out")
            .read_dir()
            .is_ok_and(|mut runs| runs.any(|run| run.unwrap().path().join("artifacts").exists()))
    };
    let runs = fleet.state("a").join("runs");
    crate::support::wait_for("both runs on the agent", || {
        (runs
            .read_dir()
            .unwrap()
            .flatten()
            .map(is_set_up)
            .filter(|holds| *holds)
            .count()
            == 2)
            .then_some(())
    });
    ci.leave_note("go");
    small.finish().exits(0);
    large.finish().exits(0);
    // The agent's word that it is ready may still be on its way when the first slot comes free.
    let position = fs::read_to_string(order)
        .unwrap()
        .lines()
        .position(|line| line == "laptop")
        .unwrap();
    assert!(position < 15, "{position}");
}

#[test]
fn a_drained_agent_finishes_its_test_and_hands_in_its_files() {
    let held = format!(
        "touch ${{__RELUX_RUN_ARTIFACTS}}/left; echo > ${{MEET}}/began; {}",
        until_note("go")
    );
    let fleet = Fleet::start();
    let suite = Suite::new(&(runs("held", &held) + &runs("later", "true")));
    let leaving = fleet.agent("leaving");
    let mut run = Process::start(&mut fleet.run_command(&suite, &[]));
    suite.await_note("began");
    leaving.signal(Signal::TERM);
    run.await_output("it is shutting down");
    suite.leave_note("go");
    leaving.finish().exits(0);
    let _joining = fleet.agent("joining");
    run.finish().exits(0).never_says("lost");
    assert_eq!(
        [agent_of(&suite, "held"), agent_of(&suite, "later")],
        ["leaving", "joining"]
    );
    assert!(suite.latest().join("artifacts/left").exists());
}

#[test]
fn a_slow_agent_stretches_tolerances_and_not_assertions() {
    let waits = |name: &str, sign: char| {
        test(
            name,
            &[
                "> sleep 0.3; echo late-$((1+1))",
                &format!("<{sign}50ms= late-2"),
            ],
        )
    };
    let fleet = Fleet::start();
    let suite = Suite::new(&(waits("tolerant", '~') + &waits("strict", '@')));
    let _agent = Fleet::ready(
        fleet
            .agent_command("slow")
            .args(["--timeout-multiplier", "1000"]),
    );
    fleet
        .run(&suite, &[])
        .exits(1)
        .says("tolerant: ok")
        .says("strict: FAILED");
}

#[test]
fn plan_shows_partitions_and_a_forecast_and_runs_nothing() {
    let effects = "effect Db {\nexpect NAME\n}\neffect App {\nstart Db { NAME := \"a\" }\nstart Db { NAME := \"b\" }\n}\n";
    let uses = |name: &str| {
        format!("# run if which(\"sh\")\ntest {name} {{\nstart App\nshell s {{\n> true\n}}\n}}\n")
    };
    let suite = Suite::new(&format!(
        "{effects}{}{}{}",
        uses("one"),
        uses("two"),
        runs("bare", "true")
    ));
    suite.manifest("[effects.Db]\nlimit = 3\nreuse = true\nlabels = { gpu = \"yes\" }");
    let plan = |args: &[&str]| suite.command(&["plan"]).args(args).finish().exits(0);
    plan(&[])
        .says("3 tests in 2 partitions")
        .says("tests/a.Db (warm)")
        .says("2 of 3 for effect tests/a.Db")
        .says("no durations");
    plan(&["--format", "dot"]).says("\"tests/a.App\" -> \"tests/a.Db\";");
    assert!(!suite.root.join("relux/out").exists());

    let entry = |name: &str, ms: u32| {
        format!(
            "[[tests]]\nname = \"{name}\"\npath = \"a.relux\"\noutcome = \"pass\"\nduration_ms = {ms}\n"
        )
    };
    let earlier = format!(
        "[run]\nrun_id = \"x\"\ntimestamp = \"\"\nduration_ms = 0\n{}{}",
        entry("one", 4000),
        entry("bare", 1000)
    );
    suite.write(
        "relux/out/run-2025-01-01-00-00-00-x/run_summary.toml",
        &earlier,
    );
    let json: Value =
        serde_json::from_str(&plan(&["--format", "json", "--slots", "8"]).output).unwrap();
    // The limit lets only one of the two run at a time, and the unseen one is taken to be like its
    // twin.
    assert_eq!(
        (&json["total_ms"], &json["wall_ms"]),
        (&9000.into(), &8000.into())
    );
    assert_eq!(json["partitions"][0]["labels"]["gpu"], "yes");
}
