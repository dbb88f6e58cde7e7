//! Decides all that is sent, and takes the snapshot of it.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use relux_engine::manifest::{self, Fleet, Manifest, Project};
use relux_engine::{Needs, SourceText, relative_path};
use relux_files::{Node, Tree};
use relux_model::RelPath;

use super::additions::{Finder, Findings};
use super::digest_cache;
use super::error::{Result, SnapshotError};
use super::listing::{self, Omission};
use super::mentions::{self, Assignments, Mentions};
use super::places::{Places, resolve};
use super::rules::{self, Exclusions};
use super::variables::{CallerVariables, SentVariables};
use crate::Warn;

/// Why a file goes, whatever git says of it.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Forced {
    /// This pattern of `[fleet] include` matches it.
    Included(String),
    /// An engine reads it.
    Source,
}

/// What a suite and its manifest ask to have sent. Making one finds their mistakes, and is quick.
pub(super) struct Selection {
    pub places: Places,
    /// The manifest's table as the user wrote it, without what a command has added.
    fleet: Fleet,
    exclusions: Exclusions,
    /// By their paths from the top.
    forced: BTreeMap<PathBuf, Forced>,
    mentions: Vec<Mentions>,
    assignments: Assignments,
    variables: CallerVariables,
}

/// All that is sent, and what is known of the rest. Paths are from the top.
pub(crate) struct Inventory {
    pub(super) places: Places,
    pub(super) fleet: Fleet,
    pub(super) exclusions: Exclusions,
    /// Every file, link and folder that is sent.
    pub(super) sent: HashSet<PathBuf>,
    /// Those that go although git does not see them, but for the programs in `findings`.
    pub(super) forced: BTreeMap<PathBuf, Forced>,
    pub(super) findings: Findings,
    /// What git does not see. Some of it may be sent all the same.
    pub(super) left: Vec<(PathBuf, Omission)>,
    pub(super) git_warnings: Vec<String>,
    pub variables: SentVariables,
}

impl Selection {
    /// `manifest` is the project's, with what the command has added.
    pub fn new(
        project: &Project,
        manifest: &Manifest,
        cwd: &Path,
        needs: &Needs<'_>,
        given: &[(OsString, OsString)],
        warn: Warn,
    ) -> Result<Self> {
        let places = Places::new(project, cwd);
        if places.cwd != cwd {
            warn(
                "the current folder is outside the suite and is not sent, so shells start in the suite's root",
            );
        }

        let mut assignments = Assignments::default();
        let settings = settings_text(manifest, &places);
        let texts = needs.texts.iter().chain([&settings]);
        let mut selection = Self {
            mentions: texts
                .map(|text| mentions::scan(text, &mut assignments))
                .collect(),
            assignments,
            exclusions: Exclusions::new(&places, &manifest.fleet.exclude)?,
            fleet: project.manifest.fleet.clone(),
            forced: BTreeMap::new(),
            variables: CallerVariables::new(needs, &manifest.fleet, given),
            places,
        };

        for pattern in &manifest.fleet.include {
            selection.include(pattern, warn)?;
        }
        for source in &needs.sources {
            selection.force(source)?;
        }
        for file in &needs.read_later {
            let is_excluded = selection.force(file)?;
            if is_excluded {
                return Err(SnapshotError::NeededButExcluded(file.clone()));
            }
        }
        // Agents are told the settings, so it may be missing or lie elsewhere.
        let _ = selection.force(manifest::FILE_NAME);
        Ok(selection)
    }

    fn include(&mut self, pattern: &str, warn: Warn) -> Result<()> {
        let found = rules::included(&self.places, &self.exclusions, pattern)?;
        if found.is_empty() {
            warn(&format!(
                "`{pattern}` under `[fleet] include` matches no file"
            ));
        }
        for path in found {
            self.forced
                .entry(path)
                .or_insert_with(|| Forced::Included(pattern.to_owned()));
        }
        Ok(())
    }

    /// Has a file that an engine reads sent, with the links on the way to it. Returns whether it is
    /// excluded.
    fn force(&mut self, file: &str) -> Result<bool> {
        let places = &self.places;
        let found = resolve(&places.root, Path::new(file))
            .filter(|found| found.real.starts_with(&places.top));
        let Some(found) = found else {
            return Err(SnapshotError::SourceOutside {
                file: file.to_owned(),
                top: places.top.clone(),
            });
        };
        for part in found.parts(places) {
            self.forced.entry(part.to_owned()).or_insert(Forced::Source);
        }
        Ok(found.parts(places).any(|part| self.exclusions.covers(part)))
    }

    /// Lists the files, and follows up what the suite names. It blocks.
    pub fn take_inventory(&self) -> Result<Inventory> {
        let listing = listing::list(&self.places, &self.exclusions)?;
        let mut sent = HashSet::from_iter(listing.seen);
        let mut forced = self.forced.clone();
        forced.retain(|path, _| !sent.contains(path));
        add_with_folders(&mut sent, forced.keys());

        let finder = Finder::new(&self.places, &self.exclusions, &sent);
        let search_path = self.variables.search_path();
        let findings = finder.find(&self.mentions, &self.assignments, &search_path, &|name| {
            self.variables.text(name)
        });
        add_with_folders(&mut sent, findings.programs.keys());

        Ok(Inventory {
            variables: self.variables.choose(&self.places, &sent),
            places: self.places.clone(),
            fleet: self.fleet.clone(),
            exclusions: self.exclusions.clone(),
            sent,
            forced,
            findings,
            left: listing.left,
            git_warnings: listing.warnings,
        })
    }
}

/// The settings that may name programs, as one more source.
fn settings_text(manifest: &Manifest, places: &Places) -> SourceText<'static> {
    let mut words = vec![manifest.shell.command.clone()];
    words.extend(manifest.fleet.setup.clone());
    for (name, values) in manifest.rule.iter().flat_map(|rule| &rule.matrix) {
        words.extend(values.iter().map(|value| format!("{name}={}", value.0)));
    }
    SourceText {
        file: manifest::FILE_NAME.to_owned(),
        text: words.join(" ; ").replace('\n', " ; ").into(),
        is_inert: |_| false,
        folders: vec![places.cwd.clone(), places.root.clone()],
    }
}

fn add_with_folders<'a>(sent: &mut HashSet<PathBuf>, paths: impl Iterator<Item = &'a PathBuf>) {
    for path in paths.flat_map(|path| path.ancestors()) {
        if !path.as_os_str().is_empty() && !sent.contains(path) {
            sent.insert(path.to_owned());
        }
    }
}

impl Inventory {
    /// Takes the digests of the files. It blocks.
    pub fn capture(&self) -> Result<Tree> {
        let top = &self.places.top;
        let paths: std::result::Result<Vec<RelPath>, _> =
            self.sent.iter().map(RelPath::new).collect();
        let mut paths = paths.map_err(|error| SnapshotError::Capture(error.into()))?;
        paths.sort_unstable();

        let mut digests = digest_cache::load(top);
        let mut tree = Tree::capture(top, paths, &mut digests)
            .map_err(|error| SnapshotError::Capture(error.into()))?;
        digest_cache::save(top, &tree, &digests);

        for entry in &mut tree.entries {
            if let Node::Link { target } = &mut entry.node
                && let Some(relative) =
                    self.relative_target(entry.path.as_path(), Path::new(target))
            {
                *target = relative.into();
            }
        }
        Ok(tree)
    }

    /// The target that a `link` gets in the copy, if its own is an absolute path into the top. That
    /// would lead back into the caller's checkout, or nowhere.
    fn relative_target(&self, link: &Path, target: &Path) -> Option<PathBuf> {
        let top = &self.places.top;
        let inside = self.places.locate(target)?;
        Some(relative_path(top.join(link).parent()?, &top.join(inside)))
    }
}
