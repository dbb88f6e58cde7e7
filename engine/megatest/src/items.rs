//! Lists a test's items from its `[items]` and `[itemstable]`.

use std::collections::HashSet;

use relux_model::RelPath;
use serde::{Deserialize, Serialize};

use crate::config::{Config, ConfigError, Entry, MAX_ITEMS};

/// One of the sets of variables that a test is repeated with. A test without items has one job,
/// whose item has no variables.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Item {
    /// Names with their values, in the order of the testconfig.
    pub variables: Vec<(String, String)>,
}

impl Item {
    /// The values, joined by `/`.
    pub fn path(&self) -> String {
        let values = self.variables.iter().map(|(_, value)| value.as_str());
        Vec::from_iter(values).join("/")
    }

    /// The value of `MT_ITEM_INFO`, such as `((A x) (B 1))`.
    pub fn info(&self) -> String {
        let pair = |(name, value): &(String, String)| format!("({name} {value})");
        let pairs = Vec::from_iter(self.variables.iter().map(pair));
        format!("({})", pairs.join(" "))
    }
}

/// One key of `[items]` or `[itemstable]`, with the words of its value.
struct Row<'a> {
    entry: &'a Entry,
    words: Vec<String>,
}

/// Whether a `[system]` command lists any of the test's items.
pub(crate) fn are_deferred(config: &Config) -> bool {
    let entries = config.entries_of(|name| name == "items" || name == "itemstable");
    entries.iter().any(|entry| entry.is_deferred)
}

/// Lists every combination of `[items]`, then each column of `[itemstable]`, without repeats.
/// `run` gives the output of a `[system]` command.
pub(crate) fn list(
    config: &Config,
    run: impl Fn(&str) -> Result<String, ConfigError>,
) -> Result<Vec<Item>, ConfigError> {
    let axes = read_rows(config, "items", &run)?;
    let table = read_rows(config, "itemstable", &run)?;
    let Some(first) = axes.first().or(table.first()) else {
        return Ok(vec![Item::default()]);
    };

    let length = |row: &Row<'_>| row.words.len();
    let combinations = axes.iter().map(length).reduce(usize::saturating_mul);
    let combinations = combinations.unwrap_or(0);
    let columns = table.iter().map(length).max().unwrap_or(0);
    if combinations.saturating_add(columns) > MAX_ITEMS {
        return Err(ConfigError::TooManyItems.at(&first.entry.location));
    }

    let mut items = Vec::from_iter((0..combinations).map(|number| combination(&axes, number)));
    items.extend((0..columns).map(|number| column(&table, number)));
    let mut seen = HashSet::new();
    items.retain(|item| seen.insert(item.path()));
    Ok(items)
}

fn read_rows<'a>(
    config: &'a Config,
    section: &str,
    run: impl Fn(&str) -> Result<String, ConfigError>,
) -> Result<Vec<Row<'a>>, ConfigError> {
    let mut rows = Vec::new();
    for entry in config.entries(section) {
        let words = read_words(entry, &run).map_err(|error| error.at(&entry.location))?;
        rows.push(Row { entry, words });
    }
    Ok(rows)
}

fn read_words(
    entry: &Entry,
    run: impl Fn(&str) -> Result<String, ConfigError>,
) -> Result<Vec<String>, ConfigError> {
    let text = if entry.is_deferred {
        &run(&entry.value)?
    } else {
        &entry.value
    };
    let mut words = Vec::new();
    for word in text.split_whitespace() {
        if RelPath::new(word.trim_matches('/')).is_err() {
            return Err(ConfigError::ItemName(word.to_owned()));
        }
        words.push(word.to_owned());
    }
    Ok(words)
}

/// The combination with this number, where the last axis changes fastest.
fn combination(axes: &[Row<'_>], mut number: usize) -> Item {
    let mut variables = Vec::with_capacity(axes.len());
    for Row { entry, words } in axes.iter().rev() {
        variables.push((entry.key.clone(), words[number % words.len()].clone()));
        number /= words.len();
    }
    variables.reverse();
    Item { variables }
}

/// The column with this number. A row that is too short gives `-`.
fn column(table: &[Row<'_>], number: usize) -> Item {
    let cell = |row: &Row<'_>| {
        let word = row.words.get(number).map_or("-", String::as_str);
        (row.entry.key.clone(), word.to_owned())
    };
    let variables = table.iter().map(cell).collect();
    Item { variables }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each command stands for its own output.
    fn paths(config: &str) -> Result<Vec<String>, ConfigError> {
        let items = list(&Config::of_text(config), |command| Ok(command.to_owned()))?;
        Ok(items.iter().map(Item::path).collect())
    }

    #[test]
    fn combinations_come_before_columns_and_none_comes_twice() {
        let config = "[itemstable]\nA x z\nB 1\n[items]\nA x y\nB [system 1 2]";
        assert_eq!(paths(config).unwrap(), ["x/1", "x/2", "y/1", "y/2", "z/-"]);
    }

    #[test]
    fn no_keys_give_one_job_and_no_words_give_none() {
        assert_eq!(paths("[items]").unwrap(), [""]);
        assert!(paths("[items]\nA x\nB").unwrap().is_empty());
    }

    #[test]
    fn an_item_may_not_lead_out_of_its_test() {
        let error = paths("[items]\nA x ../y").unwrap_err();
        let wanted = "f:2: the item `../y` cannot be a folder's name";
        assert_eq!(error.to_string(), wanted);
    }
}
