//! Which files a command line selects.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use relux_files::FileError;
use relux_model::{Blame, Fault};

use crate::{Formats, manifest, normalise};

/// The folder, from a suite's root, that holds its tests, libraries and output.
const SUITE_FOLDER: &str = "relux";

/// The folder, from a suite's root, that holds its tests.
const TESTS_FOLDER: &str = "relux/tests";

/// How many entries behind a link are looked at, to tell whether it hides tests. It may lead to a
/// whole build tree.
const MAX_ENTRIES_BEHIND_LINK: usize = 2000;

/// Why the selected files cannot be listed.
#[derive(Debug, thiserror::Error)]
pub enum DiscoverError {
    /// A folder cannot be read, or a link cannot be followed.
    #[error(transparent)]
    File(#[from] FileError),
    /// This file's name could not be shown in reports or sent to agents.
    #[error("the name of {} is not UTF-8; rename it", .0.display())]
    NameNotUtf8(PathBuf),
}

impl Blame for DiscoverError {
    fn fault(&self) -> Fault {
        match self {
            Self::File(error) => error.fault(),
            Self::NameNotUtf8(_) => Fault::Test,
        }
    }
}

/// What the paths of a command line select.
#[derive(Debug, Default)]
pub struct Discovery {
    /// The selected files, as paths from the root, with their extension.
    pub files: BTreeSet<String>,
    /// The arguments that name nothing. Each fails the run.
    pub missing: Vec<PathBuf>,
    /// Warnings about arguments that may not select what was meant, and about what is left out.
    pub warnings: Vec<String>,
}

/// Finds the files that `paths` select. Each path is a file or a folder, relative to `cwd`. No
/// paths at all mean the whole of `relux/tests`.
pub fn discover(
    formats: &Formats,
    root: &Path,
    cwd: &Path,
    paths: &[PathBuf],
) -> Result<Discovery, DiscoverError> {
    let mut selector = Selector {
        formats,
        root,
        cwd,
        discovery: Discovery::default(),
    };
    if paths.is_empty() {
        selector.add_folder(&root.join(TESTS_FOLDER))?;
    }
    for path in paths {
        selector.add_argument(path)?;
    }
    Ok(selector.discovery)
}

/// A discovery that is under way.
struct Selector<'a> {
    formats: &'a Formats,
    root: &'a Path,
    cwd: &'a Path,
    discovery: Discovery,
}

impl Selector<'_> {
    fn add_argument(&mut self, argument: &Path) -> Result<(), DiscoverError> {
        let mut path = self.expand(argument);
        if !path.exists() {
            self.discovery.missing.push(argument.to_owned());
            return Ok(());
        }

        // A path may reach the suite through a link. Links inside the suite keep their names.
        let suite_folder = self.root.join(SUITE_FOLDER);
        if !path.starts_with(&suite_folder) {
            path = path.canonicalize().map_err(FileError::at(&path))?;
        }

        if path == self.root || path == suite_folder {
            // A folder that holds the whole suite means its tests, not its libraries and output.
            self.add_folder(&self.root.join(TESTS_FOLDER))
        } else if !path.starts_with(&suite_folder) {
            self.discovery.warnings.push(format!(
                "{} is outside {}, so it selects nothing",
                argument.display(),
                suite_folder.display()
            ));
            Ok(())
        } else if path.is_dir() {
            self.add_folder(&path)
        } else {
            self.add_file(&path)
        }
    }

    /// The absolute path that an argument means, with the extension that it may have left out.
    fn expand(&mut self, argument: &Path) -> PathBuf {
        let given = normalise(&self.cwd.join(argument));
        let Some(extension) = self.formats.default.implied_extension() else {
            return given;
        };

        let mut with_extension = given.clone().into_os_string();
        with_extension.push(format!(".{extension}"));
        let with_extension = PathBuf::from(with_extension);
        let wants_folder = argument.as_os_str().as_encoded_bytes().ends_with(b"/");
        if wants_folder || given.is_file() || !with_extension.is_file() {
            return given;
        }

        // A name that is both a file, less its extension, and a folder means the file, as it does
        // to the original.
        if given.is_dir() {
            let name = argument.display();
            self.discovery.warnings.push(format!(
                "{name} selects {name}.{extension}; write {name}/ for the folder"
            ));
        }
        with_extension
    }

    fn add_folder(&mut self, folder: &Path) -> Result<(), DiscoverError> {
        let listing = list(folder, |file| self.formats.discovers(file))?;
        for file in &listing.files {
            self.add_file(file)?;
        }

        if !folder.exists() {
            self.warn_about(folder, "does not exist, so there are no tests");
        } else if listing.files.is_empty() && folder != self.root.join(TESTS_FOLDER) {
            self.warn_about(folder, "holds no test file, so it selects nothing");
        }
        for entry in &listing.irregular {
            if !self.hides_tests(entry, folder) {
                continue;
            }
            if entry.is_symlink() {
                self.warn_about(
                    entry,
                    "is a link, so its tests are left out unless a path names it",
                );
            } else {
                self.warn_about(entry, "is not a regular file, so it is left out");
            }
        }
        Ok(())
    }

    fn warn_about(&mut self, path: &Path, problem: &str) {
        let shown = path.strip_prefix(self.root).unwrap_or(path).display();
        self.discovery.warnings.push(format!("{shown} {problem}"));
    }

    /// Whether a link or special file, which a search of `searched` has left out, looks like a test
    /// file or leads to a folder of them.
    fn hides_tests(&self, entry: &Path, searched: &Path) -> bool {
        // Editors keep their locks as hidden links.
        let name = entry.file_name().map(OsStr::as_encoded_bytes);
        if name.is_some_and(|name| name.starts_with(b".")) {
            return false;
        }
        match entry.canonicalize() {
            Ok(target) if target.is_dir() => {
                !target.starts_with(searched) && self.seems_to_hold_tests(target)
            }
            _ => self.formats.discovers(entry),
        }
    }

    /// Whether there is a test file among the first entries below `folder` that can be read.
    fn seems_to_hold_tests(&self, folder: PathBuf) -> bool {
        let mut entries_left = MAX_ENTRIES_BEHIND_LINK;
        let mut folders = VecDeque::from([folder]);
        while let Some(folder) = folders.pop_front() {
            if is_suite(&folder) {
                continue;
            }
            let Ok(entries) = fs::read_dir(&folder) else {
                continue;
            };
            for entry in entries.flatten() {
                if entries_left == 0 {
                    return false;
                }
                entries_left -= 1;
                if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                    folders.push_back(entry.path());
                } else if self.formats.discovers(&entry.path()) {
                    return true;
                }
            }
        }
        false
    }

    fn add_file(&mut self, file: &Path) -> Result<(), DiscoverError> {
        let from_root = file.strip_prefix(self.root).ok().and_then(Path::to_str);
        let from_root = from_root.ok_or_else(|| DiscoverError::NameNotUtf8(file.to_owned()))?;
        self.discovery.files.insert(from_root.to_owned());
        Ok(())
    }
}

/// Every regular file below `folder` that `is_source` takes, sorted. Links and nested suites are
/// left out.
pub fn source_files(
    folder: &Path,
    is_source: impl Fn(&Path) -> bool,
) -> Result<Vec<PathBuf>, FileError> {
    Ok(list(folder, is_source)?.files)
}

/// What lies below a folder, outside nested suites. Each list is sorted.
#[derive(Default)]
struct Listing {
    /// The regular files that are sources.
    files: Vec<PathBuf>,
    /// The links and special files, whatever their names.
    irregular: Vec<PathBuf>,
}

/// Lists `folder`. One that is not there is empty, but one that cannot be reached is an error.
fn list(folder: &Path, is_source: impl Fn(&Path) -> bool) -> Result<Listing, FileError> {
    let mut listing = Listing::default();
    if !folder.is_symlink() && !folder.try_exists().map_err(FileError::at(folder))? {
        return Ok(listing);
    }

    let mut folders = vec![folder.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).map_err(FileError::at(&folder))? {
            let entry = entry.map_err(FileError::at(&folder))?;
            let path = entry.path();
            let kind = entry.file_type().map_err(FileError::at(&path))?;
            if kind.is_dir() {
                if !is_suite(&path) {
                    folders.push(path);
                }
            } else if !kind.is_file() {
                listing.irregular.push(path);
            } else if is_source(&path) {
                listing.files.push(path);
            }
        }
    }
    listing.files.sort();
    listing.irregular.sort();
    Ok(listing)
}

/// Whether `folder` is the root of a suite.
fn is_suite(folder: &Path) -> bool {
    folder.join(manifest::FILE_NAME).exists()
}

/// A file as reports name it, from `relux/tests`, given its path from the root.
pub fn reported_path(file: &str) -> String {
    if let Some(test) = file.strip_prefix("relux/tests/") {
        test.to_owned()
    } else if let Some(other) = file.strip_prefix("relux/") {
        format!("../{other}")
    } else {
        Path::new("../..").join(file).to_string_lossy().into_owned()
    }
}

/// The reverse of [`reported_path`]. It also takes an absolute path, as the original tool records
/// for a library.
pub fn file_of(root: &Path, reported: impl AsRef<Path>) -> String {
    let full = normalise(&root.join(TESTS_FOLDER).join(reported));
    full.strip_prefix(root)
        .unwrap_or(&full)
        .to_string_lossy()
        .into_owned()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{ClientSuite, EngineError, Format, LoadContext};

    /// A format whose files end in `.t`.
    struct Toy;

    impl Format for Toy {
        fn name(&self) -> &'static str {
            "toy"
        }

        fn owns(&self, file: &Path) -> bool {
            file.extension().is_some_and(|extension| extension == "t")
        }

        fn implied_extension(&self) -> Option<&'static str> {
            Some("t")
        }

        fn load_shipped(
            &self,
            _: LoadContext<'_>,
            _: serde_json::Value,
        ) -> Result<Arc<dyn ClientSuite>, EngineError> {
            unreachable!("discovery loads nothing")
        }
    }

    fn select(arguments: &[&str]) -> Discovery {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        let files = [
            "lib/help.t",
            "tests/a.t",
            "tests/a/b.t",
            "tests/notes",
            "tests/nested/Relux.toml",
            "tests/nested/c.t",
        ];
        for file in files {
            let file = root.join(SUITE_FOLDER).join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, "").unwrap();
        }

        let formats = Formats {
            default: &Toy,
            others: &[],
        };
        let paths: Vec<PathBuf> = arguments.iter().map(PathBuf::from).collect();
        discover(&formats, &root, &root.join(TESTS_FOLDER), &paths).unwrap()
    }

    fn reported(discovery: &Discovery) -> Vec<String> {
        discovery
            .files
            .iter()
            .map(|file| reported_path(file))
            .collect()
    }

    #[test]
    fn the_whole_suite_is_its_tests_without_libraries_or_nested_suites() {
        assert_eq!(reported(&select(&[])), ["a.t", "a/b.t"]);
        assert_eq!(reported(&select(&["../.."])), ["a.t", "a/b.t"]);
    }

    #[test]
    fn a_name_means_the_file_unless_it_ends_in_a_slash() {
        let file = select(&["a"]);
        assert_eq!(reported(&file), ["a.t"]);
        assert_eq!(file.warnings, ["a selects a.t; write a/ for the folder"]);
        assert_eq!(reported(&select(&["a/"])), ["a/b.t"]);
    }

    #[test]
    fn an_argument_that_selects_nothing_is_never_dropped_in_silence() {
        let discovery = select(&["gone", "/"]);
        assert!(discovery.files.is_empty());
        assert_eq!(discovery.missing, [Path::new("gone")]);
        assert!(discovery.warnings[0].starts_with("/ is outside "));
    }

    #[test]
    fn a_reported_path_leads_back_to_its_file() {
        for file in ["relux/tests/a.t", "relux/lib/b.t", "c.t"] {
            assert_eq!(file_of(Path::new("/suite"), reported_path(file)), file);
        }
    }
}
