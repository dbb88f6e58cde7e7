//! What one slot uses to run the tests of a Relux suite, one after another.

use std::sync::Arc;

use futures_util::future::LocalBoxFuture;
use relux_engine::{Admission, Attempt, AttemptResult, EngineError, Runner, Stop};
use relux_model::plan::TestIndex;

use super::ReluxSuite;
use crate::run::{self, WarmCache};

/// A suite, and the effects that one slot keeps warm between its tests.
pub(super) struct ReluxRunner {
    suite: Arc<ReluxSuite>,
    warm: WarmCache,
}

impl ReluxRunner {
    /// A runner that has nothing warm.
    pub fn new(suite: Arc<ReluxSuite>) -> Self {
        Self {
            suite,
            warm: WarmCache::default(),
        }
    }
}

impl Runner for ReluxRunner {
    fn prepare_fixtures<'a>(&'a self, test: TestIndex, stop: &'a Stop) -> LocalBoxFuture<'a, bool> {
        let context = &self.suite.context;
        let test = &self.suite.plan.local[test];
        Box::pin(async move {
            self.warm.drop_unless_wanted(context, &test.runnable).await;
            if matches!(test.admission, Admission::Run(_)) {
                self.warm.reset(context, stop).await;
            }
            self.warm.holds_effects()
        })
    }

    fn run<'a>(
        &'a self,
        test: TestIndex,
        attempt: &'a Attempt,
    ) -> LocalBoxFuture<'a, Result<AttemptResult, EngineError>> {
        let context = &self.suite.context;
        let test = &self.suite.plan.local[test];
        let mut logged = self.suite.analysis.env_names([test.runnable.id]);
        logged.extend(test.names_set.iter().map(String::as_str));

        Box::pin(async move {
            let result = run::run_test(context, &self.warm, &test.runnable, logged, attempt).await;
            result.map_err(EngineError::from)
        })
    }

    fn teardown(&self) -> LocalBoxFuture<'_, ()> {
        Box::pin(self.warm.teardown(&self.suite.context))
    }

    fn take_warnings(&self) -> Vec<String> {
        self.warm.take_warnings()
    }
}
