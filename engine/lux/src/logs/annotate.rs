//! `--annotate`, which makes the page for a log.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use relux_files::FileError;
use relux_report::INDEX_PAGE;
use relux_report::format_logs::{write_assets, write_index, write_text_page};

use super::case_logs::suffixed;
use super::runs::link_from;
use super::{LogError, SUMMARY_LOG, read};

/// The most of a log of Lux's own that goes into a page.
const MAX_ANNOTATED: u64 = 16 << 20;

/// Makes the page for a summary log or an event log, and returns its path.
pub fn annotate(log: &Path) -> Result<PathBuf, LogError> {
    let log = log.canonicalize().map_err(FileError::at(log))?;
    let page = suffixed(&log, "html");
    if log.ends_with(SUMMARY_LOG) {
        write_summary_page(log.parent().unwrap_or(&log), &page)?;
        return Ok(page);
    }

    // A page of ours shows more than the text could.
    let has_our_page =
        relux_files::read_regular_text(&page).is_ok_and(|html| html.contains("<head><base "));
    if !has_our_page {
        write_event_page(&log, &page)?;
    }
    Ok(page)
}

fn write_summary_page(folder: &Path, page: &Path) -> Result<(), LogError> {
    let mut summary = read(folder)?;
    link_from(folder, &mut summary);
    write_assets(folder)?;
    write_index(folder, &summary)?;
    fs::copy(folder.join(INDEX_PAGE), page).map_err(FileError::at(page))?;
    Ok(())
}

fn write_event_page(log: &Path, page: &Path) -> Result<(), LogError> {
    let file = relux_files::open_regular(log).map_err(FileError::at(log))?;
    let mut text = Vec::new();
    file.take(MAX_ANNOTATED)
        .read_to_end(&mut text)
        .map_err(FileError::at(log))?;
    if !text.starts_with(b"event log") {
        return Err(LogError::NotAnnotatable(log.to_owned()));
    }
    let title = log.file_name().unwrap_or_default().to_string_lossy();
    write_text_page(page, &title, &String::from_utf8_lossy(&text))?;
    Ok(())
}
