//! Which files of a suite's folder go to the fleet: what is on disk, less what git ignores and `relux/out`.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, anyhow, bail};
use globset::GlobSet;
use ignore::WalkBuilder;
use relux_engine::manifest::{self, Fleet};
use relux_engine::rules::glob_set;
use relux_files::{Digests, Tree};
use relux_model::{Digest, RelPath};

use crate::Warn;

/// The digests of a suite with fewer bytes than this, and few files, are not kept.
const QUICK_TO_READ: u64 = 16 << 20;
const SUITES_REMEMBERED: usize = 32;

/// Why the files to send cannot be chosen.
pub type SnapshotError = anyhow::Error;

pub(crate) struct Snapshot {
    root: PathBuf,
    exclude: GlobSet,
    /// Files that go whatever git ignores.
    forced: BTreeSet<PathBuf>,
}

impl Snapshot {
    /// `sources` are the files that the engine read. They go even if they are excluded.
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
            let inside = root
                .join(source)
                .canonicalize()
                .ok()
                .and_then(|real| Some(real.strip_prefix(root).ok()?.to_owned()));
            let Some(inside) = inside else {
                bail!(
                    "{source} lies behind a link that leads out of {}, and only that folder is sent",
                    root.display()
                );
            };
            // Up to the first link on the way, if there is one: what follows it is found by its real path.
            let link = Path::new(source)
                .ancestors()
                .filter(|path| root.join(path).is_symlink())
                .last();
            snapshot
                .forced
                .extend(link.map(Path::to_owned).into_iter().chain([inside]));
        }
        snapshot.forced.extend(
            Some(PathBuf::from(manifest::FILE_NAME)).filter(|file| root.join(file).exists()),
        );
        Ok(snapshot)
    }

    pub fn capture(&self) -> io::Result<Tree> {
        let memory = digests_file(&self.root);
        let (paths, mut digests) = alongside(
            || self.list(),
            || memory.as_deref().map(Digests::load).unwrap_or_default(),
        );
        let tree = Tree::capture(&self.root, paths?, &mut digests)?;
        if let Some(file) = memory.filter(|_| tree.is_large() || tree.bytes() > QUICK_TO_READ)
            && digests.save(&file).unwrap_or(false)
        {
            file.parent().map(forget_old_suites);
        }
        Ok(tree)
    }

    /// Sorted, with the folders that lead to each file.
    fn list(&self) -> io::Result<Vec<RelPath>> {
        // Outside a repository, as in a source archive, `.gitignore` files still say what is build output.
        let in_repository = self
            .root
            .ancestors()
            .any(|folder| folder.join(".git").exists());
        let mut walker = self.walker(&self.root, true);
        walker
            .git_ignore(true)
            .git_exclude(true)
            .git_global(in_repository)
            .parents(in_repository)
            .require_git(in_repository);
        let (walked, tracked) = alongside(
            || self.collect(&walker),
            || {
                if in_repository {
                    self.tracked_but_ignored()
                } else {
                    Vec::new()
                }
            },
        );
        let (walked, others) = (
            walked?,
            tracked
                .iter()
                .chain(&self.forced)
                .flat_map(|path| path.ancestors()),
        );
        let all = walked
            .iter()
            .map(PathBuf::as_path)
            .chain(others)
            .filter(|path| !path.as_os_str().is_empty());
        let mut paths = all.map(RelPath::new).collect::<io::Result<Vec<_>>>()?;
        paths.sort_unstable();
        paths.dedup();
        Ok(paths)
    }

    fn walker(&self, from: &Path, skips_git: bool) -> WalkBuilder {
        let (root, exclude) = (self.root.clone(), self.exclude.clone());
        let mut walker = WalkBuilder::new(from);
        walker
            .standard_filters(false)
            .current_dir(&self.root)
            .filter_entry(move |entry| {
                let (name, path) = (entry.file_name(), || {
                    entry.path().strip_prefix(&root).unwrap_or(entry.path())
                });
                let is_excluded = !exclude.is_empty() && exclude.is_match(path());
                !(is_excluded
                    || name == "out" && path().ends_with("relux/out")
                    || skips_git && name == ".git")
            });
        walker
    }

    fn collect(&self, walker: &WalkBuilder) -> io::Result<Vec<PathBuf>> {
        let relative = |entry: ignore::DirEntry| {
            entry
                .path()
                .strip_prefix(&self.root)
                .map(Path::to_owned)
                .map_err(io::Error::other)
        };
        let unreadable =
            |error| io::Error::other(format!("{error}; `[fleet] exclude` can leave it out"));
        walker
            .build()
            .map(|entry| relative(entry.map_err(unreadable)?))
            .collect()
    }

    /// What an `include` pattern matches, with everything in the folders that it matches.
    fn included(&self, pattern: &str) -> Result<Vec<PathBuf>> {
        let wanted = globs("include", &[pattern.to_owned()])?;
        // Only the folder before the first wildcard is walked: the rest of an ignored tree may be huge.
        let is_fixed = |name: &&str| !name.contains(['*', '?', '[', '{', '\\']);
        let fixed: PathBuf = tidy(pattern).split('/').take_while(is_fixed).collect();
        let start = self.root.join(&fixed);
        if let Some(link) = fixed
            .ancestors()
            .filter(|path| self.root.join(path).is_symlink())
            .last()
        {
            return Ok(vec![link.to_owned()]);
        }
        let mut found = if start.exists() {
            self.collect(&self.walker(&start, !fixed.starts_with(".git")))?
        } else {
            Vec::new()
        };
        found.retain(|path| path.ancestors().any(|path| wanted.is_match(path)));
        Ok(found)
    }

    /// Git does not ignore a file that it tracks, whatever the rules say. Without git, such a file needs `include`.
    fn tracked_but_ignored(&self) -> Vec<PathBuf> {
        let mut git = Command::new("git");
        git.args([
            "ls-files",
            "-z",
            "--cached",
            "--ignored",
            "--exclude-standard",
        ])
        .current_dir(&self.root)
        .stdin(Stdio::null());
        let listed = git.output().map(|output| output.stdout).unwrap_or_default();
        let paths = listed
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty())
            .map(|name| Path::new(OsStr::from_bytes(name)));
        let is_left_out = |path: &Path| {
            path.ancestors()
                .any(|it| it.ends_with("relux/out") || self.exclude.is_match(it))
        };
        paths
            .filter(|path| !is_left_out(path) && self.root.join(path).symlink_metadata().is_ok())
            .map(Path::to_owned)
            .collect()
    }
}

fn alongside<A, B: Send>(here: impl FnOnce() -> A, elsewhere: impl FnOnce() -> B + Send) -> (A, B) {
    std::thread::scope(|scope| {
        let other = scope.spawn(elsewhere);
        (
            here(),
            other
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        )
    })
}

fn digests_file(root: &Path) -> Option<PathBuf> {
    let configured = std::env::var_os("XDG_CACHE_HOME")
        .map(PathBuf::from)
        .filter(|path| path.is_absolute());
    let cache = configured.or_else(|| Some(std::env::home_dir()?.join(".cache")))?;
    Some(
        cache
            .join("relux/digests")
            .join(Digest::of(root.as_os_str().as_bytes()).to_string()),
    )
}

fn forget_old_suites(folder: &Path) {
    let with_age =
        |entry: std::fs::DirEntry| Some((entry.metadata().ok()?.modified().ok()?, entry.path()));
    let files = BTreeSet::from_iter(
        folder
            .read_dir()
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(with_age),
    );
    files
        .iter()
        .rev()
        .skip(SUITES_REMEMBERED)
        .for_each(|(_, file)| drop(std::fs::remove_file(file)));
}

fn tidy(pattern: &str) -> &str {
    pattern.trim_start_matches("./").trim_end_matches('/')
}

fn globs(key: &str, patterns: &[String]) -> Result<GlobSet> {
    if let Some(pattern) = patterns
        .iter()
        .find(|pattern| RelPath::new(tidy(pattern)).is_err())
    {
        bail!("`{pattern}` under `[fleet] {key}` must lie inside the suite's folder");
    }
    glob_set(patterns).map_err(|problem| anyhow!("under `[fleet] {key}`: {problem}"))
}
