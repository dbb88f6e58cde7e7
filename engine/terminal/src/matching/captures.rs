//! The groups of a match that has been found.

use std::ops::Range;

use regex_automata::nfa::thompson::pikevm::PikeVM;
use regex_automata::{Anchored, Input};
use relux_model::{Blame, Fault};

use super::pattern::{CONTEXT, Kind, Pattern, Regex};
use crate::{Buffer, BufferError};

/// A match's text has to fit in memory, more than once.
const MAX_MATCH: u64 = 16 << 20;

/// Why the groups of a match cannot be had.
#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    /// The match is too long to hold. That is the test's fault.
    #[error("the match is longer than the limit of {} MiB", MAX_MATCH >> 20)]
    TooLong,
    /// The output could not be read back from disk.
    #[error(transparent)]
    Buffer(#[from] BufferError),
    /// The pattern does not match where the search said that it does.
    #[error("a match could not be found again")]
    NotFoundAgain,
}

impl Blame for CaptureError {
    fn fault(&self) -> Fault {
        match self {
            Self::TooLong => Fault::Test,
            Self::Buffer(_) | Self::NotFoundAgain => Fault::Host,
        }
    }
}

impl Pattern {
    /// The text of a match that a search found, then that of each group. A group that took no part
    /// gives `""`.
    pub fn captures(
        &self,
        buffer: &Buffer,
        found: Range<u64>,
    ) -> Result<Vec<String>, CaptureError> {
        let text = |group: Option<Range<u64>>| match group {
            Some(range) => Ok(buffer.text(range)?),
            None => Ok(String::new()),
        };
        self.groups(buffer, found)?.into_iter().map(text).collect()
    }

    /// Where in the buffer each of [`Self::captures`] is.
    pub fn groups(
        &self,
        buffer: &Buffer,
        found: Range<u64>,
    ) -> Result<Vec<Option<Range<u64>>>, CaptureError> {
        if found.end - found.start > MAX_MATCH {
            return Err(CaptureError::TooLong);
        }
        let regex = match self.kind() {
            Kind::Regex(regex) if regex.nfa.group_info().all_group_len() > 1 => regex,
            _ => return Ok(vec![Some(found)]),
        };

        let base = found.start.saturating_sub(CONTEXT).max(buffer.cursor());
        let window = buffer.read(base..found.end + CONTEXT)?;
        let span = (found.start - base) as usize..(found.end - base) as usize;
        let input = Input::new(&window).span(span).anchored(Anchored::Yes);
        let groups = find_groups(regex, &input).ok_or(CaptureError::NotFoundAgain)?;

        let in_buffer = |range: Range<usize>| base + range.start as u64..base + range.end as u64;
        Ok(groups
            .into_iter()
            .map(|group| group.map(in_buffer))
            .collect())
    }

    /// Searches a value instead of a terminal's output, and returns the match and its groups.
    pub fn captures_in(&self, value: &str) -> Option<Vec<String>> {
        match self.kind() {
            Kind::Literal(finder) => {
                let is_found = finder.find(value.as_bytes()).is_some();
                is_found.then(|| vec![self.source().to_owned()])
            }
            Kind::Regex(regex) => {
                let text = |group: Option<Range<usize>>| {
                    group
                        .and_then(|range| value.get(range))
                        .unwrap_or("")
                        .to_owned()
                };
                let groups = find_groups(regex, &Input::new(value))?;
                Some(groups.into_iter().map(text).collect())
            }
        }
    }
}

/// Where the first match in `input` is, and then each of its groups.
fn find_groups(regex: &Regex, input: &Input<'_>) -> Option<Vec<Option<Range<usize>>>> {
    let engine = PikeVM::new_from_nfa(regex.nfa.clone()).ok()?;
    let mut groups = engine.create_captures();
    engine.search(&mut engine.create_cache(), input, &mut groups);
    if !groups.is_match() {
        return None;
    }
    Some(
        groups
            .iter()
            .map(|group| group.map(|span| span.range()))
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_that_took_no_part_is_empty() {
        let pattern = Pattern::value_regex(r"(a)|(\d+)").unwrap();
        assert_eq!(pattern.captures_in("x42").unwrap(), ["42", "", "42"]);
        assert_eq!(pattern.captures_in("xyz"), None);
    }

    #[test]
    fn a_match_over_the_limit_is_the_tests_fault() {
        let buffer = Buffer::new(std::env::temp_dir());
        let error = Pattern::literal("a")
            .captures(&buffer, 0..MAX_MATCH + 1)
            .unwrap_err();
        assert_eq!(error.fault(), Fault::Test);
        assert_eq!(
            error.to_string(),
            "the match is longer than the limit of 16 MiB"
        );
    }
}
