//! Tests of loading, checking and planning, on small suites in temporary folders.

use relux_engine::Filter;
use relux_model::{Blame, Fault};
use serde_json::json;
use tempfile::TempDir;

use super::*;

const MAIN: &str = "relux/tests/a.relux";

fn write(root: &TempDir, path: &str, text: &str) {
    let path = root.path().join(path);
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, text).unwrap();
}

fn folder_with(main: &str) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    write(&root, MAIN, main);
    root
}

fn request(manifest: serde_json::Value) -> LoadRequest {
    LoadRequest {
        files: BTreeSet::from([MAIN.to_owned()]),
        filter: Filter::All,
        is_whole_suite: true,
        manifest: serde_json::from_value(manifest).unwrap(),
        multiplier: 1.0,
    }
}

fn try_load(root: &TempDir, request: LoadRequest) -> Result<ReluxSuite, LoadError> {
    ReluxSuite::load(root.path(), root.path(), request, Env::new("test", []))
}

fn load(root: &TempDir) -> ReluxSuite {
    try_load(root, request(json!({}))).unwrap()
}

/// A test with the given items before its one shell block.
fn test(name: &str, items: &str) -> String {
    format!("test {name} {{\n{items}\nshell s {{\n> true\n}}\n}}\n")
}

fn messages(suite: &ReluxSuite) -> Vec<&str> {
    let diagnostics = suite.diagnostics().iter();
    diagnostics.map(|found| found.message.as_str()).collect()
}

fn load_shipped(
    root: &std::path::Path,
    spec: serde_json::Value,
    env: Env,
) -> Result<ReluxSuite, LoadError> {
    let context = relux_engine::LoadContext {
        root,
        cwd: root,
        env: &env,
        alias: None,
    };
    ReluxSuite::load_shipped(context, spec)
}

#[test]
fn the_load_spec_is_what_released_peers_compute() {
    let dialects = [
        ("fn f() {\n}\n", "Open"),
        ("effect E {\nexpose s\n}\n", "V04"),
        ("effect E {\nlet s = 1\nexpose var s\n}\n", "V07"),
        ("fn f() {\nlet x := 1\n}\n", "V08"),
    ];
    for (text, dialect) in dialects {
        let spec = load(&folder_with(text)).load_spec().unwrap();

        let line = format!("{} {dialect} {MAIN}\n", Digest::of(text.as_bytes()));
        let expected = json!({
            "request": request(json!({})),
            "dotenv_files": {},
            "fingerprint": Digest::of(line.as_bytes()),
        });
        assert_eq!(spec, expected);
    }
}

#[test]
fn a_shipped_suite_takes_its_dotenv_from_the_spec_and_refuses_other_sources() {
    let text = format!("# run if WANTED\n{}", test("t", ""));
    let client = folder_with(&text);
    write(&client, ".env", "WANTED=yes\n");
    let spec = load(&client).load_spec().unwrap();
    let ship = |text: &str| {
        let agent = folder_with(text);
        let env = Env::new("test", []);
        load_shipped(agent.path(), spec.clone(), env)
    };

    let suite = ship(&text).unwrap();
    assert!(matches!(suite.admission(0), Admission::Run(_)));
    assert!(matches!(ship(&test("t", "")), Err(LoadError::Differs)));
}

/// Loads a suite as an agent does that knows no `default_language`.
fn load_as_released_agent(root: &TempDir, suite: &ReluxSuite) -> Result<ReluxSuite, LoadError> {
    let mut spec = suite.load_spec().unwrap();
    let manifest = spec["request"]["manifest"].as_object_mut().unwrap();
    manifest.remove("default_language").unwrap();
    load_shipped(root.path(), spec, Env::new("test", []))
}

#[test]
fn a_default_language_is_asked_of_agents_only_if_they_would_misread_without_it() {
    let neutral = "import kit\nfn f(n) {\nn = 1\n}\n";
    let modern = "import kit\nfn f() {\nlet n := 1\n}\n";
    let old_library = "fn g() {\nlet n = 1\n}\n";
    let cases = [
        (neutral, "", false),
        (modern, "", false),
        (modern, old_library, false),
        (neutral, old_library, true),
    ];
    for (main, library, is_needed) in cases {
        let root = folder_with(main);
        write(&root, "relux/lib/kit.relux", library);
        let suite = try_load(&root, request(json!({ "default_language": "0.8" }))).unwrap();

        let is_asked = suite.capabilities().contains(OBEYS_DEFAULT_LANGUAGE);
        assert_eq!(is_asked, is_needed, "{main}{library}");
        let is_misread = load_as_released_agent(&root, &suite).is_err();
        assert_eq!(is_misread, is_needed, "{main}{library}");
    }
}

#[test]
fn a_file_that_only_has_a_vote_need_not_be_shipped() {
    let reassigns = test("t", "let var = 1\nshell s {\nvar = 2\n}");
    let root = folder_with(&reassigns);
    write(&root, "relux/tests/b.relux", &test("u", "let n := 1"));
    let suite = load(&root);

    assert!(messages(&suite)[0].contains("guessed dialect"));
    assert_eq!(Vec::from_iter(suite.needs().sources), [MAIN]);
}

#[test]
fn an_unreadable_spec_is_the_hosts_fault() {
    let root = Path::new("");
    let loaded = load_shipped(root, json!(1), Env::new("test", []));
    assert_eq!(loaded.err().unwrap().fault(), Fault::Host);
}

#[test]
fn a_cycle_makes_only_the_tests_that_reach_it_invalid() {
    let effects = "effect A {\nstart B\n}\neffect B {\nstart A\n}\n";
    let text = [effects, &test("bad", "start A"), &test("good", "")].concat();
    let suite = load(&folder_with(&text));

    assert_eq!(messages(&suite), ["effect cycle: A -> B -> A"]);
    assert!(matches!(suite.admission(0), Admission::Invalid(_)));
    assert!(matches!(suite.admission(1), Admission::Run(_)));
}

#[test]
fn a_skip_hides_errors_only_in_the_dialect_of_04() {
    let root = folder_with(&format!("# skip\n{}", test("t", "start Missing")));
    let in_dialect = |language| try_load(&root, request(json!({ "language": language }))).unwrap();

    assert!(matches!(in_dialect("0.4").admission(0), Admission::Skip(_)));
    assert_eq!(messages(&in_dialect("0.8")), ["undefined effect `Missing`"]);
}

#[test]
fn an_import_that_clashes_with_a_definition_is_an_error() {
    let root = folder_with(&format!("import kit\nfn f(a) {{\n}}\n{}", test("t", "")));
    write(&root, "relux/lib/kit.relux", "fn f() {\n}\nfn f(b) {\n}\n");
    assert_eq!(messages(&load(&root)), ["name conflict: `f/1`"]);
}

#[test]
fn a_limit_counts_the_instances_that_starts_cannot_share() {
    let effects = "effect Db {\nexpect N\n}\neffect App {\nexpect N\nstart Db { N }\n}\n";
    let starts = "start App { N := 1 }\nstart App { N := 2 }\nstart App { N := 2 }";
    let root = folder_with(&[effects, &test("t", starts)].concat());
    let manifest = json!({ "effects": { "Db": { "limit": 5 } } });
    let suite = try_load(&root, request(manifest)).unwrap();

    let claim = &suite.tests()[0].requirements.claims[0];
    assert_eq!(claim.name, "effect tests/a.Db");
    assert_eq!(claim.amount, 2);
}

#[test]
fn a_rule_for_a_name_that_two_effects_have_is_refused() {
    let root = folder_with("import kit { Db as Other }\neffect Db {\n}\n");
    write(&root, "relux/lib/kit.relux", "effect Db {\n}\n");
    let manifest = json!({ "effects": { "Db": { "reuse": true } } });
    let error = try_load(&root, request(manifest)).err().unwrap();

    assert_eq!(error.fault(), Fault::Test);
    assert_eq!(
        error.to_string(),
        "invalid Relux.toml: several effects are called `Db`; write [effects.\"kit.Db\"] or \
         [effects.\"tests/a.Db\"]"
    );
}
