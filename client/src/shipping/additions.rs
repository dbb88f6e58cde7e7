//! Follows up what a suite names: a program is sent although git ignores it, and anything else that
//! an agent would lack is noted for the user.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::ffi::OsString;
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use globset::Glob;
use relux_engine::normalise;
use relux_files::open_regular;

use super::mentions::{Anchor, Assignments, Mention, Mentions, Reading, Usage};
use super::places::{Places, Resolved, resolve};
use super::rules::Exclusions;

/// How much of a script's start is searched for the caller's path. Its `#!` line is there.
const SCRIPT_HEAD: u64 = 1024;

/// The most paths that one wildcard is followed to.
const MAX_MATCHES: usize = 1000;

/// These are on every host, so naming them is nothing to remark on.
const EVERYWHERE: [&str; 6] = ["/dev", "/proc", "/sys", "/tmp", "/bin/sh", "/usr/bin/env"];

/// What has come of following a suite's words. Each map's value says where the key is named.
#[derive(Default)]
pub(super) struct Findings {
    /// The programs to add, and the links on the way to them, from the top.
    pub programs: BTreeMap<PathBuf, Namer>,
    /// The other things in the top that are named, and not sent.
    pub unsent: BTreeMap<PathBuf, Namer>,
    /// The Python virtual environments whose programs are used, from the top.
    pub virtual_envs: BTreeMap<PathBuf, Namer>,
    /// What is named above the top, by its real path.
    pub above: BTreeMap<PathBuf, Namer>,
    /// The absolute paths into the top that are written in a source or a script.
    pub baked_in: BTreeMap<PathBuf, Namer>,
    /// The other absolute paths that a source names.
    pub absolute: BTreeMap<PathBuf, Namer>,
}

/// A source's file and line, or a variable, in words that can begin a sentence.
pub(super) type Namer = String;

/// What calls a folder of the caller's `PATH` a place for programs.
pub(super) const ON_PATH: &str = "your PATH";

/// A search that is under way.
pub(super) struct Finder<'a> {
    places: &'a Places,
    exclusions: &'a Exclusions,
    /// What is sent anyway, from the top.
    sent: &'a HashSet<PathBuf>,
    /// The names in each folder that has been looked at. Most words name nothing.
    folders: HashMap<PathBuf, HashSet<OsString>>,
    /// The real paths of the programs that have been dealt with.
    known_programs: HashSet<PathBuf>,
    /// The paths from the top that some test writes.
    outputs: HashSet<PathBuf>,
    findings: Findings,
}

impl<'a> Finder<'a> {
    pub fn new(places: &'a Places, exclusions: &'a Exclusions, sent: &'a HashSet<PathBuf>) -> Self {
        Self {
            places,
            exclusions,
            sent,
            folders: HashMap::new(),
            known_programs: HashSet::new(),
            outputs: HashSet::new(),
            findings: Findings::default(),
        }
    }

    /// Follows the `sources`, and the folders of the caller's `search_path`.
    pub fn find(
        mut self,
        sources: &[Mentions],
        assignments: &Assignments,
        search_path: &[PathBuf],
        caller: &dyn Fn(&str) -> Option<String>,
    ) -> Findings {
        let readings = |mention: &Mention| assignments.readings(&mention.word, caller);

        // The folders in which a bare word may be a program, though nothing else in them is sent.
        let mut program_folders = BTreeSet::new();
        for folder in search_path {
            let Some(found) = resolve(&self.places.cwd, folder) else {
                continue;
            };
            if found.parts(self.places).next().is_some() || found.real == self.places.top {
                self.add_programs_in(folder, &found.real);
            } else if self.places.is_elsewhere_in_checkout(&found.real)
                || folder.starts_with(&self.places.top)
            {
                self.note_if_above(&found, false, &|| ON_PATH.to_owned());
                program_folders.insert(found.real);
            }
        }
        for source in sources {
            program_folders.extend(self.folders_used(source, &[Usage::SearchFolder], &readings));
        }

        for source in sources {
            let mut bases = source.folders.clone();
            bases.extend(self.folders_used(
                source,
                &[Usage::FirstFolder, Usage::LaterFolder],
                &readings,
            ));
            for mention in &source.words {
                let namer = || format!("{}:{}", source.file, mention.line);
                for reading in readings(mention) {
                    self.follow(&reading, mention.usage, &bases, &namer);
                    if !reading.path.contains(['/', '*']) {
                        self.follow_command(&reading.path, &program_folders, &namer);
                    }
                }
            }
        }
        self.finish()
    }

    fn finish(mut self) -> Findings {
        let Findings {
            programs,
            unsent,
            virtual_envs,
            ..
        } = &mut self.findings;
        unsent.retain(|path, _| {
            let is_output = path.ancestors().any(|path| self.outputs.contains(path));
            let holds_program = programs.keys().any(|program| program.starts_with(path));
            let is_in_virtual_env = virtual_envs.keys().any(|folder| path.starts_with(folder));
            !(is_output || holds_program || is_in_virtual_env)
        });
        self.findings
    }

    /// The real folders that a source uses in one of these ways.
    fn folders_used(
        &mut self,
        source: &Mentions,
        usages: &[Usage],
        readings: &dyn Fn(&Mention) -> Vec<Reading>,
    ) -> BTreeSet<PathBuf> {
        let mut folders = BTreeSet::new();
        for mention in source
            .words
            .iter()
            .filter(|mention| usages.contains(&mention.usage))
        {
            // That mostly goes back to where the test began.
            if mention.usage == Usage::LaterFolder && mention.word.ends_with("..") {
                continue;
            }
            for reading in readings(mention) {
                let found = self.resolve_all(&reading, &source.folders);
                folders.extend(
                    found
                        .into_iter()
                        .filter(|found| found.metadata.is_dir())
                        .map(|found| found.real),
                );
            }
        }
        folders.retain(|folder| {
            folder.starts_with(&self.places.top) || self.places.is_elsewhere_in_checkout(folder)
        });
        folders
    }

    /// Adds the programs in a folder that the caller's `PATH` has as `entry`.
    fn add_programs_in(&mut self, entry: &Path, real: &Path) {
        let names = BTreeSet::from_iter(self.names_in(real).iter().cloned());
        for name in names {
            if let Some(found) = resolve(&self.places.cwd, &entry.join(name))
                && found.is_program()
            {
                self.add_program(&found, &|| ON_PATH.to_owned());
            }
        }
    }

    /// Looks a bare word up as a command.
    fn follow_command(
        &mut self,
        word: &str,
        folders: &BTreeSet<PathBuf>,
        namer: &dyn Fn() -> Namer,
    ) {
        for folder in folders {
            for found in self.resolve_from(folder, Path::new(word)) {
                if found.is_program() {
                    self.note_if_above(&found, true, namer);
                    self.add_program(&found, namer);
                }
            }
        }
    }

    fn follow(
        &mut self,
        reading: &Reading,
        usage: Usage,
        bases: &[PathBuf],
        namer: &dyn Fn() -> Namer,
    ) {
        let path = Path::new(&reading.path);
        if path.is_absolute() && reading.anchor == Anchor::Written {
            self.note_absolute(path, namer);
        }
        // It may stand for an unknown variable, and so for just one of the names.
        let is_any_name = path.file_name() == Some("*".as_ref());
        let ends_in_name = path.file_name().is_some();
        if !ends_in_name && usage != Usage::FirstFolder {
            return;
        }

        for found in self.resolve_all(reading, bases) {
            if usage == Usage::Output {
                self.outputs
                    .extend(self.places.inside(&found.real).map(Path::to_owned));
                continue;
            }
            self.note_if_above(&found, path.is_relative(), namer);
            if found.is_program() && (!is_any_name || starts_as_program(&found.real)) {
                self.add_program(&found, namer);
                continue;
            }

            // A word such as `build` or `target` is seldom meant as the folder of that name.
            let is_meant =
                !found.metadata.is_dir() || usage != Usage::Plain || reading.path.contains('/');
            if is_meant && !is_any_name {
                for part in found.parts(self.places) {
                    if !self.sent.contains(part) && !self.exclusions.covers(part) {
                        self.findings
                            .unsent
                            .entry(part.to_owned())
                            .or_insert_with(namer);
                    }
                }
            }
        }
    }

    fn note_absolute(&mut self, path: &Path, namer: &dyn Fn() -> Namer) {
        let is_everywhere = EVERYWHERE.iter().any(|common| path.starts_with(common));
        if self.places.inside(&normalise(path)).is_some() {
            self.findings
                .baked_in
                .entry(path.to_owned())
                .or_insert_with(namer);
        } else if !is_everywhere && path.file_name().is_some() && path.exists() {
            self.findings
                .absolute
                .entry(path.to_owned())
                .or_insert_with(namer);
        }
    }

    /// `is_relative` says that the suite finds it by the way from its own folder.
    fn note_if_above(&mut self, found: &Resolved, is_relative: bool, namer: &dyn Fn() -> Namer) {
        if found.real.starts_with(&self.places.top) {
            return;
        }
        if (is_relative && !found.has_absolute_link)
            || self.places.is_elsewhere_in_checkout(&found.real)
        {
            self.findings
                .above
                .entry(found.real.clone())
                .or_insert_with(namer);
        }
    }

    fn add_program(&mut self, found: &Resolved, namer: &dyn Fn() -> Namer) {
        let places = self.places;
        if found.parts(places).any(|part| self.exclusions.covers(part)) {
            return;
        }
        for part in found.parts(places) {
            if !self.sent.contains(part) {
                self.findings
                    .programs
                    .entry(part.to_owned())
                    .or_insert_with(namer);
            }
            if let Some(folder) = part.parent().and_then(Path::parent)
                && !self.findings.virtual_envs.contains_key(folder)
                && self
                    .names_in(&places.top.join(folder))
                    .contains(std::ffi::OsStr::new("pyvenv.cfg"))
            {
                self.findings
                    .virtual_envs
                    .insert(folder.to_owned(), namer());
            }
        }

        if let Some(inside) = places.inside(&found.real)
            && self.known_programs.insert(found.real.clone())
            && script_names(&found.real, &places.top)
        {
            let namer = format!("the script {}", places.name_of(inside));
            self.findings
                .baked_in
                .entry(places.top.clone())
                .or_insert(namer);
        }
    }

    /// All that a reading leads to, from any of `bases`.
    fn resolve_all(&mut self, reading: &Reading, bases: &[PathBuf]) -> Vec<Resolved> {
        let places = self.places;
        let path = Path::new(&reading.path);
        if path.is_absolute() {
            // Nothing elsewhere on this machine is ours to look at.
            return match places.locate(path) {
                Some(inside) => self.resolve_from(&places.top, &Path::new(".").join(inside)),
                None if places.is_elsewhere_in_checkout(&normalise(path)) => {
                    Vec::from_iter(resolve(&places.top, path))
                }
                None => Vec::new(),
            };
        }

        let root = (reading.anchor == Anchor::Unknown).then_some(&places.root);
        let mut found = Vec::new();
        for base in bases.iter().chain(root) {
            found.extend(self.resolve_from(base, path));
        }
        found
    }

    /// What a relative `path` leads to. Its last name may have wildcards, unless it is the only one.
    fn resolve_from(&mut self, base: &Path, path: &Path) -> Vec<Resolved> {
        let first = path.components().find(|name| *name != Component::CurDir);
        if let Some(Component::Normal(first)) = first
            && !self.names_in(base).contains(first)
        {
            return Vec::new();
        }

        let last = path.file_name().map(|name| name.to_string_lossy());
        let (Some(parent), Some(pattern)) = (path.parent(), last.filter(|last| last.contains('*')))
        else {
            return Vec::from_iter(resolve(base, path));
        };
        let (Some(folder), Ok(glob)) = (resolve(base, parent), Glob::new(&pattern)) else {
            return Vec::new();
        };
        let glob = glob.compile_matcher();
        let names = self
            .names_in(&folder.real)
            .iter()
            .filter(|name| glob.is_match(name));
        names
            .take(MAX_MATCHES)
            .filter_map(|name| resolve(base, &parent.join(name)))
            .collect()
    }

    /// The names in a folder. One that cannot be listed has none.
    fn names_in(&mut self, folder: &Path) -> &HashSet<OsString> {
        if !self.folders.contains_key(folder) {
            let entries = folder.read_dir().into_iter().flatten().flatten();
            self.folders.insert(
                folder.to_owned(),
                entries.map(|entry| entry.file_name()).collect(),
            );
        }
        &self.folders[folder]
    }
}

/// Whether a file is a script or a binary. A key may have execute bits too, if it was copied from a
/// file system that has no modes.
fn starts_as_program(file: &Path) -> bool {
    let mut start = [0; 4];
    let was_read = open_regular(file).and_then(|mut file| file.read_exact(&mut start));
    was_read.is_ok() && (start.starts_with(b"#!") || start == *b"\x7fELF")
}

/// Whether `program` is a script with a path in `top` at its start.
fn script_names(program: &Path, top: &Path) -> bool {
    let mut head = Vec::new();
    let was_read =
        open_regular(program).and_then(|file| file.take(SCRIPT_HEAD).read_to_end(&mut head));
    let head = String::from_utf8_lossy(&head);
    was_read.is_ok() && head.starts_with("#!") && names_path_in(&head, top)
}

/// Whether `text` holds an absolute path that lies in `folder`.
pub(super) fn names_path_in(text: &str, folder: &Path) -> bool {
    let start = format!("{}/", folder.display());
    let continues_path = |c: char| c.is_alphanumeric() || "._-/})".contains(c);
    text.match_indices(&start)
        .any(|(at, _)| !text[..at].ends_with(continues_path))
}
