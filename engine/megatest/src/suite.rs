//! One round's jobs, as the rest of the system sees them.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::LocalBoxFuture;
use relux_engine::manifest::Limits;
use relux_engine::{
    Admission, Attempt, AttemptResult, ClientSuite, DebugSource, EngineError, Env, Needs, Retry,
    Runner, Source, Suite, rules,
};
use relux_files::FileError;
use relux_model::diagnostic::Diagnostic;
use relux_model::plan::{Capabilities, PlannedTest, TestIndex};
use relux_model::{Blame, Fault};
use tokio::task::spawn_blocking;

use crate::area::{Area, AreaError};
use crate::config::ConfigError;
use crate::job::{self, JobContext, JobError, Prepared};
use crate::load_spec::{JobSpec, LoadSpec};
use crate::needs::AreaNeeds;
use crate::records::{JobKey, OwnerLock, RecordStore, RecordsError};
use crate::{handover, own_folder};

/// Why an agent cannot set up its copy of an area.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LoadError {
    #[error(transparent)]
    Spec(#[from] serde_json::Error),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    Area(#[from] AreaError),
    #[error(transparent)]
    Records(#[from] RecordsError),
    #[error(transparent)]
    File(#[from] FileError),
}

impl Blame for LoadError {
    /// The client has read the same configs, so what differs is the host.
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// The jobs of one round, on the client or on an agent.
pub(crate) struct MegatestSuite {
    area: Arc<Area>,
    spec: LoadSpec,
    /// The lock that its running jobs name as their owner.
    owner: Arc<OwnerLock>,
    needs: AreaNeeds,
    /// The jobs whose folders are known to be in this host's link tree.
    received: Mutex<HashSet<TestIndex>>,
}

impl MegatestSuite {
    pub fn new(area: Arc<Area>, spec: LoadSpec, owner: Arc<OwnerLock>, needs: AreaNeeds) -> Self {
        Self {
            area,
            spec,
            owner,
            needs,
            received: Mutex::default(),
        }
    }

    /// Sets up an agent's copy of the area, with the records and folders of earlier jobs.
    pub fn load_shipped(root: &Path, spec: serde_json::Value, env: Env) -> Result<Self, LoadError> {
        let mut spec: LoadSpec = serde_json::from_value(spec)?;
        let area = Area::open(root, spec.invocation.clone(), env)?;
        let records = RecordStore::open(root)?;
        let owner = records.lock_as_owner()?;
        area.check_run()?;

        // A job that is running elsewhere must not look dead here, where its owner has no lock.
        for record in &mut spec.records {
            record.owner.clone_from(&owner.name);
        }
        records.change(&spec.records, [])?;
        for folder in &spec.folders {
            area.adopt_folder(&folder.key, None, &root.join(&folder.path))?;
        }
        own_folder::provide_command(root)?;

        let needs = AreaNeeds::default();
        Ok(Self::new(Arc::new(area), spec, Arc::new(owner), needs))
    }

    pub fn key(&self, job: TestIndex) -> JobKey {
        let JobSpec { test, item, .. } = &self.spec.jobs[job];
        self.area.key(test, &item.path())
    }

    async fn run_job(
        self: &Arc<Self>,
        job: TestIndex,
        attempt: &Attempt,
    ) -> Result<AttemptResult, JobError> {
        let suite = self.clone();
        let run_dir = attempt.host.run_dir.clone();
        let (prepared, records) = spawn_blocking(move || suite.prepare(job, &run_dir)).await??;

        let context = JobContext {
            area: &self.area,
            key: &self.key(job),
            owner: &self.owner.name,
            records: &records,
            attempt,
        };
        job::run(context, prepared).await
    }

    /// Does all that blocks before a job's first command. Also returns the job's own connection
    /// to the records.
    fn prepare(&self, job: TestIndex, run_dir: &Path) -> Result<(Prepared, RecordStore), JobError> {
        let records = RecordStore::open(&self.area.root)?;
        self.receive_inputs(job, run_dir, &records)?;
        let secrets = &self.spec.manifest.fleet.secrets;
        let prepared = job::prepare(&self.area, &self.spec.jobs[job], secrets, &records)?;
        Ok((prepared, records))
    }

    /// Moves the folders that the agent has fetched for this job into its link tree.
    fn receive_inputs(
        &self,
        job: TestIndex,
        run_dir: &Path,
        records: &RecordStore,
    ) -> Result<(), JobError> {
        let mut received = self.received.lock().unwrap_or_else(PoisonError::into_inner);
        for input in self.inputs(job) {
            if received.contains(&input) {
                continue;
            }
            let logs = run_dir.join(&self.spec.planned[input].log_dir);
            let key = self.key(input);
            let record = handover::read_record(&logs, &key)?;

            let own_record = records.get(&key)?;
            let is_here = own_record.is_some_and(|own| own.attempt == record.attempt);
            if !is_here {
                handover::receive_folder(&self.area, &key, None, &logs)?;
                records.put(&record)?;
            }
            received.insert(input);
        }
        Ok(())
    }
}

impl Suite for MegatestSuite {
    fn tests(&self) -> &[PlannedTest] {
        &self.spec.planned
    }

    /// Every job runs: `[skip]` is decided only when the job is due.
    fn admission(&self, _: TestIndex) -> &Admission {
        &Admission::Run(Retry {
            times: 0,
            multiplier: 1.0,
        })
    }

    /// On an agent, all the jobs that this one waits for, directly or not.
    fn inputs(&self, job: TestIndex) -> Vec<TestIndex> {
        if !self.area.is_on_an_agent() {
            return Vec::new();
        }
        let mut seen_gates = HashSet::new();
        let mut found = vec![job];
        let mut next = 0;
        while let Some(&waiter) = found.get(next) {
            for &gate in &self.spec.planned[waiter].after {
                if seen_gates.insert(gate) {
                    found.extend(&self.spec.gates[gate]);
                }
            }
            next += 1;
        }
        found.split_off(1)
    }

    fn secrets(&self) -> BTreeSet<String> {
        let env = self.area.env(&[]);
        let names = &self.spec.manifest.fleet.secrets;
        names
            .iter()
            .filter_map(|name| env.get(name))
            .map(|value| value.to_string_lossy().into_owned())
            .collect()
    }

    fn limits(&self) -> Limits {
        self.spec.manifest.limits
    }

    fn runner(self: Arc<Self>) -> Box<dyn Runner> {
        Box::new(JobRunner { suite: self })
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

    fn debug_sources(&self) -> Vec<DebugSource<'_>> {
        Vec::new()
    }

    fn capabilities(&self) -> Capabilities {
        self.needs.capabilities()
    }

    fn needs(&self) -> Needs<'_> {
        self.needs.borrowed()
    }

    fn load_spec(&self) -> serde_json::Result<serde_json::Value> {
        serde_json::to_value(&self.spec)
    }
}

/// Runs a suite's jobs in one slot. It keeps nothing from one job to the next.
struct JobRunner {
    suite: Arc<MegatestSuite>,
}

impl Runner for JobRunner {
    fn run<'a>(
        &'a self,
        job: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>> {
        Box::pin(async move { Ok(self.suite.run_job(job, attempt).await?) })
    }
}
