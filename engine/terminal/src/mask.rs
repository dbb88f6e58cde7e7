//! Hides secret values in text, behind as many stars as they have bytes, so that offsets still
//! hold.

use std::collections::BTreeSet;

use aho_corasick::{AhoCorasick, BuildError};
use relux_model::{Blame, Fault};

/// Any piece of a secret with this many characters is hidden too. That covers a secret which has
/// been cut short, or broken over lines.
const PIECE_LENGTH: usize = 12;

/// A shorter line of a secret, such as a lone brace, is in too much other text.
const SHORTEST_LINE: usize = 4;

/// The secrets are too many or too long for this host to search for.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct MaskError(BuildError);

impl Blame for MaskError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// A set of secrets to hide. The default hides nothing.
#[derive(Debug, Clone, Default)]
pub struct Mask(Option<AhoCorasick>);

impl Mask {
    /// Makes the mask that hides these values.
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> Result<Self, MaskError> {
        let mut pieces = BTreeSet::new();
        for secret in secrets {
            let is_one_line = secret.trim().lines().count() == 1;
            let shortest = if is_one_line { 1 } else { SHORTEST_LINE };
            for line in secret.lines().map(str::trim) {
                if line.len() >= shortest {
                    add_pieces(line, &mut pieces);
                }
            }
        }

        if pieces.is_empty() {
            return Ok(Self(None));
        }
        let searcher = AhoCorasick::new(pieces).map_err(MaskError)?;
        Ok(Self(Some(searcher)))
    }

    /// Whether it hides nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// How many bytes at the end of a stream may yet turn out to be part of a secret.
    pub fn reach(&self) -> usize {
        match &self.0 {
            Some(searcher) => searcher.max_pattern_len() - 1,
            None => 0,
        }
    }

    /// Stars out, in `shown`, what is secret in `raw`, which is as long.
    pub fn cover(&self, raw: &[u8], shown: &mut [u8]) {
        if let Some(searcher) = &self.0 {
            for found in searcher.find_overlapping_iter(raw) {
                shown[found.range()].fill(b'*');
            }
        }
    }

    /// Stars out the secrets in `texts`. It takes the texts as one, so that a secret is found even
    /// if it was split between neighbours.
    pub fn apply(&self, texts: Vec<&mut String>) {
        if self.is_empty() {
            return;
        }
        let raw: Vec<u8> = texts.iter().flat_map(|text| text.bytes()).collect();
        let mut shown = raw.clone();
        self.cover(&raw, &mut shown);

        let mut start = 0;
        for text in texts {
            let end = start + text.len();
            *text = String::from_utf8_lossy(&shown[start..end]).into_owned();
            start = end;
        }
    }
}

/// Adds every run of [`PIECE_LENGTH`] characters in `line`, or the whole line if it is shorter.
fn add_pieces<'a>(line: &'a str, pieces: &mut BTreeSet<&'a str>) {
    let mut bounds: Vec<usize> = line.char_indices().map(|(at, _)| at).collect();
    let length = bounds.len().min(PIECE_LENGTH);
    bounds.push(line.len());
    for window in bounds.windows(length + 1) {
        pieces.insert(&line[window[0]..window[length]]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_that_is_split_between_texts_is_hidden_in_both() {
        let mut first = "key=hun".to_owned();
        let mut second = "ter2!".to_owned();
        Mask::new(["hunter2"])
            .unwrap()
            .apply(vec![&mut first, &mut second]);
        assert_eq!(first, "key=***");
        assert_eq!(second, "****!");
    }

    #[test]
    fn blank_secrets_hide_nothing() {
        let mask = Mask::new(["", " \n "]).unwrap();
        assert!(mask.is_empty());
        assert_eq!(mask.reach(), 0);
    }
}
