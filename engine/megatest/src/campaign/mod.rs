//! One `-run`: from the selected tests to plans for the scheduler, and from its verdicts to records.
//!
//! A plan is frozen, yet a command may list a test's items only once its waitons have run. So a campaign goes in rounds:
//! each holds every job that is known by then. Most have only the one.

mod plan;
mod shipping;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use relux_model::plan::TestIndex;
use relux_model::verdict::Verdict;

pub use plan::Round;

use crate::records::{COMPLETED, Claim, INCOMPLETE, Key, NO_STATUS, NOT_STARTED, Record, Records};
use crate::selection::{Selected, select};
use crate::suite::{provide_command, read_record, receive};
use crate::{Area, TestPattern};

/// Which of the jobs that have ended under this run's name start again.
pub enum Rerun {
    Statuses(Vec<String>),
    Unclean,
    All,
}

impl Rerun {
    fn takes(&self, record: &Record) -> bool {
        !record.is_running()
            && match self {
                _ if matches!(record.state.as_str(), NOT_STARTED | INCOMPLETE) => true,
                Self::Statuses(statuses) => statuses.contains(&record.status),
                Self::Unclean => {
                    record.state != COMPLETED
                        || !matches!(record.status.as_str(), "PASS" | "WARN" | "WAIVED" | "SKIP")
                }
                Self::All => true,
            }
    }
}

pub struct MegatestRun {
    pub area: Arc<Area>,
    pub warnings: BTreeSet<String>,
    records: Records,
    claim: Arc<Claim>,
    rerun: Rerun,
    precleans: bool,
    /// Each after those that it waits for, and their positions by name.
    tests: Vec<Selected>,
    positions: HashMap<String, usize>,
    /// For each test, its jobs by their item's path, once it has been planned.
    jobs: Vec<Option<BTreeMap<String, Key>>>,
    /// The run's records, as this process knows them.
    known: BTreeMap<Key, Record>,
}

impl MegatestRun {
    /// An error is a refusal: nothing has been run or recorded.
    pub fn new(
        area: Area,
        pattern: Option<&str>,
        tags: Option<&str>,
        rerun: Rerun,
        precleans: bool,
    ) -> Result<Self> {
        area.check_run()?;
        let pattern = pattern
            .filter(|it| *it != "%")
            .or(area.variable("TESTPATT"))
            .unwrap_or("%");
        let (tests, warnings) = select(&area, &TestPattern::new(pattern), tags)?;
        let (records, run) = (Records::open(&area.root)?, area.key("", ""));
        provide_command(&area.root)?;
        let campaign = Self {
            area: Arc::new(area),
            warnings,
            claim: Arc::new(records.claim()?),
            known: records.of_run(&run.target, &run.run)?,
            records,
            rerun,
            precleans,
            positions: tests
                .iter()
                .enumerate()
                .map(|(position, it)| (it.test.name.clone(), position))
                .collect(),
            jobs: vec![None; tests.len()],
            tests,
        };
        campaign
            .tests
            .iter()
            .try_for_each(|it| campaign.terms(&it.test, true).map(drop))?;
        Ok(campaign)
    }

    /// For a job that runs elsewhere.
    pub fn note_start(&mut self, round: &Round, job: TestIndex, host: &str) -> Result<()> {
        let (host, owner) = (host.to_owned(), self.claim.name.clone());
        let record = Record {
            started: crate::records::now(),
            host,
            owner,
            ..Record::new(round.suite.key(job), crate::records::RUNNING, NO_STATUS)
        };
        self.records.put(&record)
    }

    /// `logs` is the job's log folder, if it has one. A folder that came in it goes into the link tree.
    pub fn note_end(
        &mut self,
        round: &Round,
        job: TestIndex,
        verdict: &Verdict,
        logs: Option<&Path>,
    ) -> Result<()> {
        let key = round.suite.key(job);
        let test = &self.tests[self.positions[&key.test]].test;
        let take = |logs: &Path| {
            receive(&self.area, &key, Some(&test.config), logs)?;
            read_record(logs, &key)
                .with_context(|| format!("cannot read the record of {}", key.name()))
        };
        let record = match (logs, verdict) {
            (Some(logs), _) => take(logs)?,
            // `conclude` says why, once all of its prerequisites are known.
            (None, Verdict::Blocked { .. }) => {
                Record::new(key.clone(), NOT_STARTED, plan::PREQ_FAIL)
            }
            (None, Verdict::NotStarted(_)) => Record::new(key.clone(), NOT_STARTED, NO_STATUS),
            (None, _) => Record::new(key.clone(), INCOMPLETE, NO_STATUS),
        };
        if record.state != NOT_STARTED {
            self.records.put(&record)?;
        }
        // The run's status comes from the verdicts alone, so a record may not be worse than its verdict.
        let has_passed = matches!(verdict, Verdict::Pass | Verdict::Skipped(_));
        let agrees = record.is_good() || !has_passed;
        let name = key.name();
        self.known.insert(key, record);
        anyhow::ensure!(
            agrees,
            "{name} has passed, but its record does not say so; run it again"
        );
        Ok(())
    }

    /// For the tests that are left without a round.
    pub fn unplanned(&self) -> Vec<Record> {
        let left = self
            .tests
            .iter()
            .zip(&self.jobs)
            .filter(|(_, jobs)| jobs.is_none());
        left.map(|(it, _)| Record::new(self.area.key(&it.test.name, ""), INCOMPLETE, NO_STATUS))
            .collect()
    }

    /// A test's folder, as reports show it.
    pub fn path_of(&self, test: &str) -> String {
        let folder = &self.tests[self.positions[test]].test.folder;
        folder
            .strip_prefix(&self.area.root)
            .unwrap_or(folder)
            .to_string_lossy()
            .into_owned()
    }
}
