//! Turns a draft into a plan for the scheduler, and records its jobs as waiting.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use relux_engine::LogFolders;
use relux_engine::manifest::Manifest;
use relux_model::RelPath;
use relux_model::log::LOGS;
use relux_model::plan::{Plan, PlannedTest, Requirements, ResourceClaim, TestIndex};
use tempfile::TempDir;

use super::draft::Draft;
use super::{MegatestRun, PlanError};
use crate::area::Area;
use crate::config::ConfigError;
use crate::definition::Definition;
use crate::load_spec::{JobSpec, LoadSpec};
use crate::needs::AreaNeeds;
use crate::pattern::TestPattern;
use crate::records::{JobKey, JobRecord, NO_STATUS, NOT_STARTED};
use crate::suite::MegatestSuite;

/// The label of an agent that `[launchers]` asks for.
const HOST_TYPE: &str = "host-type";

/// The most jobs that a plan asks to run at once, whatever `max_concurrent_jobs` says.
const MAX_SLOTS: u32 = 4096;

/// Megatest has no limit on a run.
const NO_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// A round that is ready to run.
pub(crate) struct PlannedRound {
    pub suite: Arc<MegatestSuite>,
    pub plan: Plan,
    /// The manifest, with what to ship and what to leave.
    pub manifest: Manifest,
    /// The selected jobs that are not in the plan, and are not good.
    pub settled: Vec<JobRecord>,
    /// How many selected jobs are good from an earlier command.
    pub kept: usize,
    /// The jobs that were to run again because they were not good, and have left the area.
    pub vanished: Vec<JobRecord>,
    /// What else the user should know before the round begins.
    pub remarks: Vec<String>,
    /// The jobs of each of the plan's gates, those outside the plan included.
    pub(super) gates: Vec<Vec<JobKey>>,
    /// Holds the folders of earlier jobs until they have been sent to a fleet.
    _shipped_folders: Option<TempDir>,
}

/// How the scheduler is to treat each of a test's jobs.
pub(super) struct Scheduling {
    priority: i32,
    /// The claim on its jobgroup, if that has a limit.
    jobgroup: Option<ResourceClaim>,
}

impl Scheduling {
    /// It also refuses what could spoil a later round, while nothing has been run.
    pub fn read(area: &Area, test: &Definition) -> Result<Self, ConfigError> {
        max_concurrent_jobs(area)?;

        let mut jobgroup = None;
        if let Some(group) = test.config.get("test_meta", "jobgroup")
            && let Some(limit) = area.config.number("jobgroups", group)?
        {
            jobgroup = Some(claim(area, &format!("the jobgroup {group}"), limit));
        }
        for waiton in test.waitons() {
            test.item_map(waiton)?;
        }
        let priority = test.config.number("requirements", "priority")?;
        Ok(Self {
            priority: priority.unwrap_or(0),
            jobgroup,
        })
    }
}

fn max_concurrent_jobs(area: &Area) -> Result<NonZeroU32, ConfigError> {
    let limit = area.config.number("setup", "max_concurrent_jobs")?;
    Ok(limit.unwrap_or(NonZeroU32::MIN))
}

/// One job's share of a limit. The area's name keeps it apart from other areas' on one fleet.
fn claim(area: &Area, resource: &str, limit: NonZeroU32) -> ResourceClaim {
    ResourceClaim {
        name: format!("{resource} of {}", area.name()),
        amount: 1,
        limit: limit.get(),
        stays: false,
    }
}

/// A line of `[launchers]`.
struct Launcher<'a> {
    jobs: TestPattern,
    host_type: &'a str,
}

impl MegatestRun {
    /// Plans a round of every job that is known by now, and has had none.
    pub(crate) fn next_round(
        &mut self,
        manifest: &Manifest,
        on_fleet: bool,
    ) -> Result<PlannedRound, PlanError> {
        let mut draft = self.draft_round()?;
        // The scheduler keeps this order among the jobs that are ready.
        let jobs = &mut draft.jobs;
        jobs.sort_by_key(|job| Reverse(self.test_of(&job.key).scheduling.priority));

        let plan = self.plan(&draft, on_fleet)?;
        let mut spec = self.load_spec(&draft, &plan, manifest);
        let mut needs = AreaNeeds::default();
        if on_fleet {
            self.check_configs_are_sent(manifest)?;
            needs = self.needs();
        }

        // Nothing is removed or recorded for a round that is refused above.
        self.reset_jobs(&draft)?;
        let mut manifest = manifest.clone();
        let shipped_folders = if on_fleet {
            Some(self.pack(&draft, &mut spec, &mut manifest)?)
        } else {
            None
        };

        let suite = MegatestSuite::new(self.area.clone(), spec, self.owner.clone(), needs);
        Ok(PlannedRound {
            suite: Arc::new(suite),
            plan,
            manifest,
            settled: draft.settled,
            kept: draft.kept,
            vanished: draft.vanished,
            remarks: draft.remarks,
            gates: draft.gates.into_iter().map(|gate| gate.jobs).collect(),
            _shipped_folders: shipped_folders,
        })
    }

    fn plan(&self, draft: &Draft, on_fleet: bool) -> Result<Plan, PlanError> {
        let limit = max_concurrent_jobs(&self.area)?;
        // On this machine, the number of slots keeps that limit.
        let fleet_limit = on_fleet.then(|| claim(&self.area, "max_concurrent_jobs", limit));

        let gates = draft.gates.iter().enumerate();
        let lenient_gates = gates.filter(|(_, gate)| gate.run_after_failure);
        Ok(Plan {
            suite: self.area.name().to_owned(),
            suite_timeout: NO_TIMEOUT,
            tests: self.planned_tests(draft, fleet_limit.as_ref())?,
            gates: gates_by_index(draft),
            run_after_failure: lenient_gates.map(|(index, _)| index).collect(),
            passes_artifacts: true,
            jobs: limit.get().min(MAX_SLOTS) as usize,
            keep_order: true,
            ..Plan::default()
        })
    }

    fn planned_tests(
        &self,
        draft: &Draft,
        fleet_limit: Option<&ResourceClaim>,
    ) -> Result<Vec<PlannedTest>, PlanError> {
        let launchers = self.launchers();
        let mut log_folders = HashMap::<&str, LogFolders>::new();
        let mut planned = Vec::with_capacity(draft.jobs.len());
        for job in &draft.jobs {
            let JobKey { test, item, .. } = &job.key;
            let scheduling = &self.test_of(&job.key).scheduling;
            let claims = fleet_limit.into_iter().chain(&scheduling.jobgroup);
            let launcher = launchers.iter().find(|line| line.jobs.matches(test, item));
            let label = launcher.map(|line| (HOST_TYPE.to_owned(), line.host_type.to_owned()));
            let requirements = Requirements {
                claims: claims.cloned().collect(),
                preferred_labels: label.into_iter().collect(),
                ..Requirements::default()
            };

            let title = if item.is_empty() { test } else { item };
            let folder = log_folders
                .entry(test)
                .or_default()
                .assign(title, |_| false);
            let log_dir = RelPath::new(format!("{LOGS}/{test}/{folder}"));
            planned.push(PlannedTest {
                id: job.key.name(),
                name: job.key.name(),
                path: self.path_of(&job.key),
                position: planned.len(),
                log_dir: log_dir.map_err(PlanError::LogFolder)?,
                requirements,
                after: job.after.clone(),
                priority: scheduling.priority,
                recorded: None,
                invalid: None,
                // A waiver would let the run pass with a record that is not good.
                waiver: None,
            });
        }
        Ok(planned)
    }

    fn launchers(&self) -> Vec<Launcher<'_>> {
        let entries = self.area.config.entries("launchers").into_iter();
        let launchers = entries.map(|entry| Launcher {
            jobs: TestPattern::new(&entry.key),
            host_type: &entry.value,
        });
        launchers.collect()
    }

    /// The load spec of a round on this machine. [`Self::pack`] adds to it for a fleet.
    fn load_spec(&self, draft: &Draft, plan: &Plan, manifest: &Manifest) -> LoadSpec {
        let pairs = draft.jobs.iter().zip(&plan.tests);
        let jobs = pairs.map(|(job, planned)| JobSpec {
            test: job.key.test.clone(),
            source: planned.path.clone().into(),
            item: job.item.clone(),
        });
        LoadSpec {
            invocation: self.area.invocation.clone(),
            manifest: manifest.clone(),
            jobs: jobs.collect(),
            planned: plan.tests.clone(),
            gates: plan.gates.clone(),
            records: Vec::new(),
            folders: Vec::new(),
        }
    }

    /// Records the jobs of this round and of later ones as waiting, and those that can never start
    /// as such. With `-preclean` it first removes the folders of those that are to run now.
    fn reset_jobs(&mut self, draft: &Draft) -> Result<(), PlanError> {
        let mut waiting = Vec::with_capacity(draft.jobs.len());
        for job in &draft.jobs {
            if self.precleans {
                self.area.remove_folder(&job.key)?;
            }
            waiting.push(JobRecord::new(job.key.clone(), NOT_STARTED, NO_STATUS));
        }

        for key in self.waiting_for_a_round() {
            waiting.push(JobRecord::new(key, NOT_STARTED, NO_STATUS));
        }

        let settled = draft.settled.iter();
        let blocked = settled.filter(|record| record.state == NOT_STARTED);
        let changed = waiting.iter().chain(blocked);
        self.store.change(changed, &draft.superseded)?;
        for key in &draft.superseded {
            self.records.remove(key);
        }
        for record in waiting {
            self.remember(record);
        }
        Ok(())
    }
}

/// The plan's indices of each gate's jobs. A job outside the round holds nothing up any more.
fn gates_by_index(draft: &Draft) -> Vec<Vec<TestIndex>> {
    let keys = draft.jobs.iter().map(|job| &job.key);
    let index_of: HashMap<&JobKey, TestIndex> = keys.zip(0..).collect();
    let indices = |jobs: &[JobKey]| {
        let in_round = jobs.iter().filter_map(|job| index_of.get(job));
        in_round.copied().collect()
    };
    draft.gates.iter().map(|gate| indices(&gate.jobs)).collect()
}
