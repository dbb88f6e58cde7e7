//! Which tests, and which of their items, a run takes.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail, ensure};

use crate::definition::{Definition, Mode};
use crate::items::{self, Item};
use crate::pattern::Wildcard;
use crate::{Area, TestPattern, shell};

/// Item maps in a ring of `waitor`s can make new patterns for ever.
const MAX_PICKS: usize = 100_000;

/// Why some of a test's items are taken.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Pick {
    /// `None` for all.
    items: Option<Wildcard>,
    /// Then a test without items is taken whatever `items` says.
    is_for_another: bool,
}

impl Pick {
    fn takes(&self, item: &Item) -> bool {
        self.items
            .as_ref()
            .is_none_or(|it| item.0.is_empty() && self.is_for_another || it.matches(&item.path()))
    }
}

pub(crate) struct Selected {
    pub test: Definition,
    pub waitons: Vec<String>,
    /// All its items. `None` until what it waits for has run, if a command lists them.
    all_items: Option<Vec<Item>>,
    picks: BTreeSet<Pick>,
}

impl Selected {
    fn new(area: &Area, test: Definition) -> Result<Self> {
        test.check(&area.root)?;
        let is_late = items::are_deferred(&test.config) && test.words("waiton").next().is_some();
        let mut selected = Self {
            test,
            waitons: Vec::new(),
            all_items: None,
            picks: BTreeSet::new(),
        };
        if !is_late {
            selected.list_items(area)?;
        }
        Ok(selected)
    }

    pub fn knows_its_items(&self) -> bool {
        self.all_items.is_some()
    }

    pub fn list_items(&mut self, area: &Area) -> Result<&[Item]> {
        if self.all_items.is_none() {
            self.all_items = Some(items::list(&self.test.config, |command| {
                Ok(shell::run(command, &area.root, &self.test.env)?.text)
            })?);
        }
        Ok(self.all_items.as_deref().unwrap_or_default())
    }

    pub fn items(&self) -> impl Iterator<Item = &Item> {
        self.all_items
            .iter()
            .flatten()
            .filter(|item| self.picks.iter().any(|pick| pick.takes(item)))
    }

    /// One whose list is empty stays, so that it can fail.
    fn is_left_out_by(&self, pick: &Pick) -> bool {
        self.all_items
            .as_ref()
            .is_some_and(|all| !all.is_empty() && !all.iter().any(|item| pick.takes(item)))
    }
}

/// Each after those that it waits for. Also returns warnings.
pub(crate) fn select(
    area: &Area,
    pattern: &TestPattern,
    tags: Option<&str>,
) -> Result<(Vec<Selected>, BTreeSet<String>)> {
    let (folders, mut warnings) = (area.tests(), BTreeSet::new());
    let (mut selected, mut pending) = (BTreeMap::<String, Selected>::new(), Vec::new());
    for (name, folder) in &folders {
        let parts = Vec::from_iter(pattern.0.iter().filter(|(tests, _)| tests.matches(name)));
        let has_tag = |tags| {
            area.define(name, folder, &Item::default())
                .map(|test| test.has_tag(tags))
        };
        if !parts.is_empty() && tags.map_or(Ok(true), has_tag)? {
            pending.extend(parts.iter().map(|(_, items)| {
                (
                    name.clone(),
                    Pick {
                        items: items.clone(),
                        is_for_another: false,
                    },
                )
            }));
        }
    }
    for _ in 0..MAX_PICKS {
        let Some((name, pick)) = pending.pop() else {
            break;
        };
        let chosen = match selected.entry(name.clone()) {
            std::collections::btree_map::Entry::Occupied(known) => known.into_mut(),
            vacant => vacant.or_insert(Selected::new(
                area,
                area.define(&name, &folders[&name], &Item::default())?,
            )?),
        };
        if chosen.is_left_out_by(&pick) || !chosen.picks.insert(pick.clone()) {
            continue;
        }
        let test = &chosen.test;
        let mut is_known =
            |other: &&str| {
                let trouble = if *other == name {
                    Some("itself")
                } else {
                    (!folders.contains_key(*other)).then_some("no test")
                };
                warnings.extend(trouble.map(|it| {
                    format!("{name} waits for `{other}`, which is {it}; that is ignored")
                }));
                trouble.is_none()
            };
        chosen.waitons = BTreeSet::from_iter(
            test.words("waiton")
                .filter(&mut is_known)
                .map(str::to_owned),
        )
        .into_iter()
        .collect();
        for other in test
            .words("waiton")
            .chain(test.words("waitor"))
            .filter(is_known)
        {
            let map = test.item_map(other)?;
            let follows = test.mode()? == Mode::ByItem || !map.is_empty();
            let items = pick
                .items
                .as_ref()
                .filter(|_| follows)
                .map(|items| Wildcard(map.apply(&items.0)));
            pending.push((
                other.to_owned(),
                Pick {
                    items,
                    is_for_another: true,
                },
            ));
        }
    }
    ensure!(
        pending.is_empty(),
        "the item maps of tests that name each other make more than {MAX_PICKS} patterns"
    );
    selected.retain(|_, chosen| !chosen.picks.is_empty());
    ensure!(
        !selected.is_empty(),
        "no test is selected; the area has {} in its tests/ and `[tests-paths]`",
        folders.len()
    );
    Ok((in_order(selected)?, warnings))
}

fn in_order(mut left: BTreeMap<String, Selected>) -> Result<Vec<Selected>> {
    let (mut ordered, mut path, mut on_path) = (Vec::new(), Vec::<String>::new(), BTreeSet::new());
    while let Some(name) = path.last().or(left.keys().next()).cloned() {
        if on_path.insert(name.clone()) {
            path.push(name.clone());
        }
        match left[&name]
            .waitons
            .iter()
            .find(|other| left.contains_key(*other))
        {
            Some(other) if on_path.contains(other) => {
                let ring = Vec::from_iter(
                    path.iter()
                        .skip_while(|it| *it != other)
                        .chain([other])
                        .map(String::as_str),
                );
                bail!("cycle of `waiton`: {}", ring.join(" waits for "));
            }
            Some(other) => {
                on_path.insert(other.clone());
                path.push(other.clone());
            }
            None => ordered.extend(path.pop().and_then(|name| left.remove(&name))),
        }
    }
    Ok(ordered)
}
