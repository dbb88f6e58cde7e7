//! `--merge`, `--history` and `--annotate`, which make pages from the logs of earlier runs.

use std::path::{Path, PathBuf};

use anyhow::Result;
use relux_lux::logs::{self, HistorySource, SUMMARY_PAGE};
use relux_lux::settings::Settings;
use relux_report::file_url;

use crate::console;

/// Makes the page for one log.
pub fn annotate(log: &Path, cwd: &Path) -> Result<()> {
    print_link(&logs::annotate(log)?, cwd);
    Ok(())
}

/// Merges the runs in `sources` into `target`, and prints their totals.
pub fn merge(target: &Path, sources: &[PathBuf], settings: &Settings, cwd: &Path) -> Result<()> {
    let merged = logs::merge(target, sources, settings)?;
    for source in &merged.empty_sources {
        console::warning(&format!(
            "there is no run in {}, so the merge has nothing from it",
            source.display()
        ));
    }
    console::print(&format!("{}\n", logs::closing_block(&merged.summary)));
    print_link(&target.join(SUMMARY_PAGE), cwd);
    Ok(())
}

/// Writes the history of the runs that `arguments` name, or else of those in `target`.
pub fn history(
    target: &Path,
    arguments: &[PathBuf],
    settings: &Settings,
    cwd: &Path,
) -> Result<()> {
    let mut sources = Vec::new();
    for argument in arguments {
        sources.push(HistorySource::from_argument(argument)?);
    }
    if sources.is_empty() {
        sources.push(HistorySource {
            suite: None,
            folder: target.to_owned(),
        });
    }

    let page = logs::write_history(target, &sources, settings.given("hostname"))?;
    for error in &page.errors {
        console::warning(&error.to_string());
    }
    console::print(&format!(
        "Analyzed {} test runs with {} test cases ({} errors)...ok\n",
        page.runs,
        page.cases,
        page.errors.len()
    ));
    print_link(&page.path, cwd);
    Ok(())
}

fn print_link(page: &Path, cwd: &Path) {
    let absolute: PathBuf = cwd.join(page).components().collect();
    console::print(&format!("{}\n", file_url(&absolute)));
}
