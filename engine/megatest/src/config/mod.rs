//! A config file, once read: sections of keys, each with the place that it came from.

mod reader;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use relux_engine::Env;

pub(crate) use reader::Reader;

/// Stands, on both sides of its number, for the value of Scheme that we cannot evaluate. It travels wherever that value
/// would, so the Scheme is refused only if it reaches something that is used.
const TAINT: char = '\0';

#[derive(Debug, Clone, Default)]
pub struct Place {
    pub file: Arc<str>,
    pub line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

#[derive(Debug, Clone)]
pub struct Entry {
    pub key: String,
    pub value: String,
    pub place: Place,
    /// Whether `value` is the command of a `[system]` among the items, which has not been run.
    pub is_deferred: bool,
    /// Among all the lines of the file and its includes.
    order: usize,
}

#[derive(Debug, Default)]
pub struct Config {
    /// Each with where it first opens, and its entries by key.
    sections: BTreeMap<String, (Place, HashMap<String, Entry>)>,
    unsupported: Vec<(Place, String)>,
    /// The variables that it has asked for, and the files that it was read from.
    pub names: BTreeSet<String>,
    pub files: BTreeSet<std::path::PathBuf>,
}

/// What a config may ask about while it is read.
#[derive(Clone, Copy)]
pub struct Setting<'a> {
    pub area: &'a Path,
    pub target: Option<&'a str>,
    pub flags: &'a BTreeMap<String, String>,
    /// Picks the sections whose keys become variables as soon as they are read.
    pub exports: &'a dyn Fn(&str) -> bool,
    /// Without it, no command is run and no folder made: for fuzzing.
    pub may_act: bool,
}

impl Config {
    /// A file that is not there is empty.
    pub fn read(file: &Path, setting: Setting<'_>, env: &Env) -> Result<Self> {
        Reader::new(setting, env).read(file)
    }

    pub fn section_names(&self) -> impl Iterator<Item = &str> {
        self.sections.keys().map(String::as_str)
    }

    pub fn entry(&self, section: &str, key: &str) -> Option<&Entry> {
        self.sections.get(section)?.1.get(key)
    }

    pub fn get(&self, section: &str, key: &str) -> Option<&str> {
        self.entry(section, key).map(|entry| entry.value.as_str())
    }

    pub fn entries(&self, section: &str) -> Vec<&Entry> {
        self.entries_of(|name| name == section)
    }

    /// In the order of their lines.
    pub fn entries_of(&self, picks: impl Fn(&str) -> bool) -> Vec<&Entry> {
        let mut entries = Vec::from_iter(
            self.sections
                .iter()
                .filter(|(name, _)| picks(name))
                .flat_map(|(_, it)| it.1.values()),
        );
        entries.sort_by_key(|entry| entry.order);
        entries
    }

    /// A whole number, if the key is there.
    pub fn number<T: std::str::FromStr>(&self, section: &str, key: &str) -> Result<Option<T>> {
        let Some(Entry { value, place, .. }) = self.entry(section, key) else {
            return Ok(None);
        };
        let Ok(number) = value.trim().parse() else {
            bail!("{place}: `{key}` must be a whole number in its range, not `{value}`")
        };
        Ok(Some(number))
    }

    /// Refuses what is outside the subset. `is_used` takes a section and a key.
    pub fn check(&self, is_used: impl Fn(&str, &str) -> bool) -> Result<()> {
        let mut refused = Vec::new();
        for (section, (place, entries)) in &self.sections {
            if let "subrun" | "itemopts" = section.as_str() {
                refused.push((place, format!("`[{section}]`")));
            }
            for Entry {
                key, value, place, ..
            } in entries.values()
            {
                match (section.as_str(), key.as_str()) {
                    ("runs", "pre-hook" | "post-hook")
                    | ("setup", "ezpropvars" | "waivers-dirs") => {
                        refused.push((place, format!("`[{section}] {key}`")))
                    }
                    _ if is_used(section, key) => refused.extend(
                        [key, value]
                            .into_iter()
                            .filter_map(|it| self.taint_in(it))
                            .map(|(place, what)| (place, what.clone())),
                    ),
                    _ => {}
                }
            }
        }
        refused.sort_by_key(|(place, _)| (&place.file, place.line));
        let lines = Vec::from_iter(
            refused
                .iter()
                .map(|(place, what)| format!("{place}: {what} is not supported")),
        );
        if lines.is_empty() {
            Ok(())
        } else {
            bail!("{}", lines.join("\n"))
        }
    }

    fn taint_in(&self, text: &str) -> Option<&(Place, String)> {
        text.contains(TAINT).then(|| {
            self.unsupported
                .get(text.split(TAINT).nth(1)?.parse().unwrap_or(0))
                .or(self.unsupported.first())
        })?
    }

    pub fn to_ini(&self) -> String {
        let line = |entry: &Entry| match self.taint_in(&entry.value) {
            Some((_, what)) => format!("# {}: {what} is not supported\n", entry.key),
            None => format!("{} {}\n", entry.key, entry.value.replace('\n', "\n  ")),
        };
        self.section_names()
            .map(|name| {
                format!(
                    "[{name}]\n{}\n",
                    self.entries(name).into_iter().map(line).collect::<String>()
                )
            })
            .collect()
    }
}

/// Whether a section of runconfigs stands for this target.
pub fn is_for_target(section: &str, target: &str) -> bool {
    let source = match section
        .strip_prefix('/')
        .and_then(|it| it.strip_suffix('/'))
    {
        Some(regex) => regex.to_owned(),
        None if section.contains('%') => {
            Vec::from_iter(section.split('%').map(pcre2::escape)).join(".*")
        }
        None => return section == target,
    };
    pcre2::bytes::Regex::new(&format!(r"\A(?:{source})\z"))
        .is_ok_and(|regex| regex.is_match(target.as_bytes()).unwrap_or(false))
}

/// Sums words such as `1h 30m`. `None` if there is none.
pub fn seconds(text: &str) -> Option<u64> {
    let word = |word: &str| {
        let (unit, length) = [("s", 1), ("m", 60), ("h", 3600), ("d", 86400)]
            .into_iter()
            .find(|(unit, _)| word.ends_with(unit))?;
        word.strip_suffix(unit)?
            .parse::<u64>()
            .ok()
            .map(|count| count.saturating_mul(length))
    };
    text.split_whitespace()
        .filter_map(word)
        .reduce(u64::saturating_add)
}
