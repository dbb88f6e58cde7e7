//! Warm effects: those with `reuse = true`, which a slot keeps from one test to the next.

use std::fs;

use crate::support::{Ending, Suite, is_alive};

/// Effects that note each set-up, reset and cleanup in the file `${NOTES}`.
const LIBRARY: &str = r#"
fn note(word) {
    > echo ${word} >> ${NOTES}
    match_ok()
}
fn wipe() {
    > echo reset-${label} >> ${NOTES}; test ! -e ${NOTES}.stuck; echo status-$?
    <? ^status-(\d)$
    $1 = 0
}
effect Disk {
    shell s {
        > setsid sh -c 'echo $$$$ > "$$0"; echo daemon-$((1+1)); exec sleep 600' ${NOTES}.daemon &
        <= daemon-2
        note("disk-up")
    }
    cleanup {
        note("disk-down")
    }
}
effect Db {
    let label := "db"
    start Disk
    expose shell service
    expose var label
    shell service {
        note("db-up${SIZE}")
        > echo kept > ${__RELUX_TEST_ARTIFACTS}/file; echo ready-$((1+1)) pending; cat
        <= ready-2
    }
    cleanup {
        note("db-down")
    }
}
effect App {
    start Db as D
    shell s {
        note("app-up")
    }
    cleanup {
        note("app-down")
    }
}
"#;

const REUSE: &str = "[effects.Db]\nreuse = true\nreset = \"wipe\"";

/// A test that runs `starts`, notes its name, and then runs `lines` in the shell of `Db`.
fn test_starting(name: &str, starts: &str, lines: &[&str]) -> String {
    let lines = lines.join("\n");
    format!(
        "test {name} {{\n{starts}\n\
         shell s {{\nnote(\"{name}\")\n}}\n\
         shell D.service {{\n{lines}\n}}\n\
         }}\n"
    )
}

/// Such a test that starts only `Db`.
fn db_test(name: &str, lines: &[&str]) -> String {
    test_starting(name, "start Db as D", lines)
}

fn passing_db_test(name: &str) -> String {
    db_test(name, &["D.label = db"])
}

/// A test that starts `Db`, and runs `command` in a shell of its own.
fn test_beside_db(name: &str, command: &str) -> String {
    format!("test {name} {{\nstart Db\nshell s {{\n> {command}\nmatch_ok()\n}}\n}}\n")
}

/// A finished run of some tests that use [`LIBRARY`].
struct NotedRun {
    suite: Suite,
    /// What the tests and effects noted, in order.
    notes: String,
    ending: Ending,
}

/// Runs `tests` with `Db` kept warm. The run must exit with `status`.
fn run_warm(tests: &[String], args: &[&str], status: i32) -> NotedRun {
    let suite = Suite::new(&format!("import kit\n{}", tests.concat()));
    // The notes go in the run's artifacts, which even a sandbox shares.
    let library = LIBRARY.replace("${NOTES}", "${__RELUX_RUN_ARTIFACTS}/notes");
    suite.manifest(REUSE).write("relux/lib/kit.relux", &library);

    let ending = suite.run(args).exits(status);
    let notes = suite.read_latest("artifacts/notes").replace('\n', " ");
    NotedRun {
        suite,
        notes: notes.trim_end().to_owned(),
        ending,
    }
}

#[test]
fn one_instance_serves_each_test_in_turn_and_is_cleaned_up_once() {
    // The first `ping` is the echo, and the second the answer of `cat`.
    let looks = ["<= pending", "> ping", "<= ping", "<= ping"];
    let tests = [
        db_test("a", &looks),
        test_starting("b", "start App\nstart Db as D\nstart Disk", &looks),
        passing_db_test("c"),
    ];
    let isolated: &[&str] = if crate::sandbox::is_available() {
        &["--isolation", "full"]
    } else {
        &[]
    };

    for args in [&[][..], &["--launch", "local:1"], isolated] {
        let run = run_warm(&tests, args, 0);
        assert_eq!(
            run.notes,
            "disk-up db-up a reset-db app-up b app-down reset-db c db-down disk-down"
        );
        run.ending.never_says("warning").never_says("note:");

        let suite = run.suite;
        let warm_log = suite.entry("a").warm_logs.concat();
        for name in ["b", "c"] {
            assert_eq!(suite.entry(name).warm_logs.concat(), warm_log);
        }
        let artifact = suite.read_latest(&format!("{warm_log}/artifacts/file"));
        assert_eq!(artifact, "kept\n");
        let warm_page = format!("{warm_log}/event.html");
        assert!(suite.read_latest(&warm_page).contains("db-down"));
        let test_page = suite.read_latest("logs/relux/tests/a/c/event.html");
        assert!(test_page.contains(&warm_page));

        let mut effects = suite.summary().effects.into_iter();
        let db = effects.find(|effect| effect.name == "kit.Db").unwrap();
        assert_eq!(db.uses, 3);
        assert_eq!(db.setups, 1);
        assert_eq!(db.starts, ["kit.Disk"]);
    }
}

#[test]
fn its_daemons_outlive_a_test_but_not_the_run() {
    let probe = "kill -0 $(cat ${__RELUX_RUN_ARTIFACTS}/notes.daemon)";
    let tests = [passing_db_test("a"), test_beside_db("alive", probe)];
    let run = run_warm(&tests, &["--test-timeout", "20s"], 0);

    let daemon = run.suite.read_latest("artifacts/notes.daemon");
    assert!(!is_alive(daemon.trim()));
}

#[test]
fn an_earlier_tests_output_cannot_satisfy_a_later_one() {
    // `cat` repeats the line, and the end of that is left unconsumed.
    let leaves_output = ["> leftover and more", "<= leftover and more\\r\\nleft"];
    let tests = [
        db_test("a", &leaves_output),
        db_test("b", &["<~100ms= and more"]),
    ];
    let run = run_warm(&tests, &[], 1);

    let failure = run.suite.entry("b").failure_summary.unwrap();
    assert!(failure.contains("timed out waiting for and more"));
}

#[test]
fn it_is_dropped_after_a_failure_a_failed_reset_or_a_death() {
    let anew = "db-down disk-down disk-up db-up b db-down disk-down";
    let then_b = |a: String, status| run_warm(&[a, passing_db_test("b")], &[], status);

    let run = then_b(db_test("a", &["\"x\" = y"]), 1);
    assert_eq!(run.notes, format!("disk-up db-up a {anew}"));

    let breaks_reset = "touch ${__RELUX_RUN_ARTIFACTS}/notes.stuck";
    let run = then_b(test_beside_db("a", breaks_reset), 0);
    assert_eq!(run.notes, format!("disk-up db-up reset-db {anew}"));
    run.ending
        .says("the warm `Db` was dropped: its reset `wipe` failed");

    let ends_service = ["ctrl_c()", "match_prompt()"];
    let run = then_b(db_test("a", &ends_service), 0);
    assert_eq!(run.notes, format!("disk-up db-up a {anew}"));
    run.ending.says("no longer runs");

    let ends_shell = [ends_service, ["> echo bye-$((1+1)); exit", "<= bye-2"]].concat();
    let run = then_b(db_test("a", &ends_shell), 0);
    assert_eq!(run.notes, format!("disk-up db-up a {anew}"));
    run.ending.says("its shell `service`");
}

#[test]
fn another_overlay_gets_another_instance_and_the_run_says_when_that_is_always_so() {
    let sized = |name: &str, size: u32| {
        let start = format!("start Db as D {{ SIZE := {size} }}");
        test_starting(name, &start, &["D.label = db"])
    };

    let run = run_warm(&[sized("a", 1), sized("b", 2)], &[], 0);
    assert_eq!(
        run.notes,
        "disk-up db-up1 a reset-db db-down disk-down disk-up db-up2 b db-down disk-down"
    );
    run.ending.says("`reuse` cannot take effect for kit.Db");

    let run = run_warm(&[sized("a", 1), sized("b", 1), sized("c", 2)], &[], 0);
    run.ending.never_says("cannot take effect");
}

#[test]
fn a_test_that_does_not_use_it_does_not_run_beside_it() {
    let tests = [
        passing_db_test("a"),
        format!("# skip\n{}", passing_db_test("skipped")),
        passing_db_test("b"),
        "test other {\nshell s {\nnote(\"other\")\n}\n}\n".to_owned(),
    ];
    let notes = run_warm(&tests, &[], 0).notes;
    assert_eq!(notes, "disk-up db-up a reset-db b db-down disk-down other");
}

#[test]
fn each_slot_sets_up_at_most_once() {
    let tests: Vec<String> = (0..12).map(|n| passing_db_test(&format!("t{n}"))).collect();
    let run = run_warm(&tests, &["-j", "3"], 0);

    assert_eq!(run.notes.matches("db-up").count(), 3);
    assert_eq!(run.notes.matches("db-down").count(), 3);
    assert_eq!(run.notes.matches("reset").count(), 9);
    let warm_logs = fs::read_dir(run.suite.latest().join("warm")).unwrap();
    assert_eq!(warm_logs.count(), 3);
}

#[test]
fn a_reset_that_does_not_exist_is_an_error() {
    let suite = Suite::new("effect Db {\n}\n");
    suite
        .manifest(REUSE)
        .run(&[])
        .exits(1)
        .says("relux/tests/a.relux has no `fn wipe()`");
}
