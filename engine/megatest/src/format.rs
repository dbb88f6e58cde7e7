//! Megatest in the list of formats, and a `-run` as the driver sees it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use relux_engine::manifest::Manifest;
use relux_engine::{
    ClientSuite, CompositeSuite, EngineError, Format, LoadContext, Round, Rounds, UnplannedKind,
    UnplannedTest,
};
use relux_model::plan::{Plan, TestIndex};
use relux_model::verdict::Verdict;

use crate::records::{INCOMPLETE, NOT_STARTED, Record};
use crate::{MegatestRun, MegatestSuite};

/// Megatest has no limit on a run.
const NO_LIMIT: Duration = Duration::from_secs(365 * 24 * 3600);

/// The format of Megatest areas. It owns no file in `relux/tests`: `relux megatest` selects its
/// tests.
pub struct Megatest;

impl Format for Megatest {
    fn name(&self) -> &'static str {
        "megatest"
    }

    fn load_shipped(
        &self,
        context: LoadContext<'_>,
        spec: serde_json::Value,
    ) -> Result<Arc<dyn ClientSuite>, EngineError> {
        let suite = MegatestSuite::load_shipped(context.root, spec, context.env.clone())
            .map_err(EngineError::test)?;
        Ok(Arc::new(suite))
    }
}

/// The rounds of one `-run`, which also keep the area's records up to date.
pub struct MegatestRounds {
    run: MegatestRun,
    manifest: Manifest,
    on_fleet: bool,
    current: crate::Round,
}

impl MegatestRounds {
    /// Plans the first round. An error is a refusal: nothing has been run.
    pub fn begin(
        mut run: MegatestRun,
        manifest: Manifest,
        on_fleet: bool,
    ) -> Result<Self, EngineError> {
        let current = run
            .next_round(&manifest, on_fleet)
            .map_err(EngineError::test)?;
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
        let suite_name = self.run.area.variable("MT_TESTSUITENAME");
        let plan = Plan {
            suite: suite_name.unwrap_or_default().to_owned(),
            suite_timeout: NO_LIMIT,
            ..round.plan.clone()
        };
        let mut remarks = Vec::new();
        if round.kept > 0 {
            remarks.push(format!(
                "{} jobs are good from before; -rerun-all starts them again",
                round.kept
            ));
        }
        for record in &round.settled {
            remarks.push(format!(
                "test {}: {}/{}, and not started",
                record.key.name(),
                record.state,
                record.status
            ));
        }
        Round {
            suite: Arc::new(CompositeSuite::new(vec![(
                Megatest.name(),
                round.suite.clone(),
            )])),
            plan,
            manifest: round.manifest.clone(),
            settled: self.unplanned_tests(&round.settled),
            pending: self.unplanned_tests(&self.run.unplanned()),
            remarks,
        }
    }

    fn unplanned_tests(&self, records: &[Record]) -> Vec<UnplannedTest> {
        records
            .iter()
            .map(|record| self.unplanned_test(record))
            .collect()
    }

    fn unplanned_test(&self, record: &Record) -> UnplannedTest {
        let kind = match (record.state.as_str(), record.status.as_str()) {
            (NOT_STARTED, "ZERO_ITEMS") => UnplannedKind::Invalid,
            (NOT_STARTED, _) => UnplannedKind::NotStarted,
            (INCOMPLETE, _) => UnplannedKind::Incomplete,
            _ => UnplannedKind::Failed,
        };
        let standing = format!("{}/{}", record.state, record.status);
        let reason = match kind {
            UnplannedKind::Invalid | UnplannedKind::NotStarted => standing,
            UnplannedKind::Incomplete => "its items were never listed".to_owned(),
            UnplannedKind::Failed => format!("{standing}, from before; -rerun starts it again"),
        };
        UnplannedTest {
            name: record.key.name(),
            path: self.run.path_of(&record.key.test),
            kind,
            reason,
        }
    }
}

impl Rounds for MegatestRounds {
    /// A job on this machine writes its own record.
    fn test_started(&mut self, test: TestIndex, agent: &str) -> Result<(), EngineError> {
        if !self.on_fleet {
            return Ok(());
        }
        self.run
            .note_start(&self.current, test, agent)
            .map_err(EngineError::host)
    }

    fn test_finished(
        &mut self,
        test: TestIndex,
        verdict: &Verdict,
        logs: Option<&Path>,
    ) -> Result<(), EngineError> {
        self.run
            .note_end(&self.current, test, verdict, logs)
            .map_err(EngineError::host)
    }

    fn end_round(&mut self) -> Result<(), EngineError> {
        self.run.conclude(&self.current).map_err(EngineError::host)
    }

    fn next_round(&mut self) -> Result<Round, EngineError> {
        self.current = self
            .run
            .next_round(&self.manifest, self.on_fleet)
            .map_err(EngineError::test)?;
        Ok(self.current())
    }
}
