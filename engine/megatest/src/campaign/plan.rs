//! Makes a round's plan, and settles the jobs that can never start.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::num::NonZeroU32;
use std::sync::Arc;

use anyhow::{Result, ensure};
use relux_engine::LogFolders;
use relux_engine::manifest::Manifest;
use relux_model::RelPath;
use relux_model::log::LOGS;
use relux_model::plan::{GateIndex, Plan, PlannedTest, Requirements, ResourceClaim};

use super::MegatestRun;
use crate::definition::{Definition, Mode};
use crate::items::{Item, MAX_ITEMS};
use crate::records::{INCOMPLETE, Key, NO_STATUS, NOT_STARTED, Record};
use crate::suite::{Job, LoadSpec};
use crate::{MegatestSuite, TestPattern};

pub(super) const PREQ_FAIL: &str = "PREQ_FAIL";
const PREQ_DISCARDED: &str = "PREQ_DISCARDED";

/// The label that `[launchers]` asks for.
const HOST_TYPE: &str = "host-type";

pub struct Round {
    pub suite: Arc<MegatestSuite>,
    /// With its tests, gates and limits.
    pub plan: Plan,
    /// The manifest, with what to ship and what to leave.
    pub manifest: Manifest,
    /// The selected jobs that are not in the plan and are not good.
    pub settled: Vec<Record>,
    /// How many were good already.
    pub kept: usize,
    /// Each gate's jobs, those outside the plan included.
    gates: Vec<Vec<Key>>,
    _handover: Option<tempfile::TempDir>,
}

/// A round while it is being made.
#[derive(Default)]
pub(super) struct Draft {
    pub jobs: Vec<(Key, Item, Vec<GateIndex>)>,
    /// Each with whether any ending opens it.
    pub gates: Vec<(Vec<Key>, bool)>,
    included: BTreeSet<Key>,
    settled: Vec<Record>,
    kept: usize,
    removed: Vec<Key>,
}

/// `Some` if a job can never start, with whether that is because a prerequisite never did.
type Obstacle = Option<bool>;

fn status(obstacle: bool) -> &'static str {
    if obstacle { PREQ_DISCARDED } else { PREQ_FAIL }
}

impl MegatestRun {
    pub fn next_round(&mut self, manifest: &Manifest, is_on_a_fleet: bool) -> Result<Round> {
        let (mut draft, ended) = (
            Draft::default(),
            Vec::from_iter(self.jobs.iter().map(Option::is_some)),
        );
        for test in (0..self.tests.len()).filter(|&test| !ended[test]) {
            let mut waitons = self.tests[test]
                .waitons
                .iter()
                .filter_map(|name| self.positions.get(name));
            let is_known = self.tests[test].knows_its_items();
            if waitons.all(|&other| {
                if is_known {
                    self.jobs[other].is_some()
                } else {
                    ended[other]
                }
            }) {
                self.draft(test, &mut draft)?;
            }
        }
        ensure!(
            draft.jobs.len() <= MAX_ITEMS,
            "the run has more jobs than the limit of {MAX_ITEMS}; narrow it with -testpatt"
        );
        self.finish(draft, manifest.clone(), is_on_a_fleet)
    }

    /// Those of `keys` that are in the round do not count yet.
    fn obstacle(&self, keys: &[Key], is_lenient: bool, pending: &BTreeSet<Key>) -> Obstacle {
        let judge = |key: &Key| match self.known.get(key) {
            Some(record) if record.is_good() => None,
            Some(record) if record.state != NOT_STARTED => {
                (!is_lenient || record.is_running() || record.state == INCOMPLETE).then_some(false)
            }
            _ => Some(true),
        };
        keys.iter()
            .filter(|key| !pending.contains(key))
            .filter_map(judge)
            .max()
    }

    fn draft(&mut self, test: usize, draft: &mut Draft) -> Result<()> {
        let mode = self.tests[test].test.mode()?;
        let mut waitons = Vec::new();
        for name in &self.tests[test].waitons {
            let Some(jobs) = self
                .positions
                .get(name)
                .and_then(|&other| self.jobs[other].clone())
            else {
                continue;
            };
            let keys = Vec::from_iter(jobs.values().cloned());
            let obstacle = self.obstacle(&keys, mode == Mode::Toplevel, &draft.included);
            draft.gates.push((keys, mode == Mode::Toplevel));
            waitons.push((
                jobs,
                self.tests[test].test.item_map(name)?,
                draft.gates.len() - 1,
                obstacle,
            ));
        }
        let (name, whole_obstacle) = (
            self.tests[test].test.name.clone(),
            waitons.iter().filter_map(|it| it.3).max(),
        );
        let whole = self.area.key(&name, "");
        let is_hopeless =
            whole_obstacle.is_some() && mode != Mode::ByItem && !self.tests[test].knows_its_items();
        if is_hopeless || self.tests[test].list_items(&self.area)?.is_empty() {
            self.settle_whole(test, whole_obstacle.map_or("ZERO_ITEMS", status), draft);
            return Ok(());
        }
        let (mut jobs, mut blocked) = (BTreeMap::new(), Vec::new());
        for item in self.tests[test].items() {
            let key = Key {
                item: item.path(),
                ..whole.clone()
            };
            jobs.insert(key.item.clone(), key.clone());
            if let Some(kept) = self
                .known
                .get(&key)
                .filter(|record| !self.rerun.takes(record))
            {
                match kept.is_good() {
                    true => draft.kept += 1,
                    false => draft.settled.push(kept.clone()),
                }
                continue;
            }
            let (mut gates, mut obstacle) = (Vec::new(), None);
            for (theirs, map, whole_gate, whole_obstacle) in &waitons {
                let own = (mode == Mode::ByItem)
                    .then(|| theirs.get(&map.apply(&key.item)))
                    .flatten()
                    .map(|it| vec![it.clone()]);
                obstacle = obstacle.max(own.as_ref().map_or(*whole_obstacle, |own| {
                    self.obstacle(own, false, &draft.included)
                }));
                gates.push(own.as_ref().map_or(*whole_gate, |_| draft.gates.len()));
                draft.gates.extend(own.map(|own| (own, false)));
            }
            match obstacle {
                Some(obstacle) => blocked.push(Record::new(key, NOT_STARTED, status(obstacle))),
                None => {
                    draft.included.insert(key.clone());
                    draft.jobs.push((key, item.clone(), gates));
                }
            }
        }
        if let Some(obstacle) =
            whole_obstacle.filter(|_| mode != Mode::ByItem && blocked.len() == jobs.len())
        {
            self.settle_whole(test, status(obstacle), draft);
            return Ok(());
        }
        draft
            .removed
            .extend((!jobs.contains_key("")).then_some(whole));
        self.known.extend(
            blocked
                .iter()
                .map(|record| (record.key.clone(), record.clone())),
        );
        draft.settled.extend(blocked);
        self.jobs[test] = Some(jobs);
        Ok(())
    }

    fn settle_whole(&mut self, test: usize, status: &str, draft: &mut Draft) {
        let record = Record::new(
            self.area.key(&self.tests[test].test.name, ""),
            NOT_STARTED,
            status,
        );
        self.jobs[test] = Some([(String::new(), record.key.clone())].into());
        self.known.insert(record.key.clone(), record.clone());
        draft.settled.push(record);
    }

    fn most_jobs(&self) -> Result<NonZeroU32> {
        Ok(self
            .area
            .config
            .number("setup", "max_concurrent_jobs")?
            .unwrap_or(NonZeroU32::MIN))
    }

    /// A test's priority, and the limits that each of its jobs draws on.
    pub(super) fn terms(
        &self,
        test: &Definition,
        is_on_a_fleet: bool,
    ) -> Result<(i32, Vec<ResourceClaim>)> {
        let area = self.area.variable("MT_TESTSUITENAME").unwrap_or_default();
        let draw = |what: &str, limit: NonZeroU32| ResourceClaim {
            name: format!("{what} of {area}"),
            amount: 1,
            limit: limit.get(),
            stays: false,
        };
        let mut claims =
            Vec::from_iter(is_on_a_fleet.then_some(draw("max_concurrent_jobs", self.most_jobs()?)));
        if let Some(group) = test.config.get("test_meta", "jobgroup") {
            claims.extend(
                self.area
                    .config
                    .number("jobgroups", group)?
                    .map(|limit| draw(&format!("the jobgroup {group}"), limit)),
            );
        }
        test.words("waiton")
            .try_for_each(|waiton| test.item_map(waiton).map(drop))?;
        Ok((
            test.config.number("requirements", "priority")?.unwrap_or(0),
            claims,
        ))
    }

    fn finish(
        &mut self,
        mut draft: Draft,
        mut manifest: Manifest,
        is_on_a_fleet: bool,
    ) -> Result<Round> {
        let terms = self
            .tests
            .iter()
            .map(|it| self.terms(&it.test, is_on_a_fleet))
            .collect::<Result<Vec<_>>>()?;
        let launchers = Vec::from_iter(
            self.area
                .config
                .entries("launchers")
                .into_iter()
                .map(|it| (TestPattern::new(&it.key), &it.value)),
        );
        // The scheduler keeps this order among the jobs that are ready.
        draft
            .jobs
            .sort_by_key(|(key, ..)| Reverse(terms[self.positions[&key.test]].0));
        let (mut planned, mut jobs, mut folders) =
            (Vec::new(), Vec::new(), HashMap::<&str, LogFolders>::new());
        for (key, item, gates) in &draft.jobs {
            let ((priority, claims), path) = (
                terms[self.positions[&key.test]].clone(),
                self.path_of(&key.test),
            );
            let host_type = launchers
                .iter()
                .find(|(pattern, _)| pattern.matches(&key.test, &key.item));
            let preferred_labels = host_type
                .map(|(_, name)| (HOST_TYPE.to_owned(), (*name).clone()))
                .into_iter()
                .collect();
            let folder = folders.entry(&key.test).or_default().assign(
                if key.item.is_empty() {
                    &key.test
                } else {
                    &key.item
                },
                |_| false,
            );
            jobs.push(Job {
                test: key.test.clone(),
                source: path.clone().into(),
                item: item.clone(),
            });
            planned.push(PlannedTest {
                id: key.name(),
                name: key.name(),
                path,
                position: planned.len(),
                log_dir: RelPath::new(format!("{LOGS}/{}/{folder}", key.test))?,
                requirements: Requirements {
                    claims,
                    preferred_labels,
                    ..Requirements::default()
                },
                after: gates.clone(),
                priority,
                recorded: None,
                invalid: None,
                waiver: None,
            });
        }
        let index: HashMap<&Key, usize> = draft
            .jobs
            .iter()
            .enumerate()
            .map(|(index, (key, ..))| (key, index))
            .collect();
        let gates = Vec::from_iter(draft.gates.iter().map(|(keys, _)| {
            Vec::from_iter(keys.iter().filter_map(|key| index.get(key).copied()))
        }));
        let plan = Plan {
            tests: planned.clone(),
            gates: gates.clone(),
            run_after_failure: draft
                .gates
                .iter()
                .enumerate()
                .filter(|(_, gate)| gate.1)
                .map(|(gate, _)| gate)
                .collect(),
            passes_artifacts: true,
            jobs: self.most_jobs()?.get().min(4096) as usize,
            keep_order: true,
            ..Plan::default()
        };
        let invocation = self.area.invocation.clone();
        let mut load_spec = LoadSpec {
            invocation,
            manifest: manifest.clone(),
            jobs,
            planned,
            gates,
            records: Vec::new(),
            folders: Vec::new(),
        };
        let files = if is_on_a_fleet {
            self.files_to_ship()?
        } else {
            BTreeSet::new()
        };

        if self.precleans {
            draft
                .jobs
                .iter()
                .try_for_each(|(key, ..)| self.area.remove_folder(key))?;
        }
        let waiting = Vec::from_iter(
            draft
                .jobs
                .iter()
                .map(|(key, ..)| Record::new(key.clone(), NOT_STARTED, NO_STATUS)),
        );
        self.records.change(
            waiting
                .iter()
                .chain(draft.settled.iter().filter(|it| it.state == NOT_STARTED)),
            &draft.removed,
        )?;
        self.known.extend(
            waiting
                .into_iter()
                .map(|record| (record.key.clone(), record)),
        );
        let handover = is_on_a_fleet
            .then(|| self.pack(&draft, &mut load_spec, &mut manifest))
            .transpose()?;
        let (area, claim, names) = (self.area.clone(), self.claim.clone(), self.names());
        let suite = Arc::new(MegatestSuite {
            area,
            load_spec,
            claim,
            names,
            files,
            in_place: Default::default(),
        });
        Ok(Round {
            suite,
            plan,
            manifest,
            settled: draft.settled,
            kept: draft.kept,
            gates: draft.gates.into_iter().map(|it| it.0).collect(),
            _handover: handover,
        })
    }

    /// Records why each job that the scheduler held back could never start.
    pub fn conclude(&mut self, round: &Round) -> Result<()> {
        let obstacles = Vec::from_iter(
            round
                .gates
                .iter()
                .map(|keys| self.obstacle(keys, false, &BTreeSet::new())),
        );
        let (mut blocked, mut removed) = (BTreeMap::new(), Vec::new());
        for (job, planned) in round.plan.tests.iter().enumerate() {
            let mut key = round.suite.key(job);
            if self
                .known
                .get(&key)
                .is_none_or(|it| it.state != NOT_STARTED || it.status != PREQ_FAIL)
            {
                continue;
            }
            let test = self.positions[&key.test];
            // Outside item mode it is the whole test that is blocked.
            if self.tests[test].test.mode()? != Mode::ByItem {
                removed.push(key.clone());
                key.item.clear();
                self.jobs[test] = Some([(String::new(), key.clone())].into());
            }
            let obstacle = planned
                .after
                .iter()
                .any(|&gate| obstacles[gate] == Some(true));
            blocked.insert(key.clone(), Record::new(key, NOT_STARTED, status(obstacle)));
        }
        self.records.change(blocked.values(), &removed)?;
        self.known.extend(blocked);
        Ok(())
    }
}
