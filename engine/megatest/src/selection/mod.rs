//! Decides which tests, and which of their items, a run takes.

mod misses;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

pub use misses::Miss;

use crate::area::Area;
use crate::config::ConfigError;
use crate::definition::{Definition, DefinitionError, WaitMode};
use crate::items::{self, Item};
use crate::pattern::{PatternPart, TestPattern, Wildcard};
use crate::shell;
use crate::test_folders::{ListingError, TestFolders};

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
    /// The area's tests cannot be found.
    #[error(transparent)]
    Listing(#[from] ListingError),
    /// The area has no test.
    #[error("no test is selected; the area has none in its tests/ and `[tests-paths]`")]
    NoTests,
    /// The area has tests, and none fits.
    #[error("{0}\n`--no-tests pass` allows a run with no test")]
    NothingSelected(Miss),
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
    /// What was ignored in the pattern, the area and their testconfigs.
    pub warnings: BTreeSet<String>,
    /// The names of all the area's tests, selected or not.
    pub names_in_area: BTreeSet<String>,
}

/// A test that is in the run.
pub(crate) struct SelectedTest {
    pub definition: Definition,
    /// The names of the area's other tests that it waits for, sorted.
    pub waitons: Vec<String>,
    /// If a command lists the items, this is `None` until what the test waits for has run.
    all_items: Option<Vec<Item>>,
    /// Why it has no items, if the command that lists them has failed.
    pub listing_failure: Option<String>,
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
    fn of_part(part: &PatternPart) -> Self {
        Self {
            items: part.items.clone(),
            is_for_another: false,
        }
    }

    /// Whether it takes the item with this path, which is empty for a test without items.
    fn takes(&self, path: &str) -> bool {
        let Some(items) = &self.items else {
            return true;
        };
        (self.is_for_another && path.is_empty()) || items.matches(path)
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
            listing_failure: None,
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

    /// All its items, selected or not. Any command that lists them is run on the first call. If
    /// that fails there are none, since a part of the list must not pass for the whole.
    pub fn list_items(&mut self, area: &Area) -> Result<&[Item], ConfigError> {
        let unlisted = match &mut self.all_items {
            Some(items) => return Ok(items),
            unlisted => unlisted,
        };
        let Definition { config, env, .. } = &self.definition;
        let run = |command: &str| {
            let output = shell::run(command, &area.root, env)?;
            if output.code != 0 {
                return Err(ConfigError::ScriptFailed {
                    command: command.to_owned(),
                    code: output.code,
                });
            }
            Ok(output.text)
        };
        let items = match items::list(config, run) {
            Err(error) if error.is_failed_command() => {
                self.listing_failure = Some(error.to_string());
                Vec::new()
            }
            listed => listed?,
        };
        Ok(unlisted.insert(items))
    }

    /// The paths of all its items, selected or not, once they have been listed.
    pub fn item_paths(&self) -> impl Iterator<Item = String> {
        self.all_items.iter().flatten().map(Item::path)
    }

    /// Its selected items, once they have been listed.
    pub fn items(&self) -> impl Iterator<Item = &Item> {
        let all = self.all_items.iter().flatten();
        all.filter(|item| self.takes(&item.path()))
    }

    /// Whether an item with this path is selected, if the test has one.
    pub fn takes(&self, path: &str) -> bool {
        self.picks.iter().any(|pick| pick.takes(path))
    }

    /// Whether `pick` takes none of its items. A test whose list is empty stays, so that it fails.
    fn is_left_out_by(&self, pick: &Pick) -> bool {
        let Some(items) = &self.all_items else {
            return false;
        };
        !items.is_empty() && !items.iter().any(|item| pick.takes(&item.path()))
    }
}

/// Selects what fits `pattern` and `tags`, and all that those tests need.
pub(crate) fn select(
    area: &Area,
    pattern: &TestPattern,
    tags: Option<&str>,
    may_be_empty: bool,
) -> Result<Selection, SelectionError> {
    let found = TestFolders::of(area)?;
    let mut selector = Selector {
        area,
        folders: found.by_name,
        pending: Vec::new(),
        tests: BTreeMap::new(),
        tags_seen: BTreeSet::new(),
        warnings: found.warnings,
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

    let mut misses = selector.misses(pattern);
    selector.tests.retain(|_, test| !test.picks.is_empty());
    if selector.tests.is_empty() && !may_be_empty {
        if selector.folders.is_empty() {
            return Err(SelectionError::NoTests);
        }
        let miss = misses.pop();
        let miss = miss.unwrap_or_else(|| selector.miss_of_the_whole(tags));
        return Err(SelectionError::NothingSelected(miss));
    }

    let mut warnings = selector.warnings;
    warnings.extend(misses.iter().map(Miss::to_string));
    for test in selector.tests.values() {
        warnings.extend(test.definition.warnings());
    }
    Ok(Selection {
        tests: in_order_of_waiting(selector.tests)?,
        warnings,
        names_in_area: selector.folders.into_keys().collect(),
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
    /// The tags of the tests that `-tagexpr` has left out.
    tags_seen: BTreeSet<String>,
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
                    self.tags_seen.extend(definition.tags().map(str::to_owned));
                    continue;
                }
            }
            for part in parts {
                self.pending.push((name.clone(), Pick::of_part(part)));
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
        select(&area, &TestPattern::new(pattern), None, false)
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
