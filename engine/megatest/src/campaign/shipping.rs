//! What a round takes along to a fleet: the area, and what its jobs need of earlier ones.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use relux_engine::manifest::Manifest;
use relux_files::copy_folder;
use tempfile::TempDir;

use super::MegatestRun;
use super::plan::Draft;
use crate::area::OWN_FOLDER;
use crate::config::Config;
use crate::folders::link_or_copy;
use crate::job::waived_before;
use crate::suite::LoadSpec;

/// Of each job in other runs, `[skip]` is shown this many of the newest records.
const RECALLED: usize = 20;

impl MegatestRun {
    fn configs(&self) -> impl Iterator<Item = &Config> {
        [&self.area.config, &self.area.runconfigs]
            .into_iter()
            .chain(self.tests.iter().map(|it| &it.test.config))
    }

    fn inside<'a>(&self, path: &'a Path) -> Option<&'a Path> {
        path.strip_prefix(&self.area.root)
            .ok()
            .filter(|it| !it.as_os_str().is_empty())
    }

    /// The variables that the configs name, for `getenv` or for a shell.
    pub(super) fn names(&self) -> BTreeSet<String> {
        let mut names = BTreeSet::from_iter(
            self.configs()
                .flat_map(|config| config.names.iter().cloned()),
        );
        for entry in self
            .configs()
            .flat_map(|config| config.entries_of(|_| true))
        {
            let name = |after: &str| {
                after
                    .trim_start_matches('{')
                    .chars()
                    .take_while(|c| c.is_ascii_alphanumeric() || *c == '_')
                    .collect()
            };
            names.extend(entry.value.split('$').skip(1).map::<String, _>(name));
        }
        names.retain(|name| !name.is_empty() && !name.starts_with("MT_"));
        names
    }

    /// An agent would pass over an include that it lacks, in silence.
    pub(super) fn files_to_ship(&self) -> Result<BTreeSet<String>> {
        let ship = |file: &PathBuf| {
            let outside = || {
                format!(
                    "{} lies outside the area, and only that is sent to a fleet; move it in",
                    file.display()
                )
            };
            Ok(self
                .inside(file)
                .with_context(outside)?
                .to_string_lossy()
                .into_owned())
        };
        self.configs()
            .flat_map(|config| &config.files)
            .map(ship)
            .collect()
    }

    /// The folder that is returned holds the earlier jobs' folders, until they have been sent.
    pub(super) fn pack(
        &self,
        draft: &Draft,
        load_spec: &mut LoadSpec,
        manifest: &mut Manifest,
    ) -> Result<TempDir> {
        let area = &self.area;
        let or =
            |path: &Path, default: &str| self.inside(path).unwrap_or(Path::new(default)).to_owned();
        load_spec.invocation.relocation =
            Some([or(&area.link_tree, "lt"), or(&area.disks(None)[0], "runs")]);
        let disks = self.configs().flat_map(|config| area.disks(Some(config)));
        let outputs =
            BTreeSet::from_iter(disks.chain([area.link_tree.clone(), area.root.join("lt")]));
        let escape = |path: &Path| {
            path.to_string_lossy()
                .chars()
                .map(|c| {
                    if "*?[]{}".contains(c) {
                        format!("[{c}]")
                    } else {
                        c.to_string()
                    }
                })
                .collect()
        };
        manifest.fleet.exclude.extend(
            outputs
                .iter()
                .filter_map(|path| self.inside(path))
                .map::<String, _>(escape),
        );

        // A job's own folder is used again, and it may read those of all that it waits for, directly or not.
        let mut wanted = BTreeSet::from_iter(draft.jobs.iter().map(|(key, ..)| key.clone()));
        let mut tests = BTreeSet::from_iter(wanted.iter().map(|key| self.positions[&key.test]));
        let mut awaited = BTreeSet::new();
        while let Some(test) = tests.pop_last() {
            let waitons = self.tests[test]
                .waitons
                .iter()
                .filter_map(|name| self.positions.get(name).copied());
            tests.extend(waitons.filter(|&other| awaited.insert(other)));
        }
        wanted.extend(
            awaited
                .iter()
                .flat_map(|&test| &self.jobs[test])
                .flat_map(|jobs| jobs.values().cloned()),
        );
        for (key, ..) in &draft.jobs {
            let config = &self.tests[self.positions[&key.test]].test.config;
            if !config
                .entries_of(|name| name == "skip" || name == "waivers")
                .is_empty()
            {
                let (others, waived) = (
                    self.records.elsewhere(key)?,
                    waived_before(&self.records, key)?,
                );
                load_spec.records.extend(
                    waived
                        .clone()
                        .into_iter()
                        .chain(others[others.len().saturating_sub(RECALLED)..].to_vec()),
                );
                wanted.extend(waived.map(|record| record.key));
            }
        }
        load_spec.records.extend(self.known.values().cloned());

        let handover = tempfile::Builder::new()
            .prefix("handover-")
            .tempdir_in(area.root.join(OWN_FOLDER))?;
        for (key, number) in wanted
            .into_iter()
            .filter(|key| area.link_of(key).is_dir())
            .zip(1..)
        {
            let folder = handover.path().join(format!("{number}"));
            copy_folder(&area.link_of(&key), &folder, link_or_copy)?;
            load_spec
                .folders
                .push((key, folder.strip_prefix(&area.root)?.to_owned()));
        }
        if !load_spec.folders.is_empty() {
            manifest.fleet.include.push(
                handover
                    .path()
                    .strip_prefix(&area.root)?
                    .to_string_lossy()
                    .into_owned(),
            );
        }
        Ok(handover)
    }
}
