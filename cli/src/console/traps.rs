//! The named warnings of a run's tests. They are shown at its end, so that one which many tests
//! repeat is shown once, with a count.

use std::collections::BTreeMap;

use relux_engine::manifest::Lint;
use relux_model::verdict::Warning;

use super::failure;

/// The most warnings that are shown. Each test's page has all of its own.
const MAX_SHOWN: usize = 100;

/// The named warnings so far, by their place and kind.
#[derive(Default)]
pub(super) struct Traps(BTreeMap<Key, Tally>);

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// The file and the line.
    place: Option<(String, usize)>,
    lint: Lint,
}

struct Tally {
    /// The warning as it first came, without its count.
    warning: Warning,
    /// The id of the test that first gave it.
    first_test: String,
    times: usize,
    tests: usize,
}

impl Traps {
    /// Counts a warning of the kind `lint` that the test with this id has given.
    pub fn add(&mut self, test: &str, lint: Lint, warning: &Warning) {
        let (text, times) = Lint::split_count(&warning.message);
        let location = warning.location.as_ref();
        let place = location.map(|at| (at.file.clone(), at.line));
        let tally = self.0.entry(Key { place, lint }).or_insert_with(|| Tally {
            warning: Warning {
                message: text.to_owned(),
                location: location.cloned(),
            },
            first_test: test.to_owned(),
            times: 0,
            tests: 0,
        });
        tally.times = tally.times.saturating_add(times);
        tally.tests += 1;
    }

    /// A line for each warning, after an empty one. It is empty if there are none.
    pub fn render(&self) -> String {
        if self.0.is_empty() {
            return String::new();
        }
        let mut text = "\n".to_owned();
        for tally in self.0.values().take(MAX_SHOWN) {
            text += &tally.render();
        }
        if self.0.len() > MAX_SHOWN {
            let rest = self.0.len() - MAX_SHOWN;
            text += &format!("  and {rest} more, which the tests' logs show\n");
        }
        text
    }
}

impl Tally {
    fn render(&self) -> String {
        let test = &self.first_test;
        let count = match (self.times, self.tests) {
            (1, _) => format!("in {test}"),
            (times, 1) => format!("{times} times in {test}"),
            (times, tests) => format!("{times} times in {tests} tests, first in {test}"),
        };
        failure::warning(&Warning {
            message: format!("{} ({count})", self.warning.message),
            location: self.warning.location.clone(),
        })
    }
}
