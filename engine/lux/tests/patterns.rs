//! The streaming engine must give PCRE2's answers, for every pattern that it takes.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use relux_lux::Pattern;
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

proptest! {
    #![proptest_config(Config { cases: 100_000, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() })]

    #[test]
    fn both_engines_agree(
        pieces in prop::collection::vec(prop::sample::select(PIECES), 1..7),
        outputs in prop::collection::vec(prop::collection::vec(prop::sample::select(&b"aaabbAB1 -\n\r{,2}*<#y\xc3\xa9\xff"[..]), 0..9), 8),
    ) {
        let regex = pieces.concat();
        let Some(streaming) = Pattern::regex(&regex).ok().filter(Pattern::is_streaming) else { return Ok(()) };
        let oracle = Pattern::by_pcre2(&regex).map_err(TestCaseError::fail)?;
        for output in outputs.iter().map(|bytes| buffer(bytes)) {
            let answer = |it: &Pattern| it.find(&output, 0..u64::MAX).unwrap().map(|found| it.groups(&output, found).unwrap());
            let (ours, theirs, bytes) = (answer(&streaming), answer(&oracle), output.read(0..u64::MAX).unwrap());
            // The one difference, which `docs/lux.md` gives: whether a match may begin, or `^` hold, inside a CRLF.
            let begins_inside = |groups: &Option<Vec<Option<std::ops::Range<u64>>>>| {
                groups.as_ref().and_then(|it| it[0].clone()).is_some_and(|it| it.start > 0 && bytes[it.start as usize - 1..].starts_with(b"\r\n"))
            };
            let is_excused = begins_inside(&ours) || regex.contains('^') && bytes.windows(2).any(|it| it == b"\r\n");
            prop_assert!(ours == theirs || is_excused, "{regex:?} in {:?}: {ours:?}, not {theirs:?}", bytes.escape_ascii().to_string());
        }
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
    assert!(pattern.is_in("a\r\n\r\nb") && pattern.is_in("a\n\rb") && !pattern.is_in("a\r\nb"));
}

#[test]
fn pcre2_takes_what_pcre_8_took() {
    for (regex, text) in [
        (r"(?<n>a)\k<n>(?P=n)\g{1}\1", "aaaaa"),
        (r"(?x) a \  b  # a comment", "a b"),
        (r"(a)?(?(1)b|c)(?>d+)e*+(?#x)\y{,1}[\w-.]\Z", "cddy{,1}-"),
        (r"(?<!a)(?|(b)|(c))\101\x{42}\h", "cAB\t"),
    ] {
        assert!(Pattern::regex(regex).unwrap().is_in(text), "{regex}");
    }
    for bad in ["a(b", "a)", "[a", "*a", "a\\", "[b-a]", "[:alpha:]"] {
        assert!(
            Pattern::regex(bad).is_err_and(|why| why.starts_with("Bad regexp: ")),
            "{bad}"
        );
    }
}
