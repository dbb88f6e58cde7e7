//! What an area remembers of its jobs. A job is one item of a test, or a test that has no items.
//!
//! The types here are stored as JSON and sent to other releases, so their keys must not change.

mod store;

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

pub(crate) use store::OwnerLock;
pub use store::{RecordStore, RecordsError, RunName};

/// The state of a job that waits for its turn, or can never start.
pub const NOT_STARTED: &str = "NOT_STARTED";
/// The state that a job passes through on its way to [`RUNNING`].
pub const LAUNCHED: &str = "LAUNCHED";
/// The state of a job whose commands are running.
pub const RUNNING: &str = "RUNNING";
/// The state of a job that has run to its end, well or badly.
pub const COMPLETED: &str = "COMPLETED";
/// The state of a job that was interrupted or lost.
pub const INCOMPLETE: &str = "INCOMPLETE";
/// The state, and also the status, of a job that ran past its `runtimelim`.
pub const KILLED: &str = "KILLED";
/// The status of a job that has none yet.
pub const NO_STATUS: &str = "n/a";

/// The status of a job that cannot start because a prerequisite has ended badly.
pub(crate) const PREQ_FAIL: &str = "PREQ_FAIL";
/// The status of a job that cannot start because a prerequisite never did.
pub(crate) const PREQ_DISCARDED: &str = "PREQ_DISCARDED";
/// The status of a test whose list of items is empty.
pub(crate) const ZERO_ITEMS: &str = "ZERO_ITEMS";

/// The statuses of a completed job, from the best to the worst.
const STATUSES: [&str; 7] = ["PASS", "SKIP", "WARN", "WAIVED", "CHECK", "FAIL", "ABORT"];

/// The name of one job in one run.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct JobKey {
    /// The run's target.
    pub target: String,
    /// The run's name.
    pub run: String,
    /// The test's name.
    pub test: String,
    /// The item's path. It is empty for a test without items, and for a test as a whole.
    pub item: String,
}

impl JobKey {
    /// The name that users see: `test`, or `test(item/path)`.
    pub fn name(&self) -> String {
        if self.item.is_empty() {
            self.test.clone()
        } else {
            format!("{}({})", self.test, self.item)
        }
    }

    /// The key of another item of the same test, or with an empty path of the test as a whole.
    pub(crate) fn with_item(&self, item: String) -> Self {
        Self {
            target: self.target.clone(),
            run: self.run.clone(),
            test: self.test.clone(),
            item,
        }
    }
}

/// All that is known of one job's last attempt.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct JobRecord {
    /// The job that it is about.
    pub key: JobKey,
    /// How far the job has got, such as [`RUNNING`]. A test may set any word.
    pub state: String,
    /// How well it went, such as `PASS`. A test may set any word.
    pub status: String,
    /// When it started, in seconds since 1970, or 0 if it has not.
    pub started: u64,
    /// How long it ran, in seconds.
    pub runtime: u64,
    /// The name of the machine or agent that ran it.
    pub host: String,
    /// What the test last said with `-m`, or why it could not start.
    pub comment: String,
    /// The start and the end of each step, in order.
    pub steps: Vec<StepRecord>,
    /// The test data that it has loaded.
    pub data: Vec<DataRow>,
    /// Each state and status that it has had, for the triggers.
    pub changes: Vec<StateAndStatus>,
    /// A random number that tells this attempt from others.
    pub attempt: u64,
    /// The name of the lock of the process that it is running for.
    pub owner: String,
    /// Whether its commands are still being run, whatever state the test has given itself.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_under_way: bool,
    /// The id of its row in the store.
    #[serde(skip)]
    pub id: i64,
}

/// A job's state with its status. It is stored as a pair.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "(String, String)", into = "(String, String)")]
pub struct StateAndStatus {
    /// See [`JobRecord::state`].
    pub state: String,
    /// See [`JobRecord::status`].
    pub status: String,
}

impl StateAndStatus {
    pub(crate) fn new(state: &str, status: &str) -> Self {
        Self {
            state: state.to_owned(),
            status: status.to_owned(),
        }
    }
}

impl From<(String, String)> for StateAndStatus {
    fn from((state, status): (String, String)) -> Self {
        Self { state, status }
    }
}

impl From<StateAndStatus> for (String, String) {
    fn from(pair: StateAndStatus) -> Self {
        (pair.state, pair.status)
    }
}

/// One event of a step.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StepRecord {
    /// The step's name.
    pub name: String,
    /// `start`, `end`, or any word that the test gave to `-step`.
    pub state: String,
    /// `-` at the start, the exit code at the end, or any word that the test gave to `-step`.
    pub status: String,
    /// When it happened, in seconds since 1970.
    pub time: u64,
}

/// One row of test data.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DataRow {
    /// Its category, variable, value, expected value, tolerance, units and comment.
    pub fields: Vec<String>,
    /// Whether it has passed, or `None` if it counts neither way.
    pub has_passed: Option<bool>,
}

/// The time in seconds since 1970, or 0 on a clock that is set before then.
pub(crate) fn now() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed();
    elapsed.map_or(0, |elapsed| elapsed.as_secs())
}

impl JobRecord {
    /// A record with nothing but a state and a status.
    pub fn new(key: JobKey, state: &str, status: &str) -> Self {
        Self {
            key,
            state: state.to_owned(),
            status: status.to_owned(),
            ..Self::default()
        }
    }

    /// Sets the state and the status, and adds them to [`Self::changes`] if either is new.
    pub fn set(&mut self, state: &str, status: &str) {
        if self.is(state, status) {
            return;
        }
        self.state = state.to_owned();
        self.status = status.to_owned();
        self.changes.push(StateAndStatus::new(state, status));
    }

    pub(crate) fn add_step(&mut self, name: &str, state: &str, status: &str) {
        self.steps.push(StepRecord {
            name: name.to_owned(),
            state: state.to_owned(),
            status: status.to_owned(),
            time: now(),
        });
    }

    /// Whether the job has this state and this status.
    pub(crate) fn is(&self, state: &str, status: &str) -> bool {
        self.state == state && self.status == status
    }

    /// Whether the job has completed in a way that lets its run pass, and others start.
    pub fn is_good(&self) -> bool {
        self.state == COMPLETED && self.has_good_status() && !self.is_under_way
    }

    fn has_good_status(&self) -> bool {
        let status = self.status.as_str();
        matches!(status, "PASS" | "SKIP" | "WARN" | "WAIVED" | "CHECK")
    }

    pub(crate) fn is_running(&self) -> bool {
        self.is_under_way || matches!(self.state.as_str(), RUNNING | LAUNCHED)
    }

    /// Marks a job whose process has died. A good status that it gave itself was too early.
    fn mark_as_lost(&mut self) {
        self.state = INCOMPLETE.to_owned();
        self.is_under_way = false;
        if self.has_good_status() {
            self.status = NO_STATUS.to_owned();
        }
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.is(NOT_STARTED, NO_STATUS)
    }

    /// The record of a test as a whole, from those of its items.
    pub fn roll_up(items: &[Self]) -> Self {
        let key = match items.first() {
            Some(item) => item.key.with_item(String::new()),
            None => JobKey::default(),
        };
        let is_unfinished = |item: &Self| item.state == INCOMPLETE || item.is_waiting();
        let mut whole = if items.iter().all(Self::is_waiting) {
            Self::new(key, NOT_STARTED, NO_STATUS)
        } else if items.iter().any(Self::is_running) {
            Self::new(key, RUNNING, NO_STATUS)
        } else if items.iter().any(|item| item.state == KILLED) {
            Self::new(key, KILLED, KILLED)
        } else if items.iter().any(is_unfinished) {
            Self::new(key, INCOMPLETE, NO_STATUS)
        } else {
            Self::new(key, COMPLETED, worst_status(items))
        };

        let begun = || items.iter().filter(|item| item.started > 0);
        let first_start = begun().map(|item| item.started).min();
        let last_end = begun().map(|item| item.started + item.runtime).max();
        whole.started = first_start.unwrap_or(0);
        whole.runtime = last_end.unwrap_or(0) - whole.started;
        whole
    }

    /// The one of [`STATUSES`] that this item counts as for its test.
    fn status_for_roll_up(&self) -> &str {
        match self.state.as_str() {
            NOT_STARTED => "CHECK",
            COMPLETED if STATUSES.contains(&self.status.as_str()) => &self.status,
            _ => "FAIL",
        }
    }
}

fn worst_status(items: &[JobRecord]) -> &'static str {
    let occurs = |status: &&str| {
        items
            .iter()
            .any(|item| item.status_for_roll_up() == *status)
    };
    STATUSES.into_iter().rfind(occurs).unwrap_or("PASS")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_keeps_its_stored_form() {
        let stored = concat!(
            r#"{"key":{"target":"t","run":"r","test":"a","item":"x/1"},"state":"COMPLETED","#,
            r#""status":"PASS","started":5,"runtime":2,"host":"h","comment":"c","#,
            r#""steps":[{"name":"s","state":"end","status":"0","time":7}],"#,
            r#""data":[{"fields":["c","v"],"has_passed":true}],"#,
            r#""changes":[["RUNNING","n/a"]],"attempt":9,"owner":"claim-1"}"#,
        );
        let record: JobRecord = serde_json::from_str(stored).unwrap();
        assert_eq!(record.changes, [StateAndStatus::new(RUNNING, NO_STATUS)]);
        assert_eq!(serde_json::to_string(&record).unwrap(), stored);
    }

    #[test]
    fn a_test_takes_the_worst_of_its_items() {
        for (items, wanted) in [
            ("COMPLETED:PASS COMPLETED:WARN", "COMPLETED:WARN"),
            ("COMPLETED:WAIVED NOT_STARTED:PREQ_FAIL", "COMPLETED:CHECK"),
            ("COMPLETED:PASS COMPLETED:odd", "COMPLETED:FAIL"),
            ("COMPLETED:ABORT KILLED:KILLED", "KILLED:KILLED"),
            ("COMPLETED:PASS NOT_STARTED:n/a", "INCOMPLETE:n/a"),
            ("KILLED:KILLED LAUNCHED:n/a", "RUNNING:n/a"),
            ("NOT_STARTED:n/a", "NOT_STARTED:n/a"),
        ] {
            let records = Vec::from_iter(items.split(' ').map(|item| {
                let (state, status) = item.split_once(':').unwrap();
                JobRecord::new(JobKey::default(), state, status)
            }));
            let whole = JobRecord::roll_up(&records);
            assert_eq!(format!("{}:{}", whole.state, whole.status), wanted);
        }
    }
}
