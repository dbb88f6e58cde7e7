//! The run directory: writing one from a run's events, reading it back, and the reports in it.
//!
//! A [`Recorder`] consumes the event stream and ends by writing the [`Summary`]. Every report on a whole run is drawn
//! from the summary alone, so a run that was read from disk gives the same reports as a live one.
//! `docs/run-directory.md` describes the files.

pub mod archive;
mod artifacts;
mod costs;
pub mod history;
pub mod junit;
mod layout;
pub mod merge;
pub mod pages;
pub mod progress;
mod recorder;
pub mod run_dir;
pub mod shard;
pub mod steps;
pub mod summary;
mod tally;
pub mod tap;
pub mod trace;

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use relux_files::at_path;

pub use artifacts::{is_folder, join_agent_files};
pub use layout::{ForeignLogs, LogLayout, OutFolder};
pub use pages::{EVENT_PAGE, INDEX_PAGE, write_history_page};
pub use recorder::{Recorder, RunOptions};
pub use run_dir::{RunDir, StoredRun};
pub use summary::Summary;
pub use tally::Tally;

/// The reports that are written only on request.
#[derive(Clone, Copy)]
struct Formats {
    tap: bool,
    junit: bool,
}

/// Writes the summary and all that is drawn from it, as far as it can. `root` is the suite's.
fn write_reports(
    folder: &Path,
    summary: &Summary,
    root: &Path,
    formats: Formats,
) -> io::Result<()> {
    let save = |wanted: bool, name: &str, render: fn(&Summary, &Path) -> String| match wanted {
        true => {
            fs::write(folder.join(name), render(summary, root)).map_err(at_path(&folder.join(name)))
        }
        false => Ok(()),
    };
    let written = [
        summary.write(folder),
        save(formats.tap, tap::FILE_NAME, tap::render),
        save(formats.junit, junit::FILE_NAME, junit::render),
        pages::write_index(folder, summary),
    ];
    written.into_iter().collect()
}

/// A path as it stands in a link.
pub fn href(path: impl AsRef<Path>) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
        .remove(b'/')
        .remove(b'-')
        .remove(b'_')
        .remove(b'.')
        .remove(b'~');
    percent_encode(path.as_ref().as_os_str().as_bytes(), ESCAPED).to_string()
}

pub fn file_url(path: &Path) -> String {
    format!("file://{}", href(path))
}

/// `8.1 ms` or `5.0 s`. Scripts match this form, so minutes are never used.
pub fn format_duration(duration: Duration) -> String {
    match duration.as_secs_f64() {
        seconds if seconds < 0.99995 => format!("{:.1} ms", seconds * 1000.0),
        seconds => format!("{seconds:.1} s"),
    }
}
