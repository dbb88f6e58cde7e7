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
use relux_protocol::files::RelPath;

use crate::console;

pub(super) struct Snapshot {
    root: PathBuf,
    exclude: GlobSet,
    /// Files that go whatever git ignores.
    forced: BTreeSet<PathBuf>,
}

impl Snapshot {
    /// `sources` are the files that the engine read. They go even if they are excluded.
    pub fn new(root: &Path, rules: &Fleet, sources: &BTreeSet<String>) -> Result<Self> {
        let mut snapshot =
            Self { root: root.to_owned(), exclude: globs("exclude", &rules.exclude)?, forced: BTreeSet::new() };
        for pattern in &rules.include {
            let found = snapshot.included(pattern)?;
            if found.is_empty() {
                console::warning(&format!("`{pattern}` under `[fleet] include` matches no file"));
            }
            snapshot.forced.extend(found);
        }
        for source in sources {
            let inside =
                root.join(source).canonicalize().ok().and_then(|real| Some(real.strip_prefix(root).ok()?.to_owned()));
            let Some(inside) = inside else {
                bail!("{source} lies behind a link that leads out of {}, and only that folder is sent", root.display());
            };
            // Up to the first link on the way, if there is one: what follows it is found by its real path.
            let link = Path::new(source).ancestors().filter(|path| root.join(path).is_symlink()).last();
            snapshot.forced.extend(link.map(Path::to_owned).into_iter().chain([inside]));
        }
        snapshot.forced.extend(Some(PathBuf::from(manifest::FILE_NAME)).filter(|file| root.join(file).exists()));
        Ok(snapshot)
    }

    /// Sorted, with the folders that lead to each file.
    pub fn list(&self) -> io::Result<BTreeSet<RelPath>> {
        // Outside a repository, as in a source archive, `.gitignore` files still say what is build output.
        let in_repository = self.root.ancestors().any(|folder| folder.join(".git").exists());
        let mut walker = self.walker(&self.root, true);
        walker
            .git_ignore(true)
            .git_exclude(true)
            .git_global(in_repository)
            .parents(in_repository)
            .require_git(in_repository);
        let mut paths = self.collect(&walker)?;
        if in_repository {
            paths.extend(self.tracked_but_ignored());
        }
        let all = paths.iter().chain(&self.forced).flat_map(|path| path.ancestors());
        all.filter(|path| !path.as_os_str().is_empty()).map(RelPath::new).collect()
    }

    fn walker(&self, from: &Path, skips_git: bool) -> WalkBuilder {
        let (root, exclude) = (self.root.clone(), self.exclude.clone());
        let mut walker = WalkBuilder::new(from);
        walker.standard_filters(false).current_dir(&self.root).filter_entry(move |entry| {
            let path = entry.path().strip_prefix(&root).unwrap_or(entry.path());
            !(path.ends_with("relux/out") || exclude.is_match(path) || skips_git && entry.file_name() == ".git")
        });
        walker
    }

    fn collect(&self, walker: &WalkBuilder) -> io::Result<Vec<PathBuf>> {
        let relative = |entry: ignore::DirEntry| {
            entry.path().strip_prefix(&self.root).map(Path::to_owned).map_err(io::Error::other)
        };
        let unreadable = |error| io::Error::other(format!("{error}; `[fleet] exclude` can leave it out"));
        walker.build().map(|entry| relative(entry.map_err(unreadable)?)).collect()
    }

    /// What an `include` pattern matches, with everything in the folders that it matches.
    fn included(&self, pattern: &str) -> Result<Vec<PathBuf>> {
        let wanted = globs("include", &[pattern.to_owned()])?;
        // Only the folder before the first wildcard is walked: the rest of an ignored tree may be huge.
        let is_fixed = |name: &&str| !name.contains(['*', '?', '[', '{', '\\']);
        let fixed: PathBuf = tidy(pattern).split('/').take_while(is_fixed).collect();
        let start = self.root.join(&fixed);
        if let Some(link) = fixed.ancestors().filter(|path| self.root.join(path).is_symlink()).last() {
            return Ok(vec![link.to_owned()]);
        }
        let mut found =
            if start.exists() { self.collect(&self.walker(&start, !fixed.starts_with(".git")))? } else { Vec::new() };
        found.retain(|path| path.ancestors().any(|path| wanted.is_match(path)));
        Ok(found)
    }

    /// Git does not ignore a file that it tracks, whatever the rules say. Without git, such a file needs `include`.
    fn tracked_but_ignored(&self) -> Vec<PathBuf> {
        let mut git = Command::new("git");
        git.args(["ls-files", "-z", "--cached", "--ignored", "--exclude-standard"])
            .current_dir(&self.root)
            .stdin(Stdio::null());
        let listed = git.output().map(|output| output.stdout).unwrap_or_default();
        let paths = listed
            .split(|&byte| byte == 0)
            .filter(|name| !name.is_empty())
            .map(|name| Path::new(OsStr::from_bytes(name)));
        let is_left_out =
            |path: &Path| path.ancestors().any(|it| it.ends_with("relux/out") || self.exclude.is_match(it));
        paths
            .filter(|path| !is_left_out(path) && self.root.join(path).symlink_metadata().is_ok())
            .map(Path::to_owned)
            .collect()
    }
}

fn tidy(pattern: &str) -> &str {
    pattern.trim_start_matches("./").trim_end_matches('/')
}

fn globs(key: &str, patterns: &[String]) -> Result<GlobSet> {
    if let Some(pattern) = patterns.iter().find(|pattern| RelPath::new(tidy(pattern)).is_err()) {
        bail!("`{pattern}` under `[fleet] {key}` must lie inside the suite's folder");
    }
    glob_set(patterns).map_err(|problem| anyhow!("under `[fleet] {key}`: {problem}"))
}
