//! The status of each finished run in a list, without adding up all of its events.

use std::collections::HashMap;
use std::sync::Mutex;

use relux_model::event::{Event, EventKind};
use relux_model::ids::RunKey;
use relux_model::status::{Status, TestStatus};
use relux_report::RunOptions;
use relux_report::summary::TestEntry;
use relux_wire::request::RunListing;

use super::{RunRecord, State, StateError};
use crate::util::lock;

/// The cache starts again at this many runs, which is ten times what a page lists.
const MAX_CACHED_RUNS: usize = 5000;

/// How a finished run has ended. That never changes, and takes long to find out.
#[derive(Clone)]
struct Ending {
    status: Status,
    /// The id that its command's next round was to have.
    next_round: Option<String>,
}

/// The endings that have been worked out.
#[derive(Default)]
pub(super) struct EndingCache(Mutex<HashMap<RunKey, Ending>>);

/// A run's options for its reports, from the text that its client sent.
///
/// They also list what went wrong outside the plan. So if they cannot be read, the run gets a
/// stand-in without a verdict, and cannot look good.
pub(crate) fn read_report_options(json: &str) -> RunOptions {
    serde_json::from_str(json).unwrap_or_else(|error| {
        let mut options = RunOptions::default();
        options.outside_plan.settled.push(TestEntry {
            name: "the client's description of the run".to_owned(),
            detail: Some(format!("it cannot be read: {error}")),
            ..TestEntry::default()
        });
        options
    })
}

impl State {
    /// The run's line in a list, with its status.
    ///
    /// A command with several rounds is several runs here. Each has the status of the last, which
    /// counts the tests of all.
    pub(crate) fn listing(&self, run: RunRecord) -> Result<RunListing, StateError> {
        let mut listing = run.listing.clone();
        let mut last = run;
        while let Some(next) = self.next_round(&last)? {
            last = next;
        }
        listing.status = self.ending(&last)?.map(|ending| ending.status);
        Ok(listing)
    }

    /// The run in which this run's command went on, if it did.
    pub(crate) fn next_round(&self, run: &RunRecord) -> Result<Option<RunRecord>, StateError> {
        let Some(id) = self.ending(run)?.and_then(|ending| ending.next_round) else {
            return Ok(None);
        };
        // Keys grow, so no chain of rounds is a circle.
        let continues =
            |next: &RunRecord| next.key > run.key && next.listing.owner == run.listing.owner;
        Ok(self.run_by_id(&id)?.filter(continues))
    }

    /// `None` if the run is under way, or has just been pruned.
    fn ending(&self, run: &RunRecord) -> Result<Option<Ending>, StateError> {
        if run.listing.finished.is_none() {
            return Ok(None);
        }
        if let Some(known) = lock(&self.endings.0).get(&run.key) {
            return Ok(Some(known.clone()));
        }
        let Some(json) = self.report_options(run.key)? else {
            return Ok(None);
        };

        let options = read_report_options(&json);
        let mut tests = self.kinds_of_test_status(run)?;
        tests.extend(options.outside_plan.all().map(TestEntry::status));
        let ending = Ending {
            status: Status::of(tests, options.rejected.len()),
            next_round: options.outside_plan.next_round,
        };

        let mut endings = lock(&self.endings.0);
        if endings.len() >= MAX_CACHED_RUNS {
            endings.clear();
        }
        endings.insert(run.key, ending.clone());
        Ok(Some(ending))
    }

    /// The statuses other than `Ok` that the planned tests of a finished run have.
    fn kinds_of_test_status(&self, run: &RunRecord) -> Result<Vec<TestStatus>, StateError> {
        let RunListing {
            tests,
            done,
            not_ok,
            ..
        } = run.listing;
        if done < tests || (not_ok > 0 && self.has_test_without_verdict(run.key)?) {
            Ok(vec![TestStatus::NoVerdict])
        } else if not_ok > 0 {
            Ok(vec![TestStatus::NotOk])
        } else {
            Ok(Vec::new())
        }
    }

    fn has_test_without_verdict(&self, run: RunKey) -> Result<bool, StateError> {
        let database = self.database();
        // The search only spares the parsing of events that cannot be the one.
        let mut query = database.prepare_cached(
            r#"SELECT json FROM events WHERE run = ? AND instr(json, '"Incomplete"')"#,
        )?;
        for json in query.query_map([run.0], |row| row.get::<_, String>(0))? {
            let event: Event = serde_json::from_str(&json?)?;
            if let EventKind::TestFinished { result, .. } = event.kind
                && result.status() == TestStatus::NoVerdict
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use relux_model::verdict::Verdict;
    use relux_report::summary::{OutcomeKind, RejectedFile};

    use super::*;
    use crate::fixtures::{TEST_IDS, new_run, passed, run_finished, state, test_finished};

    /// Stores a finished run, whose first test ended as `verdict` and whose others passed.
    fn store(state: &State, id: &str, reports: &str, verdict: Verdict) {
        let mut new = new_run(id);
        new.spec.reports = reports.to_owned();
        let run = state.add_run(&new).unwrap();
        let mut events = vec![(run, test_finished(0, verdict.into()))];
        events.extend((1..TEST_IDS.len()).map(|test| (run, passed(test))));
        events.push((run, run_finished()));
        state.append_events(&events, |_, _| None).unwrap();
    }

    fn status(state: &State, id: &str) -> Option<Status> {
        let run = state.run_by_id(id).unwrap().unwrap();
        state.listing(run).unwrap().status
    }

    fn options(change: impl FnOnce(&mut RunOptions)) -> String {
        let mut options = RunOptions::default();
        change(&mut options);
        serde_json::to_string(&options).unwrap()
    }

    #[test]
    fn a_status_counts_the_verdicts_and_what_the_client_knew() {
        let (state, _folder) = state();
        let plain = options(|_| {});
        let rejecting = options(|options| options.rejected.push(RejectedFile::default()));
        let lost = Verdict::Incomplete {
            reason: "lost".to_owned(),
        };
        let runs = [
            ("a", plain.as_str(), Verdict::Pass, Status::Ok),
            ("b", &plain, Verdict::Fail(Box::default()), Status::Failed),
            ("c", &plain, lost, Status::Incomplete),
            ("d", &rejecting, Verdict::Pass, Status::Failed),
            ("e", "not JSON", Verdict::Pass, Status::Incomplete),
        ];
        for (id, reports, verdict, expected) in runs {
            store(&state, id, reports, verdict);
            assert_eq!(status(&state, id), Some(expected), "{id}");
        }

        state.add_run(&new_run("live")).unwrap();
        assert_eq!(status(&state, "live"), None);
    }

    #[test]
    fn a_round_has_the_status_of_its_commands_last_round() {
        let (state, _folder) = state();
        let first = options(|options| {
            options.outside_plan.pending.push(TestEntry::default());
            options.outside_plan.next_round = Some("second".to_owned());
        });
        store(&state, "first", &first, Verdict::Pass);
        assert_eq!(status(&state, "first"), Some(Status::Incomplete));

        let second = options(|options| {
            options.outside_plan.settled.push(TestEntry {
                outcome: OutcomeKind::Invalid,
                ..TestEntry::default()
            });
            options.outside_plan.next_round = Some("first".to_owned());
        });
        store(&state, "second", &second, Verdict::Pass);
        assert_eq!(status(&state, "first"), Some(Status::Failed));
    }
}
