//! A run as Lux shows it: on standard output, and in the log files that have Lux's names.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use relux_engine::{ClientSuite, Suite};
use relux_lux::LuxSuite;
use relux_lux::settings::Settings;
use relux_protocol::diagnostic::Severity;
use relux_protocol::event::{Event, EventKind};
use relux_protocol::files::at_path;
use relux_protocol::lux::tagged;
use relux_protocol::output::visible;
use relux_protocol::plan::TestIndex;
use relux_report::lux::{self, Case, Level, LogFolder, SUMMARY_LOG, SUMMARY_PAGE};
use relux_report::summary::{Status, TestEntry};
use relux_report::{Summary, file_url};

use super::View;

pub struct LuxConsole<'a> {
    settings: &'a Settings,
    scripts: &'a LuxSuite,
    folder: &'a LogFolder,
    cwd: &'a Path,
    /// Whether scripts take turns, so that each can be named when it starts.
    is_sequential: bool,
    named: Option<TestIndex>,
    taps: Vec<Box<dyn Write>>,
    finished: usize,
    /// The run that this one extends.
    earlier: Option<Summary>,
    /// The first file that could not be written.
    fault: io::Result<()>,
}

impl<'a> LuxConsole<'a> {
    pub fn new(
        settings: &'a Settings,
        scripts: &'a LuxSuite,
        folder: &'a LogFolder,
        cwd: &'a Path,
        is_sequential: bool,
        earlier: Option<Summary>,
    ) -> io::Result<Self> {
        let open = |name: &str| -> io::Result<Box<dyn Write>> {
            Ok(match name {
                "stdout" => Box::new(io::stdout()),
                "stderr" => Box::new(io::stderr()),
                file => Box::new(File::create(file).map_err(at_path(file.as_ref()))?),
            })
        };
        let taps = settings.all("tap").map(open).collect::<io::Result<_>>()?;
        let mut console = Self {
            settings,
            scripts,
            folder,
            cwd,
            is_sequential,
            named: None,
            taps,
            finished: 0,
            earlier,
            fault: Ok(()),
        };
        console.print(&tagged(
            "summary log",
            folder.path.join(SUMMARY_LOG).display(),
        ));
        scripts
            .diagnostics()
            .iter()
            .filter(|it| it.labels.is_empty() && it.severity == Severity::Warning)
            .for_each(|it| console.note(&it.message));
        console.tap(&format!("1..{}\n", scripts.tests().len()));
        Ok(console)
    }

    fn print(&self, text: &str) {
        if self.settings.text("progress") != "silent" {
            super::print(text);
        }
    }

    /// `lux.tap` has it all, whatever becomes of these.
    fn tap(&mut self, text: &str) {
        self.taps
            .iter_mut()
            .for_each(|to| drop(to.write_all(text.as_bytes()).and_then(|()| to.flush())));
    }

    fn name(&mut self, test: TestIndex) {
        if self.named.replace(test) != Some(test) {
            self.print(&format!(
                "\n{}",
                tagged("test case", visible(&self.scripts.tests()[test].path))
            ));
        }
    }

    fn conclude(&mut self, test: TestIndex, entry: &TestEntry) -> io::Result<()> {
        let (case, progress) = (Case(entry), self.settings.text("progress"));
        let account = lux::add_case_logs(&self.folder.path, case, &self.cwd.join(&entry.path));
        self.name(test);
        match (progress, account.as_ref().ok().and_then(Option::as_ref)) {
            ("brief", Some(account)) => self.print(&tagged("progress", &account.progress)),
            ("doc", Some(account)) => {
                let doc = |(level, text): (usize, String)| {
                    format!("{}{}\n", "\t".repeat(level), visible(&text))
                };
                self.print(
                    &self
                        .scripts
                        .docs(test)
                        .into_iter()
                        .map(doc)
                        .chain([tagged("progress", &account.progress)])
                        .collect::<String>(),
                );
            }
            ("compact" | "verbose", Some(account)) => {
                let _ = File::open(&account.event_log)
                    .and_then(|mut log| io::copy(&mut log, &mut io::stdout()));
            }
            _ => {}
        }
        // An event log ends with these lines.
        if !(matches!(progress, "compact" | "verbose") && matches!(account, Ok(Some(_)))) {
            self.print(&case.console());
        }
        self.finished += 1;
        self.tap(&case.tap(self.finished, self.settings.text("case_prefix")));
        account.and_then(|_| self.folder.note(entry, self.cwd))
    }
}

impl View for LuxConsole<'_> {
    fn note(&mut self, text: &str) {
        self.print(&tagged("note", visible(text)));
    }

    fn show(&mut self, event: &Event, entry: Option<&TestEntry>) {
        match (&event.kind, entry) {
            (EventKind::Notice(text), _) => self.note(text),
            (EventKind::AttemptLost { reason, .. }, Some(entry)) => {
                self.note(&format!("an attempt at {} ended: {reason}", entry.path))
            }
            (EventKind::TestStarted { test, .. }, _) if self.is_sequential => self.name(*test),
            (EventKind::TestFinished { test, .. }, Some(entry)) => {
                let concluded = self.conclude(*test, entry);
                self.fault = std::mem::replace(&mut self.fault, Ok(())).and(concluded);
            }
            _ => {}
        }
    }

    fn finish(mut self, summary: &Summary, _: Duration) -> io::Result<Status> {
        let (folder, own) = (&self.folder.path, lux::read(&self.folder.path)?);
        let all = match self.earlier.take() {
            Some(earlier) => lux::join(folder, vec![earlier, own])?,
            None => own,
        };
        let written = lux::write_logs(
            folder,
            &all,
            self.settings.text("case_prefix"),
            self.settings.is_on("junit"),
        );
        let trace = summary
            .run
            .origin
            .trace
            .iter()
            .filter(|it| it.sampled)
            .map(|it| tagged("trace", &it.id));
        self.print(&format!(
            "\n{}{}\n{}\n",
            lux::closing_block(&all),
            trace.collect::<String>(),
            file_url(&folder.join(SUMMARY_PAGE))
        ));
        self.fault.and(written)?;
        Ok(match summary.status() {
            Status::Incomplete => Status::Incomplete,
            _ if Level::of_run(&all) >= Level::Fail => Status::Failed,
            status => status,
        })
    }
}
