//! Writes a run's summary, and the reports that are drawn from it.

use std::fs;
use std::path::Path;

use relux_files::FileError;

use crate::{ReportError, Summary, junit, pages, tap};

/// The reports that are written only on request.
#[derive(Clone, Copy)]
pub(crate) struct OptionalReports {
    pub tap: bool,
    pub junit: bool,
}

/// Writes the summary and the reports into `folder`. It tries every file, and returns the first
/// error. `root` is the suite's root.
pub(crate) fn write_reports(
    folder: &Path,
    summary: &Summary,
    root: &Path,
    wanted: OptionalReports,
) -> Result<(), ReportError> {
    let mut results = vec![summary.write(folder)];
    if wanted.tap {
        results.push(write_file(
            &folder.join(tap::FILE_NAME),
            tap::render(summary, root),
        ));
    }
    if wanted.junit {
        results.push(write_file(
            &folder.join(junit::FILE_NAME),
            junit::render(summary, root),
        ));
    }
    // The index comes last, because it links to the files that exist.
    results.push(pages::write_index(folder, summary));
    results.into_iter().collect()
}

fn write_file(path: &Path, text: String) -> Result<(), ReportError> {
    Ok(fs::write(path, text).map_err(FileError::at(path))?)
}
