//! What the reports of a run need to know beyond its plan and its events.

use std::path::PathBuf;
use std::time::Instant;

use chrono::Utc;
use relux_model::plan::PlannedEffect;
use serde::{Deserialize, Serialize};

use crate::Summary;
use crate::shard::ShardPlan;
use crate::summary::{FORMAT_VERSION, Origin, RejectedFile, RunInfo, TestEntry, UNKNOWN_HOST};

/// The options for a run's reports. A coordinator stores them as JSON, so a new field needs a
/// default.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RunOptions {
    /// The run directory's name.
    pub folder: String,
    /// The suite's name.
    pub suite: String,
    /// The suite's root, which reports put before the files of failures.
    #[serde(skip)]
    pub root: PathBuf,
    /// The name that the user has given the run.
    pub name: Option<String>,
    /// The revision of the code under test, as the user has given it.
    pub revision: Option<String>,
    /// The host name to record, in place of what the environment says.
    pub hostname: Option<String>,
    /// Whether to write `results.tap`.
    pub tap: bool,
    /// Whether to write `junit.xml`.
    pub junit: bool,
    /// The selected files whose tests could not even be listed.
    pub rejected: Vec<RejectedFile>,
    /// The suite's effect graph.
    pub effects: Vec<PlannedEffect>,
    /// What the submitter knew of the run before it began.
    #[serde(default)]
    pub origin: Origin,
    /// The tests of all the shards, if the run is one of them.
    #[serde(rename = "roster")]
    pub shard_plan: Option<ShardPlan>,
    /// The tests that count for the run's status, and are not in its plan.
    #[serde(default, skip_serializing_if = "OutsidePlan::is_empty")]
    pub outside_plan: OutsidePlan,
    /// Results that the same command has had already, and that belong in the same reports.
    #[serde(skip)]
    pub earlier: Summary,
    /// When the command was given, if it is this process that submits the run.
    #[serde(skip)]
    pub started: Option<Instant>,
}

/// The tests of a command that the plan of one of its rounds does not have. To a coordinator each
/// round is a run, and without these it could call a failed command's run a good one.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OutsidePlan {
    /// The tests of earlier rounds that count against the run.
    pub earlier_faults: Vec<TestEntry>,
    /// The tests that the format has settled for this round, without running them.
    pub settled: Vec<TestEntry>,
    /// The tests that wait for a later round.
    pub pending: Vec<TestEntry>,
    /// The id that the next round will have, if tests are pending.
    pub next_round: Option<String>,
}

impl OutsidePlan {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The tests that this round adds to those of earlier ones.
    pub fn of_this_round(&self) -> impl Iterator<Item = &TestEntry> {
        self.settled.iter().chain(&self.pending)
    }

    /// All of the tests.
    pub fn all(&self) -> impl Iterator<Item = &TestEntry> {
        self.earlier_faults.iter().chain(self.of_this_round())
    }
}

impl RunOptions {
    /// The description of a run that ends now, as far as the options tell.
    pub fn run_info(&self, run_id: &str) -> RunInfo {
        RunInfo {
            run_id: run_id.to_owned(),
            timestamp: Utc::now().to_rfc3339(),
            hostname: self.hostname.clone().unwrap_or_else(hostname_from_env),
            format_version: FORMAT_VERSION,
            suite: Some(self.suite.clone()),
            is_whole: Some(false),
            name: self.name.clone(),
            revision: self.revision.clone(),
            origin: self.origin.clone(),
            ..RunInfo::default()
        }
    }
}

fn hostname_from_env() -> String {
    std::env::var("HOSTNAME")
        .or_else(|_| std::env::var("HOST"))
        .unwrap_or_else(|_| UNKNOWN_HOST.to_owned())
}
