//! The `[run]` table of a summary.

use chrono::{DateTime, TimeDelta, Utc};
use relux_model::trace::TraceContext;
use serde::{Deserialize, Serialize};

use crate::shard::Shard;

/// The `hostname` of a run whose environment named none.
pub(crate) const UNKNOWN_HOST: &str = "unknown";

/// The facts about a run that belong to no single test.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct RunInfo {
    /// The run's id.
    pub run_id: String,
    /// When the run ended, in the form of RFC 3339.
    pub timestamp: String,
    /// The sum of its tests' durations.
    pub duration_ms: u64,
    /// The name of the host that recorded it.
    #[serde(default)]
    pub hostname: String,
    /// The version of the file's format. It is 0 in a file of the original tool, which has none of
    /// the keys from here on.
    #[serde(default)]
    pub format_version: u32,
    /// The suite's name.
    pub suite: Option<String>,
    /// How long the run took by the clock.
    pub wall_ms: Option<u64>,
    /// The `cancellation_reason` of whatever ended the run early.
    pub stopped: Option<String>,
    /// Whether the client saw the run to its end, so that fetching it again would add nothing.
    pub is_whole: Option<bool>,
    /// The name that the user has given the run.
    pub name: Option<String>,
    /// The revision of the code under test, as the user has given it.
    pub revision: Option<String>,
    /// What the fleet had to say, such as that an agent was lost.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<String>,
    /// The time from [`Origin::started`] until the scheduler got the run. That moment is the 0 of
    /// the timelines.
    pub submitted_ms: Option<u64>,
    /// The time from that moment until the run's last event.
    pub finished_ms: Option<u64>,
    /// What the submitter knew of the run before it began.
    #[serde(flatten)]
    pub origin: Origin,
}

/// What the submitter knows of a run before it begins.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// When the command was given, in the form of RFC 3339.
    pub started: Option<String>,
    /// How long the command then took to plan.
    pub plan_ms: Option<u64>,
    /// The host on which the command was given.
    pub client_host: Option<String>,
    /// The folder that the tests' paths are from, for a format that records it.
    pub folder: Option<String>,
    /// The coordinator, for a run on a fleet.
    pub coordinator: Option<String>,
    /// A digest that stands for the whole suite's tests, whichever of them were selected.
    pub plan_digest: Option<String>,
    /// The ids of runs that began before this one, whatever any clock says: those that it repeats,
    /// or else the one before it in its folder.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub follows: Vec<String>,
    /// The shard that the run is, if it is one.
    pub shard: Option<Shard>,
    /// The trace that the run is part of.
    pub trace: Option<TraceContext>,
}

impl RunInfo {
    /// When the run began. For the original tool, which records only the end, it is an estimate.
    /// A run with no readable time sorts first, at the start of 1970.
    pub fn start_time(&self) -> DateTime<Utc> {
        let recorded = self.origin.started.as_deref().and_then(parse_time);
        recorded
            .or_else(|| self.estimate_start())
            .unwrap_or_default()
    }

    fn estimate_start(&self) -> Option<DateTime<Utc>> {
        let milliseconds = i64::try_from(self.duration_ms).unwrap_or(0);
        let took = TimeDelta::try_milliseconds(milliseconds).unwrap_or_default();
        self.end_time()?.checked_sub_signed(took)
    }

    /// When the run ended, if that can be read.
    pub(crate) fn end_time(&self) -> Option<DateTime<Utc>> {
        parse_time(&self.timestamp)
    }

    /// Whether the original Relux wrote it.
    pub(crate) fn is_of_original_tool(&self) -> bool {
        self.format_version == 0
    }

    /// What to call the run among the other parts of a merge.
    pub fn title(&self) -> String {
        match self.origin.shard {
            Some(shard) => format!("shard {shard}"),
            None => format!("run {}", self.run_id),
        }
    }
}

fn parse_time(text: &str) -> Option<DateTime<Utc>> {
    Some(DateTime::parse_from_rfc3339(text).ok()?.to_utc())
}
