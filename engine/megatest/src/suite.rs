//! One round's jobs, as the rest of the system sees them.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::{fs, io};

use anyhow::Result;
use futures_util::future::LocalBoxFuture;
use relux_engine::manifest::{Limits, Manifest};
use relux_engine::{
    Admission, Attempt, AttemptResult, ClientSuite, EngineError, Env, Listing, Retry, Runner,
    Source, Suite, rules,
};
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{PlannedTest, TestIndex};
use serde::{Deserialize, Serialize};

use crate::area::OWN_FOLDER;
use crate::items::Item;
use crate::records::{Claim, Key, Record, Records};
use crate::{Area, Invocation, job};

/// In a job's log folder: its record, and on an agent its whole folder.
pub(crate) const RECORD_FILE: &str = "record.json";
pub(crate) const JOB_FOLDER: &str = "job";

#[derive(Serialize, Deserialize)]
pub(crate) struct Job {
    pub test: String,
    /// From the area's root, if it lies there.
    pub source: PathBuf,
    pub item: Item,
}

/// All that an agent needs, beside the area's files.
#[derive(Serialize, Deserialize)]
pub(crate) struct LoadSpec {
    pub invocation: Invocation,
    pub manifest: Manifest,
    pub jobs: Vec<Job>,
    pub planned: Vec<PlannedTest>,
    pub gates: Vec<Vec<TestIndex>>,
    /// What the jobs may look up of earlier ones, and the folders of those, each with its place in the snapshot.
    pub records: Vec<Record>,
    pub folders: Vec<(Key, PathBuf)>,
}

pub struct MegatestSuite {
    pub(crate) area: Arc<Area>,
    pub(crate) load_spec: LoadSpec,
    pub(crate) claim: Arc<Claim>,
    pub(crate) names: BTreeSet<String>,
    pub(crate) files: BTreeSet<String>,
    /// The jobs whose folders are known to be in this host's link tree.
    pub(crate) in_place: Mutex<HashSet<TestIndex>>,
}

impl MegatestSuite {
    pub fn load_shipped(root: &Path, load_spec: serde_json::Value, env: Env) -> Result<Self> {
        let mut load_spec: LoadSpec = serde_json::from_value(load_spec)?;
        let (area, records) = (
            Area::open(root, load_spec.invocation.clone(), env)?,
            Records::open(root)?,
        );
        let claim = records.claim()?;
        area.check_run()?;
        load_spec
            .records
            .iter_mut()
            .for_each(|record| record.owner.clone_from(&claim.name));
        records.change(&load_spec.records, [])?;
        load_spec
            .folders
            .iter()
            .try_for_each(|(key, folder)| area.adopt_folder(key, None, &root.join(folder)))?;
        provide_command(root)?;
        let (names, files, in_place) = Default::default();
        Ok(Self {
            area: Arc::new(area),
            load_spec,
            claim: Arc::new(claim),
            names,
            files,
            in_place,
        })
    }

    pub(crate) fn key(&self, job: TestIndex) -> Key {
        let Job { test, item, .. } = &self.load_spec.jobs[job];
        self.area.key(test, &item.path())
    }

    pub(crate) fn is_on_an_agent(&self) -> bool {
        self.area.invocation.relocation.is_some()
    }

    /// Moves the folders that the agent has fetched for this job into its link tree. It blocks.
    pub(crate) fn take_in_inputs(
        &self,
        job: TestIndex,
        run_dir: &Path,
        records: &Records,
    ) -> Result<()> {
        let mut in_place = self.in_place.lock().unwrap_or_else(PoisonError::into_inner);
        for input in self.inputs(job) {
            if !in_place.contains(&input) {
                let (logs, key) = (
                    run_dir.join(&self.load_spec.planned[input].log_dir),
                    self.key(input),
                );
                let record = read_record(&logs, &key)?;
                if records
                    .get(&key)?
                    .is_none_or(|here| here.attempt != record.attempt)
                {
                    receive(&self.area, &key, None, &logs)?;
                    records.put(&record)?;
                }
                in_place.insert(input);
            }
        }
        Ok(())
    }
}

/// The plan says whose it is, never the file.
pub(crate) fn read_record(logs: &Path, key: &Key) -> Result<Record> {
    Ok(Record {
        key: key.clone(),
        ..serde_json::from_slice(&relux_engine::text::read_bytes(&logs.join(RECORD_FILE))?)?
    })
}

/// Takes the job's folder out of its log folder, if it came in that.
pub(crate) fn receive(
    area: &Area,
    key: &Key,
    test: Option<&crate::config::Config>,
    logs: &Path,
) -> io::Result<()> {
    let folder = logs.join(JOB_FOLDER);
    if folder.symlink_metadata().is_ok_and(|it| it.is_dir()) {
        area.adopt_folder(key, test, &folder)
    } else {
        Ok(())
    }
}

/// Makes `MT_MEGATEST` lead to this binary.
pub(crate) fn provide_command(root: &Path) -> io::Result<()> {
    let folder = root.join(OWN_FOLDER).join("bin");
    let new = folder.join(format!("new-{}", fastrand::u64(..)));
    fs::create_dir_all(&folder)?;
    std::os::unix::fs::symlink(std::env::current_exe()?, &new)?;
    fs::rename(new, folder.join("megatest"))
}

impl Suite for MegatestSuite {
    fn tests(&self) -> &[PlannedTest] {
        &self.load_spec.planned
    }

    /// `[skip]` is decided when a job is due.
    fn admission(&self, _: TestIndex) -> &Admission {
        &Admission::Run(Retry {
            times: 0,
            multiplier: 1.0,
        })
    }

    fn inputs(&self, job: TestIndex) -> Vec<TestIndex> {
        let LoadSpec { planned, gates, .. } = &self.load_spec;
        let (mut seen, mut found, mut next) = (HashSet::new(), vec![job], 0);
        while let Some(&job) = found.get(next).filter(|_| self.is_on_an_agent()) {
            found.extend(
                planned[job]
                    .after
                    .iter()
                    .filter(|&&gate| seen.insert(gate))
                    .flat_map(|&gate| &gates[gate]),
            );
            next += 1;
        }
        found.split_off(1)
    }

    fn secrets(&self) -> BTreeSet<String> {
        let env = self.area.env(&[]);
        self.load_spec
            .manifest
            .fleet
            .secrets
            .iter()
            .filter_map(|name| Some(env.get(name)?.to_string_lossy().into_owned()))
            .collect()
    }

    fn limits(&self) -> Limits {
        self.load_spec.manifest.limits
    }

    fn runner(self: Arc<Self>) -> Box<dyn Runner> {
        Box::new(Jobs(self))
    }
}

impl ClientSuite for MegatestSuite {
    fn subjects(&self) -> &[rules::Subject] {
        &[]
    }

    fn diagnostics(&self) -> &[Diagnostic] {
        &[]
    }

    fn source(&self, _: &str) -> Option<&Source> {
        None
    }

    fn listings(&self) -> Vec<Listing<'_>> {
        Vec::new()
    }

    fn env_names(&self) -> BTreeSet<&str> {
        self.names.iter().map(String::as_str).collect()
    }

    fn shell_names(&self) -> BTreeSet<&str> {
        BTreeSet::new()
    }

    fn files_read(&self) -> &BTreeSet<String> {
        &self.files
    }

    fn load_spec(&self) -> serde_json::Result<serde_json::Value> {
        serde_json::to_value(&self.load_spec)
    }
}

struct Jobs(Arc<MegatestSuite>);

impl Runner for Jobs {
    fn run<'a>(
        &'a self,
        job: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>> {
        Box::pin(async move {
            job::run(&self.0, job, attempt)
                .await
                .map_err(EngineError::host)
        })
    }
}
