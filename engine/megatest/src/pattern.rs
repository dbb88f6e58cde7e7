//! `-testpatt`, and the maps between the items of a test and those of what it waits for.

use anyhow::{Context, Result};
use pcre2::bytes::Regex;

use crate::config::Entry;

/// `%` and `*` match anything, and `%` ignores case too. A leading `~` negates.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wildcard(pub String);

impl Wildcard {
    pub fn matches(&self, text: &str) -> bool {
        let (pattern, wanted) = self
            .0
            .strip_prefix('~')
            .map_or((&*self.0, true), |rest| (rest, false));
        let fold = |it: &str| {
            if pattern.contains('%') {
                it.to_lowercase()
            } else {
                it.to_owned()
            }
        };
        let (pattern, text) = (fold(pattern), fold(text));
        let mut pieces = pattern.split(['%', '*']);
        let Some(rest) = text.strip_prefix(pieces.next().unwrap_or_default()) else {
            return !wanted;
        };
        let Some(last) = pieces.next_back() else {
            return rest.is_empty() == wanted;
        };
        pieces
            .try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1))
            .is_some_and(|rest| rest.ends_with(last))
            == wanted
    }
}

/// Each part is a test, and some of its items or with `None` all.
#[derive(Debug, Clone)]
pub struct TestPattern(pub(crate) Vec<(Wildcard, Option<Wildcard>)>);

impl TestPattern {
    pub fn new(text: &str) -> Self {
        let part = |part: &str| {
            let (test, item) = part
                .split_once('/')
                .map_or((part, None), |(test, item)| (test, Some(item)));
            (
                Wildcard(test.to_owned()),
                item.map(|item| Wildcard(item.to_owned())),
            )
        };
        Self(
            text.split(',')
                .map(str::trim)
                .filter(|it| !it.is_empty())
                .map(part)
                .collect(),
        )
    }

    pub fn matches(&self, test: &str, item: &str) -> bool {
        self.0.iter().any(|(tests, items)| {
            tests.matches(test) && items.as_ref().is_none_or(|it| it.matches(item))
        })
    }
}

/// Regexes with their replacements, which are applied in turn.
#[derive(Default)]
pub(crate) struct ItemMap(Vec<(Regex, String)>);

impl ItemMap {
    pub fn new(Entry { value, place, .. }: &Entry) -> Result<Self> {
        let rule = |line: &str| {
            let mut words = line.split_whitespace();
            let regex = Regex::new(words.next().unwrap_or_default())
                .with_context(|| format!("{place}: in the item map `{line}`"))?;
            Ok((regex, words.next().unwrap_or_default().to_owned()))
        };
        value
            .lines()
            .filter(|line| !line.trim().is_empty())
            .map(rule)
            .collect::<Result<_>>()
            .map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn apply(&self, path: &str) -> String {
        self.0
            .iter()
            .fold(path.to_owned(), |path, (regex, replacement)| {
                let bytes = path.as_bytes();
                let Ok(Some(groups)) = regex.captures(bytes) else {
                    return path;
                };
                let (whole, mut pieces) = (
                    groups.get(0).map_or(0..0, |it| it.start()..it.end()),
                    replacement.split('\\'),
                );
                let mut mapped = [
                    &bytes[..whole.start],
                    pieces.next().unwrap_or_default().as_bytes(),
                ]
                .concat();
                for piece in pieces {
                    let number = piece.chars().next().and_then(|digit| digit.to_digit(10));
                    mapped.extend(
                        number
                            .and_then(|number| groups.get(number as usize))
                            .map_or(&[][..], |it| it.as_bytes()),
                    );
                    mapped.extend(&piece.as_bytes()[usize::from(number.is_some())..]);
                }
                String::from_utf8_lossy(&[&mapped, &bytes[whole.end..]].concat()).into_owned()
            })
    }
}

#[test]
fn wildcards_match_whole_and_only_a_percent_sign_ignores_case() {
    let cases = [
        ("NET%", "net_up"),
        ("NET*", "net_up"),
        ("a%a", "a"),
        ("%/%", "x/y/z"),
        ("~n%", "disk"),
        ("n", "net"),
        ("%", ""),
    ];
    let found = cases.map(|(pattern, text)| Wildcard(pattern.to_owned()).matches(text));
    assert_eq!(found, [true, false, false, true, true, false, true]);
}
