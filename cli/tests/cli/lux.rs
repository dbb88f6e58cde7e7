//! What the conformance cases for Lux leave out: fleets, mixed suites, limits, and logs that Lux
//! wrote.

use std::fs;
use std::process::Command;

use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{Ending, Finish, Fleet, Process, Suite, runs};

/// Makes a suite of scripts, with no `Relux.toml`. Each script gets a shell `s` first.
fn scripts(all: &[(&str, &str)]) -> Suite {
    let suite = Suite::new("");
    fs::remove_file(suite.root.join("Relux.toml")).unwrap();
    fs::remove_dir_all(suite.root.join("relux")).unwrap();
    for (name, body) in all {
        suite.write(name, &format!("[shell s]\n{body}\n"));
    }
    suite
}

#[track_caller]
fn lux(suite: &Suite, args: &[&str]) -> Ending {
    suite
        .command(&["lux", "--multiplier=10000"])
        .args(args)
        .finish()
}

fn log(suite: &Suite, name: &str) -> Vec<u8> {
    fs::read(suite.root.join("lux_logs/latest_run").join(name)).unwrap()
}

#[test]
fn the_example_passes_here_on_a_fleet_and_fully_isolated() {
    let suite = scripts(&[]);
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/lux/.");
    let copied = Command::new("cp")
        .args(["-R", example])
        .arg(&suite.root)
        .status();
    assert!(copied.unwrap().success());

    let mut modes = vec![&["-j", "2"][..], &["--launch=local:2"]];
    if crate::sandbox::is_available() {
        modes.push(&["--isolation", "full"]);
    }
    for mode in modes {
        lux(&suite, &[mode, &["--config_dir=config", "tests"]].concat())
            .exits(0)
            .says("successful        : 3\nsummary           : SUCCESS");
        assert!(log(&suite, "tests/serve.lux.extra.logs/page.txt").starts_with(b"hello"));
    }
}

#[test]
fn each_agent_picks_its_own_configuration_and_gets_includes_from_anywhere() {
    let body = "[config skip_unless=TOOL]\n[include ../../outside/far.luxinc]\n[invoke say]";
    let fleet = Fleet::start();
    let suite = scripts(&[("t/a.lux", body)]);
    let say = "[macro say]\n!echo \"<$kind $GIVEN $$AGENT>\" | tr a-z A-Z\n\
         ?<OWN SENT HAS>\n[endmacro]\n";
    fs::write(suite.outside.join("far.luxinc"), say).unwrap();
    let host = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned();
    suite
        .write("cfg/luxcfg", "[config timeout=100000]")
        .write(&format!("cfg/{host}.luxcfg"), "[config var=kind=own]");
    suite.write(".gitignore", "cfg\n");
    let _agents = [
        fleet.agent("lacks"),
        Fleet::ready(fleet.agent_command("has").env("TOOL", "1")),
    ];
    let mut command = suite.command(&["lux", "--config_dir=cfg", "--remote", "t"]);
    command.envs([
        ("RELUX_REMOTE", &*fleet.address),
        ("RELUX_TOKEN", &fleet.token("client")),
        ("GIVEN", "sent"),
    ]);
    command
        .finish()
        .exits(0)
        .says("summary           : SUCCESS");
}

#[test]
fn one_run_holds_both_languages_under_one_set_of_rules() {
    let suite = Suite::new(&runs("first", "echo > ${MEET}/first"));
    suite.write(
        "relux/tests/b.lux",
        "[shell s]\n!cat $MEET/first && echo \"db=$DB.\"\n?^db=(pg|my)\\.\n",
    );
    suite
        .write("relux/tests/c.relux", &runs("last", "true"))
        .write("relux/tests/d.lux", "[shell s]\n[timeout 0]\n?never\n");
    suite.manifest(
        "[lux]\nflags = ['--multiplier=10000']\n\
         [[rule]]\ntests = 'b.lux'\nafter = 'a.relux'\nmatrix = { DB = ['pg', 'my'] }",
    );
    for args in [&["-j", "4"][..], &["--launch", "local:2"]] {
        suite
            .run(args)
            .exits(1)
            .says("4 passed; 1 failed")
            .says("relux/tests/d.lux:3");
        let names = Vec::from_iter(suite.summary().tests.into_iter().map(|test| test.name));
        assert_eq!(names, ["first", "b [DB=pg]", "b [DB=my]", "last", "d"]);
    }
    suite
        .run(&["--rerun"])
        .exits(1)
        .says("running 1 tests")
        .never_says("there is no test");
    suite.command(&["check"]).finish().exits(0);
    suite
        .write("relux/tests/d.lux", "[shell s]\nnonsense\n")
        .command(&["check"])
        .finish()
        .exits(1)
        .says("d.lux:2");
    suite.run(&[]).exits(1);
    assert_eq!(suite.entry("d").outcome, OutcomeKind::Invalid);
}

#[test]
fn what_would_never_end_fails_with_its_cause() {
    let suite = scripts(&[
        (
            "t/recurses.lux",
            "[macro m]\n[invoke m]\n[endmacro]\n[invoke m]",
        ),
        (
            "t/backtracks.lux",
            "!printf 'a%.0s' $$(seq 50); echo b\n?^(a+)+\\1[cd]",
        ),
        (
            "t/doubles.lux",
            "[global v=x]\n[loop]\n[global v=$v$v]\n[endloop]",
        ),
        (
            "t/spins.lux",
            "[config case_timeout=100]\n[loop]\n[endloop]",
        ),
    ]);
    let ending = lux(&suite, &["t"])
        .exits(1)
        .says("failed            : 4")
        .says("does the recursion ever end?");
    ending
        .says("backtracks too much")
        .says("longer than the limit of 64 MiB")
        .says(" - case_timeout");
}

#[test]
fn scripts_and_output_are_bytes() {
    let suite = scripts(&[]);
    let body = b"[shell s]\n!printf 'caf\\351 \\303\\251\\n'\n?^(caf.) (.)(.)$\n\
        !echo $1$3$2$2$3 end | tr d D\n???caf\xe9\xa9\xc3\xc3\xa9 enD\n";
    fs::write(suite.root.join("a.lux"), body).unwrap();
    lux(&suite, &["a.lux"])
        .exits(0)
        .says("summary           : SUCCESS");
    let output = log(&suite, "a.lux.s.stdout.log");
    assert!(output.windows(5).any(|bytes| bytes == b"caf\xe9 "));
    assert_eq!(log(&suite, "a.lux.orig"), body);
}

#[test]
fn unordered_patterns_do_not_overlap_but_may_give_way() {
    let with = |patterns: &str| {
        format!(
            "!printf '%s%s\\n' a 'b c' d e; echo fini''shed\n?(?s)\\n(?=.*finished)\n\
             [timeout 0]\n{patterns}"
        )
    };
    let all = [
        ("yields", "?+a.*\n?c"),
        ("adjacent", "?++e\n?++\\n\n?d"),
        ("overlaps", "?+ab\n?b "),
        ("apart", "?++a\n?c"),
    ];
    let suite = scripts(&[]);
    for (name, patterns) in all {
        suite.write(
            &format!("{name}.lux"),
            &format!("[shell s]\n{}\n", with(patterns)),
        );
    }
    let listed = "successful        : 2\nfailed            : 2\n\
                  \tapart.lux:5 - match_timeout\n\toverlaps.lux:5 - match_timeout\n";
    lux(&suite, &["."]).exits(1).says(listed);
}

#[test]
fn bash_gets_its_prompt_and_a_nested_lux_runs() {
    let suite = scripts(&[
        ("inner.lux", ""),
        (
            "outer.lux",
            "!$$LUX_BIN/lux --log_dir=in inner.lux\n?summary +: SUCCESS",
        ),
    ]);
    let mut command = suite.command(&[
        "lux",
        "--timeout=100000",
        "--shell_cmd=bash",
        "--shell_args=--norc",
        "--shell_args=-i",
        "outer.lux",
    ]);
    command
        .env("TERM", "xterm")
        .finish()
        .exits(0)
        .says("summary           : SUCCESS");
    for entry in suite.root.join("lux_logs/latest_run").read_dir().unwrap() {
        let name = entry.unwrap().file_name();
        assert!(
            !name.as_encoded_bytes().starts_with(b".bin"),
            "{name:?} is left"
        );
    }
}

#[test]
fn shards_merge_in_either_way_and_a_missing_one_is_an_error() {
    let suite = scripts(&[("t/a.lux", ""), ("t/b.lux", ""), ("t/c.lux", "")]);
    lux(&suite, &["--shard=1/2", "--log_dir=runs/1", "t"])
        .exits(0)
        .says("successful        : 2");
    lux(&suite, &["--merge", "some", "runs"])
        .exits(0)
        .says("t/b.lux:0 - no source has it")
        .says("summary           : ERROR");
    lux(&suite, &["--shard", "2/2", "--log_dir=runs/2", "t"]).exits(0);
    lux(&suite, &["--merge", "all", "runs"])
        .exits(0)
        .says("successful        : 3\nsummary           : SUCCESS");
    assert!(
        fs::read_to_string(suite.root.join("all/lux_summary.log.html"))
            .unwrap()
            .contains("../runs/2/t/b.lux.event.log.html")
    );
    suite
        .command(&["merge", "ours", "runs"])
        .finish()
        .exits(0)
        .says("3 passed");
}

#[test]
fn an_extended_run_keeps_an_earlier_failure() {
    let suite = scripts(&[("bad.lux", "!$unset"), ("good.lux", "")]);
    lux(&suite, &["bad.lux"]).exits(1);
    lux(&suite, &["--extend_run", "good.lux"])
        .exits(1)
        .says("successful        : 1\nfailed            : 1");
    assert!(log(&suite, "lux.tap").starts_with(b"1..2\nnot ok     1 bad.lux\n"));
}

/// A script that leaves the note `began`, and then waits for ever.
const HANGS: &str = "[timeout infinity]\n!echo > $MEET/began\n?never";

/// Starts a run of `hangs.lux`, and waits until that script is running.
fn start_hanging(suite: &Suite, flags: &[&str]) -> Process {
    let running = Process::start(suite.command(&["lux"]).args(flags).arg("hangs.lux"));
    suite.await_note("began");
    running
}

#[test]
fn a_run_that_was_killed_counts_when_it_is_extended() {
    let suite = scripts(&[("hangs.lux", HANGS), ("good.lux", "")]);
    let running = start_hanging(&suite, &[]);
    lux(&suite, &["--merge", "all", "lux_logs"])
        .exits(1)
        .says("is still being written");
    running.signal(Signal::KILL);
    running.finish();

    lux(&suite, &["--extend_run", "good.lux"])
        .exits(3)
        .says("was killed before this test ended")
        .says("summary           : ERROR");
}

#[test]
fn an_extension_that_was_killed_leaves_no_green_log_and_loses_no_result() {
    let suite = scripts(&[("hangs.lux", HANGS), ("good.lux", "")]);
    lux(&suite, &["--junit", "good.lux"]).exits(0);
    let running = start_hanging(&suite, &["--extend_run"]);
    running.signal(Signal::KILL);
    running.finish();

    for name in ["lux_result.log", "lux.tap", "lux_junit.xml"] {
        let stale = suite.root.join("lux_logs/latest_run").join(name);
        assert!(!stale.exists(), "{name} is left");
    }
    let listed = lux(&suite, &["--mode=list", "--rerun=fail"]).exits(0);
    assert_eq!(listed.output, "hangs.lux\n");
    lux(&suite, &["--merge", "all", "lux_logs"])
        .exits(0)
        .says("successful        : 1\nerrors            : 1");
}

#[test]
fn logs_that_lux_wrote_are_merged_rerun_and_annotated() {
    let suite = scripts(&[("t/b.lux", "")]);
    suite.write(
        "old/lux_summary.log",
        include_str!("../../../tests/fuzz/cases/lux-log/three-cases"),
    );
    suite.write(
        "old/lux_config.log",
        "start time        : 2024-08-21 10:00:00.000001\n\
         run_dir           : /ci\nrevision          : r7\n",
    );
    suite.write(
        "old/t/b.lux.event.log",
        "event log         : 0.8\n<b>text</b>\n",
    );
    lux(&suite, &["--log_dir=new", "--rerun=fail", "old"])
        .exits(0)
        .says("test case         : t/b.lux\n");
    let listed = "warnings          : 1\n\tt/a.lux:1 - Empty doc text\n\
                  failed            : 1\n\tt/b.lux:8:3 - match_timeout\n";
    lux(&suite, &["--merge", "all", "old", "new"])
        .exits(0)
        .says("successful        : 1\nskipped           : 1")
        .says(listed);
    lux(&suite, &["--history", "report", "old", "new"])
        .exits(0)
        .says("Analyzed 2 test runs with 4 test cases (0 errors)");
    for log in ["old/lux_summary.log", "old/t/b.lux.event.log"] {
        lux(&suite, &["--annotate", log]).exits(0);
    }

    let read = |name: &str| fs::read_to_string(suite.root.join(name)).unwrap();
    assert!(
        read("all/lux_summary.log")
            .contains("actual match_timeout\n\"not \\\"yet\\\"\\nSH-PROMPT:\"\n")
    );
    assert!(read("old/lux_summary.log.html").contains("t/b.lux.event.log.html"));
    assert!(read("old/t/b.lux.event.log.html").contains("&lt;b&gt;"));
    assert!(read("report/lux_history.html").contains("../old/t/b.lux.event.log.html"));
}

#[test]
fn an_erlang_flag_is_refused_in_one_line() {
    let ending = lux(&scripts(&[]), &["--reltool"]).exits(1).says("Erlang");
    assert_eq!(ending.output.lines().count(), 1);
}
