//! The parts of each shell's output that a page holds: all of a small output, and of a large one
//! what lies round the offsets that steps refer to. The raw log beside the page always has
//! everything.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, BufReader, Read, Seek};
use std::ops::Range;
use std::path::Path;

use relux_model::log::{ShellId, TerminalSettings};
use relux_model::output::Decoder;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::screens::{PaintWatcher, Picture, Recording};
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
    terminal: Option<TerminalSettings>,
}

impl ShellFile {
    /// The shell's terminal. Where the log does not say, it is the default of the shell's language:
    /// Lux, whose shells are `raw`, gives a terminal no size.
    fn terminal(&self) -> TerminalSettings {
        self.terminal.unwrap_or(TerminalSettings {
            rows: 0,
            columns: if self.raw { 0 } else { u16::MAX },
            strips_escapes: false,
        })
    }

    /// The decoder that gives the text whose bytes the offsets count.
    fn decoder(&self) -> Decoder {
        if self.terminal().strips_escapes {
            Decoder::stripping_escapes()
        } else {
            self.decoder_keeping_escapes()
        }
    }

    fn decoder_keeping_escapes(&self) -> Decoder {
        if self.raw {
            Decoder::keeping_offsets()
        } else {
            Decoder::default()
        }
    }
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

/// What a page holds of its shells' output.
#[derive(Default)]
pub(super) struct Outputs {
    /// The excerpts of each shell.
    pub(super) excerpts: Vec<Vec<Excerpt>>,
    /// The screens of those shells in which a full-screen program ran.
    pub(super) screens: BTreeMap<ShellId, Vec<Picture>>,
}

/// The output of each shell of the try in `folder`, whose `events.json` is `events`.
pub(super) fn of_shells(folder: &Path, events: &str) -> io::Result<Outputs> {
    let shells = serde_json::from_str::<Outline<IgnoredAny>>(events)?.shells;
    // The steps are parsed only if they have to decide what is left out, or what is pictured.
    let mut mentions = Vec::new();
    let mut outputs = Outputs::default();
    for (id, shell) in shells.iter().enumerate() {
        // Only the last name counts, so that the file is in this folder.
        let name = Path::new(&shell.log).file_name().unwrap_or_default();
        // A shell that could not be started has no log.
        let Ok(mut log) = open_plain(&folder.join(name)) else {
            outputs.excerpts.push(Vec::new());
            continue;
        };

        if shell.bytes.saturating_sub(shell.start) > BUDGET {
            parse_once(events, &mut mentions)?;
        }
        let mut watcher = PaintWatcher::new(&log);
        let excerpts = of_shell(&mut watcher, id, shell, &mentions)?;
        outputs.excerpts.push(excerpts);

        if let Some(first_paint) = watcher.first_paint() {
            parse_once(events, &mut mentions)?;
            log.rewind()?;
            let recording = Recording {
                log: BufReader::new(log),
                decoder: shell.decoder_keeping_escapes(),
                terminal: shell.terminal(),
                start: shell.start,
                first_paint,
                offsets: lengths_at_steps(id, &mentions),
            };
            outputs.screens.insert(id, recording.pictures()?);
        }
    }
    Ok(outputs)
}

/// Fills `mentions` from `events`, unless that has been done.
fn parse_once(events: &str, mentions: &mut Vec<Mention>) -> io::Result<()> {
    if mentions.is_empty() {
        *mentions = serde_json::from_str::<Outline<Vec<Mention>>>(events)?.events;
    }
    Ok(())
}

/// The lengths that a shell's output had at the steps. `shellsAt` in `model.js` counts likewise.
fn lengths_at_steps(id: ShellId, mentions: &[Mention]) -> BTreeSet<u64> {
    let mut lengths = BTreeSet::new();
    let mut length = 0;
    for mention in mentions {
        if let Some((_, seen)) = mention.seen.iter().find(|(shell, _)| *shell == id) {
            length = *seen;
        }
        if mention.shell == Some(id)
            && let Some(end) = mention.end
        {
            length = length.max(end);
        }
        lengths.insert(length);
    }
    lengths
}

fn of_shell(
    log: impl Read,
    id: ShellId,
    shell: &ShellFile,
    mentions: &[Mention],
) -> io::Result<Vec<Excerpt>> {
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

    let mut excerpts = cut(log, shell.decoder(), &ranges)?;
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
