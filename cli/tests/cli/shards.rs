//! `--shard` and `relux merge`, as a CI pipeline uses them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use relux_report::Summary;
use relux_report::summary::OutcomeKind;
use rustix::process::Signal;

use crate::support::{Ending, Finish, Process, Suite, runs, until_note};

/// The names of the tests of [`suite`], in the order of their file.
const NAMES: [&str; 4] = ["z", "y", "x", "w"];

/// A suite of four tests. Each leaves an artifact of its own and a shared one, and fails if
/// `$BROKEN` names it.
fn suite() -> Suite {
    let test = |name: &str| {
        let own = "${__RELUX_TEST_ARTIFACTS}/own";
        let shared = "${__RELUX_RUN_ARTIFACTS}/all.txt";
        let command = format!("echo {name} | tee {own} >> {shared}; test \"$BROKEN\" != {name}");
        runs(name, &command)
    };
    Suite::new(&NAMES.map(test).concat())
}

/// Moves the latest run to where a CI system would have downloaded it.
fn download(suite: &Suite, name: &str) -> PathBuf {
    let to = suite.outside.join("downloads").join(name);
    fs::create_dir_all(to.parent().unwrap()).unwrap();
    fs::rename(suite.latest().canonicalize().unwrap(), &to).unwrap();
    to
}

/// Runs one shard, in which the test `broken` fails, and returns its downloaded run directory.
fn shard(suite: &Suite, shard: &str, broken: &str) -> PathBuf {
    suite
        .command(&["run", "--shard", shard])
        .env("BROKEN", broken)
        .finish();
    download(suite, &format!("shard-{}", &shard[..1]))
}

#[track_caller]
fn merge(suite: &Suite, target: &str, sources: &[&Path], options: &[&str]) -> Ending {
    suite
        .command(&["merge"])
        .arg(suite.outside.join(target))
        .args(sources)
        .args(options)
        .finish()
}

/// The path, size and time of everything in `folder`.
fn listing(folder: &Path) -> String {
    Command::new("find")
        .arg(folder)
        .args(["-printf", "%p %s %T@\n"])
        .finish()
        .exits(0)
        .output
}

#[test]
fn merged_shards_stand_alone_and_leave_their_sources_untouched() {
    let suite = suite();
    let downloads = suite.outside.join("downloads");
    shard(&suite, "1/3", "");
    shard(&suite, "2/3", "");
    suite
        .run(&["--shard", "3/3", "--launch", "local:1"])
        .exits(0);
    suite
        .command(&["runs", "archive", "-o"])
        .arg(downloads.join("third.tgz"))
        .finish()
        .exits(0);
    let before = listing(&downloads);
    merge(
        &suite,
        "all",
        &[&downloads, &downloads.join("shard-1")],
        &[],
    )
    .exits(0)
    .says("merged 3 runs")
    .says("4 passed");
    assert_eq!(listing(&downloads), before);
    merge(&suite, "all", &[&downloads], &[])
        .exits(1)
        .says("exists already");

    let moved = suite.outside.join("moved");
    fs::rename(suite.outside.join("all"), &moved).unwrap();
    fs::remove_dir_all(&downloads).unwrap();
    let read = |file: &str| fs::read_to_string(moved.join(file)).unwrap();
    let tests = Summary::read(&moved).unwrap().tests;
    assert_eq!(Vec::from_iter(tests.iter().map(|test| &test.name)), NAMES);
    for name in NAMES {
        let own = read(&format!("logs/relux/tests/a/{name}/artifacts/own"));
        assert_eq!(own, format!("{name}\n"));
    }
    assert_eq!(fs::read_dir(moved.join("artifacts")).unwrap().count(), 3);
    assert!(read("results.tap").contains("1..4"));
    assert!(read("junit.xml").contains(r#"tests="4""#));
    assert!(read("index.html").contains("shard 2/3 · local"));
}

#[test]
fn a_missing_shard_is_named_and_a_rerun_fills_the_gap() {
    let suite = suite();
    let first = shard(&suite, "1/2", "");
    merge(&suite, "lenient", &[&first], &["--allow-partial"])
        .exits(0)
        .says("shard 2/2 is missing");
    merge(&suite, "strict", &[&first], &[])
        .exits(3)
        .says("a.relux/z: MISSING [no source has it; it is in shard 2/2]");
    suite.run(&["--rerun"]).exits(0).says("running 2 tests");
    merge(
        &suite,
        "all",
        &[&suite.outside.join("strict"), &suite.latest()],
        &[],
    )
    .exits(0)
    .says("4 passed");
    suite
        .command(&["history"])
        .finish()
        .exits(0)
        .says("(1 runs)");
    fs::remove_file(first.join("plan.json")).unwrap();
    merge(&suite, "blind", &[&first], &[])
        .exits(1)
        .says("cannot read the plan of shard 1/2");
}

#[test]
fn a_pass_after_a_failure_is_flaky_and_a_skip_after_one_hides_nothing() {
    let suite = Suite::new(&format!(
        "# skip if ELSEWHERE\n{}",
        runs("moody", "test -z \"$BROKEN\"")
    ));
    let run = |variable: &str, name: &str| {
        suite.command(&["run"]).env(variable, "1").finish();
        download(&suite, name)
    };
    let failed = run("BROKEN", "c");
    let skipped = run("ELSEWHERE", "b");
    let passed = run("FINE", "a");
    merge(&suite, "red", &[&skipped, &failed], &["--allow-partial"])
        .exits(1)
        .says("moody: FAILED");
    merge(&suite, "green", &[&passed, &failed], &["--link"])
        .exits(0)
        .says("moody: flaky");
    let moody = suite.entry("moody");
    assert_eq!(moody.flaky_retries, 1);
    assert_eq!(moody.attempts, 2);
    assert_eq!(moody.earlier[0].outcome, OutcomeKind::Fail);
    let log_dir = moody.earlier[0].log_dir.as_ref().unwrap();
    assert!(
        suite
            .latest()
            .join(log_dir)
            .canonicalize()
            .unwrap()
            .starts_with(&failed)
    );
    assert!(
        suite
            .read_latest("index.html")
            .contains(&format!("{log_dir}/event.html"))
    );
    suite
        .command(&["history", "--flaky"])
        .finish()
        .exits(0)
        .says("a.relux/moody");
    suite
        .command(&["runs", "prune", "--keep", "0"])
        .finish()
        .exits(0);
    assert!(suite.outside.join("green/index.html").exists());
    merge(&suite, "worse", &[&passed, &run("BROKEN", "d")], &[]).exits(1);
}

#[test]
fn shards_of_different_plans_are_refused_unless_forced() {
    let suite = suite();
    let first = shard(&suite, "1/2", "");
    let second = shard(
        suite.write("relux/tests/b.relux", &runs("zz", "true")),
        "2/2",
        "",
    );
    merge(&suite, "all", &[&first, &second], &[])
        .exits(1)
        .says("different plans")
        .says("--force");
    assert!(!suite.outside.join("all").exists());
    merge(&suite, "all", &[&first, &second], &["--force"])
        .exits(3)
        .says("b.relux/zz: MISSING");
}

#[test]
fn a_killed_run_gives_what_it_had_and_names_the_rest() {
    let suite = Suite::new(&(runs("done", "true") + &runs("held", &until_note("never"))));
    let mut run = Process::start(&mut suite.command(&["run"]));
    run.await_output("done: ok");
    merge(&suite, "early", &[&suite.latest()], &[])
        .exits(1)
        .says("still being written");
    run.signal(Signal::KILL);
    run.finish();
    merge(&suite, "all", &[&suite.root.join("relux/out")], &[])
        .exits(3)
        .says("held: MISSING")
        .says("1 passed");
    assert!(
        suite
            .read_latest("logs/relux/tests/a/done/event.html")
            .contains("status=0")
    );
}

#[test]
fn a_run_of_the_original_tool_merges_and_its_paths_lead_nowhere() {
    let suite = suite();
    let entry = |name: &str, log_dir: &str| {
        format!(
            "[[tests]]\nname = '{name}'\npath = 'a.relux'\noutcome = 'fail'\nduration_ms = 5\n\
             log_dir = '{log_dir}'\n"
        )
    };
    let head = "[run]\nrun_id = 'old'\ntimestamp = '2020-01-01T00:00:00+00:00'\nduration_ms = 5\n";
    let tests = [
        entry("z", "logs/relux/tests/a/z"),
        entry("up", "../relux"),
        entry("link", "logs/link"),
    ];
    suite.write("old/run_summary.toml", &(head.to_owned() + &tests.concat()));
    suite.write("old/logs/relux/tests/a/z/event.html", "theirs");
    std::os::unix::fs::symlink(
        suite.root.join("relux/tests"),
        suite.root.join("old/logs/link"),
    )
    .unwrap();
    suite.run(&[]).exits(0);
    merge(
        &suite,
        "all",
        &[&suite.root.join("old"), &suite.latest()],
        &[],
    )
    .exits(1)
    .says("the logs of 2 tests are not");
    assert_eq!(
        suite.read_latest("logs-old/relux/tests/a/z/event.html"),
        "theirs"
    );
    assert!(!listing(&suite.outside.join("all")).contains("a.relux"));
    suite
        .command(&["trace", "-o", "trace.json"])
        .finish()
        .exits(0);
}

#[test]
fn durations_from_history_balance_the_shards_and_an_empty_shard_passes() {
    let suite = suite();
    suite
        .run(&["--shard", "5/5"])
        .exits(0)
        .says("running 0 tests");
    suite.run(&[]).exits(0);
    let written = suite
        .command(&["history", "--durations", "--format", "toml"])
        .finish()
        .exits(0)
        .output;
    let slow = written.replace(
        "path = \"a.relux/x\"\nmean_ms = ",
        "path = \"a.relux/x\"\nmean_ms = 99999",
    );
    suite
        .write("durations.toml", &slow)
        .run(&["--shard", "1/2", "--durations", "durations.toml"])
        .exits(0);
    assert_eq!(
        Vec::from_iter(suite.summary().tests.into_iter().map(|test| test.name)),
        ["x"]
    );
    suite
        .command(&["plan", "--shard", "2/2", "--durations", "durations.toml"])
        .finish()
        .exits(0)
        .says("3 tests in 1");
    suite
        .run(&["--shard", "1/2", "--durations", "absent.toml"])
        .exits(1)
        .says("relux history --durations");
    suite
        .run(&["--shard", "0/2"])
        .exits(2)
        .says("K from 1 to N");
    suite
        .write("relux/tests/b.relux", "test {")
        .run(&["--shard", "5/5"])
        .exits(1)
        .says("Not run: b.relux");
}
