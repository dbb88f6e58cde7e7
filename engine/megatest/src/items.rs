//! `[items]` and `[itemstable]`.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use relux_model::RelPath;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Entry};

/// Of one test, and of one run.
pub(crate) const MAX_ITEMS: usize = 100_000;

/// Its variables. A test without items has one job, with none.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Item(pub Vec<(String, String)>);

impl Item {
    pub fn path(&self) -> String {
        Vec::from_iter(self.0.iter().map(|(_, value)| value.as_str())).join("/")
    }

    pub fn info(&self) -> String {
        format!(
            "({})",
            Vec::from_iter(
                self.0
                    .iter()
                    .map(|(name, value)| format!("({name} {value})"))
            )
            .join(" ")
        )
    }
}

pub(crate) fn are_deferred(config: &Config) -> bool {
    config
        .entries_of(|name| name == "items" || name == "itemstable")
        .iter()
        .any(|entry| entry.is_deferred)
}

/// `run` gives the output of a `[system]`.
pub(crate) fn list(config: &Config, run: impl Fn(&str) -> Result<String>) -> Result<Vec<Item>> {
    let rows = |section: &str| -> Result<Vec<(&Entry, Vec<String>)>> {
        let row = |entry: &Entry| {
            let text = if entry.is_deferred {
                run(&entry.value).with_context(|| entry.place.to_string())?
            } else {
                entry.value.clone()
            };
            let words = Vec::from_iter(text.split_whitespace().map(str::to_owned));
            let stray = words
                .iter()
                .find(|word| RelPath::new(word.trim_matches('/')).is_err());
            ensure!(
                stray.is_none(),
                "{}: the item `{}` cannot be a folder's name",
                entry.place,
                stray.map_or("", |it| it)
            );
            Ok(words)
        };
        config
            .entries(section)
            .into_iter()
            .map(|entry| Ok((entry, row(entry)?)))
            .collect()
    };
    let (axes, table) = (rows("items")?, rows("itemstable")?);
    let Some((first, _)) = axes.first().or(table.first()) else {
        return Ok(vec![Item::default()]);
    };
    let combinations = axes
        .iter()
        .fold(usize::from(!axes.is_empty()), |count, (_, words)| {
            count.saturating_mul(words.len())
        });
    let columns = table
        .iter()
        .map(|(_, words)| words.len())
        .max()
        .unwrap_or(0);
    let is_within = combinations.saturating_add(columns) <= MAX_ITEMS;
    ensure!(
        is_within,
        "{}: these are more items than the limit of {MAX_ITEMS}; split the test, or list fewer",
        first.place
    );

    let combination = |mut number: usize| {
        let mut pick = |(entry, words): &(&Entry, Vec<String>)| {
            let word = words[number % words.len()].clone();
            number /= words.len();
            (entry.key.clone(), word)
        };
        let mut variables = Vec::from_iter(axes.iter().rev().map(&mut pick));
        variables.reverse();
        Item(variables)
    };
    let column = |at: usize| {
        Item(
            table
                .iter()
                .map(|(it, words)| {
                    (
                        it.key.clone(),
                        words.get(at).cloned().unwrap_or("-".to_owned()),
                    )
                })
                .collect(),
        )
    };
    let mut seen = HashSet::new();
    Ok((0..combinations)
        .map(combination)
        .chain((0..columns).map(column))
        .filter(|item| seen.insert(item.path()))
        .collect())
}
