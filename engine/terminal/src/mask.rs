//! Hides secret values in text, behind as many stars as they have bytes, so that offsets still hold.

use aho_corasick::AhoCorasick;

/// Any stretch of a secret this long is hidden too. That covers one which has been cut short, or broken over lines.
const TELLING: usize = 12;

/// A shorter line of a secret, such as a lone brace, is in too much other text.
const SHORTEST_LINE: usize = 4;

/// The default hides nothing.
#[derive(Debug, Clone, Default)]
pub struct Mask(Option<AhoCorasick>);

impl Mask {
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a str>) -> std::io::Result<Self> {
        let mut pieces = std::collections::BTreeSet::new();
        for secret in secrets {
            let is_one_line = secret.trim().lines().count() == 1;
            for line in secret
                .lines()
                .map(str::trim)
                .filter(|it| it.len() >= if is_one_line { 1 } else { SHORTEST_LINE })
            {
                let bounds: Vec<usize> = line
                    .char_indices()
                    .map(|(at, _)| at)
                    .chain([line.len()])
                    .collect();
                let stretches = bounds.windows(bounds.len().min(TELLING + 1));
                pieces
                    .extend(stretches.map(|stretch| &line[stretch[0]..stretch[stretch.len() - 1]]));
            }
        }
        Ok(Self(
            (!pieces.is_empty())
                .then(|| AhoCorasick::new(pieces))
                .transpose()
                .map_err(std::io::Error::other)?,
        ))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// How many bytes at the end of a stream may yet turn out to be part of a secret.
    pub fn reach(&self) -> usize {
        self.0
            .as_ref()
            .map_or(0, |pieces| pieces.max_pattern_len() - 1)
    }

    /// Stars out, in `shown`, what is secret in `raw`, which is as long.
    pub fn cover(&self, raw: &[u8], shown: &mut [u8]) {
        self.0
            .iter()
            .flat_map(|pieces| pieces.find_overlapping_iter(raw))
            .for_each(|found| shown[found.range()].fill(b'*'));
    }

    /// Takes the texts as one, so that a secret is found even if it was split between neighbours.
    pub fn apply(&self, texts: Vec<&mut String>) {
        if self.is_empty() {
            return;
        }
        let raw: Vec<u8> = texts.iter().flat_map(|text| text.bytes()).collect();
        let (mut shown, mut start) = (raw.clone(), 0);
        self.cover(&raw, &mut shown);
        for text in texts {
            let end = start + text.len();
            (*text, start) = (
                String::from_utf8_lossy(&shown[start..end]).into_owned(),
                end,
            );
        }
    }
}
