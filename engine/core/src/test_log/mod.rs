//! Writes one test's `events.json` as the test runs, so that a long test's steps never pile up in
//! memory.

mod files;
mod masking;
#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use relux_files::FileError;
use relux_model::log::{
    self, Conclusion, Info, Record, ShellId, SpanId, SpanKind, Step, Text, Trailer, Variable,
};
use relux_model::plan::slug;
use relux_model::verdict::{Verdict, Warning};
use relux_model::{Blame, Fault};
use relux_terminal::{LogRules, Mask, Output};
use tokio::time::Instant;

pub(crate) use files::list_files;

use crate::manifest::Lint;
use crate::{HostContext, Source, Span, clock};
use masking::write_masked;

/// The most warnings that the console gets. A step in a helper that is called a thousand times
/// would otherwise bury the result line.
const MAX_WARNINGS: usize = 20;

/// The most steps that are recorded. A loop that waits for nothing makes this many in a second, and
/// would fill the disk before its time is up.
const MAX_RECORDS: usize = 500_000;

/// The most that the log keeps of one line of source.
const MAX_SOURCE_LINE: usize = 1024;

/// Why a test's log is not complete. It is always the host's fault.
#[derive(Debug, thiserror::Error)]
pub enum TestLogError {
    /// The log's folder or file could not be written.
    #[error(transparent)]
    Write(#[from] FileError),
    /// The log in this folder was given a verdict that no log can have.
    #[error("{}: the test did not run", .0.display())]
    DidNotRun(PathBuf),
}

impl Blame for TestLogError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// The log of one try of one test, which is open for writing.
///
/// A write error is kept until [`Self::finish`], so that engines need not handle one at each step.
pub struct TestLog {
    /// What may go into the logs of the test's terminals.
    pub rules: LogRules,
    folder: PathBuf,
    began: Instant,
    state: RefCell<LogState>,
}

/// The open file, and what is gathered for its trailer.
struct LogState {
    file: BufWriter<File>,
    /// The first error in writing to `file`.
    fault: Option<io::Error>,
    records: usize,
    last_span: SpanId,
    shells: Vec<log::Shell>,
    /// The shells that have started.
    followed: Vec<FollowedShell>,
    sources: Vec<log::Source>,
    env: Vec<Variable>,
    warnings: Vec<CountedWarning>,
    /// The first warning that is to fail the test.
    denied: Option<Warning>,
}

/// A warning for the console, and how often its place has given it.
struct CountedWarning {
    warning: Warning,
    times: usize,
}

impl CountedWarning {
    /// The warning, with its count in its text if it has a name.
    fn into_warning(mut self) -> Warning {
        let message = &mut self.warning.message;
        if Lint::named_in(message).is_some() {
            *message = Lint::with_count(message, self.times);
        }
        self.warning
    }
}

/// A shell whose output is growing.
struct FollowedShell {
    shell: ShellId,
    /// The live length of its output.
    length: Rc<Cell<u64>>,
}

impl TestLog {
    /// Makes the log folder, with an empty artifacts folder in it, and begins the log.
    pub fn create(folder: PathBuf, host: &HostContext) -> Result<Self, TestLogError> {
        let state = LogState {
            file: begin_file(&folder).map_err(FileError::at(&folder))?,
            fault: None,
            records: 0,
            last_span: 0,
            shells: Vec::new(),
            followed: Vec::new(),
            sources: Vec::new(),
            env: Vec::new(),
            warnings: Vec::new(),
            denied: None,
        };
        Ok(Self {
            rules: LogRules::new(host.mask.clone(), host.output_limit),
            folder,
            began: clock::now(),
            state: RefCell::new(state),
        })
    }

    /// How long the test has run, not counting its pauses.
    pub fn elapsed(&self) -> Duration {
        clock::now() - self.began
    }

    pub(crate) fn flush(&self) -> io::Result<()> {
        self.state.borrow_mut().file.flush()
    }

    /// The log's folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The folder for the test's own files.
    pub fn artifacts(&self) -> PathBuf {
        self.folder.join(log::ARTIFACTS)
    }

    /// Records a step inside `span`. `at` is the place in the source that caused it.
    pub fn record(&self, span: SpanId, at: Option<(&Source, Span)>, step: Step<'_>) {
        let state = &mut *self.state.borrow_mut();
        state.records += 1;

        let is_ending = matches!(step, Step::Failure { .. } | Step::Cancelled { .. });
        let step = match state.records.cmp(&MAX_RECORDS) {
            Ordering::Equal if !is_ending => Step::Warning {
                text: Text("there are too many steps to record any more"),
            },
            Ordering::Greater if !is_ending => return,
            _ => step,
        };

        let at = at.map(|(source, span)| state.cite(source, span));
        let seen = state.update_lengths();
        let record = Record {
            t_us: self.elapsed().as_micros() as u64,
            span,
            at,
            seen,
            step,
        };
        if let Err(error) = state.write_record(&record, &self.rules.mask) {
            state.fault.get_or_insert(error);
        }
    }

    /// Opens a span inside `parent`. Close it by recording [`Step::Leave`] in it.
    pub fn enter(
        &self,
        parent: SpanId,
        at: (&Source, Span),
        what: SpanKind,
        name: &str,
        args: Vec<(&str, Text<'_>)>,
    ) -> SpanId {
        let id = {
            let mut state = self.state.borrow_mut();
            state.last_span += 1;
            state.last_span
        };
        let step = Step::Enter {
            id,
            what,
            name,
            args,
        };
        self.record(parent, Some(at), step);
        id
    }

    /// Registers a shell, and returns its id and the file for its raw output.
    pub fn add_shell(&self, name: &str, owner: &str) -> (ShellId, PathBuf) {
        let number = self.state.borrow().shells.len() + 1;
        let log = format!("shell-{number}-{:.64}.log", slug(name));
        self.add_shell_as(name, owner, log, Output::Text)
    }

    /// As [`Self::add_shell`], with the name of the file and the form of the output given.
    pub fn add_shell_as(
        &self,
        name: &str,
        owner: &str,
        log: String,
        output: Output,
    ) -> (ShellId, PathBuf) {
        let path = self.folder.join(&log);
        let shells = &mut self.state.borrow_mut().shells;
        shells.push(log::Shell {
            name: name.to_owned(),
            owner: owner.to_owned(),
            log,
            start: 0,
            bytes: 0,
            raw: output == Output::Bytes,
            terminal: None,
        });
        (shells.len() - 1, path)
    }

    /// Notes what a shell's terminal is like, so that its output can be drawn.
    pub fn describe_terminal(&self, shell: ShellId, terminal: log::TerminalSettings) {
        self.state.borrow_mut().shells[shell].terminal = Some(terminal);
    }

    /// Has each later record say how much of this shell's output had arrived. The shell's file
    /// begins at the offset `start`.
    pub fn follow_output(&self, shell: ShellId, start: u64, length: Rc<Cell<u64>>) {
        let mut state = self.state.borrow_mut();
        state.shells[shell].start = start;
        state.followed.push(FollowedShell { shell, length });
    }

    /// Adds a variable to the log's account of the test's environment.
    pub fn add_variable(&self, variable: Variable) {
        self.state.borrow_mut().env.push(variable);
    }

    /// Records a warning, and keeps it for the console. One that its place repeats is only counted.
    pub fn warn(&self, span: SpanId, at: Option<(&Source, Span)>, message: String) {
        let text = Text(&message);
        self.record(span, at, Step::Warning { text });

        let location = at.map(|(source, span)| source.location(span));
        let lint = Lint::named_in(&message);
        let warnings = &mut self.state.borrow_mut().warnings;
        let earlier = warnings.iter().position(|CountedWarning { warning, .. }| {
            let is_same_place = location.is_some() && warning.location == location;
            is_same_place && Lint::named_in(&warning.message) == lint
        });
        if let Some(earlier) = earlier {
            warnings[earlier].times += 1;
        } else if warnings.len() < MAX_WARNINGS {
            let warning = Warning { message, location };
            warnings.push(CountedWarning { warning, times: 1 });
        }
    }

    /// Keeps a warning that `[lints]` denies, for an engine that cannot fail the test just now.
    pub fn deny(&self, warning: Warning) {
        self.state.borrow_mut().denied.get_or_insert(warning);
    }

    /// The first warning that was given to [`Self::deny`].
    pub fn take_denied(&self) -> Option<Warning> {
        self.state.borrow_mut().denied.take()
    }

    /// Completes the file, and returns the warnings.
    pub fn finish(self, info: Info<'_>, verdict: &Verdict) -> Result<Vec<Warning>, TestLogError> {
        let artifacts = list_files(&self.artifacts());
        if self.rules.was_cut() {
            let warning = "its shells' logs were cut at `[limits] output`; the matches saw it all";
            self.warn(0, None, warning.to_owned());
        }

        let mut state = self.state.into_inner();
        state.update_lengths();
        if let Some(cause) = state.fault {
            return Err(FileError::at(&self.folder)(cause).into());
        }
        let Some(outcome) = Conclusion::of(verdict) else {
            return Err(TestLogError::DidNotRun(self.folder));
        };

        let counted = state.warnings.into_iter();
        let warnings: Vec<Warning> = counted.map(CountedWarning::into_warning).collect();
        let trailer = Trailer {
            info,
            outcome,
            warnings: &warnings,
            env: state.env,
            shells: state.shells,
            sources: state.sources,
            artifacts,
        };
        end_file(state.file, &trailer, &self.rules.mask).map_err(FileError::at(&self.folder))?;
        Ok(warnings)
    }
}

impl LogState {
    /// Keeps the line at `span` for the trailer. Returns the index of its file, and its number.
    fn cite(&mut self, source: &Source, span: Span) -> (usize, usize) {
        let known = self
            .sources
            .iter()
            .position(|known| known.file == source.file);
        let index = known.unwrap_or(self.sources.len());
        if known.is_none() {
            self.sources.push(log::Source {
                file: source.file.clone(),
                lines: Default::default(),
            });
        }

        let line = source.line_of(span.start);
        self.sources[index]
            .lines
            .entry(line)
            .or_insert_with(|| log::clip(source.line_text(line), MAX_SOURCE_LINE).into_owned());
        (index, line)
    }

    /// Notes how much output each shell has. Returns the shells whose output has grown, each with
    /// its new length.
    fn update_lengths(&mut self) -> Vec<(ShellId, u64)> {
        let mut grown = Vec::new();
        for followed in &self.followed {
            let length = followed.length.get();
            let shell = &mut self.shells[followed.shell];
            if shell.bytes != length {
                shell.bytes = length;
                grown.push((followed.shell, length));
            }
        }
        grown
    }

    fn write_record(&mut self, record: &Record<'_>, mask: &Mask) -> io::Result<()> {
        let separator = if self.records > 1 { ",\n" } else { "\n" };
        self.file.write_all(separator.as_bytes())?;
        write_masked(&mut self.file, record, mask)
    }
}

/// Makes the folders and the file, and writes all that comes before the first record.
fn begin_file(folder: &Path) -> io::Result<BufWriter<File>> {
    fs::create_dir_all(folder.join(log::ARTIFACTS))?;
    let file = File::create(folder.join(log::FILE_NAME))?;
    let mut file = BufWriter::with_capacity(32 << 10, file);
    write!(
        file,
        r#"{{"schema":"{}","schema_version":{},"events":["#,
        log::SCHEMA,
        log::SCHEMA_VERSION
    )?;
    Ok(file)
}

/// Writes all that comes after the last record.
fn end_file(mut file: BufWriter<File>, trailer: &Trailer<'_>, mask: &Mask) -> io::Result<()> {
    let mut json = Vec::new();
    write_masked(&mut json, trailer, mask)?;

    // The trailer's keys continue the object that `begin_file` opened, so its own `{` is left out.
    file.write_all(b"\n],")?;
    file.write_all(&json[1..])?;
    file.write_all(b"\n")?;
    file.flush()
}
