//! Decides which tests, and which of their items, a run takes.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use crate::area::Area;
use crate::config::ConfigError;
use crate::definition::{Definition, DefinitionError, WaitMode};
use crate::items::{self, Item};
use crate::pattern::{TestPattern, Wildcard};
use crate::shell;

/// Item maps in a ring of `waitor`s can make new patterns for ever.
const MAX_PICKS: usize = 100_000;

/// Why no run can be made of the tests that were asked for.
#[derive(Debug, thiserror::Error)]
pub enum SelectionError {
    /// A selected test cannot be run as it is written.
    #[error(transparent)]
    Definition(#[from] DefinitionError),
    /// Following the item maps does not come to an end.
    #[error("the item maps of tests that name each other make more than {MAX_PICKS} patterns")]
    TooManyPatterns,
    /// No test fits, of this many in the area.
    #[error("no test is selected; the area has {0} in its tests/ and `[tests-paths]`")]
    NothingSelected(usize),
    /// Each of these tests waits for the next, and the last is the first again.
    #[error("cycle of `waiton`: {}", .0.join(" waits for "))]
    Cycle(Vec<String>),
}

impl From<ConfigError> for SelectionError {
    fn from(error: ConfigError) -> Self {
        Self::Definition(error.into())
    }
}

/// The tests of a run.
pub(crate) struct Selection {
    /// Each comes after those that it waits for.
    pub tests: Vec<SelectedTest>,
    /// What was ignored in their testconfigs.
    pub warnings: BTreeSet<String>,
}

/// A test that is in the run.
pub(crate) struct SelectedTest {
    pub definition: Definition,
    /// The names of the area's other tests that it waits for, sorted.
    pub waitons: Vec<String>,
    /// If a command lists the items, this is `None` until what the test waits for has run.
    all_items: Option<Vec<Item>>,
    picks: BTreeSet<Pick>,
}

/// One reason why some of a test's items are taken.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Pick {
    /// `None` takes all.
    items: Option<Wildcard>,
    /// Whether another test needs it. Then a test without items is taken whatever `items` says.
    is_for_another: bool,
}

impl Pick {
    fn takes(&self, item: &Item) -> bool {
        let Some(items) = &self.items else {
            return true;
        };
        (self.is_for_another && item.variables.is_empty()) || items.matches(&item.path())
    }
}

impl SelectedTest {
    fn new(area: &Area, definition: Definition) -> Result<Self, DefinitionError> {
        definition.check(&area.root)?;
        let has_waitons = definition.waitons().next().is_some();
        let is_listed_late = has_waitons && items::are_deferred(&definition.config);
        let mut test = Self {
            definition,
            waitons: Vec::new(),
            all_items: None,
            picks: BTreeSet::new(),
        };
        if !is_listed_late {
            test.list_items(area)?;
        }
        Ok(test)
    }

    pub fn knows_its_items(&self) -> bool {
        self.all_items.is_some()
    }

    /// All its items, selected or not. Any command that lists them is run on the first call.
    pub fn list_items(&mut self, area: &Area) -> Result<&[Item], ConfigError> {
        let Definition { config, env, .. } = &self.definition;
        let run = |command: &str| Ok(shell::run(command, &area.root, env)?.text);
        match &mut self.all_items {
            Some(items) => Ok(items),
            unlisted => Ok(unlisted.insert(items::list(config, run)?)),
        }
    }

    /// Its selected items, once they have been listed.
    pub fn items(&self) -> impl Iterator<Item = &Item> {
        let is_picked = |item: &&Item| self.picks.iter().any(|pick| pick.takes(item));
        self.all_items.iter().flatten().filter(is_picked)
    }

    /// Whether `pick` takes none of its items. A test whose list is empty stays, so that it fails.
    fn is_left_out_by(&self, pick: &Pick) -> bool {
        let Some(items) = &self.all_items else {
            return false;
        };
        !items.is_empty() && !items.iter().any(|item| pick.takes(item))
    }
}

/// Selects what fits `pattern` and `tags`, and all that those tests need.
pub(crate) fn select(
    area: &Area,
    pattern: &TestPattern,
    tags: Option<&str>,
) -> Result<Selection, SelectionError> {
    let mut selector = Selector {
        area,
        folders: area.test_folders(),
        pending: Vec::new(),
        tests: BTreeMap::new(),
        warnings: BTreeSet::new(),
    };
    selector.pick_by_pattern(pattern, tags)?;
    for _ in 0..MAX_PICKS {
        let Some((name, pick)) = selector.pending.pop() else {
            break;
        };
        selector.apply(&name, pick)?;
    }
    if !selector.pending.is_empty() {
        return Err(SelectionError::TooManyPatterns);
    }

    selector.tests.retain(|_, test| !test.picks.is_empty());
    if selector.tests.is_empty() {
        return Err(SelectionError::NothingSelected(selector.folders.len()));
    }
    Ok(Selection {
        tests: in_order_of_waiting(selector.tests)?,
        warnings: selector.warnings,
    })
}

/// A selection while it is being made.
struct Selector<'a> {
    area: &'a Area,
    /// The folder of each of the area's tests, by name.
    folders: BTreeMap<String, PathBuf>,
    /// The picks that are still to be applied, each after its test's name.
    pending: Vec<(String, Pick)>,
    /// The tests that have been read, by name. One with no picks is not selected.
    tests: BTreeMap<String, SelectedTest>,
    warnings: BTreeSet<String>,
}

impl Selector<'_> {
    fn pick_by_pattern(
        &mut self,
        pattern: &TestPattern,
        tags: Option<&str>,
    ) -> Result<(), ConfigError> {
        for (name, folder) in &self.folders {
            let parts = pattern.parts.iter();
            let parts = Vec::from_iter(parts.filter(|part| part.tests.matches(name)));
            if parts.is_empty() {
                continue;
            }
            if let Some(tags) = tags {
                let definition = self.area.define(name, folder, &Item::default())?;
                if !definition.has_tag(tags) {
                    continue;
                }
            }
            for part in parts {
                let pick = Pick {
                    items: part.items.clone(),
                    is_for_another: false,
                };
                self.pending.push((name.clone(), pick));
            }
        }
        Ok(())
    }

    /// Gives the test `name` a pick, and makes picks of the tests that it names.
    fn apply(&mut self, name: &str, pick: Pick) -> Result<(), DefinitionError> {
        let test = match self.tests.entry(name.to_owned()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                let folder = &self.folders[name];
                let definition = self.area.define(name, folder, &Item::default())?;
                vacant.insert(SelectedTest::new(self.area, definition)?)
            }
        };
        if test.is_left_out_by(&pick) || !test.picks.insert(pick.clone()) {
            return Ok(());
        }

        let definition = &test.definition;
        let flaw_of = |other: &str| {
            if other == name {
                Some("itself")
            } else if !self.folders.contains_key(other) {
                Some("no test")
            } else {
                None
            }
        };
        for other in definition.waitons().chain(definition.waitors()) {
            if let Some(flaw) = flaw_of(other) {
                let text = format!("{name} waits for `{other}`, which is {flaw}; that is ignored");
                self.warnings.insert(text);
            } else {
                let pick = pick_for_prerequisite(definition, &pick, other)?;
                self.pending.push((other.to_owned(), pick));
            }
        }

        let waitons = definition.waitons();
        let waitons = BTreeSet::from_iter(waitons.filter(|other| flaw_of(other).is_none()));
        test.waitons = waitons.into_iter().map(str::to_owned).collect();
        Ok(())
    }
}

/// What `waiter`, taken by `pick`, needs of the test `other`. That is all its items, unless the
/// two tests' items belong together.
fn pick_for_prerequisite(
    waiter: &Definition,
    pick: &Pick,
    other: &str,
) -> Result<Pick, ConfigError> {
    let map = waiter.item_map(other)?;
    let pairs_items = waiter.mode()? == WaitMode::ByItem || !map.is_empty();
    let items = match &pick.items {
        Some(items) if pairs_items => Some(Wildcard::new(map.apply(items.as_str()))),
        _ => None,
    };
    Ok(Pick {
        items,
        is_for_another: true,
    })
}

/// Puts each test after those that it waits for, and otherwise goes by name.
fn in_order_of_waiting(
    mut unplaced: BTreeMap<String, SelectedTest>,
) -> Result<Vec<SelectedTest>, SelectionError> {
    let mut ordered = Vec::new();
    // A search in depth, without recursion. Each test on the path waits for the next.
    let mut path = Vec::<String>::new();
    let mut entered = BTreeSet::new();
    while let Some(name) = path.last().or(unplaced.keys().next()).cloned() {
        if entered.insert(name.clone()) {
            path.push(name.clone());
        }
        let mut waitons = unplaced[&name].waitons.iter();
        match waitons.find(|other| unplaced.contains_key(*other)) {
            // A test that has been entered, and is not placed yet, is on the path.
            Some(other) if entered.contains(other) => {
                let ring = path.into_iter().skip_while(|name| name != other);
                return Err(SelectionError::Cycle(ring.chain([other.clone()]).collect()));
            }
            Some(other) => {
                entered.insert(other.clone());
                path.push(other.clone());
            }
            None => {
                path.pop();
                ordered.extend(unplaced.remove(&name));
            }
        }
    }
    Ok(ordered)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn select_in(files: &[(&str, &str)], pattern: &str) -> Result<Selection, SelectionError> {
        let folder = tempfile::tempdir().unwrap();
        let area = Area::of_files(folder.path(), files);
        select(&area, &TestPattern::new(pattern), None)
    }

    #[test]
    fn an_item_brings_in_only_the_item_that_it_waits_for() {
        let waiter = "[requirements]\nwaiton b c absent\nmode itemwait\n[items]\nN 1 2";
        let files = [
            ("tests/a/testconfig", waiter),
            ("tests/b/testconfig", "[items]\nN 1 2"),
            ("tests/c/testconfig", ""),
            ("tests/d/testconfig", ""),
        ];
        let selection = select_in(&files, "a/2").unwrap();

        let mut jobs = Vec::new();
        for test in &selection.tests {
            let name = &test.definition.name;
            jobs.extend(test.items().map(|item| format!("{name}/{}", item.path())));
        }
        assert_eq!(jobs, ["b/2", "c/", "a/2"]);
        let warning = "a waits for `absent`, which is no test; that is ignored";
        assert_eq!(Vec::from_iter(selection.warnings), [warning]);
    }

    #[test]
    fn a_cycle_is_named_without_what_leads_to_it() {
        let files = [
            ("tests/a/testconfig", "[requirements]\nwaiton b"),
            ("tests/b/testconfig", "[requirements]\nwaiton c"),
            ("tests/c/testconfig", "[requirements]\nwaiton b"),
        ];
        let error = select_in(&files, "a").err().unwrap();
        let wanted = "cycle of `waiton`: b waits for c waits for b";
        assert_eq!(error.to_string(), wanted);
    }
}
