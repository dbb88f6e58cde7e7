//! `-testpatt`, and the maps between the items of a test and those of what it waits for.

use std::fmt;

use pcre2::bytes::{Captures, Regex};

use crate::config::{ConfigError, Entry};

/// A pattern for a whole name. `%` and `*` match anything, and `%` makes the pattern ignore case
/// too. A leading `~` negates it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wildcard(String);

impl Wildcard {
    /// Takes `pattern` as it is: every text is a valid pattern.
    pub fn new(pattern: impl Into<String>) -> Self {
        Self(pattern.into())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the pattern accepts all of `text`.
    pub fn matches(&self, text: &str) -> bool {
        match self.0.strip_prefix('~') {
            Some(negated) => !matches_whole(negated, text),
            None => matches_whole(&self.0, text),
        }
    }
}

fn matches_whole(pattern: &str, text: &str) -> bool {
    if pattern.contains('%') {
        matches_in_same_case(&pattern.to_lowercase(), &text.to_lowercase())
    } else {
        matches_in_same_case(pattern, text)
    }
}

fn matches_in_same_case(pattern: &str, text: &str) -> bool {
    let mut literals = pattern.split(['%', '*']);
    let Some(mut rest) = literals.next().and_then(|first| text.strip_prefix(first)) else {
        return false;
    };
    let Some(last) = literals.next_back() else {
        return rest.is_empty();
    };
    for literal in literals {
        match rest.split_once(literal) {
            Some((_, after)) => rest = after,
            None => return false,
        }
    }
    rest.ends_with(last)
}

/// The value of `-testpatt`: a comma list of `TEST` or `TEST/ITEM`.
#[derive(Debug, Clone)]
pub struct TestPattern {
    pub(crate) parts: Vec<PatternPart>,
}

/// One `TEST` or `TEST/ITEM` of a [`TestPattern`].
#[derive(Debug, Clone)]
pub(crate) struct PatternPart {
    pub tests: Wildcard,
    /// `None` takes all of their items.
    pub items: Option<Wildcard>,
}

impl TestPattern {
    /// Splits `text` into its parts, and leaves out those that are empty.
    pub fn new(text: &str) -> Self {
        let parts = text
            .split(',')
            .map(str::trim)
            .filter(|part| !part.is_empty())
            .map(PatternPart::new)
            .collect();
        Self { parts }
    }

    /// Whether any part takes the job with this test's name and this item path.
    pub fn matches(&self, test: &str, item: &str) -> bool {
        self.parts.iter().any(|part| part.matches(test, item))
    }
}

impl PatternPart {
    fn new(text: &str) -> Self {
        match text.split_once('/') {
            Some((tests, items)) => Self {
                tests: Wildcard::new(tests),
                items: Some(Wildcard::new(items)),
            },
            None => Self {
                tests: Wildcard::new(text),
                items: None,
            },
        }
    }

    fn matches(&self, test: &str, item: &str) -> bool {
        self.tests.matches(test) && self.items.as_ref().is_none_or(|items| items.matches(item))
    }
}

impl fmt::Display for PatternPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.items {
            Some(items) => write!(f, "{}/{}", self.tests.0, items.0),
            None => f.write_str(&self.tests.0),
        }
    }
}

/// Turns the path of a test's item into the path of the item that it waits for.
#[derive(Default)]
pub(crate) struct ItemMap {
    /// They are applied in turn.
    substitutions: Vec<Substitution>,
}

/// One line of an item map: `REGEX [REPLACEMENT]`.
struct Substitution {
    regex: Regex,
    /// `\1` in it stands for the first group.
    replacement: String,
}

impl ItemMap {
    /// Reads the map that is the value of `entry`.
    pub fn new(entry: &Entry) -> Result<Self, ConfigError> {
        let mut substitutions = Vec::new();
        for line in entry.value.lines() {
            let mut words = line.split_whitespace();
            let Some(source) = words.next() else { continue };
            let regex = Regex::new(source).map_err(|cause| {
                let line = line.to_owned();
                ConfigError::ItemMap { line, cause }.at(&entry.location)
            })?;
            let replacement = words.next().unwrap_or_default().to_owned();
            substitutions.push(Substitution { regex, replacement });
        }
        Ok(Self { substitutions })
    }

    pub fn is_empty(&self) -> bool {
        self.substitutions.is_empty()
    }

    /// Replaces the first match of each regex.
    pub fn apply(&self, path: &str) -> String {
        let mut path = path.to_owned();
        for substitution in &self.substitutions {
            match substitution.regex.captures(path.as_bytes()) {
                Ok(Some(groups)) => path = substitution.replace(path.as_bytes(), &groups),
                Ok(None) => {}
                Err(error) => tracing::warn!(%error, path, "an item map's regex gives up"),
            }
        }
        path
    }
}

impl Substitution {
    fn replace(&self, path: &[u8], groups: &Captures<'_>) -> String {
        let matched = groups.get(0).map_or(0..0, |all| all.start()..all.end());
        let mut mapped = path[..matched.start].to_vec();

        let mut pieces = self.replacement.split('\\');
        mapped.extend(pieces.next().unwrap_or_default().as_bytes());
        for piece in pieces {
            let Some(number) = piece.chars().next().and_then(|digit| digit.to_digit(10)) else {
                mapped.extend(piece.as_bytes());
                continue;
            };
            if let Some(group) = groups.get(number as usize) {
                mapped.extend(group.as_bytes());
            }
            mapped.extend(&piece.as_bytes()[1..]);
        }

        mapped.extend(&path[matched.end..]);
        String::from_utf8_lossy(&mapped).into_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    #[test]
    fn wildcards_match_whole_and_only_a_percent_sign_ignores_case() {
        for (pattern, text, wanted) in [
            ("NET%", "net_up", true),
            ("NET*", "net_up", false),
            ("a%a", "a", false),
            ("%/%", "x/y/z", true),
            ("~n%", "disk", true),
            ("n", "net", false),
            ("%", "", true),
        ] {
            assert_eq!(Wildcard::new(pattern).matches(text), wanted, "{pattern}");
        }
    }

    #[test]
    fn a_part_without_a_slash_takes_every_item() {
        let pattern = TestPattern::new("build, ,run/x%");
        assert!(pattern.matches("build", "any/item"));
        assert!(pattern.matches("run", "x/1"));
        assert!(!pattern.matches("run", "y/1"));
    }

    #[test]
    fn an_item_map_applies_its_lines_in_turn() {
        let config = Config::of_text("map (\\w+)/(\\w+) \\2-\\1\n  /end$");
        let map = ItemMap::new(config.entry("default", "map").unwrap()).unwrap();
        assert_eq!(map.apply("a/b/end"), "b-a");
        assert_eq!(map.apply("plain"), "plain");
    }
}
