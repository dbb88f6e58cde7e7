//! The run directory: writing one from a run's events, reading it back, and the reports in it.
//!
//! A [`Recorder`] consumes the event stream and ends by writing the [`Summary`]. Every report on a
//! whole run is drawn from the summary alone, so a run that was read from disk gives the same
//! reports as a live one. `docs/run-directory.md` describes the files.
//!
//! This crate knows no test format. A format that keeps log files of its own in the run directory
//! implements [`LogLayout`], with the help of [`format_logs`].

#![warn(missing_docs)]

pub mod archive;
mod artifacts;
mod costs;
mod display;
mod error;
pub mod format_logs;
pub mod history;
pub mod junit; // SHIM: private once its users take `format_logs`
mod layout;
pub mod merge;
mod names;
mod options;
pub mod pages;
pub mod progress; // SHIM: private once its users take `format_logs`
mod recorder;
mod reports;
pub mod run_dir; // SHIM: private once its users take `format_logs`
pub mod shard;
pub mod steps; // SHIM: private once its users take `format_logs`
mod stored_run;
pub mod summary;
mod tally;
pub mod tap; // SHIM: private once its users take `format_logs`
pub mod trace;

pub use artifacts::move_agent_files;
pub use artifacts::{is_folder, join_agent_files}; // SHIM
pub use display::{file_url, format_duration, href};
pub use error::ReportError;
pub use layout::{ForeignLogs, LogLayout, OutFolder};
pub use names::{EVENT_PAGE, INDEX_PAGE};
pub use options::RunOptions;
pub use pages::write_history_page; // SHIM
pub use recorder::{RecordedRun, Recorder};
pub use run_dir::RunDir;
pub use stored_run::StoredRun;
pub use summary::Summary;
pub use tally::{Tally, UnfinishedTest};
