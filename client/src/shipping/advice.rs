//! What the user is told of an inventory, with the lines for `Relux.toml` that would mend it.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use relux_model::event::WARNING_PREFIX;

use super::Inventory;
use super::additions::Namer;
use super::inventory::Forced;

/// How many files one message names. `--shipping` has them all.
const MAX_NAMED: usize = 10;

pub(super) const SAME_PATH_LINE: &str = "same_path = true";

/// The end of a message that asks for `lines` in the manifest.
pub(super) fn asking_for(lines: &[String]) -> String {
    format!("under [fleet] in Relux.toml:\n  {}", lines.join("\n  "))
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

impl Inventory {
    /// The notes and warnings to show before a run.
    pub fn advice(&self) -> Vec<String> {
        let warnings = self
            .warnings()
            .into_iter()
            .map(|warning| format!("{WARNING_PREFIX}{warning}"));
        self.additions_note().into_iter().chain(warnings).collect()
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let mut warnings = self.git_warnings.clone();
        warnings.extend(self.about_excluded_sources());
        warnings.extend(self.about_what_is_above());
        warnings.extend(
            self.about_virtual_envs()
                .or_else(|| self.about_baked_in_paths()),
        );
        warnings.extend(self.about_unsent_files());
        for name in &self.variables.missed {
            warnings.push(format!(
                "a command uses ${name}, and your value of it stays here; `--env {name}` or \
                 `[fleet] env` sends it"
            ));
        }
        warnings
    }

    fn unasked_sources(&self) -> impl Iterator<Item = &PathBuf> {
        self.forced
            .iter()
            .filter(|(_, why)| **why == Forced::Source)
            .map(|(path, _)| path)
    }

    fn list<'a>(&self, paths: impl IntoIterator<Item = &'a PathBuf>) -> Option<String> {
        let paths = Vec::from_iter(paths);
        let names = Vec::from_iter(
            paths
                .iter()
                .take(MAX_NAMED)
                .map(|path| self.places.name_of(path)),
        );
        match paths.len() - names.len() {
            _ if names.is_empty() => None,
            0 => Some(names.join(", ")),
            more => Some(format!("{} and {more} more", names.join(", "))),
        }
    }

    fn additions_note(&self) -> Option<String> {
        let sources = self
            .unasked_sources()
            .filter(|path| !self.exclusions.covers(path));
        let list = self.list(self.findings.programs.keys().chain(sources))?;
        Some(format!(
            "the tests use these files, so they are sent although git ignores them: {list}"
        ))
    }

    fn about_excluded_sources(&self) -> Option<String> {
        let list = self.list(
            self.unasked_sources()
                .filter(|path| self.exclusions.covers(path)),
        )?;
        Some(format!(
            "the tests are loaded from these files, so `[fleet] exclude` cannot leave them out: {list}"
        ))
    }

    fn about_what_is_above(&self) -> Option<String> {
        let with_root = |(path, namer): (&PathBuf, &Namer)| {
            Some((
                self.places.root_that_holds(path)?,
                self.places.name_of(path),
                namer.clone(),
            ))
        };
        // The highest folder holds all the others.
        let (root, name, namer) = self
            .findings
            .above
            .iter()
            .filter_map(with_root)
            .max_by_key(|(root, ..)| root.len())?;
        Some(format!(
            "{namer} names {name}, which lies above the folder that is sent. To send it, put this {}",
            asking_for(&[root_line(&root)])
        ))
    }

    fn about_virtual_envs(&self) -> Option<String> {
        let folders = &self.findings.virtual_envs;
        let (first, namer) = folders.first_key_value()?;
        let unsent = Vec::from_iter(
            folders
                .keys()
                .filter(|folder| !self.sent.contains(&folder.join("pyvenv.cfg"))),
        );

        let mut lines = Vec::new();
        if !unsent.is_empty() {
            lines.push(self.include_line(unsent.into_iter().map(PathBuf::as_path)));
        }
        if !self.fleet.same_path {
            lines.push(SAME_PATH_LINE.to_owned());
        }
        let name = self.places.name_of(first);
        (!lines.is_empty()).then(|| format!(
            "{namer} leads into {name}, a Python virtual environment, which works only whole and \
             at its own path. Put this {}",
            asking_for(&lines)
        ))
    }

    fn about_baked_in_paths(&self) -> Option<String> {
        let (path, namer) = self
            .findings
            .baked_in
            .first_key_value()
            .filter(|_| !self.fleet.same_path)?;
        Some(format!(
            "{namer} holds the path {}, and an agent's copy lies elsewhere. To show the copy there, \
             put this {}",
            path.display(),
            asking_for(&[SAME_PATH_LINE.to_owned()])
        ))
    }

    fn about_unsent_files(&self) -> Option<String> {
        let unsent = &self.findings.unsent;
        let is_outermost = |path: &&PathBuf| {
            !path
                .ancestors()
                .skip(1)
                .any(|folder| unsent.contains_key(folder))
        };
        let paths = Vec::from_iter(
            unsent
                .keys()
                .filter(is_outermost)
                .filter(|path| self.is_sendable(path)),
        );
        let namers = BTreeSet::from_iter(
            paths
                .iter()
                .take(MAX_NAMED)
                .map(|path| unsent[*path].as_str()),
        );
        Some(format!(
            "git ignores {}, named at {}. Such a file may be secret, so it is not sent. If the \
             tests need it, put this {}",
            self.list(paths.iter().copied())?,
            Vec::from_iter(namers).join(", "),
            asking_for(&[self.include_line(paths.iter().map(|path| path.as_path()))])
        ))
    }

    /// Whether `include` would be of any use for a path.
    pub(super) fn is_sendable(&self, path: &Path) -> bool {
        let kind = self
            .places
            .top
            .join(path)
            .symlink_metadata()
            .map(|found| found.file_type());
        kind.is_ok_and(|kind| kind.is_file() || kind.is_dir() || kind.is_symlink())
    }

    /// The manifest's `include` line, with `paths` added.
    pub(super) fn include_line<'a>(&self, paths: impl Iterator<Item = &'a Path>) -> String {
        let mut patterns = self.fleet.include.clone();
        patterns.extend(paths.map(|path| globset::escape(&self.places.name_of(path))));
        let patterns = Vec::from_iter(patterns.iter().map(|pattern| quoted(pattern)));
        format!("include = [{}]", patterns.join(", "))
    }
}

pub(super) fn root_line(root: &str) -> String {
    format!("root = {}", quoted(root))
}
