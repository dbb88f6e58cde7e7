//! `?+` and `?++`: patterns that must all match, in any order and without overlap.

use std::ops::Range;

use relux_terminal::Buffer;

use super::{Lookout, Pattern, Result, translate};
use crate::bytes;

pub(crate) struct Group {
    members: Vec<Lookout>,
    is_adjacent: bool,
    /// One regex for every order. It is exact, but backtracks.
    any_order: Pattern,
}

impl Group {
    pub fn new(patterns: Vec<Pattern>, is_adjacent: bool) -> Result<Self> {
        // Each round takes a pattern whose empty group, which marks it as used, is still unset.
        let once = |(pattern, n): (&Pattern, usize)| {
            format!(
                "(?(<used{n}>)(*F))(?:{})(?<used{n}>)",
                translate::translate(&bytes::from_text(&pattern.text)).pcre2
            )
        };
        let (choice, count) = (
            Vec::from_iter(patterns.iter().zip(0..).map(once)).join("|"),
            patterns.len(),
        );
        let gap = if is_adjacent { "" } else { "(?s:.*?)" };
        let all_used: String = (0..count).map(|n| format!("(?(<used{n}>)|(*F))")).collect();
        let regex = format!(
            "{}(?:{gap}(?:{choice}))+?{all_used}",
            if is_adjacent { "" } else { r"\G" }
        );
        let text = Vec::from_iter(patterns.iter().map(|it| it.text.as_str())).join("\n");
        let any_order = Pattern::backtracking(&text, &regex)?;
        Ok(Self {
            members: patterns.into_iter().map(Lookout::new).collect(),
            is_adjacent,
            any_order,
        })
    }

    /// Its text has a line for each member.
    pub fn pattern(&self) -> &Pattern {
        &self.any_order
    }

    pub fn find(&mut self, output: &Buffer) -> Result<Option<Range<u64>>> {
        let mut start = u64::MAX;
        for member in &mut self.members {
            let Some(found) = member.check(output, u64::MAX)? else {
                return Ok(None);
            };
            start = start.min(found.start);
        }
        if !self.is_adjacent
            && let Some(end) = self.one_by_one(output, start)?
        {
            return Ok(Some(start..end));
        }
        // While a match is still incomplete there may be too many orders to try, and that is no reason to fail.
        Ok(self.any_order.find(output, start..u64::MAX).unwrap_or(None))
    }

    /// Always takes the pattern that ends first. That nearly always works, and never backtracks.
    fn one_by_one(&self, output: &Buffer, mut at: u64) -> Result<Option<u64>> {
        let mut left = Vec::from_iter(self.members.iter().map(|member| &member.pattern));
        while !left.is_empty() {
            let found: Result<Option<Vec<_>>> = left
                .iter()
                .map(|it| it.find(output, at..u64::MAX))
                .collect();
            let Some((end, first)) =
                found?.and_then(|all| all.iter().map(|it| it.end).zip(0..).min())
            else {
                return Ok(None);
            };
            left.remove(first);
            at = end;
        }
        Ok(Some(at))
    }
}
