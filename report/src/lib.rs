//! The run directory: writing one from a run's events, reading it back, and the reports in it.
//!
//! A [`RunRecorder`] consumes the event stream and ends by writing the [`Summary`]. Every report on
//! a whole run is drawn from the summary alone, so a run that was read from disk gives the same
//! reports as a live one. `docs/run-directory.md` describes the files.
//!
//! This crate knows no test format. A format that keeps log files of its own in the run directory
//! implements [`LogLayout`], with the help of [`format_logs`].

pub mod archive;
mod artifacts;
mod costs;
mod display;
mod error;
pub mod format_logs;
pub mod history;
mod junit;
mod latest;
mod layout;
pub mod merge;
mod names;
mod options;
pub mod pages;
mod progress;
mod recorder;
mod reports;
mod run_dir;
pub mod shard;
mod steps;
mod stored_run;
pub mod summary;
mod tally;
mod tap;
pub mod trace;

pub use artifacts::move_agent_files;
pub use display::{file_url, format_duration, href};
pub use error::ReportError;
pub use latest::LatestAttempt;
pub use layout::{ForeignLogs, LogLayout, OutFolder};
pub use names::{EVENT_PAGE, INDEX_PAGE};
pub use options::{OutsidePlan, RunOptions};
pub use recorder::{RecordedRun, RunRecorder};
pub use run_dir::RunDir;
pub use stored_run::StoredRun;
pub use summary::Summary;
pub use tally::{Tally, UnfinishedTest};
