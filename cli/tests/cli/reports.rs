//! The console, the run directory, and the commands that look after it.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::{Finish, Process, Suite, runs, test, until_note};

/// A test that fails at `wanted` as soon as all of `command`'s output is there: its shell has
/// exited by then.
fn misses(command: &str, before: &[&str], wanted: &str) -> Suite {
    let send = format!("> {command}; exit");
    let statements = [&[send.as_str()], before, &[wanted]].concat();
    Suite::new(&test("t", &statements))
}

#[test]
fn a_miss_is_explained_where_the_output_shows_why() {
    misses(
        "echo listening on $((8080+1))",
        &[],
        "<? ^listening on 8080$",
    )
    .run(&[])
    .says("    listening on 8081\n                    ^\n");
    misses("seq 11 13", &["<? ^13$"], "<? ^12$")
        .run(&[])
        .says("printed before the cursor");
    misses("printf 'relux> hi%s\\\\n' 2", &[], "<? ^hi2$")
        .run(&[])
        .says("sits behind the prompt");
    misses("printf 'ask%s' 1", &[], "<? ^ask1$")
        .run(&[])
        .says("its line has not ended");
    misses("echo other", &[], "<= unrelated")
        .run(&[])
        .exits(1)
        .never_says("note:")
        .never_says("Nearest");
}

#[test]
fn the_console_replays_no_escape_code_and_has_colour_only_on_request() {
    let suite = misses("printf '\\\\033[2Jwiped\\\\n'", &[], "<= never");
    suite
        .run(&[])
        .exits(1)
        .says(r"\e[2Jwiped")
        .never_says("\x1b");
    let coloured = || {
        let mut command = suite.command(&["run"]);
        command.env("CLICOLOR_FORCE", "1");
        command
    };
    coloured()
        .finish()
        .says("\x1b[31mFAILED")
        .never_says("\x1b[2J");
    coloured().env("NO_COLOR", "1").finish().never_says("\x1b");
}

#[test]
fn the_live_display_names_the_agent_and_the_step() {
    let suite = Suite::new(&test(
        "waits",
        &[
            &format!("> {}; echo up-$((1+1))", until_note("go")),
            "<= up-2",
        ],
    ));
    let run =
        Process::start(&mut suite.command(&["run", "--progress", "tui", "--launch", "local:1"]));
    crate::support::wait_for("the step", || {
        run.output()
            .contains("local-1 a.relux/waits  s: <= up-2")
            .then_some(())
    });
    suite.leave_note("go");
    run.finish()
        .exits(0)
        .says(" 0/1  1 running")
        .says("waits: ok");
}

#[test]
fn a_second_interrupt_stops_at_once_and_still_leaves_a_summary() {
    let tests = "test t {\n\
                 shell s {\n> echo > ${MEET}/began\n<= never\n}\n\
                 cleanup {\n> echo > ${MEET}/cleaning\n<~1h= never\n}\n\
                 }\n";
    let suite = Suite::new(tests);
    let run = Process::start(&mut suite.command(&["run"]));
    for note in ["began", "cleaning"] {
        suite.await_note(note);
        run.signal(Signal::INT);
    }
    run.finish().exits(1).says("t: cancelled (sigint)");
    assert_eq!(
        suite.entry("t").cancellation_reason.as_deref(),
        Some("sigint")
    );
}

#[test]
fn every_attempt_of_a_flaky_test_is_kept() {
    let command = "echo x >> ${MEET}/count; cp ${MEET}/count ${__RELUX_TEST_ARTIFACTS}; \
                   test $(wc -l < ${MEET}/count) = 3";
    let suite = Suite::new(&format!("# flaky\n{}", runs("t", command)));
    suite
        .run(&["--flaky-retries", "5", "--launch", "local:1"])
        .exits(0)
        .says("2 flaky retries");
    for (folder, number, kind) in [
        ("attempt-1/", 1, "fail"),
        ("attempt-2/", 2, "fail"),
        ("", 3, "pass"),
    ] {
        let read = |name: &str| suite.read_latest(&format!("logs/relux/tests/a/t/{folder}{name}"));
        let log: Value = serde_json::from_str(&read("events.json")).unwrap();
        assert_eq!(log["info"]["attempt"], number);
        assert_eq!(log["outcome"]["kind"], kind);
        assert_eq!(read("artifacts/count").lines().count(), number);
        assert!(read("event.html").contains("Attempt 3"));
    }
    assert_eq!(suite.entry("t").attempts, 3);
}

#[test]
fn a_file_that_does_not_parse_is_in_every_report_and_is_rerun_whole() {
    let suite = Suite::new(&runs("fine", "true"));
    suite
        .write("relux/tests/b.relux", "test \"cut\" {")
        .run(&["--tap", "--junit"])
        .exits(1)
        .says("Not run: b.relux");
    assert!(
        suite
            .read_latest("results.tap")
            .contains("not ok 2 - b.relux")
    );
    assert!(
        suite
            .read_latest("junit.xml")
            .contains(r#"tests="2" failures="0" errors="1""#)
    );
    assert!(suite.read_latest("index.html").contains("was left out"));
    suite
        .write(
            "relux/tests/b.relux",
            &(runs("one", "true") + &runs("two", "true")),
        )
        .run(&["--rerun"])
        .exits(0)
        .says("2 passed");
}

#[test]
fn files_give_the_same_result_however_they_were_saved() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(unit)
            .collect()
    };
    type Saving<'a> = &'a dyn Fn(&str) -> Vec<u8>;
    let ways: [Saving<'_>; 6] = [
        &|text| text.into(),
        &|text| format!("\u{feff}{text}").into(),
        &|text| text.replace('\n', "\r\n").into(),
        &|text| text.trim_end().into(),
        &|text| utf16(&text.replace('\n', "\r\n"), u16::to_le_bytes),
        &|text| utf16(text, u16::to_be_bytes),
    ];
    let tests = test(
        "é",
        &["\"${FIRST}|${LAST}|${__RELUX_SHELL_PROMPT}\" = é|a\\nb|é%"],
    ) + &test("fails", &["FIRST = other"]);
    let files = [
        ("relux/tests/a.relux", &*tests),
        ("Relux.toml", "[shell]\nprompt = \"é%\"\n"),
        (".env", "FIRST=é\nLAST=\"a\nb\"\n"),
    ];
    for save in ways {
        let suite = Suite::new("");
        for (path, text) in files {
            fs::write(suite.root.join(path), save(text)).unwrap();
        }
        suite
            .run(&[])
            .exits(1)
            .says("1 passed; 1 failed")
            .says("relux/tests/a.relux:8:9")
            .says("value: \"é\"");
    }
}

#[test]
fn a_misspelt_manifest_key_gets_the_nearest_real_one() {
    let suite = Suite::new("");
    suite
        .manifest("[flaky]\nmax_retry = 2")
        .run(&[])
        .exits(0)
        .says("unknown key `flaky.max_retry` is ignored; did you mean `flaky.max_retries`?");
}

#[test]
fn runs_can_be_listed_archived_pruned_and_restored() {
    let suite = Suite::new(&runs(
        "t",
        "ln -s note ${__RELUX_TEST_ARTIFACTS}/link; echo kept > ${__RELUX_TEST_ARTIFACTS}/note",
    ));
    let runs = |args: &[&str]| suite.command(&["runs"]).args(args).finish();
    suite
        .write(
            "relux/out/run-2020-01-01-00-00-00-oldoldol/run_summary.toml",
            "",
        )
        .write("relux/out/run-notes/mine", "");
    suite
        .run(&["--run-name", "first", "--revision", "abc123"])
        .exits(0);
    let first = suite.summary();
    suite.run(&[]).exits(0);
    runs(&["list"])
        .exits(0)
        .says("ok          1 passed; 0 failed  [first]  [abc123]")
        .says("unfinished");

    runs(&["archive", &first.run.run_id, "-o", "first.tar.gz"]).exits(0);
    runs(&["archive", "-o", "first.tar.gz"])
        .exits(1)
        .says("exists");
    runs(&["prune"]).exits(2);
    runs(&["prune", "--keep", "0", "--dry-run"])
        .exits(0)
        .says("Would remove");
    runs(&["prune", "--keep", "1", "--older-than", "1d"])
        .exits(0)
        .says("Removed run-2020")
        .says("2 runs kept");
    runs(&["prune", "--keep", "0"]).exits(0);
    assert!(suite.root.join("relux/out/run-notes/mine").exists());
    assert!(!suite.latest().is_symlink());

    let whole = fs::read(suite.root.join("first.tar.gz")).unwrap();
    fs::write(suite.root.join("cut.tar.gz"), &whole[..whole.len() - 4]).unwrap();
    runs(&["restore", "cut.tar.gz"]).exits(1).says("cut.tar.gz");
    runs(&["restore", "first.tar.gz"]).exits(0);
    runs(&["restore", "first.tar.gz"])
        .exits(1)
        .says("already exists");
    assert_eq!(suite.summary(), first);
    assert_eq!(
        suite.read_latest("logs/relux/tests/a/t/artifacts/link"),
        "kept\n"
    );
}

#[test]
fn a_run_that_is_under_way_is_never_pruned() {
    let suite = Suite::new(&runs(
        "t",
        &format!("echo > ${{MEET}}/began; {}", until_note("go")),
    ));
    let run = Process::start(&mut suite.command(&["run"]));
    suite.await_note("began");
    suite
        .command(&["runs", "prune", "--keep", "0"])
        .finish()
        .exits(0)
        .says("1 run kept");
    suite.leave_note("go");
    run.finish().exits(0);
}

/// The JSON in the element `id` of the page of the test `t`, if there is such an element.
fn page_data(suite: &Suite, id: &str) -> Option<Value> {
    let page = suite.read_latest("logs/relux/tests/a/t/event.html");
    let (_, rest) = page.split_once(&format!(r#"<script id="{id}" type="application/json">"#))?;
    let (json, _) = rest.split_once("</script>")?;
    Some(serde_json::from_str(json).unwrap())
}

#[test]
fn a_page_has_the_screen_of_a_program_that_paints_one() {
    let paint = r"> printf '\\033[?1049h\\033[2;1Hold\\033[2;1H\\033[7;31mnew%s\\033[m' 42";
    for strips in [false, true] {
        let suite = Suite::new(&test("t", &[paint, "<? new42"]));
        let manifest = format!("[shell]\nstrip_escapes = {strips}\n");
        suite.write("Relux.toml", &manifest).run(&[]).exits(0);

        let screens = page_data(&suite, "screens").unwrap();
        let last = screens["0"].as_array().unwrap().last().unwrap();
        let painted = serde_json::json!({ "text": "new42", "foreground": 1, "inverse": true });
        assert_eq!(last["rows"][1][0], painted);

        let log = page_data(&suite, "events").unwrap();
        let events = log["events"].as_array().unwrap();
        let matched = events.iter().find(|event| event["pattern"] == "new42");
        let start = matched.unwrap()["start"].as_u64().unwrap() as usize;
        let outputs = page_data(&suite, "outputs").unwrap();
        assert!(outputs[0][0]["text"].as_str().unwrap()[start..].starts_with("new42"));
    }
}

#[test]
fn an_ordinary_shell_has_no_screens_in_its_page() {
    let suite = Suite::new(&runs("t", "true"));
    suite.run(&[]).exits(0);
    assert_eq!(page_data(&suite, "screens"), None);
}
