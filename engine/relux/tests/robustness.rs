//! No source text panics the parser or the checker, and what they report points at real text.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use relux_engine::{ClientSuite, Env, Filter, LoadRequest};
use relux_lang::ReluxSuite;
use relux_lang::syntax::{self, Equals};

const SOUND: &str = r#"import kit { helper as aid, Db }
# skip unless which("sh") ? ^/(a|b)
pure fn f(a, b) {
    let c := "${a}\n$$${1}"
    c ? ^(é+)$
    default(c, b)
}
effect E {
    expect PORT
    let v := f(1, PORT)
    start Db as D { K := v, PORT }
    expose shell D.s as t
    expose var v
    shell s {
        !? ^error
        > echo ${D.x} \\
        <~1m30s{
            = a
            ? b{2}
        }
    }
    cleanup {
        v := aid()
    }
}
# flaky if f("é", 2) = 3
test "one" @5s {
    """doc"""
    start E as A { PORT := 1 }
    shell A.t { // note
        ~5s
        A.v = text
    }
}
"#;

const KIT: &str =
    "fn helper() {\n}\neffect Db {\nlet x := 1\nexpose var x\nexpose shell s\nshell s {\n}\n}\n";

/// The pieces that random texts are made of: every token, and some awkward characters.
#[rustfmt::skip]
const PIECES: &[&str] = &[
    "test", "effect", "fn", "pure", "shell", "let", "start", "expect", "expose", "import",
    "cleanup", "as", "var", "if", "# skip", "#", "//",
    "{", "}", "(", ")", "\"", "\"\"\"", "\\", "$", "${", "$$",
    "=", ":=", "==", "?", "<", ">", "=>", "!", "~", "@", ".", ",", "/",
    " ", "\t", "\n", "\n", "\r",
    "a", "f", "E", "A", "1", "5s", "99999999999999999999",
    "é", "🙂", "\0", "\u{feff}", "\u{a0}",
];

/// Pieces in random order.
fn soup() -> impl Strategy<Value = String> {
    prop::collection::vec(select(PIECES), 0..80).prop_map(|pieces| pieces.concat())
}

/// Sound text with a few parts replaced, which reaches far deeper than noise does.
fn damaged() -> impl Strategy<Value = String> {
    prop::collection::vec((any::<Index>(), 0..12usize, select(PIECES)), 1..5).prop_map(|edits| {
        let mut text = SOUND.to_owned();
        for (at, length, piece) in edits {
            let start = text.floor_char_boundary(at.index(text.len()));
            text.replace_range(start..text.floor_char_boundary(start + length), piece);
        }
        text
    })
}

fn load(text: &str) -> ReluxSuite {
    let root = tempfile::tempdir().unwrap();
    for (folder, name, text) in [
        ("relux/tests", "a.relux", text),
        ("relux/lib", "kit.relux", KIT),
    ] {
        std::fs::create_dir_all(root.path().join(folder)).unwrap();
        std::fs::write(root.path().join(folder).join(name), text).unwrap();
    }
    let files = BTreeSet::from(["relux/tests/a.relux".to_owned()]);
    let request = LoadRequest {
        files,
        filter: Filter::All,
        is_whole_suite: true,
        manifest: Default::default(),
        multiplier: 1.0,
    };
    ReluxSuite::load(root.path(), root.path(), request, Env::new("test", [])).unwrap()
}

fn config(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(7440),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

#[test]
fn the_text_that_gets_damaged_is_sound() {
    assert_eq!(load(SOUND).diagnostics(), []);
}

#[test]
fn deep_nesting_is_an_error_and_not_an_overflow() {
    let text = format!(
        "fn f() {{\n{}{}\n}}\n",
        "f(".repeat(100_000),
        ")".repeat(100_000)
    );
    let errors = syntax::parse(&text, Equals::Asserts).errors;
    assert!(errors[0].message.contains("at most 64 calls"));
}

proptest! {
    #![proptest_config(config(20_000))]

    #[test]
    fn no_text_panics_the_parser(text in prop_oneof![soup(), damaged(), any::<String>()]) {
        for equals in [Equals::Reassigns, Equals::Asserts] {
            for error in syntax::parse(&text, equals).errors {
                let related = error.related.map(|related| related.span);
                for span in [error.span].into_iter().chain(related) {
                    prop_assert!(text.get(span.start..span.end).is_some(), "{}", error.message);
                }
            }
        }
        let tokens = syntax::tokens(&text);
        prop_assert!(tokens.windows(2).all(|pair| pair[0].end <= pair[1].start));
    }
}

proptest! {
    #![proptest_config(config(3000))]

    #[test]
    fn no_text_panics_the_checker(text in damaged()) {
        let suite = load(&text);
        for label in suite.diagnostics().iter().flat_map(|diagnostic| &diagnostic.labels) {
            let place = &label.location;
            let source = suite.source(&place.file).unwrap();
            prop_assert!(source.text.get(place.start..place.end).is_some(), "{label:?}");
        }
    }
}
