//! The names to offer when a filter selects nothing.

use std::collections::BTreeSet;
use std::fmt;

/// More names than this would hide the one that was meant.
const MAX_NAMES: usize = 3;

/// The few names that are most like a word, best first.
///
/// Unlike [`nearest`](crate::nearest) it takes names however far off they are, since the word may
/// be a pattern. It is shown as the end of a sentence, or as nothing if there is no name.
#[derive(Debug, Clone, Default)]
pub struct NearestNames(Vec<String>);

impl NearestNames {
    /// Picks among `candidates`. Case is ignored.
    pub fn to(word: &str, candidates: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let word = word.to_lowercase();
        let mut best = BTreeSet::new();
        for candidate in candidates {
            let name = candidate.as_ref();
            let edits = strsim::osa_distance(&word, &name.to_lowercase());
            best.insert((edits, name.to_owned()));
            if best.len() > MAX_NAMES {
                best.pop_last();
            }
        }
        Self(best.into_iter().map(|(_, name)| name).collect())
    }
}

impl fmt::Display for NearestNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0[..] {
            [] => Ok(()),
            [name] => write!(f, "; the nearest name is `{name}`"),
            names => write!(f, "; the nearest names are `{}`", names.join("`, `")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_few_are_shown_first() {
        let shown = |names: &[&str]| NearestNames::to("LOGON", names).to_string();
        assert_eq!(shown(&[]), "");
        assert_eq!(shown(&["x"]), "; the nearest name is `x`");
        assert_eq!(
            shown(&["shutdown", "logout", "log on", "login"]),
            "; the nearest names are `log on`, `login`, `logout`"
        );
    }
}
