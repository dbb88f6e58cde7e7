//! The streaming matcher against the `regex` crate on whole texts, however the output is cut into
//! reads.

use std::ops::Range;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use relux_terminal::{Buffer, Pattern, Search, Watch};

const ATOMS: &[&str] = &[
    "a",
    "b",
    "ab",
    "é",
    "€",
    " ",
    ".",
    r"\w",
    r"\d",
    r"\s",
    "[^a]",
    r"\r",
    r"\n",
    "^",
    "$",
    r"\A",
    r"\z",
    r"\b",
    r"\B",
    r"\<",
    r"\>",
    r"(?-u:\b)",
    r"\x{FFFD}",
    "(?s:.)",
    "(?i:A)",
    "",
];

const PIECES: &[&[u8]] = &[
    b"a",
    b"b",
    b"ab",
    b"A",
    b"1",
    b" ",
    b"\r",
    b"\n",
    b"\r\n",
    "é".as_bytes(),
    "€".as_bytes(),
    "🙂".as_bytes(),
    b"\xff",
    b"\xe2\x82",
];

fn regex_source() -> impl Strategy<Value = String> {
    let atom = select(ATOMS).prop_map(str::to_owned);
    atom.prop_recursive(4, 12, 4, |inner| {
        let sequence = prop::collection::vec(inner.clone(), 2..4).prop_map(|parts| parts.concat());
        let choice =
            (inner.clone(), inner.clone()).prop_map(|(left, right)| format!("({left}|{right})"));
        let counts = select(&["*", "+", "?", "*?", "+?", "{2}", ""][..]);
        let repetition = (inner, counts).prop_map(|(body, count)| format!("({body}){count}"));
        prop_oneof![3 => sequence, 1 => choice, 2 => repetition]
    })
}

fn output() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(select(PIECES), 0..40).prop_map(|pieces| pieces.concat())
}

fn cuts() -> impl Strategy<Value = Vec<usize>> {
    prop::collection::vec(1..9usize, 1..8)
}

fn reads<'a>(mut output: &'a [u8], cuts: &[usize]) -> Vec<&'a [u8]> {
    let mut reads = Vec::new();
    for &cut in cuts.iter().cycle() {
        let (read, rest) = output.split_at(cut.min(output.len()));
        reads.push(read);
        output = rest;
        if output.is_empty() {
            break;
        }
    }
    reads
}

/// So small that most cases spill to disk.
fn small_buffer() -> Buffer {
    Buffer::with_memory_limit(std::env::temp_dir(), 16)
}

fn oracle(source: &str) -> regex::Regex {
    regex::RegexBuilder::new(source)
        .multi_line(true)
        .crlf(true)
        .build()
        .unwrap()
}

/// A match: where it is, and its text followed by that of each group.
#[derive(Debug, PartialEq)]
struct Match {
    range: Range<u64>,
    groups: Vec<String>,
}

fn expected(oracle: &regex::Regex, buffer: &Buffer) -> Option<Match> {
    let text = buffer.tail(u64::MAX).unwrap();
    let captures = oracle.captures(&text)?;
    let whole = captures.get_match();
    let groups = captures
        .iter()
        .map(|group| group.map_or("", |group| group.as_str()).to_owned())
        .collect();
    Some(Match {
        range: buffer.cursor() + whole.start() as u64..buffer.cursor() + whole.end() as u64,
        groups,
    })
}

fn expected_range(oracle: &regex::Regex, buffer: &Buffer) -> Option<Range<u64>> {
    expected(oracle, buffer).map(|found| found.range)
}

fn found(search: &mut Search, buffer: &Buffer) -> Option<Match> {
    let range = search.find(buffer).unwrap()?;
    let groups = search.pattern().captures(buffer, range.clone()).unwrap();
    Some(Match { range, groups })
}

/// Compares where the match is and its groups. A group that can never take part may be left out of
/// ours.
fn assert_same(mut ours: Option<Match>, theirs: Option<Match>) {
    if let Some(ours) = &mut ours
        && let Some(theirs) = &theirs
        && ours.groups.len() < theirs.groups.len()
    {
        ours.groups.resize(theirs.groups.len(), String::new());
    }
    assert_eq!(ours, theirs);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(7440),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn decoding_does_not_depend_on_the_cuts(output in output(), cuts in cuts()) {
        let mut buffer = small_buffer();
        for read in reads(&output, &cuts) {
            buffer.push(read).unwrap();
        }
        buffer.finish();
        prop_assert_eq!(buffer.tail(u64::MAX).unwrap(), String::from_utf8_lossy(&output));
    }

    #[test]
    fn after_every_read_a_search_agrees_with_a_search_of_the_whole(
        source in regex_source(), consumed in output(), output in output(), cuts in cuts(),
    ) {
        let mut buffer = small_buffer();
        buffer.push(&consumed).unwrap();
        buffer.consume(buffer.end());
        let mut search = Search::new(Pattern::regex(&source).unwrap(), &buffer);
        let oracle = oracle(&source);
        for read in reads(&output, &cuts) {
            buffer.push(read).unwrap();
            assert_same(found(&mut search, &buffer), expected(&oracle, &buffer));
        }
    }

    #[test]
    fn a_literal_is_found_at_the_same_place_however_it_is_cut(
        needle in prop::collection::vec(select(&PIECES[..12]), 0..3),
        output in output(),
        cuts in cuts(),
    ) {
        let needle = String::from_utf8(needle.concat()).unwrap();
        let mut buffer = small_buffer();
        let mut search = Search::new(Pattern::literal(&needle), &buffer);
        let oracle = oracle(&regex::escape(&needle));
        for read in reads(&output, &cuts) {
            buffer.push(read).unwrap();
            assert_same(found(&mut search, &buffer), expected(&oracle, &buffer));
        }
    }

    #[test]
    fn a_watch_agrees_with_a_search_of_the_whole_as_the_cursor_moves(
        source in regex_source(), literal in any::<bool>(), output in output(), cuts in cuts(),
        moves in prop::collection::vec(0..4usize, 1..6),
    ) {
        let pattern = if literal {
            Pattern::literal("ab")
        } else {
            Pattern::regex(&source).unwrap()
        };
        let oracle = oracle(pattern.source());
        let mut buffer = small_buffer();
        let mut watch = Watch::new(pattern);
        for (read, &characters) in reads(&output, &cuts).into_iter().zip(moves.iter().cycle()) {
            buffer.push(read).unwrap();
            prop_assert_eq!(watch.check(&buffer).unwrap(), expected_range(&oracle, &buffer));
            let unconsumed = buffer.tail(u64::MAX).unwrap();
            let skipped: usize = unconsumed.chars().take(characters).map(char::len_utf8).sum();
            buffer.consume(buffer.cursor() + skipped as u64);
            prop_assert_eq!(watch.check(&buffer).unwrap(), expected_range(&oracle, &buffer));
        }
    }

    /// Long enough to reach the fast path over whole lines, and to be read back from disk in
    /// several windows.
    #[test]
    fn a_search_through_much_output_agrees_too(
        source in regex_source(), output in output(), cut in 1..9000usize, late in any::<bool>(),
    ) {
        let source = format!("[^-=\r\n]*?(?:{source})!");
        let all = ["-=-\r\n".repeat(4000).as_bytes(), &output, b"!\n", &output, b"ab!"].concat();
        let mut buffer = Buffer::with_memory_limit(std::env::temp_dir(), 2048);
        let mut search = Search::new(Pattern::regex(&source).unwrap(), &buffer);
        for read in all.chunks(cut + 50) {
            buffer.push(read).unwrap();
            if !late {
                search.find(&buffer).unwrap();
            }
        }
        assert_same(found(&mut search, &buffer), expected(&oracle(&source), &buffer));
    }
}

#[test]
fn a_bad_pattern_says_where_it_is_wrong() {
    let error = Pattern::validate("ab(?=c)").unwrap_err();
    assert!(error.message.contains("look-around"), "{error}");
    assert_eq!(error.span, Some(2..5));
    assert!(
        Pattern::validate(r"(\w{1000}){1000}")
            .unwrap_err()
            .message
            .contains("too large")
    );
}
