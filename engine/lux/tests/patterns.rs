//! The streaming engine must give PCRE2's answers, for every pattern that it takes.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed};
use relux_lux::{Captures, Pattern};
use relux_terminal::Buffer;

const PIECES: &[&str] = &[
    "a",
    "a",
    "b",
    "b",
    "A",
    "1",
    " ",
    "-",
    "é",
    ".",
    ".",
    "^",
    "$",
    "|",
    "(",
    "(",
    ")",
    ")",
    "(?:",
    "(?i)",
    "(?s)",
    "(?i:",
    "(?-i)",
    "*",
    "+",
    "?",
    "*?",
    "+?",
    "{2}",
    "{1,2}",
    "{,2}",
    "{",
    "}",
    "[",
    "]",
    "[ab]",
    "[^a]",
    "[a-b]",
    r"[\w-]",
    r"[\d-a]",
    "[]a]",
    "[a&&b]",
    "[[:upper:]]",
    "[^[:alpha:]]",
    r"[\s\-]",
    r"\d",
    r"\w",
    r"\W",
    r"\S",
    r"\b",
    r"\B",
    r"\A",
    r"\z",
    r"\<",
    r"\#",
    r"\x61",
    r"\xff",
    r"\Q*\E",
    r"\E",
    r"\e",
    r"\y",
    r"\n",
    r"\r",
    r"\R",
    "\n",
    "#",
];

fn buffer(bytes: &[u8]) -> Buffer {
    let mut buffer = Buffer::new(std::env::temp_dir()).undecoded();
    buffer.push(bytes).unwrap();
    buffer
}

/// The bytes that outputs are made of.
const OUTPUT_BYTES: &[u8] = b"aaabbAB1 -\n\r{,2}*<#y\xc3\xa9\xff";

fn first_match(pattern: &Pattern, output: &Buffer) -> Option<Captures> {
    let found = pattern.find(output, 0..u64::MAX).unwrap()?;
    Some(pattern.captures(output, found).unwrap())
}

/// The one difference, which `docs/lux.md` gives: whether a match may begin, or `^` hold, inside a
/// CRLF.
fn may_differ(regex: &str, bytes: &[u8], streamed: Option<&Captures>) -> bool {
    let whole = streamed.and_then(|captures| captures[0].as_ref());
    let begins_inside = whole.is_some_and(|found| {
        found.start > 0 && bytes[found.start as usize - 1..].starts_with(b"\r\n")
    });
    let has_crlf = bytes.windows(2).any(|pair| pair == b"\r\n");
    begins_inside || (regex.contains('^') && has_crlf)
}

fn compare_engines(regex: &str, outputs: &[Vec<u8>]) -> Result<(), TestCaseError> {
    let Some(streaming) = Pattern::regex(regex).ok().filter(Pattern::is_streaming) else {
        return Ok(());
    };
    let oracle = Pattern::by_pcre2(regex)?;
    for bytes in outputs {
        let output = buffer(bytes);
        let ours = first_match(&streaming, &output);
        let theirs = first_match(&oracle, &output);
        prop_assert!(
            ours == theirs || may_differ(regex, bytes, ours.as_ref()),
            "{regex:?} in \"{}\": {ours:?}, not {theirs:?}",
            bytes.escape_ascii()
        );
    }
    Ok(())
}

proptest! {
    #![proptest_config(Config {
        cases: 100_000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn both_engines_agree(
        pieces in vec(select(PIECES), 1..7),
        outputs in vec(vec(select(OUTPUT_BYTES), 0..9), 8),
    ) {
        compare_engines(&pieces.concat(), &outputs)?;
    }
}

#[test]
fn what_suites_lean_on_is_streamed() {
    for regex in [
        "SH-PROMPT:",
        r"^==(\d+)==$",
        r"^{:count, 0}$",
        r"\<a\>\#",
        "(?i)error|panic",
        r"a.*?b\R[[:upper:]]",
        "one\n\ntwo",
        r"(\w+ )+x",
    ] {
        assert!(Pattern::regex(regex).unwrap().is_streaming(), "{regex}");
    }
}

#[test]
fn a_blank_line_in_a_pattern_is_not_the_second_half_of_a_line_end() {
    let pattern = Pattern::regex("a\n\nb").unwrap();
    assert!(pattern.is_in("a\r\n\r\nb").unwrap());
    assert!(pattern.is_in("a\n\rb").unwrap());
    assert!(!pattern.is_in("a\r\nb").unwrap());
}

#[test]
fn pcre2_takes_what_pcre_8_took() {
    for (regex, text) in [
        (r"(?<n>a)\k<n>(?P=n)\g{1}\1", "aaaaa"),
        (r"(?x) a \  b  # a comment", "a b"),
        (r"(a)?(?(1)b|c)(?>d+)e*+(?#x)\y{,1}[\w-.]\Z", "cddy{,1}-"),
        (r"(?<!a)(?|(b)|(c))\101\x{42}\h", "cAB\t"),
    ] {
        assert!(
            Pattern::regex(regex).unwrap().is_in(text).unwrap(),
            "{regex}"
        );
    }
    for bad in ["a(b", "a)", "[a", "*a", "a\\", "[b-a]", "[:alpha:]"] {
        assert!(
            Pattern::regex(bad).is_err_and(|error| error.to_string().starts_with("Bad regexp: ")),
            "{bad}"
        );
    }
}
