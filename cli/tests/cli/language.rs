//! Behaviour of the language that the conformance cases leave open, and faults of the original that
//! we must not have.

use relux_report::summary::OutcomeKind;

use crate::support::{Finish, Suite, runs, test, until_note};

/// A test with the given `items` before a shell block that passes.
fn test_with_items(name: &str, items: &str) -> String {
    format!("test {name} {{\n{items}\nshell s {{\n> true\n}}\n}}\n")
}

/// A test that passes, and whose cleanup runs `lines` in the folder of the notes.
fn test_with_cleanup(name: &str, lines: &[&str]) -> String {
    let lines = lines.join("\n");
    format!("test {name} {{\nshell s {{\n> true\n}}\ncleanup {{\n> cd ${{MEET}}\n{lines}\n}}\n}}\n")
}

#[test]
fn bash_starts_under_a_terminal_type_that_puts_escapes_before_the_prompt() {
    let suite = Suite::new(
        "test t {\nshell s {\n> true\nmatch_ok()\n}\n\
         cleanup {\n> sleep 0.1; echo > ${MEET}/done\n}\n}\n",
    );
    suite
        .manifest("[shell]\ncommand = \"bash\"")
        .command(&["run"])
        .env("TERM", "xterm")
        .finish()
        .exits(0)
        .never_says("warning");
    assert!(suite.outside.join("done").exists());
}

#[test]
fn a_prompt_may_hold_a_quote_or_be_inherited() {
    let suite = Suite::new(&test("t", &["> echo x", r"<? \Aecho x\r\nx\r\nit's> "]));
    suite
        .manifest("[shell]\nprompt = \"it's> \"")
        .command(&["run"])
        .env("PS1", "it's> ")
        .finish()
        .exits(0);
}

#[test]
fn a_capture_number_too_large_to_count_is_empty() {
    let lines = [
        "\"<${99999999999999999999999}>\" = <>",
        "$99999999999999999999999 =",
    ];
    Suite::new(&test("t", &lines)).run(&[]).exits(0);
}

#[test]
fn no_result_leaks_from_one_test_into_another() {
    let effects = "effect Inner {\nexpect PORT\n}\neffect Outer {\nstart Inner\n}\n";
    let unmet = test_with_items("unmet", "start Outer");
    let met = test_with_items("met", "start Outer { PORT := 1 }");
    let twin = runs("twin", "true");
    let suite = Suite::new(&format!("{effects}{unmet}{met}# skip\n{twin}{twin}"));

    suite.run(&[]).exits(1);
    let outcomes: Vec<OutcomeKind> = suite
        .summary()
        .tests
        .iter()
        .map(|test| test.outcome)
        .collect();
    assert_eq!(
        outcomes,
        [
            OutcomeKind::Invalid,
            OutcomeKind::Pass,
            OutcomeKind::Skipped,
            OutcomeKind::Pass
        ]
    );
}

#[test]
fn every_purity_error_is_shown() {
    let function = "pure fn f() {\n> a\nsleep(\"1s\")\n<= b\n}\n";
    let suite = Suite::new(&[function, &test("t", &["f()"])].concat());
    suite
        .command(&["check"])
        .finish()
        .exits(1)
        .says("check failed with 3 errors");
}

#[test]
fn a_log_grows_with_the_matches_and_not_with_the_backlog() {
    let matches: Vec<String> = (1..=4000).map(|n| format!("<? ^{n}$")).collect();
    let matches = matches.join("\n");
    let wait = until_note("all");
    let suite = Suite::new(&format!(
        "test t {{\n\
         shell s {{\n> seq 8000; touch ${{MEET}}/all\n}}\n\
         shell t {{\n> {wait}\nmatch_ok()\n}}\n\
         shell s {{\n!? ^bad$\n{matches}\n}}\n\
         }}\n"
    ));

    suite.run(&[]).exits(0);
    assert!(suite.read_latest("logs/relux/tests/a/t/events.json").len() < 4000 * 300);
}

#[test]
fn effects_that_start_together_take_turns_in_a_shared_shell() {
    let db = "effect Db {\nexpose shell s\nshell s {\n}\n}\n";
    let user = |name: &str| {
        format!(
            "effect {name} {{\nstart Db as D\nshell D.s {{\n\
             > sleep 0.1; echo {name}-$((1+1))\n<? ^{name}-2$\nmatch_ok()\n\
             }}\n}}\n"
        )
    };
    let test = test_with_items("t", "start A\nstart B");

    let suite = Suite::new(&[db, &user("A"), &user("B"), &test].concat());
    suite.run(&[]).exits(0);
}

#[test]
fn a_siblings_variable_cannot_be_a_calls_argument() {
    let effect = "effect E {\nlet p := 1\nexpose var p\n}\n";
    let test = test_with_items("t", "start E as A\nstart E { K := trim(A.p) }");
    let suite = Suite::new(&[effect, &test].concat());
    suite
        .run(&[])
        .exits(1)
        .says("shell operation in pure context")
        .says("t: INVALID");
}

#[test]
fn tests_in_an_imported_library_run_and_can_be_rerun() {
    let suite = Suite::new("import kit\n");
    suite
        .write(
            "relux/lib/kit.relux",
            &runs("inside", "test -e ${MEET}/mended"),
        )
        .run(&[])
        .exits(1)
        .says("../lib/kit.relux/inside: FAILED");
    suite.leave_note("mended");
    suite.run(&["--rerun"]).exits(0).says("1 passed");
}

#[test]
fn a_tests_logs_never_hold_another_files() {
    let suite = Suite::new(&runs("b", "true"));
    suite
        .write("relux/tests/a/b.relux", &runs("artifacts", "true"))
        .run(&["--launch", "local:1"])
        .exits(0);
    let folders = ["b", "artifacts"].map(|name| suite.entry(name).log_dir.unwrap());
    assert_eq!(
        folders,
        ["logs/relux/tests/a/b.2", "logs/relux/tests/a/b/artifacts"]
    );
}

#[test]
fn an_unseen_fail_pattern_is_noted_by_default_and_fails_the_test_on_request() {
    let server = "shell server {\n!= bad2\n\
                  > until test -e ${MEET}/go; do sleep 0.02; done; \
                  echo bad$((1+1)); touch ${MEET}/said\n}";
    let with_client = |wait: &str| {
        format!(
            "test t {{\n{server}\n\
             shell client {{\n> touch ${{MEET}}/go; {wait}\nmatch_ok()\n}}\n}}\n"
        )
    };

    let suite = Suite::new(&with_client(&until_note("said")));
    suite.run(&[]).exits(0).says("[idle_fail_pattern]");
    let events = suite.read_latest("logs/relux/tests/a/t/events.json");
    assert!(events.contains("while no statement ran there"));

    let suite = Suite::new(&with_client("sleep 600"));
    suite
        .manifest("[run]\nfail_patterns = \"always\"")
        .run(&[])
        .exits(1)
        .says("fail pattern matched in shell `server`");
}

#[test]
fn a_line_that_the_terminal_cuts_gets_a_warning_and_a_raw_one_does_not() {
    let long = format!("=> {}", "x".repeat(3000));
    Suite::new(&test("t", &[&long, &long]))
        .run(&[])
        .exits(0)
        .says("longer than the 4095 bytes");
    let raw = [
        "> stty raw -echo; echo go-$((1+1)); cat > /dev/null",
        "<= go-2",
        &long,
        &long,
    ];
    Suite::new(&test("t", &raw))
        .run(&[])
        .exits(0)
        .never_says("warning");
}

#[test]
fn the_word_var_in_an_assertion_says_nothing_about_the_dialect() {
    let function = "pure fn f(x) {\nx = var\n}\n";
    let holds = test("holds", &["f(\"var\")"]);
    let fails = test("fails", &["f(\"other\")"]);
    let suite = Suite::new(&[function, &holds, &fails].concat());
    suite
        .write("relux/lib/new.relux", "fn g() {\nlet y := 1\n}\n")
        .run(&[])
        .exits(1)
        .says("holds: ok")
        .says("fails: FAILED");
}

#[test]
fn a_cleanup_gets_through_its_commands_and_is_sent_nothing_else() {
    let typed_ahead = ["> true", "> x=$(sleep 0.3; echo done); echo $x > ahead"];
    let one_long_command = ["> if true; then", "> sleep 0.3; echo done > long", "> fi"];
    let fed_to_a_program = ["> cat > fed", "> done", "ctrl_d()"];
    let tests = [
        test_with_cleanup("ahead", &typed_ahead),
        test_with_cleanup("long", &one_long_command),
        test_with_cleanup("fed", &fed_to_a_program),
    ];
    let suite = Suite::new(&tests.concat());
    suite.run(&[]).exits(0).never_says("warning");
    for name in ["ahead", "long", "fed"] {
        assert_eq!(suite.await_note(name), "done");
    }

    let left_open = ["> echo up-$((1+1)); cat > open", "<~100s= up-2", "> only"];
    let suite = Suite::new(&test_with_cleanup("open", &left_open));
    suite
        .run(&["-m", "0.03"])
        .exits(0)
        .says("still running after one match timeout");
    assert_eq!(suite.await_note("open"), "only");
}

#[test]
fn a_file_wins_over_a_folder_of_its_name_as_in_the_original() {
    let suite = Suite::new(&runs("file", "true"));
    suite.write("relux/tests/a/b.relux", &runs("folder", "true"));
    suite
        .run(&["-f", "relux/tests/a", "-t", "file"])
        .exits(0)
        .says("1 passed")
        .says("write relux/tests/a/ for the folder");
    suite
        .run(&["-f", "relux/tests/a/"])
        .exits(0)
        .says("folder: ok")
        .never_says("file: ok");
}

#[test]
fn an_impure_function_leaves_the_built_in_of_its_name_for_pure_places() {
    let tests = "fn trim(a) {\n\"mine\"\n}\n\
                 test t {\nlet x := trim(\" a\")\nshell s {\nx = a\ntrim(x) = mine\n}\n}\n";
    Suite::new(tests).run(&[]).exits(0);
}

#[test]
fn a_shell_may_print_a_banner_long_before_its_first_prompt() {
    let suite = Suite::new(&runs("greeted", "true"));
    let typed_ahead = "python3 -c 'import select; select.select([0], [], [])'";
    suite.write(
        "late",
        &format!("#!/bin/sh\necho welcome; {typed_ahead}; exec /bin/sh\n"),
    );
    suite
        .manifest("[shell]\ncommand = \"./late\"")
        .run(&[])
        .exits(0);
}

#[test]
fn a_cleanup_is_waited_for_when_the_caller_exports_our_own_prompt() {
    let suite = Suite::new(
        "test t {\nshell s {\n> true\n}\ncleanup {\n> sleep 0.3; echo > ${MEET}/cleaned\n}\n}\n",
    );
    suite.run(&["--env", "PS1=relux> "]).exits(0);
    assert!(suite.outside.join("cleaned").exists());
}
