//! One script's files, under the names that Lux gives them.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use relux_files::{FileError, copy_folder, remove_folder};
use relux_model::log::ARTIFACTS;
use relux_model::output::visible;
use relux_report::format_logs::{Record, is_folder, read_steps};
use relux_report::summary::OutcomeKind;
use relux_report::{EVENT_PAGE, href};

use super::CaseResult;
use crate::facts::{EXTRA_LOGS, LOG_SUFFIX, SETTINGS_LOG, tagged};

/// The most marks on a progress line. A script's own texts are not counted.
const MAX_MARKS: usize = 2000;

/// The length from which a progress line takes no more of a script's own texts.
const MAX_PROGRESS: usize = 1 << 20;

/// What the console can show of a script's steps.
pub struct CaseProgress {
    /// The progress line: a mark for each step, and the texts of `[progress]`.
    pub line: String,
    /// The event log, which has a line for each step and ends with the result.
    pub event_log: PathBuf,
}

/// Adds a dot and `suffix` to a path.
pub(super) fn suffixed(stem: &Path, suffix: impl AsRef<OsStr>) -> PathBuf {
    OsString::from_iter([stem.as_os_str(), ".".as_ref(), suffix.as_ref()]).into()
}

pub(super) fn event_log_path(run_dir: &Path, case: CaseResult<'_>) -> PathBuf {
    suffixed(&run_dir.join(case.stem()), "event.log")
}

/// Gives a file a second name, or copies it where the file system has no such names.
fn link_or_copy(from: &Path, to: &Path) -> io::Result<()> {
    // Usually there is nothing to remove. If something stays, the copy overwrites it or fails.
    let _ = fs::remove_file(to);
    if fs::hard_link(from, to).is_err() {
        fs::copy(from, to)?;
    }
    Ok(())
}

/// Adds Lux's files for a script that has ended. Returns `None` for a script that did not run.
pub(super) fn add_case_logs(
    run_dir: &Path,
    case: CaseResult<'_>,
    script: &Path,
) -> Result<Option<CaseProgress>, FileError> {
    let Some(log_dir) = &case.entry.log_dir else {
        return Ok(None);
    };
    let folder = run_dir.join(log_dir);
    if case.entry.outcome == OutcomeKind::Skipped || !folder.join(SETTINGS_LOG).exists() {
        return Ok(None);
    }

    let stem = run_dir.join(case.stem());
    fs::create_dir_all(stem.parent().unwrap_or(run_dir)).map_err(FileError::at(&stem))?;
    link_logs(&folder, &stem).map_err(FileError::at(&stem))?;
    link_extra_logs(&folder, &stem)?;
    // The script may have removed itself.
    if let Err(error) =
        relux_files::read_regular(script).and_then(|text| fs::write(suffixed(&stem, "orig"), text))
    {
        tracing::debug!("no copy of {} is kept: {error}", script.display());
    }

    let way_up = "../".repeat(case.stem().iter().count().saturating_sub(1));
    copy_event_page(&folder, &(way_up + &href(log_dir)), &stem).map_err(FileError::at(&stem))?;
    let event_log = event_log_path(run_dir, case);
    let line = write_event_log(&folder, case, &event_log).map_err(FileError::at(&stem))?;
    Ok(Some(CaseProgress { line, event_log }))
}

/// Gives each log in a test's own folder a name that begins with `stem`.
fn link_logs(folder: &Path, stem: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        let is_log = name.as_encoded_bytes().ends_with(LOG_SUFFIX.as_bytes());
        if entry.file_type()?.is_file() && is_log {
            link_or_copy(&entry.path(), &suffixed(stem, name))?;
        }
    }
    Ok(())
}

/// Does the same for the `LUX_EXTRA_LOGS` folder, if the script has made it.
fn link_extra_logs(folder: &Path, stem: &Path) -> Result<(), FileError> {
    let artifacts = folder.join(ARTIFACTS);
    let from = artifacts.join(EXTRA_LOGS);
    if is_folder(&artifacts) && is_folder(&from) {
        let to = suffixed(stem, EXTRA_LOGS);
        remove_folder(&to).map_err(FileError::at(stem))?;
        copy_folder(&from, &to, link_or_copy)?;
    }
    Ok(())
}

/// Copies a test's page, with its links as they are from its own folder. `way` is the URL of that
/// folder from the copy.
fn copy_event_page(folder: &Path, way: &str, stem: &Path) -> io::Result<()> {
    let page = fs::read_to_string(folder.join(EVENT_PAGE))?;
    let head = format!("<head><base href=\"{way}/{EVENT_PAGE}\">");
    fs::write(
        suffixed(stem, "event.log.html"),
        page.replacen("<head>", &head, 1),
    )
}

/// Writes the steps in a test's own folder as an event log. Returns the progress line.
fn write_event_log(folder: &Path, case: CaseResult<'_>, path: &Path) -> io::Result<String> {
    let mut log = BufWriter::new(File::create(path)?);
    write!(
        log,
        "{}\n{}\n\n",
        tagged("event log", "0.8"),
        visible(case.path())
    )?;

    // The shells are named only after the last step. A log that was cut short names none.
    let trailer = read_steps(folder, |_| ());
    let shells = trailer.map(|trailer| trailer.shells).unwrap_or_default();
    let mut progress = ProgressLine::default();
    let mut written = Ok(());
    read_steps(folder, |record| {
        let shell = record.shell.and_then(|shell| shells.get(shell));
        if written.is_ok() {
            written = write_event(&mut log, &record, shell.map_or("lux", |shell| &shell.name));
        }
        progress.add(&record);
    });
    written?;

    write!(log, "\n{}", case.console())?;
    log.flush()?;
    Ok(progress.text)
}

fn write_event(log: &mut impl Write, record: &Record, shell: &str) -> io::Result<()> {
    let seconds = record.t_us as f64 / 1e6;
    let line = record.at.map_or(0, |(_, line)| line);
    write!(
        log,
        "{seconds:.6} {}({line}): {}",
        visible(shell),
        record.kind
    )?;

    let subject = record.pattern.as_ref().unwrap_or(&record.value);
    for text in [&record.name, &record.text, subject] {
        if !text.is_empty() {
            write!(log, " \"{}\"", visible(text))?;
        }
    }
    writeln!(log)
}

/// A progress line that is being drawn.
#[derive(Default)]
struct ProgressLine {
    text: String,
    marks: usize,
}

impl ProgressLine {
    fn add(&mut self, record: &Record) {
        let mark = match record.kind.as_str() {
            "log" if self.text.len() < MAX_PROGRESS => return self.add_text(&record.text),
            "enter" if record.what == "cleanup" => "c(",
            "enter" => "(",
            "leave" => ")",
            "match" => ":.",
            "sleep" => "z",
            "warning" => "W",
            "failure" | "cancelled" => "?",
            _ => ".",
        };
        self.marks += 1;
        if self.marks <= MAX_MARKS {
            self.text += mark;
        }
    }

    /// Adds a script's own text. Of the control characters, only line ends and tabs take effect.
    fn add_text(&mut self, text: &str) {
        for character in text.chars() {
            if matches!(character, '\n' | '\t') {
                self.text.push(character);
            } else {
                self.text += &visible(character.encode_utf8(&mut [0; 4]));
            }
        }
    }
}
