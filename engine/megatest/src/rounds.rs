//! A `-run` as the run driver sees it.
//!
//! The driver takes a run's status from its summary alone, and a run may pass only if every
//! selected job has a good record. So each selected job that is not good must show in the summary:
//! by its own verdict, among a round's `settled` or `pending` tests, or as an error from here.

use std::path::Path;
use std::sync::Arc;

use relux_engine::manifest::Manifest;
use relux_engine::{
    CompositeSuite, EngineError, Format, Round, Rounds, UnplannedKind, UnplannedTest,
};
use relux_model::plan::TestIndex;
use relux_model::verdict::Verdict;

use crate::format::Megatest;
use crate::records::{INCOMPLETE, JobRecord, NOT_STARTED, ZERO_ITEMS};
use crate::run::{MegatestRun, PlanError, PlannedRound, vanished_reason};

/// The rounds of one `-run`, which also keep the area's records up to date.
pub struct MegatestRounds {
    run: MegatestRun,
    manifest: Manifest,
    on_fleet: bool,
    current: PlannedRound,
}

impl MegatestRounds {
    /// Plans the first round. An error is a refusal: nothing has been run.
    pub fn begin(
        mut run: MegatestRun,
        manifest: Manifest,
        on_fleet: bool,
    ) -> Result<Self, PlanError> {
        let current = run.next_round(&manifest, on_fleet)?;
        Ok(Self {
            run,
            manifest,
            on_fleet,
            current,
        })
    }

    /// The round that was planned last.
    pub fn current(&self) -> Round {
        let round = &self.current;
        let suite = CompositeSuite::new(vec![(Megatest.name(), round.suite.clone())]);
        let mut settled = self.unplanned_tests(&round.settled);
        for record in &round.vanished {
            settled.push(UnplannedTest {
                kind: UnplannedKind::Failed,
                reason: vanished_reason(record),
                ..self.unplanned_test(record)
            });
        }
        Round {
            suite: Arc::new(suite),
            plan: round.plan.clone(),
            manifest: round.manifest.clone(),
            settled,
            pending: self.unplanned_tests(&self.run.unplanned()),
            remarks: remarks(round),
        }
    }

    fn unplanned_tests(&self, records: &[JobRecord]) -> Vec<UnplannedTest> {
        records
            .iter()
            .map(|record| self.unplanned_test(record))
            .collect()
    }

    fn unplanned_test(&self, record: &JobRecord) -> UnplannedTest {
        let kind = match (record.state.as_str(), record.status.as_str()) {
            (NOT_STARTED, ZERO_ITEMS) => UnplannedKind::Invalid,
            (NOT_STARTED, _) => UnplannedKind::NotStarted,
            (INCOMPLETE, _) => UnplannedKind::Incomplete,
            _ => UnplannedKind::Failed,
        };
        let recorded = format!("{}/{}", record.state, record.status);
        let reason = match kind {
            UnplannedKind::Invalid | UnplannedKind::NotStarted => with_comment(recorded, record),
            UnplannedKind::Incomplete => "its items were never listed".to_owned(),
            UnplannedKind::Failed => format!("{recorded}, from before; -rerun starts it again"),
        };
        UnplannedTest {
            name: record.key.name(),
            path: self.run.path_of(&record.key),
            kind,
            reason,
        }
    }
}

/// The lines that say which selected jobs a round does not start.
fn remarks(round: &PlannedRound) -> Vec<String> {
    let mut remarks = round.remarks.clone();
    if round.kept > 0 {
        let kept = round.kept;
        remarks.push(format!(
            "{kept} jobs are good from before; -rerun-all starts them again"
        ));
    }
    for record in &round.settled {
        let JobRecord { state, status, .. } = record;
        let name = record.key.name();
        let line = format!("test {name}: {state}/{status}, and not started");
        remarks.push(with_comment(line, record));
    }
    remarks
}

/// Adds a record's comment to `text`, if it has one.
fn with_comment(text: String, record: &JobRecord) -> String {
    if record.comment.is_empty() {
        return text;
    }
    format!("{text}: {}", record.comment)
}

impl Rounds for MegatestRounds {
    fn test_started(&mut self, test: TestIndex, agent: &str) -> Result<(), EngineError> {
        // A job on this machine writes its own record.
        if self.on_fleet {
            self.run.record_start(&self.current, test, agent)?;
        }
        Ok(())
    }

    fn test_finished(
        &mut self,
        test: TestIndex,
        verdict: &Verdict,
        logs: Option<&Path>,
    ) -> Result<(), EngineError> {
        Ok(self.run.record_end(&self.current, test, verdict, logs)?)
    }

    fn end_round(&mut self) -> Result<(), EngineError> {
        Ok(self.run.record_blocked(&self.current)?)
    }

    fn next_round(&mut self) -> Result<Round, EngineError> {
        self.current = self.run.next_round(&self.manifest, self.on_fleet)?;
        Ok(self.current())
    }
}

#[cfg(test)]
mod tests {
    use relux_engine::remark;
    use tempfile::TempDir;

    use super::*;
    use crate::area::Area;
    use crate::handover::write_record;
    use crate::records::{COMPLETED, JobKey, KILLED, RUNNING, RecordStore};
    use crate::run::{Rerun, RunSelection};

    /// Begins a plain `-run` of the area in `folder`, with these tests and their testconfigs.
    fn begin(folder: &TempDir, tests: &[(&str, &str)]) -> MegatestRounds {
        let names = tests.iter().map(|(name, _)| name);
        let paths = Vec::from_iter(names.map(|name| format!("tests/{name}/testconfig")));
        let files = paths.iter().zip(tests);
        let files = Vec::from_iter(files.map(|(path, (_, text))| (path.as_str(), *text)));
        let selection = RunSelection {
            pattern: None,
            tags: None,
            rerun: Rerun::Statuses(Vec::new()),
            precleans: false,
            may_be_empty: false,
        };
        let run = MegatestRun::new(Area::of_files(folder.path(), &files), selection).unwrap();
        MegatestRounds::begin(run, Manifest::default(), false).unwrap()
    }

    /// A log folder with a record in it.
    fn logs_with(state: &str, status: &str) -> TempDir {
        let logs = tempfile::tempdir().unwrap();
        let record = JobRecord::new(JobKey::default(), state, status);
        write_record(logs.path(), &record).unwrap();
        logs
    }

    fn finish(rounds: &mut MegatestRounds, job: TestIndex, status: &str) {
        let verdict = match status {
            "PASS" => Verdict::Pass,
            _ => Verdict::Fail(Box::default()),
        };
        let logs = logs_with(COMPLETED, status);
        let finished = rounds.test_finished(job, &verdict, Some(logs.path()));
        finished.unwrap();
    }

    fn planned(round: &Round) -> Vec<&str> {
        round.plan.tests.iter().map(|test| &*test.name).collect()
    }

    fn kinds(tests: &[UnplannedTest]) -> Vec<(&str, UnplannedKind)> {
        tests.iter().map(|test| (&*test.name, test.kind)).collect()
    }

    #[test]
    fn a_good_verdict_without_a_good_record_is_an_error() {
        let folder = tempfile::tempdir().unwrap();
        let mut rounds = begin(&folder, &[("a", "")]);
        let wanted = "a has passed, but its record does not say so; run it again";
        let skipped = Verdict::Skipped(Box::new(remark("a reason".to_owned())));
        for verdict in [Verdict::Pass, skipped] {
            let error = rounds.test_finished(0, &verdict, None).unwrap_err();
            assert_eq!(error.to_string(), wanted);

            for (state, status) in [(COMPLETED, "FAIL"), (RUNNING, "PASS"), (NOT_STARTED, "")] {
                let logs = logs_with(state, status);
                let finished = rounds.test_finished(0, &verdict, Some(logs.path()));
                assert_eq!(finished.unwrap_err().to_string(), wanted);
            }

            let no_record = tempfile::tempdir().unwrap();
            let finished = rounds.test_finished(0, &verdict, Some(no_record.path()));
            let error = finished.unwrap_err().to_string();
            assert!(
                error.starts_with("cannot read the record of a: "),
                "{error}"
            );

            let logs = logs_with(COMPLETED, "WARN");
            assert!(rounds.test_finished(0, &verdict, Some(logs.path())).is_ok());
        }
    }

    #[test]
    fn a_good_record_does_not_outlive_a_verdict_that_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let mut rounds = begin(&folder, &[("a", "")]);
        let store = RecordStore::open(folder.path()).unwrap();
        let key = Area::of_files(folder.path(), &[]).key("a", "");
        let recorded = || store.get(&key).unwrap().unwrap();

        let logs = logs_with(COMPLETED, "PASS");
        let failed = Verdict::Fail(Box::default());
        rounds.test_finished(0, &failed, Some(logs.path())).unwrap();
        assert!(recorded().is(COMPLETED, "FAIL"));

        let reason = "the disk is full".to_owned();
        let lost = Verdict::Incomplete { reason };
        rounds.test_finished(0, &lost, Some(logs.path())).unwrap();
        assert_eq!(recorded().state, INCOMPLETE);

        // A job on this machine has stored its own record by then.
        let own = JobRecord::new(key.clone(), COMPLETED, "PASS");
        store.put(&own).unwrap();
        let no_record = tempfile::tempdir().unwrap();
        let finished = rounds.test_finished(0, &lost, Some(no_record.path()));
        assert!(finished.is_err());
        assert_eq!(recorded().state, INCOMPLETE);
    }

    #[test]
    fn a_job_from_before_is_good_or_planned_or_counts_against_the_run() {
        let folder = tempfile::tempdir().unwrap();
        let store = RecordStore::open(folder.path()).unwrap();
        let test = [("a", "[items]\nN good failed killed running odd lost new")];
        let area = Area::of_files(folder.path(), &[]);
        for (item, state, status) in [
            ("good", COMPLETED, "CHECK"),
            ("failed", COMPLETED, "FAIL"),
            ("killed", KILLED, KILLED),
            ("running", RUNNING, "PASS"),
            ("odd", "ARCHIVED", "PASS"),
            ("lost", INCOMPLETE, "PASS"),
        ] {
            let record = JobRecord::new(area.key("a", item), state, status);
            store.put(&record).unwrap();
        }

        let round = begin(&folder, &test).current();
        assert_eq!(planned(&round), ["a(lost)", "a(new)"]);
        let names = ["a(failed)", "a(killed)", "a(running)", "a(odd)"];
        let failed = names.map(|name| (name, UnplannedKind::Failed));
        assert_eq!(kinds(&round.settled), failed);
        assert!(round.remarks[0].starts_with("1 jobs are good from before"));
    }

    #[test]
    fn a_test_without_a_round_is_pending_until_it_is_planned_or_settled() {
        let late = |waiton, command| {
            format!("[requirements]\nwaiton {waiton}\n[items]\nN [system {command}]")
        };
        let folder = tempfile::tempdir().unwrap();
        let tests = [
            ("bad", ""),
            ("blocked", &late("bad", "echo 1")),
            ("fine", ""),
            ("listed", &late("fine", "echo 1 2")),
            ("none", &late("fine", "true")),
        ];
        let mut rounds = begin(&folder, &tests);
        let first = rounds.current();
        assert_eq!(planned(&first), ["bad", "fine"]);
        let pending = ["blocked", "listed", "none"].map(|name| (name, UnplannedKind::Incomplete));
        assert_eq!(kinds(&first.pending), pending);

        finish(&mut rounds, 0, "FAIL");
        finish(&mut rounds, 1, "PASS");
        rounds.end_round().unwrap();
        let second = rounds.next_round().unwrap();
        assert_eq!(planned(&second), ["listed(1)", "listed(2)"]);
        let settled = [
            ("blocked", UnplannedKind::NotStarted),
            ("none", UnplannedKind::Invalid),
        ];
        assert_eq!(kinds(&second.settled), settled);
        assert_eq!(second.pending, []);
    }

    #[test]
    fn a_blocked_test_gets_one_record_that_says_why() {
        let folder = tempfile::tempdir().unwrap();
        let tests = [
            ("a", ""),
            ("b", "[requirements]\nwaiton a\n[items]\nN 1 2"),
            ("c", "[requirements]\nwaiton b"),
        ];
        let mut rounds = begin(&folder, &tests);
        finish(&mut rounds, 0, "FAIL");
        for job in 1..4 {
            let prerequisite = "a".to_owned();
            let blocked = Verdict::Blocked { prerequisite };
            rounds.test_finished(job, &blocked, None).unwrap();
        }
        rounds.end_round().unwrap();

        let store = RecordStore::open(folder.path()).unwrap();
        let records = store.of_run("fast", "r").unwrap().into_values();
        let line = |record: JobRecord| format!("{} {}", record.key.name(), record.status);
        let lines = Vec::from_iter(records.map(line));
        assert_eq!(lines, ["a FAIL", "b PREQ_FAIL", "c PREQ_DISCARDED"]);
    }
}
