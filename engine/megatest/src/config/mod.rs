//! A config file, once read: sections of keys, each with the line that it came from.
//!
//! `reader` takes the lines and includes, `expand` replaces each `#{…}`, and `scheme` evaluates
//! the little Scheme that we support.

mod error;
mod expand;
mod reader;
mod scheme;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use relux_engine::Env;

pub use error::{ConfigError, FileLine, Unsupported};
use reader::Reader;

/// The most items that one test may have, and the most jobs that one round may have.
pub(crate) const MAX_ITEMS: usize = 100_000;

/// Stands, on both sides of an index into [`Config::unsupported_scheme`], for the value of Scheme
/// that we cannot evaluate. It travels wherever that value would, so the Scheme is refused only if
/// it reaches something that is used.
const TAINT: char = '\0';

/// One key of a section, with its value.
#[derive(Debug, Clone)]
pub struct Entry {
    /// The first word of its line.
    pub key: String,
    /// The rest of that line, and any indented lines after it.
    pub value: String,
    /// The line that the key is on.
    pub location: FileLine,
    /// Whether `value` is the command of a `[system]` among the items, which has not been run.
    pub is_deferred: bool,
    /// Its position among all the entries of the file and its includes.
    order: usize,
}

/// All that stands under one `[name]`, which may open more than once.
#[derive(Debug)]
struct Section {
    /// Where it first opens.
    location: FileLine,
    entries: HashMap<String, Entry>,
}

/// A config file with its includes, after expansion.
#[derive(Debug, Default)]
pub struct Config {
    sections: BTreeMap<String, Section>,
    /// Each `#{scheme}` that could not be evaluated. See [`TAINT`].
    unsupported_scheme: Vec<Unsupported>,
    /// The names of the variables that it has asked for.
    pub(crate) variables_read: BTreeSet<String>,
    /// The files that it was read from.
    pub(crate) files_read: BTreeSet<PathBuf>,
}

/// What a config may ask about and do while it is read.
#[derive(Clone, Copy)]
pub struct ReadContext<'a> {
    /// The area's root, in which commands run.
    pub area: &'a Path,
    /// The run's target, for `rget`.
    pub target: Option<&'a str>,
    /// The command line's flags with their values, for `args:get-arg`.
    pub flags: &'a BTreeMap<String, String>,
    /// Picks the sections whose keys become variables as soon as they are read.
    pub exports: &'a dyn Fn(&str) -> bool,
    /// Whether commands are run and folders made. Fuzzing turns this off.
    pub may_act: bool,
}

impl Config {
    /// Reads `file`. A file that is not there is an empty config.
    pub fn read(file: &Path, context: ReadContext<'_>, env: &Env) -> Result<Self, ConfigError> {
        Reader::new(context, env).read(file)
    }

    /// The names of the sections, sorted.
    pub fn section_names(&self) -> impl Iterator<Item = &str> {
        self.sections.keys().map(String::as_str)
    }

    /// The entry of a key.
    pub fn entry(&self, section: &str, key: &str) -> Option<&Entry> {
        self.sections.get(section)?.entries.get(key)
    }

    /// The value of a key.
    pub fn get(&self, section: &str, key: &str) -> Option<&str> {
        self.entry(section, key).map(|entry| entry.value.as_str())
    }

    /// The entries of a section, in the order of their lines.
    pub fn entries(&self, section: &str) -> Vec<&Entry> {
        self.entries_of(|name| name == section)
    }

    /// The entries of all sections whose name `picks` accepts, in the order of their lines.
    pub fn entries_of(&self, picks: impl Fn(&str) -> bool) -> Vec<&Entry> {
        let mut entries = Vec::new();
        for (name, section) in &self.sections {
            if picks(name) {
                entries.extend(section.entries.values());
            }
        }
        entries.sort_by_key(|entry| entry.order);
        entries
    }

    /// The value of a key as a whole number, if the key is there.
    pub fn number<T: FromStr>(&self, section: &str, key: &str) -> Result<Option<T>, ConfigError> {
        let Some(entry) = self.entry(section, key) else {
            return Ok(None);
        };
        let Ok(number) = entry.value.trim().parse() else {
            let error = ConfigError::NotANumber {
                key: key.to_owned(),
                value: entry.value.clone(),
            };
            return Err(error.at(&entry.location));
        };
        Ok(Some(number))
    }

    /// Refuses what is outside the subset. Unsupported Scheme counts only where it has reached an
    /// entry that `is_used` accepts, given its section and key.
    pub fn check(&self, is_used: impl Fn(&str, &str) -> bool) -> Result<(), ConfigError> {
        let mut refused = Vec::new();
        for (name, section) in &self.sections {
            if matches!(name.as_str(), "subrun" | "itemopts") {
                refused.push(Unsupported {
                    location: section.location.clone(),
                    construct: format!("`[{name}]`"),
                });
            }
            for entry in section.entries.values() {
                if is_unsupported_key(name, &entry.key) {
                    refused.push(Unsupported {
                        location: entry.location.clone(),
                        construct: format!("`[{name}] {}`", entry.key),
                    });
                } else if is_used(name, &entry.key) {
                    refused.extend(self.taint_in(&entry.key).cloned());
                    refused.extend(self.taint_in(&entry.value).cloned());
                }
            }
        }

        if refused.is_empty() {
            return Ok(());
        }
        refused.sort_by_key(|used| (used.location.file.clone(), used.location.line));
        Err(ConfigError::OutsideSubset(refused))
    }

    /// Refuses a section of runconfigs of which we cannot tell whether it is for `target`.
    pub(crate) fn check_target_sections(&self, target: &str) -> Result<(), ConfigError> {
        for (name, section) in &self.sections {
            if let Err(cause) = match_target(name, target) {
                let error = ConfigError::TargetRegex {
                    section: name.clone(),
                    cause,
                };
                return Err(error.at(&section.location));
            }
        }
        Ok(())
    }

    /// The first unsupported Scheme whose value has reached `text`.
    fn taint_in(&self, text: &str) -> Option<&Unsupported> {
        let index = text.split(TAINT).nth(1)?;
        // A mark that has been cut apart has lost its index. The text is tainted all the same.
        let index = index.parse().unwrap_or(0);
        let all = &self.unsupported_scheme;
        all.get(index).or(all.first())
    }

    /// The config as text, for `-show-config`.
    pub fn to_ini(&self) -> String {
        let mut text = String::new();
        for name in self.section_names() {
            text += &format!("[{name}]\n");
            for Entry { key, value, .. } in self.entries(name) {
                text += &match self.taint_in(value) {
                    Some(scheme) => format!("# {key}: {} is not supported\n", scheme.construct),
                    None => format!("{key} {}\n", value.replace('\n', "\n  ")),
                };
            }
            text.push('\n');
        }
        text
    }
}

fn is_unsupported_key(section: &str, key: &str) -> bool {
    match section {
        "runs" => matches!(key, "pre-hook" | "post-hook"),
        "setup" => matches!(key, "ezpropvars" | "waivers-dirs"),
        _ => false,
    }
}

/// Whether a section of runconfigs stands for this target. Its name may have `%`, or be `/regex/`.
/// A regex that cannot be used fits nothing here, and [`Config::check_target_sections`] refuses it.
pub(crate) fn is_for_target(section: &str, target: &str) -> bool {
    match_target(section, target).unwrap_or(false)
}

fn match_target(section: &str, target: &str) -> Result<bool, pcre2::Error> {
    let between_slashes = section
        .strip_prefix('/')
        .and_then(|rest| rest.strip_suffix('/'));
    let source = match between_slashes {
        Some(regex) => regex.to_owned(),
        None if section.contains('%') => {
            Vec::from_iter(section.split('%').map(pcre2::escape)).join(".*")
        }
        None => return Ok(section == target),
    };

    let regex = pcre2::bytes::Regex::new(&format!(r"\A(?:{source})\z"))?;
    regex.is_match(target.as_bytes())
}

/// Sums words such as `1h 30m`, and ignores all others. `None` if there is no such word.
pub(crate) fn seconds(text: &str) -> Option<u64> {
    text.split_whitespace()
        .filter_map(seconds_in_word)
        .reduce(u64::saturating_add)
}

/// The warning for a duration with words that [`seconds`] ignores, but for a remark after a `#`.
pub(crate) fn duration_warning(entry: &Entry) -> Option<String> {
    let words = entry.value.split_whitespace();
    let ignored: Vec<&str> = words
        .take_while(|word| !word.starts_with('#'))
        .filter(|word| seconds_in_word(word).is_none())
        .collect();
    if ignored.is_empty() {
        return None;
    }
    Some(format!(
        "{}: `{}` in `{}` is ignored; write whole numbers with a unit, as in `1d 2h 30m 90s`",
        entry.location,
        ignored.join(" "),
        entry.key
    ))
}

fn seconds_in_word(word: &str) -> Option<u64> {
    let mut chars = word.chars();
    let unit = match chars.next_back()? {
        's' => 1,
        'm' => 60,
        'h' => 3600,
        'd' => 86400,
        _ => return None,
    };
    let count: u64 = chars.as_str().parse().ok()?;
    Some(count.saturating_mul(unit))
}

#[cfg(test)]
impl Config {
    /// Reads the first of `files`, which are names with their texts, for the target `a/b`.
    pub(crate) fn of_files(files: &[(&str, &str)]) -> Result<Self, ConfigError> {
        let folder = tempfile::tempdir().unwrap();
        let area = folder.path().canonicalize().unwrap();
        for (name, text) in files {
            std::fs::write(area.join(name), text).unwrap();
        }
        let context = ReadContext {
            area: &area,
            target: Some("a/b"),
            flags: &BTreeMap::new(),
            exports: &|_| false,
            may_act: true,
        };
        Self::read(&area.join(files[0].0), context, &Env::new("test", []))
    }

    /// Reads `text` as a file named `f`.
    pub(crate) fn of_text(text: &str) -> Self {
        Self::of_files(&[("f", text)]).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unsupported_scheme_is_refused_only_where_its_value_is_used() {
        let config = Config::of_text("[a]\nx #{scheme (run)}\n[b]\ny #{get a x}\n[c]\nz 1");
        assert!(config.check(|section, _| section == "c").is_ok());

        let error = config.check(|section, _| section == "b").unwrap_err();
        let wanted = "f:2: the Scheme `(run …)` is not supported";
        assert_eq!(error.to_string(), wanted);
    }

    #[test]
    fn refusals_are_listed_in_the_order_of_their_lines() {
        let config = Config::of_text("[subrun]\n[runs]\npre-hook x");
        let error = config.check(|_, _| false).unwrap_err();
        let wanted = "f:1: `[subrun]` is not supported\nf:3: `[runs] pre-hook` is not supported";
        assert_eq!(error.to_string(), wanted);
    }

    #[test]
    fn a_section_must_match_all_of_the_target() {
        assert!(is_for_target("a/%", "a/b"));
        assert!(is_for_target("/a.b/", "a/b"));
        assert!(!is_for_target("/a/", "a/b"));
        assert!(!is_for_target("/(/", "a/b"));
    }

    #[test]
    fn a_duration_is_the_sum_of_its_words() {
        assert_eq!(seconds("1d 1h 2m 3s soon"), Some(90_123));
        assert_eq!(seconds("90"), None);
    }
}
