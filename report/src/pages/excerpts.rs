//! The parts of each shell's output that a page holds: all of a small output, and of a large one
//! what lies round the offsets that steps refer to. The raw log beside the page always has
//! everything.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use relux_model::log::ShellId;
use relux_model::output::Decoder;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::steps::open_plain;

/// The most output of one shell in a page. A browser lays this much text out without a pause.
const BUDGET: u64 = 2 << 20;

/// Output is kept or left out in blocks of this size.
const BLOCK: u64 = 32 << 10;

/// An unbroken piece of a shell's output.
#[derive(Debug, Serialize)]
pub(super) struct Excerpt {
    start: u64,
    text: String,
}

/// The parts of `events.json` that say where output is.
#[derive(Deserialize)]
struct Outline<E> {
    events: E,
    shells: Vec<ShellFile>,
}

/// What an excerpt needs of a [`relux_model::log::Shell`].
#[derive(Deserialize)]
struct ShellFile {
    log: String,
    start: u64,
    bytes: u64,
    #[serde(default)]
    raw: bool,
}

/// The offsets that one step refers to.
#[derive(Deserialize)]
struct Mention {
    shell: Option<ShellId>,
    /// How far the step consumed that shell's output.
    end: Option<u64>,
    /// How much output each shell had given.
    #[serde(default)]
    seen: Vec<(ShellId, u64)>,
}

/// The excerpts of each shell of the try in `folder`, whose `events.json` is `events`.
pub(super) fn of_shells(folder: &Path, events: &str) -> io::Result<Vec<Vec<Excerpt>>> {
    let shells = serde_json::from_str::<Outline<IgnoredAny>>(events)?.shells;
    // The steps are parsed only if they have to decide what is left out.
    let is_large = |shell: &ShellFile| shell.bytes.saturating_sub(shell.start) > BUDGET;
    let mentions = if shells.iter().any(is_large) {
        serde_json::from_str::<Outline<Vec<Mention>>>(events)?.events
    } else {
        Vec::new()
    };
    shells
        .iter()
        .enumerate()
        .map(|(id, shell)| of_shell(folder, id, shell, &mentions))
        .collect()
}

fn of_shell(
    folder: &Path,
    id: ShellId,
    shell: &ShellFile,
    mentions: &[Mention],
) -> io::Result<Vec<Excerpt>> {
    // Only the last name counts, so that the file is in this folder.
    let name = Path::new(&shell.log).file_name().unwrap_or_default();
    // A shell that could not be started has no log.
    let Ok(log) = open_plain(&folder.join(name)) else {
        return Ok(Vec::new());
    };

    let in_file = |offset: u64| offset.saturating_sub(shell.start);
    let consumed = mentions
        .iter()
        .filter(|mention| mention.shell == Some(id))
        .filter_map(|mention| mention.end.map(in_file));
    let seen = mentions
        .iter()
        .flat_map(|mention| &mention.seen)
        .filter(|(shell, _)| *shell == id)
        .map(|(_, end)| in_file(*end));
    // The latest offsets get the budget first: a test ends where it fails.
    let ranges = wanted(in_file(shell.bytes), alternate(consumed.rev(), seen.rev()));

    let decoder = if shell.raw {
        Decoder::keeping_offsets()
    } else {
        Decoder::default()
    };
    let mut excerpts = cut(log, decoder, &ranges)?;
    for excerpt in &mut excerpts {
        excerpt.start = excerpt.start.saturating_add(shell.start);
    }
    Ok(excerpts)
}

/// Takes from two series in turn, until both have ended.
fn alternate(mut one: impl Iterator<Item = u64>, mut other: impl Iterator<Item = u64>) -> Vec<u64> {
    let mut all = Vec::new();
    loop {
        match [one.next(), other.next()] {
            [None, None] => return all,
            pair => all.extend(pair.into_iter().flatten()),
        }
    }
}

/// The ranges to keep of an output of this length, sorted and apart.
///
/// The budget goes to the two ends, then to `offsets` in their order, and then to the rest from the
/// end backwards.
fn wanted(length: u64, offsets: Vec<u64>) -> Vec<Range<u64>> {
    let block_count = length.div_ceil(BLOCK);
    let blocks_round = |offset: u64| (offset / BLOCK).saturating_sub(1)..offset / BLOCK + 2;
    let candidates = [length, 0]
        .into_iter()
        .chain(offsets)
        .flat_map(blocks_round)
        .filter(|block| *block < block_count)
        .chain((0..block_count).rev());
    let mut blocks = BTreeSet::new();
    for block in candidates {
        blocks.insert(block);
        if blocks.len() as u64 >= BUDGET / BLOCK {
            break;
        }
    }

    let mut ranges: Vec<Range<u64>> = Vec::new();
    for block in blocks {
        let start = block * BLOCK;
        let end = start.saturating_add(BLOCK);
        match ranges.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => ranges.push(start..end),
        }
    }
    ranges
}

/// Decodes `log`, and keeps these ranges of the text.
fn cut(
    mut log: impl Read,
    mut decoder: Decoder,
    ranges: &[Range<u64>],
) -> io::Result<Vec<Excerpt>> {
    let mut pieces = vec![Vec::new(); ranges.len()];
    let mut raw = [0; 16 << 10];
    let mut text = Vec::new();
    let mut text_start = 0;
    loop {
        let length = log.read(&mut raw)?;
        text.clear();
        if length > 0 {
            decoder.push(&raw[..length], &mut text);
        } else {
            decoder.finish(&mut text);
        }

        let in_text =
            |offset: u64| offset.saturating_sub(text_start).min(text.len() as u64) as usize;
        for (range, piece) in ranges.iter().zip(&mut pieces) {
            piece.extend_from_slice(&text[in_text(range.start)..in_text(range.end)]);
        }
        text_start += text.len() as u64;
        if length == 0 {
            break;
        }
    }
    let excerpts = ranges.iter().zip(pieces);
    Ok(excerpts
        .map(|(range, piece)| whole_characters(range.start, &piece))
        .collect())
}

/// Makes an excerpt of bytes that may begin or end inside a character.
fn whole_characters(start: u64, piece: &[u8]) -> Excerpt {
    let is_continuation = |byte: &&u8| **byte & 0xc0 == 0x80;
    let skipped = piece.iter().take_while(is_continuation).count();
    Excerpt {
        start: start + skipped as u64,
        text: piece.utf8_chunks().map(|chunk| chunk.valid()).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_output_keeps_what_steps_refer_to_at_the_right_offsets() {
        let lines = "€€€€€€€€€€\n".repeat(300_000);
        let raw = [b"\xff".as_slice(), lines.as_bytes()].concat();
        let text = String::from_utf8_lossy(&raw);
        let length = text.len() as u64;

        let excerpts = cut(
            &raw[..],
            Decoder::default(),
            &wanted(length, vec![5_000_000]),
        )
        .unwrap();

        let mut kept = Vec::new();
        for excerpt in &excerpts {
            assert!(text[excerpt.start as usize..].starts_with(&excerpt.text));
            kept.push(excerpt.start..excerpt.start + excerpt.text.len() as u64);
        }
        let holds = |offset: u64| kept.iter().any(|range| range.contains(&offset));
        assert!(holds(0) && holds(5_000_000) && holds(length - 1));
        assert!(!holds(2_000_000));
        assert!(
            kept.iter()
                .map(|range| range.end - range.start)
                .sum::<u64>()
                <= BUDGET
        );
    }

    #[test]
    fn the_longer_series_goes_on_alone() {
        assert_eq!(
            alternate([1].into_iter(), [2, 3, 4].into_iter()),
            [1, 2, 3, 4]
        );
    }
}
