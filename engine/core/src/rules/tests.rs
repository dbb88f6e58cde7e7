//! Rules applied to a small suite.

use std::time::Duration;

use relux_model::RelPath;
use relux_model::plan::Requirements;

use super::*;
use crate::manifest::Manifest;

const FILES: [&str; 3] = ["setup.t", "db/read.t", "db/write.t"];

fn parse(text: &str) -> Vec<Rule> {
    toml::from_str::<Manifest>(text).unwrap().rule
}

fn subject(rules: &Rules<'_>, file: &str) -> Subject {
    rules.subject([&format!("relux/tests/{file}"), file], &["It works"])
}

fn planned(file: &str) -> PlannedTest {
    PlannedTest {
        id: file.to_owned(),
        name: "It works".to_owned(),
        path: file.to_owned(),
        position: 0,
        log_dir: RelPath::new(file).unwrap(),
        requirements: Requirements::default(),
        after: Vec::new(),
        priority: 0,
        recorded: Some(Duration::ZERO),
        invalid: None,
        waiver: None,
    }
}

/// Applies the rules in `text` to the whole suite.
fn apply(text: &str) -> Result<([PlannedTest; 3], AppliedRules), RuleError> {
    let tables = parse(text);
    let rules = Rules::compile(&tables)?;
    let subjects = FILES.map(|file| subject(&rules, file));
    let mut tests = FILES.map(planned);
    let applied = rules.apply(&mut tests, &subjects.each_ref(), true)?;
    Ok((tests, applied))
}

#[test]
fn everything_after_the_setup_leaves_the_setup_out() {
    let (tests, applied) = apply("rule = [{ tests = '**', after = 'setup.t' }]").unwrap();
    assert_eq!(applied.gates, [[0]]);
    assert_eq!(tests.map(|test| test.after), [vec![], vec![0], vec![0]]);
}

#[test]
fn a_test_that_waits_only_for_itself_is_a_cycle() {
    let error = apply("rule = [{ tests = 'setup.t', after = 'setup.t' }]").unwrap_err();
    assert!(matches!(error, RuleError::Cycle(_)), "{error}");
}

#[test]
fn the_later_rule_counts_and_a_group_has_its_lowest_limit() {
    let text = "rule = [
        { tests = 'db', group = 'g', limit = 3, priority = 1 },
        { tests = 'db/write.t/it-works', group = 'g', limit = 2, priority = 5 },
    ]";
    let (tests, _) = apply(text).unwrap();
    assert_eq!(tests.each_ref().map(|test| test.priority), [0, 1, 5]);
    for test in &tests[1..] {
        let claims = &test.requirements.claims;
        assert_eq!(claims.len(), 1);
        assert_eq!(claims[0].name, "group g");
        assert_eq!(claims[0].limit, 2);
    }
}

#[test]
fn an_expired_waiver_and_a_rule_for_nothing_get_warnings() {
    let text = "rule = [
        { tests = 'setup.t', waive = 'old', expires = 2001-01-01 },
        { tests = 'db/read.t', waive = 'known', expires = 9999-01-01 },
        { tests = 'gone' },
    ]";
    let (tests, applied) = apply(text).unwrap();
    assert_eq!(
        tests.map(|test| test.waiver),
        [None, Some("known".to_owned()), None]
    );
    let wanted = [
        "the rule for `gone` matches no test",
        "the waiver \"old\" expired on 2001-01-01, so those failures count again",
    ];
    assert_eq!(Vec::from_iter(applied.warnings), wanted);
}

#[test]
fn a_glob_for_nothing_gets_a_warning_beside_one_that_matches() {
    let (_, applied) = apply("rule = [{ tests = ['db', 'stup.t'], priority = 1 }]").unwrap();
    let wanted = ["`stup.t` in a rule's `tests` matches no test"];
    assert_eq!(Vec::from_iter(applied.warnings), wanted);
}

#[test]
fn a_matrix_gives_every_combination_in_order() {
    let tables = parse("rule = [{ tests = 'db', matrix = { B = [1, true], A = ['x', 'y'] } }]");
    let rules = Rules::compile(&tables).unwrap();
    let names = |file| -> Vec<String> {
        let combinations = rules.combinations(&subject(&rules, file)).unwrap();
        combinations
            .iter()
            .map(|values| variant_name("t", values))
            .collect()
    };
    assert_eq!(names("setup.t"), ["t"]);
    assert_eq!(
        names("db/read.t"),
        [
            "t [A=x, B=1]",
            "t [A=x, B=true]",
            "t [A=y, B=1]",
            "t [A=y, B=true]"
        ]
    );
}

#[test]
fn a_mistake_is_given_with_the_number_of_its_rule() {
    let error = apply("rule = [{ tests = '**' }, { tests = '**', group = 'g' }]").unwrap_err();
    assert_eq!(
        error.to_string(),
        "[[rule]] number 2: no rule gives the group `g` a `limit`"
    );
}

/// These bytes go into the digest that shards of different releases must agree on.
#[test]
fn the_json_of_a_rule_never_changes() {
    let json = |text| serde_json::to_string(&parse(text)[0]).unwrap();
    let always = concat!(
        r#"{"tests":["a"],"labels":{},"after":[],"group":null,"limit":null,"#,
        r#""priority":null,"retries":null,"matrix":{}"#,
    );
    assert_eq!(json("rule = [{ tests = 'a' }]"), format!("{always}}}"));
    assert_eq!(
        json("rule = [{ tests = 'a', waive = 'known', expires = 2030-01-01 }]"),
        format!(r#"{always},"waive":"known","expires":"2030-01-01"}}"#)
    );
}
