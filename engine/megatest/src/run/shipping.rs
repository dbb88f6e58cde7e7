//! What a round takes along to a fleet: the area, and what its jobs need of earlier ones.

use std::collections::BTreeSet;
use std::path::Path;

use relux_engine::manifest::Manifest;
use relux_files::{FileError, copy_folder};
use tempfile::TempDir;

use super::draft::Draft;
use super::{JobsByItem, MegatestRun, PlanError, RunTest};
use crate::area::DEFAULT_LINK_TREE;
use crate::config::Config;
use crate::folders::{DEFAULT_DISK, link_or_copy};
use crate::invocation::Relocation;
use crate::load_spec::{LoadSpec, ShippedFolder};
use crate::needs::AreaNeeds;
use crate::own_folder;
use crate::records::JobKey;

/// Of a job's records in other runs, `[skip]` on an agent is shown this many of the newest.
const SHIPPED_HISTORY: usize = 20;

impl MegatestRun {
    /// The area's configs, and those of the selected tests.
    fn configs(&self) -> impl Iterator<Item = &Config> {
        let testconfigs = self.tests.iter().map(|test| &test.definition().config);
        [&self.area.config, &self.area.runconfigs]
            .into_iter()
            .chain(testconfigs)
    }

    /// A path from the area's root, if it lies below that.
    fn inside_area<'a>(&self, path: &'a Path) -> Option<&'a Path> {
        let relative = path.strip_prefix(&self.area.root).ok()?;
        (!relative.as_os_str().is_empty()).then_some(relative)
    }

    /// The path from the area's root of something that an agent must get.
    fn shipped_path<'a>(&self, path: &'a Path) -> Result<&'a Path, PlanError> {
        self.inside_area(path)
            .ok_or_else(|| PlanError::OutsideArea(path.to_owned()))
    }

    /// What the selected tests need of this machine.
    pub fn needs(&self) -> AreaNeeds {
        AreaNeeds::of(&self.area, self.tests.iter().map(RunTest::definition))
    }

    /// Fails if a config was read from a file that is not sent. An agent would pass over an include
    /// that it lacks, in silence.
    pub(super) fn check_configs_are_sent(&self, manifest: &Manifest) -> Result<(), PlanError> {
        let top = manifest.fleet.top(&self.area.root);

        let mut files = self.configs().flat_map(|config| &config.files_read);
        match files.find(|file| !file.starts_with(&top)) {
            Some(file) => Err(PlanError::OutsideArea(file.clone())),
            None => Ok(()),
        }
    }

    /// Adds what a fleet needs to `spec` and `manifest`. The folder that is returned holds the
    /// earlier jobs' folders, and must be kept until they have been sent.
    pub(super) fn pack(
        &self,
        draft: &Draft,
        spec: &mut LoadSpec,
        manifest: &mut Manifest,
    ) -> Result<TempDir, PlanError> {
        spec.invocation.relocation = Some(self.relocation());
        manifest.fleet.exclude.extend(self.output_globs());
        for job in &mut spec.jobs {
            // A test above the area lies in the same place beside an agent's copy.
            if job.source.is_absolute() {
                job.source = relux_engine::relative_path(
                    &self.area.root,
                    &relux_engine::normalise(&job.source),
                );
            }
        }

        let mut wanted = self.jobs_with_prerequisites(draft);
        for job in &draft.jobs {
            let config = &self.test_of(&job.key).definition().config;
            let users_of_history = config.entries_of(|name| name == "skip" || name == "waivers");
            if users_of_history.is_empty() {
                continue;
            }
            let others = self.store.in_other_runs(&job.key)?;
            if let Some(waived) = self.store.waived_before(&job.key)? {
                wanted.insert(waived.key.clone());
                spec.records.push(waived);
            }
            let too_old = others.len().saturating_sub(SHIPPED_HISTORY);
            spec.records.extend(others.into_iter().skip(too_old));
        }
        spec.records.extend(self.records.values().cloned());

        let own_folder = own_folder::path(&self.area.root);
        let handover = tempfile::Builder::new()
            .prefix("handover-")
            .tempdir_in(&own_folder)
            .map_err(FileError::at(&own_folder))?;
        spec.folders = self.copy_folders(wanted, handover.path())?;
        if !spec.folders.is_empty() {
            let path = self.shipped_path(handover.path())?.to_string_lossy();
            manifest.fleet.include.push(path.into_owned());
        }
        Ok(handover)
    }

    /// An agent keeps the link tree and the first disk in their places, if those are in the area.
    fn relocation(&self) -> Relocation {
        let inside_or = |path: &Path, default: &str| {
            let inside = self.inside_area(path);
            inside.unwrap_or(Path::new(default)).to_owned()
        };
        Relocation {
            link_tree: inside_or(&self.area.link_tree, DEFAULT_LINK_TREE),
            disk: inside_or(&self.area.disks(None)[0], DEFAULT_DISK),
        }
    }

    /// Globs for the folders in the area that hold the output of runs.
    pub fn output_globs(&self) -> Vec<String> {
        let area = &self.area;
        let mut folders = BTreeSet::new();
        folders.insert(area.link_tree.clone());
        folders.insert(area.root.join(DEFAULT_LINK_TREE));
        for config in self.configs() {
            folders.extend(area.disks(Some(config)));
        }
        let inside = folders.iter().filter_map(|path| self.inside_area(path));
        inside.map(literal_glob).collect()
    }

    /// The jobs whose folders the round may need. A job's own is used again, and it may read those
    /// of all the tests that it waits for, directly or not.
    fn jobs_with_prerequisites(&self, draft: &Draft) -> BTreeSet<JobKey> {
        let mut jobs = BTreeSet::from_iter(draft.jobs.iter().map(|job| job.key.clone()));
        let mut waiters = BTreeSet::from_iter(jobs.iter().map(|job| self.positions[&job.test]));
        let mut awaited = BTreeSet::new();
        while let Some(waiter) = waiters.pop_last() {
            for &other in &self.tests[waiter].waitons {
                if awaited.insert(other) {
                    waiters.insert(other);
                    let theirs = self.tests[other].jobs.iter().flat_map(JobsByItem::values);
                    jobs.extend(theirs.cloned());
                }
            }
        }
        jobs
    }

    /// Copies the folder of each of `jobs` that has one into `handover`, under a number.
    fn copy_folders(
        &self,
        jobs: BTreeSet<JobKey>,
        handover: &Path,
    ) -> Result<Vec<ShippedFolder>, PlanError> {
        let mut folders = Vec::new();
        for key in jobs {
            let link = self.area.link_of(&key);
            if !link.is_dir() {
                continue;
            }
            let copy = handover.join((folders.len() + 1).to_string());
            copy_folder(&link, &copy, link_or_copy)?;
            let path = self.shipped_path(&copy)?.to_owned();
            folders.push(ShippedFolder { key, path });
        }
        Ok(folders)
    }
}

/// A glob that matches only this path, from the area's root.
fn literal_glob(path: &Path) -> String {
    let mut glob = "./".to_owned();
    for c in path.to_string_lossy().chars() {
        if "*?[]{}".contains(c) {
            glob.extend(['[', c, ']']);
        } else {
            glob.push(c);
        }
    }
    glob
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_not_taken_for_a_glob() {
        assert_eq!(literal_glob(Path::new("runs/[a]*")), "./runs/[[]a[]][*]");
    }
}
