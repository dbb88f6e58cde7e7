//! `reuse = true`.

use std::fs;

use crate::support::{Suite, is_alive};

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

fn using(name: &str, starts: &str, lines: &[&str]) -> String {
    format!(
        "test {name} {{\n{starts}\nshell s {{\nnote(\"{name}\")\n}}\nshell D.service {{\n{}\n}}\n}}\n",
        lines.join("\n")
    )
}

fn plain(name: &str) -> String {
    using(name, "start Db as D", &["D.label = db"])
}

/// Returns what the tests and effects noted, in order.
fn notes_of(
    tests: &[String],
    args: &[&str],
    status: i32,
) -> (Suite, String, crate::support::Ending) {
    let suite = Suite::new(&format!("import kit\n{}", tests.concat()));
    // In the run's artifacts, which even a sandbox shares.
    suite.manifest(REUSE).write(
        "relux/lib/kit.relux",
        &LIBRARY.replace("${NOTES}", "${__RELUX_RUN_ARTIFACTS}/notes"),
    );
    let ending = suite.run(args).exits(status);
    let notes = suite.read_latest("artifacts/notes").replace('\n', " ");
    (suite, notes.trim_end().to_owned(), ending)
}

#[test]
fn one_instance_serves_each_test_in_turn_and_is_cleaned_up_once() {
    let looks = ["<= pending", "> ping", "<= ping"];
    let tests = [
        using("a", "start Db as D", &looks),
        using("b", "start App\nstart Db as D\nstart Disk", &looks),
        plain("c"),
    ];
    let full: &[&str] = if crate::sandbox::is_available() {
        &["--isolation", "full"]
    } else {
        &[]
    };
    for args in [&[][..], &["--launch", "local:1"], full] {
        let (suite, notes, ending) = notes_of(&tests, args, 0);
        assert_eq!(
            notes,
            "disk-up db-up a reset-db app-up b app-down reset-db c db-down disk-down"
        );
        ending.never_says("warning").never_says("note:");

        let folders = ["a", "b", "c"].map(|name| suite.entry(name).warm_logs.concat());
        assert!(folders.iter().all(|folder| *folder == folders[0]));
        assert_eq!(
            suite.read_latest(&format!("{}/artifacts/file", folders[0])),
            "kept\n"
        );
        assert!(
            suite
                .read_latest(&format!("{}/event.html", folders[0]))
                .contains("db-down")
        );
        assert!(
            suite
                .read_latest("logs/relux/tests/a/c/event.html")
                .contains(&format!("{}/event.html", folders[0]))
        );
        let db = suite
            .summary()
            .effects
            .into_iter()
            .find(|effect| effect.name == "kit.Db")
            .unwrap();
        assert_eq!(
            (db.uses, db.setups, db.starts),
            (3, 1, vec!["kit.Disk".to_owned()])
        );
    }
}

#[test]
fn its_daemons_outlive_a_test_but_not_the_run() {
    let check = "test alive {\nstart Db\nshell s {\n> kill -0 $(cat ${__RELUX_RUN_ARTIFACTS}/notes.daemon)\nmatch_ok()\n}\n}\n";
    let (suite, ..) = notes_of(
        &[plain("a"), check.to_owned()],
        &["--test-timeout", "20s"],
        0,
    );
    assert!(!is_alive(
        suite.read_latest("artifacts/notes.daemon").trim()
    ));
}

#[test]
fn an_earlier_tests_output_cannot_satisfy_a_later_one() {
    // `cat` repeats the line, and the end of that is left unconsumed.
    let leaves = using(
        "a",
        "start Db as D",
        &["> leftover and more", "<= leftover and more\\r\\nleft"],
    );
    let (suite, ..) = notes_of(
        &[leaves, using("b", "start Db as D", &["<~100ms= and more"])],
        &[],
        1,
    );
    assert!(
        suite
            .entry("b")
            .failure_summary
            .unwrap()
            .contains("timed out waiting for and more")
    );
}

#[test]
fn it_is_dropped_after_a_failure_a_failed_reset_or_a_death() {
    let anew = "db-down disk-down disk-up db-up b db-down disk-down";
    let (_, notes, _) = notes_of(
        &[using("a", "start Db as D", &["\"x\" = y"]), plain("b")],
        &[],
        1,
    );
    assert_eq!(notes, format!("disk-up db-up a {anew}"));

    let jams =
        "test a {\nstart Db\nshell s {\n> touch ${__RELUX_RUN_ARTIFACTS}/notes.stuck\nmatch_ok()\n}\n}\n".to_owned();
    let (_, notes, ending) = notes_of(&[jams, plain("b")], &[], 0);
    assert_eq!(notes, format!("disk-up db-up reset-db {anew}"));
    ending.says("the warm `Db` was dropped: its reset `wipe` failed");

    for (lines, why) in [
        (&["ctrl_c()", "match_prompt()"][..], "no longer runs"),
        (
            &[
                "ctrl_c()",
                "match_prompt()",
                "> echo bye-$((1+1)); exit",
                "<= bye-2",
            ],
            "its shell `service`",
        ),
    ] {
        let (_, notes, ending) =
            notes_of(&[using("a", "start Db as D", lines), plain("b")], &[], 0);
        assert_eq!(notes, format!("disk-up db-up a {anew}"));
        ending.says(why);
    }
}

#[test]
fn another_overlay_gets_another_instance_and_the_run_says_when_that_is_always_so() {
    let sized = |name: &str, size: u32| {
        using(
            name,
            &format!("start Db as D {{ SIZE := {size} }}"),
            &["D.label = db"],
        )
    };
    let (_, notes, ending) = notes_of(&[sized("a", 1), sized("b", 2)], &[], 0);
    assert_eq!(
        notes,
        "disk-up db-up1 a reset-db db-down disk-down disk-up db-up2 b db-down disk-down"
    );
    ending.says("`reuse` cannot take effect for kit.Db");
    notes_of(&[sized("a", 1), sized("b", 1), sized("c", 2)], &[], 0)
        .2
        .never_says("cannot take effect");
}

#[test]
fn a_test_that_does_not_use_it_does_not_run_beside_it() {
    let other = "test other {\nshell s {\nnote(\"other\")\n}\n}\n".to_owned();
    let (_, notes, _) = notes_of(
        &[
            plain("a"),
            format!("# skip\n{}", plain("skipped")),
            plain("b"),
            other,
        ],
        &[],
        0,
    );
    assert_eq!(notes, "disk-up db-up a reset-db b db-down disk-down other");
}

#[test]
fn each_slot_sets_up_at_most_once() {
    let tests: Vec<String> = (0..12).map(|n| plain(&format!("t{n}"))).collect();
    let (suite, notes, _) = notes_of(&tests, &["-j", "3"], 0);
    assert_eq!(
        [
            notes.matches("db-up").count(),
            notes.matches("db-down").count(),
            notes.matches("reset").count()
        ],
        [3, 3, 9]
    );
    assert_eq!(
        fs::read_dir(suite.latest().join("warm")).unwrap().count(),
        3
    );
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
