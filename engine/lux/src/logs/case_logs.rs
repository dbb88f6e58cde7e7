//! One script's files, under the names that Lux gives them.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use crate::facts::{EXTRA_LOGS, LOG_SUFFIX, tagged};
use relux_files::{at_path, copy_folder, remove_folder};
use relux_model::log;
use relux_model::output::visible;

use super::{Case, SUMMARY_LOG, SUMMARY_PAGE};
use relux_report::is_folder;
use relux_report::steps::{Record, read_steps};
use relux_report::summary::Outcome;
use relux_report::{EVENT_PAGE, INDEX_PAGE, href, pages};

/// Marks on the progress line. A script's own texts are not counted.
const MAX_MARKS: usize = 2000;
const MAX_PROGRESS: usize = 1 << 20;

/// The most of a log of Lux's own that goes into a page.
const MAX_ANNOTATED: u64 = 16 << 20;

/// What the console can show of a script's steps.
pub struct Account {
    pub progress: String,
    pub event_log: PathBuf,
}

fn suffixed(stem: &Path, suffix: impl AsRef<OsStr>) -> PathBuf {
    OsString::from_iter([stem.as_os_str(), ".".as_ref(), suffix.as_ref()]).into()
}

pub(super) fn event_log(run_dir: &Path, case: Case<'_>) -> PathBuf {
    suffixed(&run_dir.join(case.stem()), "event.log")
}

/// A second name, or a copy where the file system has none.
fn twin(from: &Path, to: &Path) -> io::Result<()> {
    let _ = fs::remove_file(to);
    fs::hard_link(from, to).or_else(|_| fs::copy(from, to).map(drop))
}

/// `None` for a script that did not run.
pub fn add_case_logs(run_dir: &Path, case: Case<'_>, script: &Path) -> io::Result<Option<Account>> {
    let Some(log_dir) = case
        .0
        .log_dir
        .as_ref()
        .filter(|_| case.0.outcome != Outcome::Skipped)
    else {
        return Ok(None);
    };
    let (folder, stem) = (run_dir.join(log_dir), run_dir.join(case.stem()));
    if !folder.join(format!("config{LOG_SUFFIX}")).exists() {
        return Ok(None);
    }
    let add = || {
        fs::create_dir_all(stem.parent().unwrap_or(run_dir))?;
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            if entry.file_type()?.is_file()
                && entry
                    .file_name()
                    .as_encoded_bytes()
                    .ends_with(LOG_SUFFIX.as_bytes())
            {
                twin(&entry.path(), &suffixed(&stem, entry.file_name()))?;
            }
        }
        let (artifacts, extra_logs) = (folder.join(log::ARTIFACTS), suffixed(&stem, EXTRA_LOGS));
        if is_folder(&artifacts) && is_folder(&artifacts.join(EXTRA_LOGS)) {
            remove_folder(&extra_logs)
                .and_then(|()| copy_folder(&artifacts.join(EXTRA_LOGS), &extra_logs, twin))?;
        }
        // The script may have removed itself.
        let _ = fs::read(script).and_then(|text| fs::write(suffixed(&stem, "orig"), text));
        // The same page, with its links as they are from its own folder.
        let way = "../".repeat(case.stem().iter().count().saturating_sub(1)) + &href(log_dir);
        let page = fs::read_to_string(folder.join(EVENT_PAGE))?.replacen(
            "<head>",
            &format!("<head><base href=\"{way}/{EVENT_PAGE}\">"),
            1,
        );
        fs::write(suffixed(&stem, "event.log.html"), page)?;
        let event_log = event_log(run_dir, case);
        let progress = write_event_log(&folder, case, File::create(&event_log)?)?;
        Ok(Some(Account {
            progress,
            event_log,
        }))
    };
    add().map_err(at_path(&stem))
}

/// Returns the progress line.
fn write_event_log(folder: &Path, case: Case<'_>, to: File) -> io::Result<String> {
    let (mut to, mut progress, mut marks, mut written) =
        (BufWriter::new(to), String::new(), 0, Ok(()));
    write!(
        to,
        "{}\n{}\n\n",
        tagged("event log", "0.8"),
        visible(&case.0.path)
    )?;
    let shells = read_steps(folder, |_| ())
        .map(|trailer| trailer.shells)
        .unwrap_or_default();
    read_steps(folder, |record| {
        let Record {
            kind,
            t_us,
            at,
            shell,
            what,
            name,
            text,
            pattern,
            value,
            ..
        } = &record;
        let shell = shell
            .and_then(|shell| shells.get(shell))
            .map_or("lux", |shell| &shell.name);
        let texts = [name, text, pattern.as_ref().unwrap_or(value)]
            .into_iter()
            .filter(|it| !it.is_empty());
        let texts: String = texts
            .map(|text| format!(" \"{}\"", visible(text)))
            .collect();
        let (line, seconds) = (at.map_or(0, |at| at.1), *t_us as f64 / 1e6);
        if written.is_ok() {
            written = writeln!(to, "{seconds:.6} {}({line}): {kind}{texts}", visible(shell));
        }
        let mark = match kind.as_str() {
            "log" if progress.len() < MAX_PROGRESS => {
                let keeps = |it: char| {
                    if matches!(it, '\n' | '\t') {
                        it.into()
                    } else {
                        visible(&it.to_string()).into_owned()
                    }
                };
                return progress.extend(text.chars().map(keeps));
            }
            "enter" if what == "cleanup" => "c(",
            "enter" => "(",
            "leave" => ")",
            "match" => ":.",
            "sleep" => "z",
            "warning" => "W",
            "failure" | "cancelled" => "?",
            _ => ".",
        };
        marks += 1;
        progress += if marks <= MAX_MARKS { mark } else { "" };
    });
    written
        .and_then(|()| write!(to, "\n{}", case.console()))
        .and_then(|()| to.flush())
        .map(|()| progress)
}

/// Makes the page for a summary log or an event log, and returns its path.
pub fn annotate(log: &Path) -> io::Result<PathBuf> {
    let log = log.canonicalize().map_err(at_path(log))?;
    let (folder, page) = (log.parent().unwrap_or(&log), suffixed(&log, "html"));
    if log.ends_with(SUMMARY_LOG) {
        let summary = super::several::seen_from(folder, super::read(folder)?);
        pages::write_assets(folder).and_then(|()| pages::write_index(folder, &summary))?;
        return fs::copy(folder.join(INDEX_PAGE), folder.join(SUMMARY_PAGE)).map(|_| page);
    }
    // A page of ours shows more than the text could.
    if !fs::read_to_string(&page).is_ok_and(|html| html.contains("<head><base ")) {
        let mut text = Vec::new();
        File::open(&log)
            .and_then(|it| it.take(MAX_ANNOTATED).read_to_end(&mut text))
            .map_err(at_path(&log))?;
        if !text.starts_with(b"event log") {
            return Err(io::Error::other(format!(
                "{} is neither a {SUMMARY_LOG} nor an event log",
                log.display()
            )));
        }
        pages::write_text_page(
            &page,
            &log.file_name().unwrap_or_default().to_string_lossy(),
            &String::from_utf8_lossy(&text),
        )?;
    }
    Ok(page)
}
