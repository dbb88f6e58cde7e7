//! No script panics the parser, and what it reports points at real text.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use relux_engine::{Admission, ClientSuite, Env, Suite};
use relux_lux::{LuxSuite, Request};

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

fn load(files: &[(String, Vec<u8>)]) -> LuxSuite {
    let folder = tempfile::tempdir().unwrap();
    files
        .iter()
        .for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes).unwrap());
    LuxSuite::load(
        Request::for_one(folder.path(), "a.lux"),
        Env::new("none", []),
    )
    .unwrap()
}

fn script() -> impl Strategy<Value = Vec<u8>> {
    let piece = prop_oneof![30 => prop::sample::select(PIECES).prop_map(|it| it.as_bytes().to_vec()), 1 => any::<u8>().prop_map(|it| vec![it])];
    prop::collection::vec(piece, 0..30).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(Config { cases: 5000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_script_loads(main in script(), included in script(), includes: bool) {
        let head = if includes { &b"[include b.inc]\n"[..] } else { b"" };
        let suite = load(&[("a.lux".into(), [head, &main].concat()), ("b.inc".into(), included)]);
        for at in suite.diagnostics().iter().flat_map(|it| &it.labels).map(|label| &label.location) {
            prop_assert!(suite.source(&at.file).unwrap().text.get(at.start..at.end).is_some());
        }
        suite.expanded(0);
    }
}

#[test]
fn what_would_never_end_is_an_error() {
    let doubling = (0..40).map(|n| {
        (
            format!("{n}.inc"),
            format!("[include {}.inc]\n", n + 1).repeat(2).into_bytes(),
        )
    });
    let bomb = doubling.chain([
        ("40.inc".into(), Vec::new()),
        ("a.lux".into(), b"[include 0.inc]".to_vec()),
    ]);
    let one = |text: String| vec![("a.lux".to_owned(), text.into_bytes())];
    for (files, why) in [
        (bomb.collect(), "more than 10000 in all"),
        (one("[include ./a.lux]".into()), "a.lux includes itself"),
        (one("[include /dev/zero]".into()), "not a regular file"),
        (one("[loop]\n".repeat(100_000)), "nested more than 64 deep"),
    ] {
        assert!(
            matches!(load(&files).admission(0), Admission::Invalid(error) if error.message.contains(why)),
            "{why}"
        );
    }
}
