//! `[fleet] include` and `exclude`.
//!
//! A pattern is from the suite's root, and may begin with `../`. With `[fleet] root`, one that
//! begins with neither that nor `./` is also tried from the folder that is sent.

use std::fs;
use std::path::{Path, PathBuf};

use globset::GlobSet;
use relux_engine::rules::glob_set;
use relux_files::FileError;
use relux_model::RelPath;

use super::error::{Result, SnapshotError};
use super::places::Places;

/// What is never sent unless it is a source: what `exclude` matches, run directories, and git's
/// own files.
#[derive(Clone)]
pub(super) struct Exclusions(GlobSet);

impl Exclusions {
    pub fn new(places: &Places, patterns: &[String]) -> Result<Self> {
        let mut all = Vec::new();
        for pattern in patterns {
            all.extend(readings(places, "exclude", pattern)?);
        }
        Ok(Self(compile("exclude", &all)?))
    }

    /// Whether a pattern matches this very path, which is from the top.
    pub fn matches(&self, path: &Path) -> bool {
        !self.0.is_empty() && self.0.is_match(path)
    }

    /// Whether the path, or a folder that it lies in, is left out.
    pub fn covers(&self, path: &Path) -> bool {
        path.ancestors()
            .any(|path| is_never_sent(path) || self.matches(path))
    }
}

/// Whether a path is a folder of run directories, or git's own.
pub(super) fn is_never_sent(path: &Path) -> bool {
    path.ends_with(".git") || path.ends_with("relux/out")
}

/// What an `include` pattern matches, with everything in the folders that it matches.
pub(super) fn included(
    places: &Places,
    exclusions: &Exclusions,
    pattern: &str,
) -> Result<Vec<PathBuf>> {
    for reading in readings(places, "include", pattern)? {
        let found = matches_of(&places.top, exclusions, &reading)?;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(Vec::new())
}

fn matches_of(top: &Path, exclusions: &Exclusions, glob: &str) -> Result<Vec<PathBuf>> {
    let wanted = compile("include", &[glob.to_owned()])?;
    let start = fixed_start(glob);
    if let Some(link) = start
        .ancestors()
        .filter(|path| top.join(path).is_symlink())
        .last()
    {
        return Ok(vec![link.to_owned()]);
    }
    if !top.join(&start).exists() {
        return Ok(Vec::new());
    }

    let wants_gits_files = start.iter().any(|name| name == ".git");
    let is_left_out = |path: &Path| {
        let is_asked_for = wants_gits_files && path.ends_with(".git");
        exclusions.matches(path) || (is_never_sent(path) && !is_asked_for)
    };
    let mut found = Vec::new();
    let mut pending = vec![start];
    while let Some(path) = pending.pop() {
        let full = top.join(&path);
        let unlistable = |cause| SnapshotError::Unlistable(FileError::at(&full)(cause));
        if full.symlink_metadata().map_err(unlistable)?.is_dir() {
            for entry in fs::read_dir(&full).map_err(unlistable)? {
                let inner = path.join(entry.map_err(unlistable)?.file_name());
                if !is_left_out(&inner) {
                    pending.push(inner);
                }
            }
        }
        if !path.as_os_str().is_empty() && path.ancestors().any(|path| wanted.is_match(path)) {
            found.push(path);
        }
    }
    Ok(found)
}

/// The names before a glob's first wildcard. Only that folder is walked, since the rest of an
/// ignored tree may be huge.
fn fixed_start(glob: &str) -> PathBuf {
    let mut start = PathBuf::new();
    for name in glob.split('/') {
        let literal = unescape(name);
        if globset::escape(&literal) != name || name.contains('\\') {
            break;
        }
        start.push(literal);
    }
    start
}

/// The reverse of [`globset::escape`].
fn unescape(name: &str) -> String {
    let mut literal = String::new();
    let mut rest = name.chars();
    while let Some(next) = rest.next() {
        match (next, rest.as_str().as_bytes()) {
            (
                '[',
                [
                    special @ (b'*' | b'?' | b'[' | b']' | b'{' | b'}'),
                    b']',
                    ..,
                ],
            ) => {
                literal.push(char::from(*special));
                rest.nth(1);
            }
            _ => literal.push(next),
        }
    }
    literal
}

/// What a pattern may mean, as globs from the top. The first is the likeliest.
fn readings(places: &Places, key: &'static str, pattern: &str) -> Result<Vec<String>> {
    let leads_out = || SnapshotError::PatternOutside {
        key,
        pattern: pattern.to_owned(),
    };
    let mut folder = places.inside(&places.root).ok_or_else(leads_out)?;
    let mut rest = pattern.trim_start_matches("./").trim_end_matches('/');
    while let Some(after) = rest.strip_prefix("../") {
        folder = folder.parent().ok_or_else(leads_out)?;
        rest = after;
    }
    if RelPath::new(rest).is_err() {
        return Err(leads_out());
    }

    if folder.as_os_str().is_empty() {
        return Ok(vec![rest.to_owned()]);
    }
    let mut globs = vec![format!(
        "{}/{rest}",
        globset::escape(&folder.to_string_lossy())
    )];
    if !pattern.starts_with("./") && !pattern.starts_with("../") {
        globs.push(rest.to_owned());
    }
    Ok(globs)
}

fn compile(key: &'static str, globs: &[String]) -> Result<GlobSet> {
    glob_set(globs).map_err(|problem| SnapshotError::BadPattern {
        key,
        problem: problem.into(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_from_the_suite_and_then_from_the_top() {
        let places = Places {
            top: "/r".into(),
            root: "/r/e[2]e".into(),
            cwd: "/r".into(),
            checkout: None,
        };
        let read = |pattern| readings(&places, "include", pattern);
        assert_eq!(read("data/*").unwrap(), ["e[[]2[]]e/data/*", "data/*"]);
        assert_eq!(read("./data/").unwrap(), ["e[[]2[]]e/data"]);
        assert_eq!(read("../target").unwrap(), ["target"]);
        assert!(read("../../x").is_err() && read("/x").is_err() && read("a/../b").is_err());
        assert_eq!(fixed_start("e[[]2[]]e/data/*/x"), Path::new("e[2]e/data"));
    }
}
