//! A run as Lux shows it, on standard output.

use std::fs::File;
use std::io::{self, Write};

use relux_client::{RoundStart, RunEnd, View};
use relux_engine::{ClientSuite, Suite};
use relux_files::FileError;
use relux_lux::LuxSuite;
use relux_lux::facts::tagged;
use relux_lux::listing::format_docs;
use relux_lux::logs::{CaseResult, LuxLogs, SUMMARY_LOG, SUMMARY_PAGE, closing_block};
use relux_lux::settings::Settings;
use relux_model::diagnostic::Severity;
use relux_model::event::{Event, EventKind};
use relux_model::output::visible;
use relux_model::plan::TestIndex;
use relux_report::file_url;
use relux_report::summary::TestEntry;

/// The view of `relux lux`.
pub struct LuxConsole<'a> {
    settings: &'a Settings,
    scripts: &'a LuxSuite,
    logs: &'a LuxLogs<'a>,
    /// Whether scripts take turns, so that each can be named when it starts.
    is_sequential: bool,
    /// The script that was named last.
    named: Option<TestIndex>,
    /// Where `--tap` sends its lines.
    taps: Vec<Box<dyn Write>>,
    /// How many results those streams have been given.
    finished: usize,
}

impl<'a> LuxConsole<'a> {
    /// Makes the view of a run of `scripts`, whose files `logs` writes.
    pub fn new(settings: &'a Settings, scripts: &'a LuxSuite, logs: &'a LuxLogs<'a>) -> Self {
        Self {
            settings,
            scripts,
            logs,
            is_sequential: false,
            named: None,
            taps: Vec::new(),
            finished: 0,
        }
    }

    fn print(&self, text: &str) {
        if self.settings.text("progress") != "silent" {
            super::print(text);
        }
    }

    /// Writes to every stream that `--tap` names.
    fn tap(&mut self, text: &str) {
        for stream in &mut self.taps {
            // `lux.tap` has it all, whatever becomes of these.
            let _ = stream
                .write_all(text.as_bytes())
                .and_then(|()| stream.flush());
        }
    }

    /// Prints the `test case` line, unless it is that of the script which was named last.
    fn announce(&mut self, test: TestIndex) {
        if self.named.replace(test) != Some(test) {
            let path = visible(&self.scripts.tests()[test].path);
            self.print(&format!("\n{}", tagged("test case", path)));
        }
    }

    fn show_result(&mut self, test: TestIndex, case: CaseResult<'_>) {
        self.announce(test);
        match (self.settings.text("progress"), self.logs.take_progress()) {
            ("compact" | "verbose", Some(progress)) => {
                // An event log ends with the result's lines.
                let copied = File::open(&progress.event_log)
                    .and_then(|mut log| io::copy(&mut log, &mut io::stdout()));
                if copied.is_err() {
                    self.print(&case.console());
                }
            }
            (level @ ("brief" | "doc"), Some(progress)) => {
                if level == "doc" {
                    self.print(&format_docs(&self.scripts.docs(test), None));
                }
                self.print(&tagged("progress", &progress.line));
                self.print(&case.console());
            }
            _ => self.print(&case.console()),
        }
        self.tap_result(case);
    }

    fn tap_result(&mut self, case: CaseResult<'_>) {
        self.finished += 1;
        self.tap(&case.tap(self.finished, self.settings.text("case_prefix")));
    }
}

/// Opens one value of `--tap`.
fn open_tap(name: &str) -> Result<Box<dyn Write>, FileError> {
    Ok(match name {
        "stdout" => Box::new(io::stdout()),
        "stderr" => Box::new(io::stderr()),
        file => Box::new(File::create(file).map_err(FileError::at(file.as_ref()))?),
    })
}

impl View for LuxConsole<'_> {
    fn begin_round(&mut self, round: &RoundStart<'_>) -> io::Result<()> {
        self.is_sequential = !round.on_fleet && round.plan.jobs == 1;
        for name in self.settings.all("tap") {
            self.taps.push(open_tap(name)?);
        }
        let summary_log = round.run_dir.join(SUMMARY_LOG);
        self.print(&tagged("summary log", summary_log.display()));
        for diagnostic in self.scripts.diagnostics() {
            if diagnostic.labels.is_empty() && diagnostic.severity == Severity::Warning {
                self.note(&diagnostic.message);
            }
        }
        // The run that this one extends counts in the exit status, and so in TAP.
        let earlier = Vec::from_iter(self.logs.earlier_cases());
        self.tap(&format!("1..{}\n", earlier.len() + round.plan.tests.len()));
        for case in earlier {
            self.tap_result(case);
        }
        Ok(())
    }

    fn note(&mut self, text: &str) {
        let (label, text) = super::label_of_notice(text);
        for line in text.lines() {
            self.print(&tagged(label, visible(line)));
        }
    }

    fn show(&mut self, event: &Event, entry: Option<&TestEntry>) {
        match (&event.kind, entry) {
            (EventKind::Notice(text), _) => self.note(text),
            (EventKind::AttemptLost { reason, .. }, Some(entry)) => {
                self.note(&format!("an attempt at {} ended: {reason}", entry.path));
            }
            (EventKind::TestStarted { test, .. }, _) if self.is_sequential => self.announce(*test),
            (EventKind::TestFinished { test, .. }, Some(entry)) => {
                self.show_result(*test, CaseResult::new(entry));
            }
            _ => {}
        }
    }

    fn finish(&mut self, end: &RunEnd<'_>) {
        self.print(&format!("\n{}", closing_block(end.whole)));
        if let Some(trace) = &end.summary.run.origin.trace
            && trace.sampled
        {
            self.print(&tagged("trace", &trace.id));
        }
        let page = self.logs.folder().join(SUMMARY_PAGE);
        self.print(&format!("\n{}\n", file_url(&page)));
    }
}
