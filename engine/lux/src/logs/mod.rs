//! Results in the form that Lux gives them: its console lines, and the files in `lux_logs`.
//!
//! A run of `relux lux` is an ordinary run directory, with Lux's files added. They are all drawn
//! from its summary, and logs that Lux itself wrote are read into a summary, so merging and history
//! are those of any other run.

mod annotate;
mod case_logs;
mod case_result;
mod error;
mod folder;
mod foreign;
mod history;
mod junit;
mod layout;
mod merge;
mod pending;
mod runs;
mod suite_logs;

use relux_report::ForeignLogs;

pub use annotate::annotate;
pub use case_logs::CaseProgress;
pub use case_result::{CaseResult, ResultLevel, closing_block};
pub use error::LogError;
pub use folder::LogFolder;
pub use history::{HistoryPage, HistorySource, write_history};
pub use layout::LuxLogs;
pub use merge::{MergedRuns, merge};
pub use pending::PendingRun;
pub use runs::{find_runs, read};

/// The file in a log folder that has every script's result.
pub const SUMMARY_LOG: &str = "lux_summary.log";
/// The page in a log folder that shows every script's result.
pub const SUMMARY_PAGE: &str = "lux_summary.log.html";
/// The reader for the log folders that Lux itself has written.
pub const FOREIGN_LOGS: ForeignLogs = ForeignLogs {
    marker: SUMMARY_LOG,
    read: |folder| Ok(foreign::read_foreign(folder)?),
};

/// The file in a log folder that says where and how the run was made.
pub(crate) const CONFIG_LOG: &str = "lux_config.log";
/// The file in a log folder that has the counts and lists which end a run.
const RESULT_LOG: &str = "lux_result.log";
/// The file in a log folder that has the results as TAP.
const TAP_LOG: &str = "lux.tap";
/// The file in a log folder that has the results as JUnit's XML.
const JUNIT_LOG: &str = "lux_junit.xml";
/// The folder, in a log folder, that keeps the summary of the run which is being extended.
const EXTENDED_RUN: &str = ".extended_run";
/// The name of the summary log while it is being written.
const UNFINISHED_LOG: &str = "lux_summary.log.tmp";

/// The key of the script's absolute path, a fact that is added when a run is read.
const SCRIPT: &str = "script";
/// The key of the event log's absolute path, a fact that is added when a run is read.
const EVENT_LOG: &str = "event log";
/// The key that marks the stand-in for the scripts which a run that was cut short does not name.
const UNKNOWN_REST: &str = "unknown rest";
