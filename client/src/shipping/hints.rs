//! Looks in a failed test's output for files that exist here, and that its agent was not sent.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::ffi::OsString;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use relux_engine::normalise;
use relux_files::open_regular;

use super::Inventory;
use super::additions::names_path_in;
use super::advice::{SAME_PATH_LINE, asking_for, root_line};
use super::places::resolve;

/// How much of the end of each of a test's logs is read, and how many of its logs.
const LOG_TAIL: u64 = 32 << 10;
const MAX_LOGS: usize = 16;

/// A whole suite may fail for one reason, and must not bury its results or be slowed.
const MAX_HINTS: usize = 10;
const MAX_TESTS: usize = 200;
const MAX_WORDS: usize = 2000;

/// How many of the entries that are left behind are searched for a library.
const MAX_SEARCHED: usize = 50_000;

/// The source of one round's hints.
pub(crate) struct Hints {
    inventory: Arc<OnceLock<Inventory>>,
    /// What hints have been given about.
    subjects: BTreeSet<PathBuf>,
    tests_read: usize,
    /// The shared libraries that were left behind, by name. They are found at the first need.
    libraries: Option<HashMap<OsString, PathBuf>>,
}

impl Hints {
    pub(super) fn new(inventory: Arc<OnceLock<Inventory>>) -> Self {
        Self {
            inventory,
            subjects: BTreeSet::new(),
            tests_read: 0,
            libraries: None,
        }
    }

    /// The new hints for the failed test `id`. It lies in `folder`, from the suite's root, and has
    /// left its output in `logs`.
    pub fn after_failure(&mut self, id: &str, folder: &Path, logs: &Path) -> Vec<String> {
        let inventory = self.inventory.clone();
        let Some(inventory) = inventory.get().filter(|_| self.tests_read < MAX_TESTS) else {
            return Vec::new();
        };
        self.tests_read += 1;
        let places = &inventory.places;
        let output = read_logs(logs);

        let mut hints = Vec::new();
        let bases = [
            places.cwd.clone(),
            places.root.clone(),
            normalise(&places.root.join(folder)),
        ];
        for word in words_of(&output) {
            for real in self.meanings(word, &bases, inventory) {
                if self.subjects.len() < MAX_HINTS
                    && !self.subjects.contains(&real)
                    && let Some(cure) = cure_for(&real, inventory)
                {
                    let name = places.name_of(&real);
                    hints.push(format!("the output of {id} names {name}, which exists here but was not sent. {cure}"));
                    self.subjects.insert(real);
                }
            }
        }

        if !inventory.fleet.same_path
            && names_path_in(&output, &places.top)
            && self.subjects.insert(places.top.clone())
        {
            hints.push(format!(
                "the output of {id} names a path in {}, and an agent's copy lies elsewhere. If the \
                 path is built into a program, put this {}",
                places.top.display(),
                asking_for(&[SAME_PATH_LINE.to_owned()])
            ));
        }
        hints
    }

    /// The real paths of what a word of an agent's output may stand for here.
    fn meanings(&mut self, word: &str, bases: &[PathBuf], inventory: &Inventory) -> Vec<PathBuf> {
        let places = &inventory.places;
        let path = Path::new(word);
        let mut found = Vec::new();
        if path.is_absolute() {
            // An agent's copy has the same name as the folder that was sent.
            let copies = path
                .ancestors()
                .filter(|folder| folder.file_name() == places.top.file_name());
            let insides = copies.filter_map(|copy| path.strip_prefix(copy).ok());
            found.extend(insides.filter_map(|inside| resolve(&places.top, inside)));
        } else {
            found.extend(bases.iter().filter_map(|base| resolve(base, path)));
        }

        // A word such as `build` or `target` is seldom meant as the folder of that name.
        found.retain(|found| {
            path.file_name().is_some() && (word.contains('/') || !found.metadata.is_dir())
        });
        found.retain(|found| found.real.starts_with(&places.top) || !found.has_absolute_link);
        let mut reals = Vec::from_iter(found.into_iter().map(|found| found.real));

        // The loader names a library without its folder.
        if is_library(word) {
            let libraries = self
                .libraries
                .get_or_insert_with(|| libraries_left(inventory));
            reals.extend(libraries.get(path.as_os_str()).cloned());
        }
        reals
    }
}

/// How to have the real path `real` sent. `None` if it is sent, or cannot be.
fn cure_for(real: &Path, inventory: &Inventory) -> Option<String> {
    let places = &inventory.places;
    let line = match places.inside(real) {
        None => root_line(&places.root_that_holds(real)?),
        Some(inside) if inside.as_os_str().is_empty() || inventory.sent.contains(inside) => {
            return None;
        }
        Some(inside)
            if inside
                .ancestors()
                .any(|path| inventory.exclusions.matches(path)) =>
        {
            return Some("`[fleet] exclude` leaves it out".to_owned());
        }
        Some(inside) if inventory.exclusions.covers(inside) || !inventory.is_sendable(inside) => {
            return None;
        }
        Some(inside) => inventory.include_line([inside].into_iter()),
    };
    Some(format!("To send it, put this {}", asking_for(&[line])))
}

/// The end of each log of a test's shells. One that cannot be read gives no hint.
fn read_logs(folder: &Path) -> String {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    let logs = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_file()));
    let is_output = |name: &str| {
        name.ends_with(".stdout.log") || (name.starts_with("shell-") && name.ends_with(".log"))
    };
    let logs = logs.filter(|entry| entry.file_name().to_str().is_some_and(is_output));

    let mut output = String::new();
    for log in logs.take(MAX_LOGS) {
        if let Ok(tail) = read_tail(&log.path()) {
            output += &String::from_utf8_lossy(&tail);
            output.push('\n');
        }
    }
    output
}

fn read_tail(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = open_regular(path)?;
    let start = file.metadata()?.len().saturating_sub(LOG_TAIL);
    file.seek(SeekFrom::Start(start))?;
    let mut tail = Vec::new();
    file.take(LOG_TAIL).read_to_end(&mut tail)?;
    Ok(tail)
}

/// The different words of some output, the last first.
fn words_of(output: &str) -> Vec<&str> {
    let ends_word =
        |c: char| c.is_whitespace() || c.is_control() || "\"'`‘’“”:;,=()[]{}<>|&".contains(c);
    let mut seen = BTreeSet::new();
    let words = output
        .rsplit(ends_word)
        .map(|word| word.trim_end_matches(['.', '!', '?']));
    words
        .filter(|word| !word.is_empty() && seen.insert(*word))
        .take(MAX_WORDS)
        .collect()
}

fn is_library(name: &str) -> bool {
    name.starts_with("lib") && (name.ends_with(".so") || name.contains(".so."))
}

fn libraries_left(inventory: &Inventory) -> HashMap<OsString, PathBuf> {
    let top = &inventory.places.top;
    let mut libraries = HashMap::new();
    let mut pending = VecDeque::from_iter(inventory.left.iter().map(|(path, _)| top.join(path)));
    for _ in 0..MAX_SEARCHED {
        let Some(path) = pending.pop_front() else {
            break;
        };
        if let Some(name) = path.file_name()
            && name.to_str().is_some_and(is_library)
        {
            libraries.entry(name.to_owned()).or_insert(path);
        } else if !path.is_symlink() {
            let room = MAX_SEARCHED.saturating_sub(pending.len());
            pending.extend(
                path.read_dir()
                    .into_iter()
                    .flatten()
                    .flatten()
                    .take(room)
                    .map(|entry| entry.path()),
            );
        }
    }
    libraries
}
