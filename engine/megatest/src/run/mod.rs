//! One `-run`: from the selected tests to plans for the scheduler, and from verdicts to records.
//!
//! A plan is frozen, yet a command may list a test's items only once the tests that it waits for
//! have run. So a run goes in rounds, each with every job that is known by then. Most have one.
//!
//! `draft` finds a round's jobs and what they wait for, `plan` turns that into a plan, `shipping`
//! adds what a fleet needs, and `results` records what came of it. `earlier` keeps the records of
//! earlier commands from passing for this one's.

mod draft;
mod earlier;
mod error;
mod plan;
mod results;
mod shipping;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

pub(crate) use earlier::vanished_reason;
pub use error::PlanError;
pub(crate) use plan::PlannedRound;

use crate::area::Area;
use crate::config::duration_warning;
use crate::definition::{Definition, WaitMode};
use crate::own_folder;
use crate::pattern::TestPattern;
use crate::records::{
    COMPLETED, INCOMPLETE, JobKey, JobRecord, NO_STATUS, NOT_STARTED, OwnerLock, RecordStore,
};
use crate::selection::{SelectedTest, select};
use crate::test_folders::DEFAULT_PARENT;
use plan::Scheduling;

/// What the command line asks a run to start.
pub struct RunSelection<'a> {
    /// The value of `-testpatt`. If that is missing or `%`, the variable `TESTPATT` stands in.
    pub pattern: Option<&'a str>,
    /// The value of `-tagexpr`.
    pub tags: Option<&'a str>,
    /// Which of the jobs that have ended start again.
    pub rerun: Rerun,
    /// Whether a job's old folder is removed before the job starts.
    pub precleans: bool,
    /// Whether the run may pass if the pattern and the tags select no test.
    pub may_be_empty: bool,
}

/// Which of the jobs that have ended under this run's name start again. Those that never started
/// or are incomplete always do.
pub enum Rerun {
    /// Those with one of these statuses.
    Statuses(Vec<String>),
    /// All but those that completed as PASS, WARN, WAIVED or SKIP.
    Unclean,
    /// All of them.
    All,
}

impl Rerun {
    /// Whether the command line asks for any rerun at all.
    fn is_asked_for(&self) -> bool {
        !matches!(self, Self::Statuses(statuses) if statuses.is_empty())
    }

    fn takes(&self, record: &JobRecord) -> bool {
        if record.is_running() {
            return false;
        }
        if matches!(record.state.as_str(), NOT_STARTED | INCOMPLETE) {
            return true;
        }
        match self {
            Self::Statuses(statuses) => statuses.contains(&record.status),
            Self::Unclean => {
                let status = record.status.as_str();
                record.state != COMPLETED || !matches!(status, "PASS" | "WARN" | "WAIVED" | "SKIP")
            }
            Self::All => true,
        }
    }
}

/// A test's jobs, by the path of their item.
type JobsByItem = BTreeMap<String, JobKey>;

/// A selected test, and how far planning has got with it.
struct RunTest {
    selected: SelectedTest,
    mode: WaitMode,
    scheduling: Scheduling,
    /// The positions of the run's tests that it waits for.
    waitons: Vec<usize>,
    /// Its selected jobs, once a round has planned or settled it.
    jobs: Option<JobsByItem>,
}

impl RunTest {
    fn definition(&self) -> &Definition {
        &self.selected.definition
    }

    /// Lets the one record `whole` stand for the test, in place of its items.
    fn collapse_to(&mut self, whole: JobKey) {
        self.jobs = Some(JobsByItem::from([(String::new(), whole)]));
    }
}

/// The tests of one `-run`, and what is known of their jobs.
pub struct MegatestRun {
    pub(crate) area: Arc<Area>,
    warnings: BTreeSet<String>,
    store: RecordStore,
    /// The lock that the run's jobs name as their owner while they are running.
    owner: Arc<OwnerLock>,
    rerun: Rerun,
    precleans: bool,
    may_be_empty: bool,
    /// The records that fit the pattern, though the area no longer has their tests. The first round
    /// takes them.
    of_vanished_tests: Vec<JobRecord>,
    /// Each comes after those that it waits for.
    tests: Vec<RunTest>,
    /// The position in `tests` of each, by name.
    positions: HashMap<String, usize>,
    /// The run's records, as this process knows them.
    records: BTreeMap<JobKey, JobRecord>,
}

impl MegatestRun {
    /// Selects the tests. An error is a refusal: nothing has been run or recorded.
    pub fn new(area: Area, wanted: RunSelection<'_>) -> Result<Self, PlanError> {
        area.check_run()?;
        let JobKey { target, run, .. } = area.key("", "");
        area.runconfigs.check_target_sections(&target)?;

        let given = wanted.pattern.filter(|pattern| *pattern != "%");
        let pattern = TestPattern::new(given.or(area.variable("TESTPATT")).unwrap_or("%"));
        let selection = select(&area, &pattern, wanted.tags, wanted.may_be_empty)?;
        let mut warnings = selection.warnings;
        let limit = area.config.entry("setup", "runtimelim");
        warnings.extend(limit.and_then(duration_warning));

        let store = RecordStore::open(&area.root)?;
        own_folder::provide_command(&area.root)?;
        let owner = store.lock_as_owner()?;
        let records = store.of_run(&target, &run)?;
        let mut of_vanished_tests = Vec::new();
        for record in records.values() {
            let JobKey { test, item, .. } = &record.key;
            if !selection.names_in_area.contains(test) && pattern.matches(test, item) {
                of_vanished_tests.push(record.clone());
            }
        }

        let mut positions = HashMap::new();
        let mut tests = Vec::new();
        for selected in selection.tests {
            // A test that it names is not in the run if none of that test's items was picked.
            let waitons = selected.waitons.iter();
            let waitons = waitons.filter_map(|name| positions.get(name).copied());
            let test = RunTest {
                mode: selected.definition.mode()?,
                scheduling: Scheduling::read(&area, &selected.definition)?,
                waitons: waitons.collect(),
                jobs: None,
                selected,
            };
            positions.insert(test.definition().name.clone(), tests.len());
            tests.push(test);
        }
        Ok(Self {
            area: Arc::new(area),
            warnings,
            store,
            owner: Arc::new(owner),
            rerun: wanted.rerun,
            precleans: wanted.precleans,
            may_be_empty: wanted.may_be_empty,
            of_vanished_tests,
            tests,
            positions,
            records,
        })
    }

    /// What was ignored in the pattern and the configs.
    pub fn warnings(&self) -> impl Iterator<Item = &String> {
        self.warnings.iter()
    }

    /// A record, which is not stored, for each test that no round has planned yet.
    pub(crate) fn unplanned(&self) -> Vec<JobRecord> {
        self.tests
            .iter()
            .filter(|test| test.jobs.is_none())
            .map(|test| self.area.key(&test.definition().name, ""))
            .map(|key| JobRecord::new(key, INCOMPLETE, NO_STATUS))
            .collect()
    }

    /// The folder of a job's test, as reports show it. For a test that has vanished, it is the
    /// usual place.
    pub(crate) fn path_of(&self, job: &JobKey) -> String {
        if !self.positions.contains_key(&job.test) {
            return format!("{DEFAULT_PARENT}/{}", job.test);
        }
        let folder = &self.test_of(job).definition().folder;
        let shown = folder.strip_prefix(&self.area.root).unwrap_or(folder);
        shown.to_string_lossy().into_owned()
    }

    fn test_of(&self, job: &JobKey) -> &RunTest {
        &self.tests[self.positions[&job.test]]
    }

    /// Notes a record without storing it.
    fn remember(&mut self, record: JobRecord) {
        self.records.insert(record.key.clone(), record);
    }
}
