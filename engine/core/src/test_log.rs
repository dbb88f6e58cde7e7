//! Writes one test's `events.json` as the test runs, so that a long test's steps never pile up in memory.

use std::cell::{Cell, RefCell};
use std::cmp::Ordering;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use relux_files::at_path;
use relux_model::log::{
    self, Conclusion, Info, Record, ShellId, SpanId, SpanKind, Step, Text, Trailer, Variable,
};
use relux_model::plan::slug;
use relux_model::verdict::{Verdict, Warning};
use relux_terminal::{LogRules, Mask, Output};
use serde::Serialize;
use serde_json::Value;
use tokio::time::Instant;

use crate::{HostContext, Source, Span, clock};

/// A step in a helper that is called a thousand times would otherwise bury the result line.
const MAX_WARNINGS: usize = 20;

/// A loop that waits for nothing makes this many in a second, and would fill the disk before its time is up.
const MAX_RECORDS: usize = 500_000;

/// The log names this many artifacts. The folder holds them all.
const MAX_LISTED_ARTIFACTS: usize = 1000;

/// A write error is kept until [`Self::finish`], so that engines need not handle one at each step.
pub struct TestLog {
    /// For the logs of the test's terminals.
    pub rules: LogRules,
    folder: PathBuf,
    began: Instant,
    state: RefCell<State>,
}

struct State {
    file: BufWriter<File>,
    fault: Option<io::Error>,
    records: usize,
    last_span: SpanId,
    shells: Vec<log::Shell>,
    /// For each shell that has started, the live length of its output.
    lengths: Vec<(ShellId, Rc<Cell<u64>>)>,
    sources: Vec<log::Source>,
    env: Vec<Variable>,
    warnings: Vec<Warning>,
}

impl TestLog {
    /// Makes the log folder, with an empty artifacts folder in it.
    pub fn create(folder: PathBuf, host: &HostContext) -> io::Result<Self> {
        let create = || {
            fs::create_dir_all(folder.join(log::ARTIFACTS))?;
            let mut file =
                BufWriter::with_capacity(32 << 10, File::create(folder.join(log::FILE_NAME))?);
            write!(
                file,
                r#"{{"schema":"{}","schema_version":{},"events":["#,
                log::SCHEMA,
                log::SCHEMA_VERSION
            )?;
            Ok(file)
        };
        let state = State {
            file: create().map_err(at_path(&folder))?,
            fault: None,
            records: 0,
            last_span: 0,
            shells: Vec::new(),
            lengths: Vec::new(),
            sources: Vec::new(),
            env: Vec::new(),
            warnings: Vec::new(),
        };
        Ok(Self {
            rules: LogRules::new(host.mask.clone(), host.output_limit),
            folder,
            began: clock::now(),
            state: RefCell::new(state),
        })
    }

    pub fn elapsed(&self) -> Duration {
        clock::now() - self.began
    }

    pub(crate) fn flush(&self) -> io::Result<()> {
        self.state.borrow_mut().file.flush()
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn artifacts(&self) -> PathBuf {
        self.folder.join(log::ARTIFACTS)
    }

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
        let grown = |(shell, length): &(ShellId, Rc<Cell<u64>>)| {
            let known = std::mem::replace(&mut state.shells[*shell].bytes, length.get());
            (known != length.get()).then(|| (*shell, length.get()))
        };
        let seen = state.lengths.iter().filter_map(grown).collect();
        let record = Record {
            t_us: self.elapsed().as_micros() as u64,
            span,
            at,
            seen,
            step,
        };
        let separator = if state.records > 1 { ",\n" } else { "\n" };
        let written = state.file.write_all(separator.as_bytes());
        if let Err(error) =
            written.and_then(|()| write_masked(&mut state.file, &record, &self.rules.mask))
        {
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
        self.record(
            parent,
            Some(at),
            Step::Enter {
                id,
                what,
                name,
                args,
            },
        );
        id
    }

    /// Registers a shell, and returns the file for its raw output.
    pub fn add_shell(&self, name: &str, owner: &str) -> (ShellId, PathBuf) {
        let log = format!(
            "shell-{}-{:.64}.log",
            self.state.borrow().shells.len() + 1,
            slug(name)
        );
        self.add_shell_as(name, owner, log, Output::Text)
    }

    /// With the name of that file given.
    pub fn add_shell_as(
        &self,
        name: &str,
        owner: &str,
        log: String,
        output: Output,
    ) -> (ShellId, PathBuf) {
        let (shells, path, raw) = (
            &mut self.state.borrow_mut().shells,
            self.folder.join(&log),
            output == Output::Bytes,
        );
        shells.push(log::Shell {
            name: name.to_owned(),
            owner: owner.to_owned(),
            log,
            start: 0,
            bytes: 0,
            raw,
        });
        (shells.len() - 1, path)
    }

    /// From now on, records say how much of this shell's output had arrived. Its file begins at the offset `start`.
    pub fn follow_output(&self, shell: ShellId, start: u64, length: Rc<Cell<u64>>) {
        let mut state = self.state.borrow_mut();
        state.shells[shell].start = start;
        state.lengths.push((shell, length));
    }

    pub fn add_variable(&self, variable: Variable) {
        self.state.borrow_mut().env.push(variable);
    }

    /// Records a warning, and keeps it for the console unless that place has had one.
    pub fn warn(&self, span: SpanId, at: Option<(&Source, Span)>, message: String) {
        self.record(
            span,
            at,
            Step::Warning {
                text: Text(&message),
            },
        );
        let location = at.map(|(source, span)| source.location(span));
        let warnings = &mut self.state.borrow_mut().warnings;
        let repeated =
            location.is_some() && warnings.iter().any(|earlier| earlier.location == location);
        if !repeated && warnings.len() < MAX_WARNINGS {
            warnings.push(Warning { message, location });
        }
    }

    /// Completes the file, and returns the warnings.
    pub fn finish(self, info: Info<'_>, verdict: &Verdict) -> io::Result<Vec<Warning>> {
        let artifacts = list_files(&self.artifacts());
        if self.rules.was_cut() {
            self.warn(
                0,
                None,
                "its shells' logs were cut at `[limits] output`; the matches saw it all".to_owned(),
            );
        }
        let mut state = self.state.into_inner();
        for (shell, length) in &state.lengths {
            state.shells[*shell].bytes = length.get();
        }
        let State {
            mut file,
            fault,
            shells,
            sources,
            env,
            warnings,
            ..
        } = state;
        let complete = || {
            fault.map_or(Ok(()), Err)?;
            let outcome =
                Conclusion::of(verdict).ok_or_else(|| io::Error::other("the test did not run"))?;
            let trailer = Trailer {
                info,
                outcome,
                warnings: &warnings,
                env,
                shells,
                sources,
                artifacts,
            };
            // The trailer's keys continue the object that `create` opened.
            let mut json = Vec::new();
            write_masked(&mut json, &trailer, &self.rules.mask)?;
            file.write_all(b"\n],")?;
            file.write_all(&json[1..])?;
            file.write_all(b"\n")?;
            file.flush()
        };
        complete().map_err(at_path(&self.folder))?;
        Ok(warnings)
    }
}

impl State {
    fn cite(&mut self, source: &Source, span: Span) -> (usize, usize) {
        let index = self
            .sources
            .iter()
            .position(|known| known.file == source.file)
            .unwrap_or_else(|| {
                self.sources.push(log::Source {
                    file: source.file.clone(),
                    lines: Default::default(),
                });
                self.sources.len() - 1
            });
        let line = source.line_of(span.start);
        self.sources[index]
            .lines
            .entry(line)
            .or_insert_with(|| log::clip(source.line_text(line), 1024).into_owned());
        (index, line)
    }
}

fn write_masked(to: impl Write, value: &impl Serialize, mask: &Mask) -> io::Result<()> {
    /// All but the strings that give the file its structure.
    fn texts(value: &mut Value) -> Vec<&mut String> {
        let is_free_text =
            |(key, _): &(&String, _)| !matches!(key.as_str(), "kind" | "what" | "log" | "log_dir");
        match value {
            Value::String(text) => vec![text],
            Value::Array(items) => items.iter_mut().flat_map(texts).collect(),
            Value::Object(fields) => fields
                .iter_mut()
                .filter(is_free_text)
                .flat_map(|(_, it)| texts(it))
                .collect(),
            _ => Vec::new(),
        }
    }
    if mask.is_empty() {
        return Ok(serde_json::to_writer(to, value)?);
    }
    let mut value = serde_json::to_value(value)?;
    mask.apply(texts(&mut value));
    Ok(serde_json::to_writer(to, &value)?)
}

pub(crate) fn list_files(root: &Path) -> Vec<String> {
    let (mut files, mut folders) = (Vec::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder)
            .into_iter()
            .flatten()
            .flatten()
            .take(MAX_LISTED_ARTIFACTS - files.len())
        {
            match (entry.file_type(), entry.path().strip_prefix(root)) {
                (Ok(kind), _) if kind.is_dir() => folders.push(entry.path()),
                (_, Ok(path)) => files.push(path.to_string_lossy().into_owned()),
                _ => {}
            }
        }
    }
    files.sort();
    files
}
