//! The status of each run in a list, without reading the runs' events.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use relux_model::ids::RunKey;
use relux_model::status::{Status, TestStatus};
use relux_report::RunOptions;
use relux_wire::request::RunListing;

use super::{AppState, HttpResult};
use crate::state::{RunRecord, State, StateError};
use crate::util::lock;

/// The cache starts again at this many runs, which is ten times what a page lists.
const MAX_CACHED_RUNS: usize = 5000;

/// A run in a list.
pub(super) struct ListedRun {
    pub listing: RunListing,
    /// What the run has come to so far. The counts do not tell a test without a verdict from one
    /// that failed, so an incomplete run may show here as failed.
    pub status: Status,
}

/// How many files each run's client rejected. That never changes, and finding it out means reading
/// through the run's whole plan.
#[derive(Default)]
pub(super) struct RejectedCounts(Mutex<HashMap<RunKey, usize>>);

impl RejectedCounts {
    fn get(&self, state: &State, run: RunKey) -> Result<usize, StateError> {
        if let Some(&count) = lock(&self.0).get(&run) {
            return Ok(count);
        }

        // The run may just have been pruned. Options that cannot be read are reported when the
        // run's own page is made.
        let options = state
            .report_options(run)?
            .and_then(|json| serde_json::from_str::<RunOptions>(&json).ok());
        let count = options.map_or(0, |options| options.rejected.len());

        let mut counts = lock(&self.0);
        if counts.len() >= MAX_CACHED_RUNS {
            counts.clear();
        }
        counts.insert(run, count);
        Ok(count)
    }

    fn list(&self, state: &State, run: RunRecord) -> Result<ListedRun, StateError> {
        let rejected_files = self.get(state, run.key)?;
        Ok(ListedRun {
            status: status_so_far(&run.status, rejected_files),
            listing: run.status,
        })
    }
}

impl AppState {
    /// Gives each of these runs its status.
    pub(super) async fn with_status(
        self: &Arc<Self>,
        runs: Vec<RunRecord>,
    ) -> HttpResult<Vec<ListedRun>> {
        let app = self.clone();
        let listed = self.shared.use_state(move |state| {
            let counts = &app.rejected_counts;
            runs.into_iter()
                .map(|run| counts.list(state, run))
                .collect()
        });
        Ok(listed.await?)
    }
}

fn status_so_far(run: &RunListing, rejected_files: usize) -> Status {
    let mut tests = Vec::new();
    if run.not_ok > 0 {
        tests.push(TestStatus::NotOk);
    }
    if run.finished.is_some() && run.done < run.tests {
        tests.push(TestStatus::NoVerdict);
    }
    Status::of(tests, rejected_files)
}

#[cfg(test)]
mod tests {
    use relux_model::event::Event;
    use relux_model::verdict::{StopCause, Verdict};
    use relux_report::summary::RejectedFile;

    use super::*;
    use crate::fixtures::{new_run, passed, run_finished, state, test_finished};

    /// The status of a stored run of three tests.
    fn status(options: &RunOptions, events: Vec<Event>) -> Status {
        let (state, _folder) = state();
        let mut new = new_run("r1");
        new.spec.reports = serde_json::to_string(options).unwrap();
        let run = state.add_run(&new).unwrap();
        let events: Vec<_> = events.into_iter().map(|event| (run, event)).collect();
        state.append_events(&events, |_, _| None).unwrap();

        let stored = state.run_by_id("r1").unwrap().unwrap();
        RejectedCounts::default()
            .list(&state, stored)
            .unwrap()
            .status
    }

    #[test]
    fn a_run_is_ok_while_all_its_results_are_and_none_is_missing_at_its_end() {
        let options = RunOptions::default();
        let not_started = test_finished(1, Verdict::NotStarted(StopCause::Abandoned).into());
        assert_eq!(status(&options, vec![passed(0)]), Status::Ok);
        assert_eq!(
            status(&options, vec![passed(0), not_started]),
            Status::Failed
        );
        assert_eq!(
            status(&options, vec![passed(0), run_finished()]),
            Status::Incomplete
        );
    }

    #[test]
    fn a_rejected_file_fails_a_run_whose_tests_all_passed() {
        let events = vec![passed(0), passed(1), passed(2), run_finished()];
        let mut options = RunOptions::default();
        assert_eq!(status(&options, events.clone()), Status::Ok);

        options.rejected.push(RejectedFile {
            path: "b.relux".to_owned(),
            message: "it does not parse".to_owned(),
        });
        assert_eq!(status(&options, events), Status::Failed);
    }
}
