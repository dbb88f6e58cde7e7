//! The filters that select nothing, and the names to offer in their place.

use relux_engine::NearestNames;

use super::{Pick, SelectedTest, Selector};
use crate::pattern::{PatternPart, TestPattern};

/// A filter, or a part of one, that selects no test.
#[derive(Debug, thiserror::Error)]
#[error("no test is selected by {filter}{nearest}")]
pub struct Miss {
    /// The filter, in words.
    filter: String,
    nearest: NearestNames,
}

impl Miss {
    fn of_pattern(pattern: &str, names: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self {
            filter: format!("the pattern `{pattern}`"),
            nearest: NearestNames::to(pattern, names),
        }
    }
}

impl SelectedTest {
    /// The picks that the pattern has made, as against those of other tests.
    fn own_picks(&self) -> impl Iterator<Item = &Pick> {
        self.picks.iter().filter(|pick| !pick.is_for_another)
    }

    /// Whether the pattern itself takes any of its items, or may do so once they are listed.
    pub fn is_asked_for(&self) -> bool {
        self.own_picks().any(|pick| !self.is_left_out_by(pick))
    }

    /// The miss, if the pattern names the test and its items turn out not to fit.
    pub fn miss(&self) -> Option<Miss> {
        if self.is_asked_for() {
            return None;
        }
        let items = self.own_picks().next()?.items.as_ref()?;
        let pattern = format!("{}/{}", self.definition.name, items.as_str());
        Some(Miss::of_pattern(&pattern, self.patterns_of_jobs()))
    }

    /// For each of its jobs, the pattern that takes only that job.
    fn patterns_of_jobs(&self) -> impl Iterator<Item = String> {
        let name = &self.definition.name;
        self.all_items.iter().flatten().map(move |item| {
            if item.variables.is_empty() {
                name.clone()
            } else {
                format!("{name}/{}", item.path())
            }
        })
    }
}

impl Selector<'_> {
    /// The parts of the pattern that fit no test or item, once all picks have been applied.
    pub(super) fn misses(&self, pattern: &TestPattern) -> Vec<Miss> {
        let parts = pattern.parts.iter();
        parts.filter_map(|part| self.miss_of(part)).collect()
    }

    fn miss_of(&self, part: &PatternPart) -> Option<Miss> {
        let pick = Pick::of_part(part);
        let mut jobs = Vec::new();
        for name in self.folders.keys().filter(|name| part.tests.matches(name)) {
            // A test that has not been read was left out by its tags, and not by this part.
            let test = self.tests.get(name)?;
            if !test.is_left_out_by(&pick) {
                return None;
            }
            jobs.extend(test.patterns_of_jobs());
        }

        let text = part.to_string();
        if jobs.is_empty() {
            return Some(Miss::of_pattern(&text, self.folders.keys()));
        }
        Some(Miss::of_pattern(&text, jobs))
    }

    /// The miss of an empty selection that no part of the pattern accounts for.
    pub(super) fn miss_of_the_whole(&self, tags: Option<&str>) -> Miss {
        match tags {
            Some(tags) => Miss {
                filter: format!("-tagexpr `{tags}`"),
                nearest: NearestNames::to(tags, &self.tags_seen),
            },
            None => Miss::of_pattern("", self.folders.keys()),
        }
    }
}
