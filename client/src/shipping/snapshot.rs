//! Which files of a suite's folder go to the fleet: what is on disk, less what git ignores and
//! `relux/out`.

use std::collections::BTreeSet;
use std::error::Error;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use globset::GlobSet;
use ignore::WalkBuilder;
use relux_engine::manifest::{self, Fleet};
use relux_engine::rules::glob_set;
use relux_files::Tree;
use relux_model::RelPath;

use super::digest_cache;
use crate::Warn;

/// Why the files to send cannot be chosen or read.
#[derive(Debug, thiserror::Error)]
pub enum SnapshotError {
    /// A pattern of `include` or `exclude` leads out of the suite's folder.
    #[error("`{pattern}` under `[fleet] {key}` must lie inside the suite's folder")]
    PatternOutside {
        /// `include` or `exclude`.
        key: &'static str,
        /// The pattern.
        pattern: String,
    },
    /// Such a pattern is not a glob.
    #[error("under `[fleet] {key}`: {problem}")]
    BadPattern {
        /// `include` or `exclude`.
        key: &'static str,
        /// What is wrong with it.
        problem: Box<dyn Error + Send + Sync>,
    },
    /// A file that an engine has read is not really in the suite's folder.
    #[error(
        "{file} lies behind a link that leads out of {}, and only that folder is sent",
        root.display()
    )]
    SourceOutside {
        /// The file, from the root.
        file: String,
        /// The suite's root.
        root: PathBuf,
    },
    /// A folder cannot be listed.
    #[error("{0}; `[fleet] exclude` can leave it out")]
    Unlistable(ignore::Error),
    /// A file cannot be read, or the files are over a limit.
    #[error(transparent)]
    Capture(Box<dyn Error + Send + Sync>),
}

type Result<T> = std::result::Result<T, SnapshotError>;

/// The rules that say which of a suite's files are sent.
pub(crate) struct Snapshot {
    root: PathBuf,
    exclude: GlobSet,
    /// Files that go whatever git ignores.
    forced: BTreeSet<PathBuf>,
}

/// Whether a walk enters `.git` folders.
#[derive(Clone, Copy, PartialEq)]
enum GitFolders {
    Skip,
    Enter,
}

impl Snapshot {
    /// `sources` are the files that the engines read. They go even if they are excluded.
    pub fn new(root: &Path, rules: &Fleet, sources: &BTreeSet<String>, warn: Warn) -> Result<Self> {
        let mut snapshot = Self {
            root: root.to_owned(),
            exclude: globs("exclude", &rules.exclude)?,
            forced: BTreeSet::new(),
        };
        for pattern in &rules.include {
            let found = snapshot.included(pattern)?;
            if found.is_empty() {
                warn(&format!(
                    "`{pattern}` under `[fleet] include` matches no file"
                ));
            }
            snapshot.forced.extend(found);
        }
        for source in sources {
            snapshot.force_source(source)?;
        }
        if root.join(manifest::FILE_NAME).exists() {
            snapshot.forced.insert(manifest::FILE_NAME.into());
        }
        Ok(snapshot)
    }

    /// A source goes by its real path, with the first link on the way to it if there is one.
    fn force_source(&mut self, source: &str) -> Result<()> {
        let real = self.root.join(source).canonicalize().ok();
        let inside = real
            .as_deref()
            .and_then(|real| real.strip_prefix(&self.root).ok());
        let Some(inside) = inside else {
            return Err(SnapshotError::SourceOutside {
                file: source.to_owned(),
                root: self.root.clone(),
            });
        };
        self.forced.insert(inside.to_owned());
        if let Some(link) = self.first_link(Path::new(source)) {
            self.forced.insert(link.to_owned());
        }
        Ok(())
    }

    /// The shortest beginning of `path` that is a link.
    fn first_link<'a>(&self, path: &'a Path) -> Option<&'a Path> {
        path.ancestors()
            .filter(|path| self.root.join(path).is_symlink())
            .last()
    }

    /// Lists the files, and takes their digests. It blocks.
    pub fn capture(&self) -> Result<Tree> {
        let (paths, mut digests) = alongside(|| self.list(), || digest_cache::load(&self.root));
        let tree = Tree::capture(&self.root, paths?, &mut digests)
            .map_err(|error| SnapshotError::Capture(error.into()))?;
        digest_cache::save(&self.root, &tree, &digests);
        Ok(tree)
    }

    /// The paths to send, sorted, with the folders that lead to each file.
    fn list(&self) -> Result<Vec<RelPath>> {
        // Outside a repository, as in a source archive, `.gitignore` files still say what is build
        // output.
        let in_repository = self
            .root
            .ancestors()
            .any(|folder| folder.join(".git").exists());
        let mut walker = self.walker(&self.root, GitFolders::Skip);
        walker
            .git_ignore(true)
            .git_exclude(true)
            .git_global(in_repository)
            .parents(in_repository)
            .require_git(in_repository);
        let list_tracked = || {
            if in_repository {
                self.tracked_but_ignored()
            } else {
                Vec::new()
            }
        };
        let (walked, tracked) = alongside(|| self.collect(&walker), list_tracked);
        let walked = walked?;

        let others = tracked
            .iter()
            .chain(&self.forced)
            .flat_map(|path| path.ancestors());
        let mut paths = Vec::new();
        for path in walked.iter().map(PathBuf::as_path).chain(others) {
            if !path.as_os_str().is_empty() {
                paths.push(
                    RelPath::new(path).map_err(|error| SnapshotError::Capture(error.into()))?,
                );
            }
        }
        paths.sort_unstable();
        paths.dedup();
        Ok(paths)
    }

    /// A walk below `from` that leaves out only what is excluded, and run directories.
    fn walker(&self, from: &Path, git_folders: GitFolders) -> WalkBuilder {
        let root = self.root.clone();
        let exclude = self.exclude.clone();
        let is_wanted = move |entry: &ignore::DirEntry| {
            let name = entry.file_name();
            let path = || entry.path().strip_prefix(&root).unwrap_or(entry.path());
            let is_excluded = !exclude.is_empty() && exclude.is_match(path());
            let holds_runs = name == "out" && path().ends_with("relux/out");
            let is_gits = name == ".git" && git_folders == GitFolders::Skip;
            !(is_excluded || holds_runs || is_gits)
        };
        let mut walker = WalkBuilder::new(from);
        walker
            .standard_filters(false)
            .current_dir(&self.root)
            .filter_entry(is_wanted);
        walker
    }

    /// What a walk finds, as paths from the root.
    fn collect(&self, walker: &WalkBuilder) -> Result<Vec<PathBuf>> {
        let mut paths = Vec::new();
        for entry in walker.build() {
            let entry = entry.map_err(SnapshotError::Unlistable)?;
            let relative = entry.path().strip_prefix(&self.root);
            paths.push(
                relative
                    .map_err(|error| SnapshotError::Capture(error.into()))?
                    .to_owned(),
            );
        }
        Ok(paths)
    }

    /// What an `include` pattern matches, with everything in the folders that it matches.
    fn included(&self, pattern: &str) -> Result<Vec<PathBuf>> {
        let wanted = globs("include", &[pattern.to_owned()])?;
        // Only the folder before the first wildcard is walked: the rest of an ignored tree may be
        // huge.
        let is_fixed = |name: &&str| !name.contains(['*', '?', '[', '{', '\\']);
        let fixed: PathBuf = tidy(pattern).split('/').take_while(is_fixed).collect();
        if let Some(link) = self.first_link(&fixed) {
            return Ok(vec![link.to_owned()]);
        }
        let start = self.root.join(&fixed);
        if !start.exists() {
            return Ok(Vec::new());
        }

        let git_folders = if fixed.starts_with(".git") {
            GitFolders::Enter
        } else {
            GitFolders::Skip
        };
        let mut found = self.collect(&self.walker(&start, git_folders))?;
        found.retain(|path| path.ancestors().any(|path| wanted.is_match(path)));
        Ok(found)
    }

    /// Git does not ignore a file that it tracks, whatever the rules say. Without git, such a file
    /// needs `include`.
    fn tracked_but_ignored(&self) -> Vec<PathBuf> {
        let listed = Command::new("git")
            .args([
                "ls-files",
                "-z",
                "--cached",
                "--ignored",
                "--exclude-standard",
            ])
            .current_dir(&self.root)
            .stdin(Stdio::null())
            .output();
        let names = match listed {
            Ok(output) => output.stdout,
            Err(error) => {
                tracing::debug!(%error, "cannot run git");
                return Vec::new();
            }
        };
        let is_left_out = |path: &Path| path.ends_with("relux/out") || self.exclude.is_match(path);
        names
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty())
            .map(|name| Path::new(OsStr::from_bytes(name)))
            .filter(|path| !path.ancestors().any(is_left_out))
            .filter(|path| self.root.join(path).symlink_metadata().is_ok())
            .map(Path::to_owned)
            .collect()
    }
}

/// Runs two pieces of work at once, the second on a thread of its own.
fn alongside<A, B: Send>(here: impl FnOnce() -> A, elsewhere: impl FnOnce() -> B + Send) -> (A, B) {
    std::thread::scope(|scope| {
        let thread = scope.spawn(elsewhere);
        let first = here();
        let second = thread
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        (first, second)
    })
}

fn tidy(pattern: &str) -> &str {
    pattern.trim_start_matches("./").trim_end_matches('/')
}

fn globs(key: &'static str, patterns: &[String]) -> Result<GlobSet> {
    let leads_out = |pattern: &&String| RelPath::new(tidy(pattern)).is_err();
    if let Some(pattern) = patterns.iter().find(leads_out).cloned() {
        return Err(SnapshotError::PatternOutside { key, pattern });
    }
    glob_set(patterns).map_err(|problem| SnapshotError::BadPattern {
        key,
        problem: problem.into(),
    })
}
