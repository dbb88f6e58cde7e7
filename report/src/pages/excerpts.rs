//! The parts of each shell's output that a page holds: all of a small one, and of a large one the stretches round the
//! places that steps refer to. The raw log beside the page always has everything.

use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use relux_model::output::Decoder;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::event::{Outline, ShellFile, open_plain};

/// Per shell. A browser lays this much text out without a pause.
const BUDGET: u64 = 2 << 20;
const REACH: u64 = 32 << 10;

#[derive(Debug, Serialize)]
pub(super) struct Excerpt {
    start: u64,
    text: String,
}

#[derive(Deserialize)]
struct Mention {
    shell: Option<usize>,
    end: Option<u64>,
    #[serde(default)]
    seen: Vec<(usize, u64)>,
}

pub(super) fn of_shells(folder: &Path, events: &str) -> io::Result<Vec<Vec<Excerpt>>> {
    let shells = serde_json::from_str::<Outline<IgnoredAny>>(events)?.shells;
    let mentions = match shells
        .iter()
        .any(|shell| shell.bytes.saturating_sub(shell.start) > BUDGET)
    {
        true => serde_json::from_str::<Outline<Vec<Mention>>>(events)?.events,
        false => Vec::new(),
    };
    let excerpts = |(id, shell): (usize, &ShellFile)| {
        let consumed = mentions
            .iter()
            .filter(|it| it.shell == Some(id))
            .filter_map(|it| it.end);
        let seen = mentions
            .iter()
            .flat_map(|it| &it.seen)
            .filter(|(shell, _)| *shell == id)
            .map(|(_, end)| *end);
        let name = Path::new(&shell.log).file_name().unwrap_or_default();
        match open_plain(&folder.join(name)) {
            Ok(log) => {
                let decoder = if shell.raw {
                    Decoder::keeping_offsets()
                } else {
                    Decoder::default()
                };
                let in_file = |offset: u64| offset.saturating_sub(shell.start);
                let excerpts = cut(
                    log,
                    decoder,
                    &wanted(
                        in_file(shell.bytes),
                        consumed.rev().map(in_file),
                        seen.rev().map(in_file),
                    ),
                )?;
                Ok(excerpts
                    .into_iter()
                    .map(|it| Excerpt {
                        start: it.start.saturating_add(shell.start),
                        ..it
                    })
                    .collect())
            }
            // A shell that could not be started has no log.
            Err(_) => Ok(Vec::new()),
        }
    };
    shells.iter().enumerate().map(excerpts).collect()
}

/// Sorted and apart. The offsets come latest first, and get the budget in that order: a test ends where it fails.
fn wanted(
    length: u64,
    consumed: impl Iterator<Item = u64>,
    seen: impl Iterator<Item = u64>,
) -> Vec<Range<u64>> {
    let all = 0..length.div_ceil(REACH);
    let mut blocks = std::collections::BTreeSet::new();
    let around = |offset: u64| (offset / REACH).saturating_sub(1)..offset / REACH + 2;
    let (mut consumed, mut seen) = (consumed.fuse(), seen.fuse());
    let mentioned = std::iter::from_fn(|| {
        Some([consumed.next(), seen.next()]).filter(|pair| *pair != [None, None])
    });
    let candidates = [length, 0]
        .into_iter()
        .chain(mentioned.flatten().flatten())
        .flat_map(around)
        .chain(all.rev());
    for block in candidates.filter(|block| *block < length.div_ceil(REACH)) {
        if blocks.insert(block) && blocks.len() as u64 >= BUDGET / REACH {
            break;
        }
    }
    let mut ranges: Vec<Range<u64>> = Vec::new();
    for start in blocks.into_iter().map(|block| block * REACH) {
        match ranges.last_mut() {
            Some(last) if last.end == start => last.end = start.saturating_add(REACH),
            _ => ranges.push(start..start.saturating_add(REACH)),
        }
    }
    ranges
}

fn cut(
    mut log: impl Read,
    mut decoder: Decoder,
    ranges: &[Range<u64>],
) -> io::Result<Vec<Excerpt>> {
    let mut pieces = vec![Vec::new(); ranges.len()];
    let (mut raw, mut text, mut offset) = ([0; 16 << 10], Vec::new(), 0);
    loop {
        let length = log.read(&mut raw)?;
        text.clear();
        if length > 0 {
            decoder.push(&raw[..length], &mut text)
        } else {
            decoder.finish(&mut text)
        }
        for (range, piece) in ranges.iter().zip(&mut pieces) {
            let within = |at: u64| at.saturating_sub(offset).min(text.len() as u64) as usize;
            piece.extend_from_slice(&text[within(range.start)..within(range.end)]);
        }
        offset += text.len() as u64;
        if length == 0 {
            break;
        }
    }
    let excerpt = |(range, piece): (&Range<u64>, Vec<u8>)| {
        // A range may begin or end inside a character.
        let partial = piece
            .iter()
            .take_while(|&&byte| byte & 0xc0 == 0x80)
            .count();
        Excerpt {
            start: range.start + partial as u64,
            text: piece.utf8_chunks().map(|chunk| chunk.valid()).collect(),
        }
    };
    Ok(ranges.iter().zip(pieces).map(excerpt).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_output_keeps_what_steps_refer_to_at_the_right_offsets() {
        let raw = [
            b"\xff".as_slice(),
            "€€€€€€€€€€\n".repeat(300_000).as_bytes(),
        ]
        .concat();
        let text = String::from_utf8_lossy(&raw);
        let excerpts = cut(
            &raw[..],
            Decoder::default(),
            &wanted(text.len() as u64, [5_000_000].into_iter(), [].into_iter()),
        )
        .unwrap();
        let holds = |offset: u64| {
            excerpts
                .iter()
                .any(|it| (it.start..it.start + it.text.len() as u64).contains(&offset))
        };
        assert!(holds(0) && holds(5_000_000) && holds(text.len() as u64 - 1) && !holds(2_000_000));
        assert!(
            excerpts
                .iter()
                .all(|it| text[it.start as usize..].starts_with(&it.text))
        );
        assert!(excerpts.iter().map(|it| it.text.len() as u64).sum::<u64>() <= BUDGET);
    }
}
