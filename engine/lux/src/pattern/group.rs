//! `?+` and `?++`: patterns that must all match, in any order and without overlap.

use std::ops::Range;

use relux_terminal::Buffer;

use super::{Pattern, PatternError, PatternWatch, Result, translate};
use crate::bytes;

/// Whether other output may lie between the matches of a group's patterns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gaps {
    /// It may, as with `?+`.
    Allowed,
    /// It may not, as with `?++`.
    Forbidden,
}

/// Patterns that must all match, in any order and without overlap.
pub struct PatternGroup {
    members: Vec<PatternWatch>,
    gaps: Gaps,
    /// One regex for every order. It is exact, but backtracks.
    any_order: Pattern,
    /// Whether PCRE2 gave up on the last search for that regex.
    has_given_up: bool,
}

impl PatternGroup {
    /// Makes a group of regexes.
    pub fn new(patterns: Vec<Pattern>, gaps: Gaps) -> Result<Self> {
        let texts: Vec<&str> = patterns.iter().map(|pattern| &*pattern.text).collect();
        let any_order = Pattern::backtracking(&texts.join("\n"), &any_order_regex(&texts, gaps))?;
        Ok(Self {
            members: patterns.into_iter().map(PatternWatch::new).collect(),
            gaps,
            any_order,
            has_given_up: false,
        })
    }

    /// The group as one pattern, whose text has a line for each member.
    pub fn pattern(&self) -> &Pattern {
        &self.any_order
    }

    /// Finds the part of the unread output that holds a match of every member.
    pub fn find(&mut self, output: &Buffer) -> Result<Option<Range<u64>>> {
        self.has_given_up = false;
        let mut start = u64::MAX;
        for member in &mut self.members {
            let Some(found) = member.check(output, u64::MAX)? else {
                return Ok(None);
            };
            start = start.min(found.start);
        }

        if self.gaps == Gaps::Allowed
            && let Some(end) = self.one_by_one(output, start)?
        {
            return Ok(Some(start..end));
        }
        match self.any_order.find(output, start..u64::MAX) {
            // While a match is still incomplete there may be too many orders to try, and more
            // output may yet settle it.
            Err(PatternError::TooMuchBacktracking(_)) => {
                self.has_given_up = true;
                Ok(None)
            }
            found => found,
        }
    }

    /// Fails if the last search gave up, so that the output may hold a match after all.
    pub fn check_searched(&self) -> Result<()> {
        if self.has_given_up {
            return Err(PatternError::TooManyOrders(self.members.len()));
        }
        Ok(())
    }

    /// Always takes the pattern that ends first, and returns where the last one ends. That nearly
    /// always works, and never backtracks.
    fn one_by_one(&self, output: &Buffer, mut at: u64) -> Result<Option<u64>> {
        let mut left: Vec<&Pattern> = self.members.iter().map(|member| &member.pattern).collect();
        while !left.is_empty() {
            let mut earliest = 0;
            let mut earliest_end = u64::MAX;
            for (index, pattern) in left.iter().enumerate() {
                let Some(found) = pattern.find(output, at..u64::MAX)? else {
                    return Ok(None);
                };
                if found.end < earliest_end {
                    earliest = index;
                    earliest_end = found.end;
                }
            }
            left.remove(earliest);
            at = earliest_end;
        }
        Ok(Some(at))
    }
}

/// Writes one regex for PCRE2 that matches each of `regexes` once, in any order.
fn any_order_regex(regexes: &[&str], gaps: Gaps) -> String {
    // Each round takes a pattern whose empty group, which marks it as used, is still unset.
    let mut choices = Vec::new();
    let mut all_used = String::new();
    for (number, regex) in regexes.iter().enumerate() {
        let regex = translate::translate(&bytes::from_text(regex)).pcre2;
        choices.push(format!(
            "(?(<used{number}>)(*F))(?:{regex})(?<used{number}>)"
        ));
        all_used += &format!("(?(<used{number}>)|(*F))");
    }

    let choice = choices.join("|");
    match gaps {
        Gaps::Allowed => format!(r"\G(?:(?s:.*?)(?:{choice}))+?{all_used}"),
        Gaps::Forbidden => format!("(?:(?:{choice}))+?{all_used}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(regexes: &[&str], gaps: Gaps, text: &str) -> Option<Range<u64>> {
        let mut output = Buffer::new(std::env::temp_dir()).undecoded();
        output.push(text.as_bytes()).unwrap();
        let patterns = regexes.iter().map(|regex| Pattern::regex(regex).unwrap());
        let mut group = PatternGroup::new(patterns.collect(), gaps).unwrap();
        group.find(&output).unwrap()
    }

    #[test]
    fn members_match_in_any_order_but_never_overlap() {
        assert_eq!(find(&["b", "a"], Gaps::Allowed, "-a-b-"), Some(1..4));
        assert_eq!(find(&["ab", "bc"], Gaps::Allowed, "abc"), None);
    }

    #[test]
    fn adjacent_members_have_nothing_between_them() {
        assert_eq!(find(&["b", "a"], Gaps::Forbidden, "a-b"), None);
        assert_eq!(find(&["b", "a"], Gaps::Forbidden, "a-ba"), Some(2..4));
    }
}
