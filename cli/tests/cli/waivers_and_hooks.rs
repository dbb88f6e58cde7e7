use std::fs;

use relux_report::summary::OutcomeKind;

use crate::support::{Finish, Suite, runs, test};

fn fails(name: &str) -> String {
    test(name, &["let one := \"1\"", "one = 2"])
}

#[test]
fn a_waived_failure_is_reported_and_fails_nothing_until_its_day() {
    let suite = Suite::new(&(fails("known") + &runs("mended", "true")));
    let rule = |more: &str| {
        _ = suite.manifest(&format!(
            "[[rule]]\ntests = \"a.relux\"\nwaive = \"bug 12\"\n{more}"
        ))
    };
    rule("expires = 2999-01-01");
    for more in [&["--strategy", "fail-fast"][..], &["--launch", "local:1"]] {
        suite.run(more).exits(0).says("bug 12").says("1 waived");
        assert!(suite.entry("known").is_waived() && suite.entry("known").log_dir.is_some());
        assert_eq!(suite.entry("mended").outcome, OutcomeKind::Pass);
    }
    rule("expires = \"2020-01-01\"");
    suite.run(&[]).exits(1).says("expired on 2020-01-01");
    rule("expires = \"soon\"");
    suite.run(&[]).exits(1).says("expected a day");
}

#[test]
fn a_waived_prerequisite_holds_nothing_back() {
    let suite = Suite::new(&fails("known"));
    suite.write("relux/tests/b.relux", &runs("dependent", "true"));
    suite
        .manifest("[[rule]]\ntests = \"a.relux\"\nwaive = \"bug\"\n[[rule]]\ntests = \"b.relux\"\nafter = \"a.relux\"");
    suite.run(&[]).exits(0);
    assert_eq!(suite.entry("dependent").outcome, OutcomeKind::Pass);
}

#[test]
fn lux_scripts_can_be_waived() {
    let suite = Suite::new("");
    suite.write(
        "relux/tests/b.lux",
        "[shell s]\n-oops\n!echo oo''ps\n?never\n",
    );
    suite.manifest("[[rule]]\ntests = \"relux/tests/b.lux\"\nwaive = \"bug 12\"");
    suite.run(&[]).exits(0).says("1 waived");
    suite
        .command(&["lux", "relux/tests/b.lux"])
        .finish()
        .exits(0)
        .says("SKIP")
        .says("bug 12");
}

#[test]
fn hooks_get_the_facts_as_text_and_change_no_verdict() {
    let suite = Suite::new(&(fails("$(touch ran)") + &runs("good", "true")));
    suite.manifest(
        r#"[hooks]
        test_failed = 'echo "$RELUX_TEST_NAME: $RELUX_TEST_OUTCOME" >>calls; test -f "$RELUX_TEST_LOGS/events.json"'
        run_ended = 'test -f "$RELUX_RUN_DIR/run_summary.toml" && echo $RELUX_STATUS $RELUX_PASSED/$RELUX_TESTS >>calls'"#,
    );
    suite
        .run(&["--launch", "local:1"])
        .exits(1)
        .never_says("the hook");
    assert_eq!(
        fs::read_to_string(suite.root.join("calls")).unwrap(),
        "$(touch ran): fail\nfailed 1/2\n"
    );
    assert!(!suite.root.join("ran").exists());

    let only_good = ["-f", "relux/tests/a.relux", "-t", "good"];
    suite
        .manifest("[hooks]\nrun_ended = 'exit 7'")
        .run(&only_good)
        .exits(0)
        .says("the hook `run_ended` failed");
    suite
        .manifest("[hooks]\nrun_ended = 'sleep 1000'\ntimeout = '50ms'")
        .run(&only_good)
        .exits(0)
        .says("took longer");
}
