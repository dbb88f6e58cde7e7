//! No script panics the parser, and what it reports points at real text.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use relux_engine::{Admission, ClientSuite, Env, Suite};
use relux_lux::{LuxRequest, LuxSuite};

const PIECES: &[&str] = &[
    "\n",
    "\n",
    "\n",
    "\n",
    "]\n",
    "]\n",
    "\r\n",
    " ",
    "\t",
    "\\",
    "\\\n",
    "\"\"\"",
    "\"\"\"\n",
    "\"",
    "é",
    "\u{feff}",
    "\0",
    "a",
    "=",
    "$",
    "${",
    "}",
    "$$",
    "1..3",
    "#",
    "!",
    "~",
    "?",
    "??",
    "?+",
    "-",
    "+",
    "@",
    "[",
    "]",
    "[shell ",
    "[newshell ",
    "[endshell ",
    "[cleanup",
    "[macro m",
    "[endmacro]\n",
    "[loop ",
    "[endloop]\n",
    "[invoke m ",
    "[include ",
    "a.lux",
    "b.inc",
    "[global v=",
    "[my ",
    "[config ",
    "var=v=",
    "skip=",
    "timeout=",
    "[doc",
    "[doc]\n",
    "[enddoc]\n",
];

/// Writes files by name, and loads `a.lux`.
fn load(files: &[(String, Vec<u8>)]) -> LuxSuite {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        std::fs::write(folder.path().join(name), bytes).unwrap();
    }
    let request = LuxRequest::for_one(folder.path(), "a.lux");
    LuxSuite::load(request, Env::new("none", [])).unwrap()
}

fn script() -> impl Strategy<Value = Vec<u8>> {
    let known = prop::sample::select(PIECES).prop_map(|piece| piece.as_bytes().to_vec());
    let random = any::<u8>().prop_map(|byte| vec![byte]);
    let piece = prop_oneof![30 => known, 1 => random];
    prop::collection::vec(piece, 0..30).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(Config {
        cases: 5000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn any_script_loads(main in script(), included in script(), includes: bool) {
        let head = if includes { &b"[include b.inc]\n"[..] } else { b"" };
        let suite = load(&[("a.lux".into(), [head, &main].concat()), ("b.inc".into(), included)]);
        for label in suite.diagnostics().iter().flat_map(|diagnostic| &diagnostic.labels) {
            let at = &label.location;
            prop_assert!(suite.source(&at.file).unwrap().text.get(at.start..at.end).is_some());
        }
        suite.expanded(0);
    }
}

#[test]
fn what_would_never_end_is_an_error() {
    let only_script = |text: &str| vec![("a.lux".to_owned(), text.as_bytes().to_vec())];
    let mut doubling = only_script("[include 0.inc]");
    for number in 0..40 {
        let twice = format!("[include {}.inc]\n", number + 1).repeat(2);
        doubling.push((format!("{number}.inc"), twice.into_bytes()));
    }
    doubling.push(("40.inc".into(), Vec::new()));

    for (files, why) in [
        (doubling, "more than 10000 in all"),
        (only_script("[include ./a.lux]"), "a.lux includes itself"),
        (only_script("[include /dev/zero]"), "not a regular file"),
        (
            only_script(&"[loop]\n".repeat(100_000)),
            "nested more than 64 deep",
        ),
    ] {
        let suite = load(&files);
        let Admission::Invalid(error) = suite.admission(0) else {
            panic!("no error that says: {why}");
        };
        assert!(error.message.contains(why), "{why}");
    }
}
