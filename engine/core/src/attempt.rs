use std::cell::RefCell;
use std::io;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use relux_model::RelPath;
use relux_model::attach::DebugOptions;
use relux_model::log::{self, Info};
use relux_model::plan::slug;
use relux_model::trace::TraceContext;
use relux_model::verdict::{Verdict, Warning};
use relux_terminal::{Layout, Mask, Port, Program, Sandbox, SpawnError, Supervisor, Terminal};

use crate::{DebugServer, Stop, TestLog};

/// Where a run takes place on one host. All paths are absolute.
#[derive(Debug)]
pub struct HostContext {
    pub run_id: String,
    pub run_dir: PathBuf,
    /// The running `relux`.
    pub binary: PathBuf,
    pub agent: String,
    /// The host's name.
    pub name: String,
    /// What to multiply tolerances by, to make up for this host's speed.
    pub timeout_multiplier: f64,
    /// `Some` under full isolation.
    pub sandbox: Option<Layout>,
    pub mask: Mask,
    /// The bytes of output that one test's logs may hold.
    pub output_limit: u64,
    pub trace: Option<TraceContext>,
    pub debug_options: DebugOptions,
}

impl HostContext {
    /// The folder that the run's tests on this host share.
    pub fn artifacts(&self) -> PathBuf {
        self.run_dir.join(log::ARTIFACTS)
    }

    /// The head of a log that was written here.
    pub fn info<'a>(&'a self, id: &'a str, name: &'a str, path: &'a str, attempt: u32) -> Info<'a> {
        Info {
            name,
            path,
            duration_ms: 0,
            id,
            agent: &self.agent,
            host: &self.name,
            attempt,
            lead_us: 0,
        }
    }
}

/// All that one try of one test, or one set of warm effects, may use. Its ports are its own until it is concluded.
pub struct Attempt {
    pub host: Arc<HostContext>,
    pub log: TestLog,
    pub supervisor: Supervisor,
    /// The one that `supervisor` is in.
    pub sandbox: Option<Rc<Sandbox>>,
    /// Fires when the run is stopped. The engine adds the test's own limit.
    pub stop: Stop,
    /// What to multiply tolerances by, on top of the run's own multiplier.
    pub timeout_multiplier: f64,
    /// For the environment of its shells: what puts their spans below this try's, if the run is traced.
    pub trace_variables: Vec<(&'static str, String)>,
    /// Called with a step that is taking long enough for someone to wonder.
    pub report_waiting: Rc<dyn Fn(String)>,
    pub ports: RefCell<Vec<Port>>,
    pub debug_server: Rc<DebugServer>,
}

impl Attempt {
    /// `name` is what visitors know it by.
    pub async fn open_terminal(
        &self,
        name: &str,
        program: Program<'_>,
    ) -> Result<Rc<Terminal>, SpawnError> {
        let terminal = Rc::new(Terminal::spawn(&self.supervisor, program).await?);
        self.debug_server.shells.add(name, &terminal);
        Ok(terminal)
    }

    pub fn claim_port(&self, range: RangeInclusive<u16>) -> io::Result<Option<u16>> {
        let port = Port::claim(range)?;
        let number = port.as_ref().map(Port::number);
        self.ports.borrow_mut().extend(port);
        Ok(number)
    }

    /// One for effects that outlive this test: with its own processes, ports and log folder, in the same sandbox.
    pub fn for_warm_effects(&self, name: &str) -> io::Result<(Self, RelPath)> {
        let unique: String = std::iter::repeat_with(fastrand::lowercase)
            .take(8)
            .collect();
        let log_dir = RelPath::new(format!("{}/{:.64}-{unique}", log::WARM, slug(name)))?;
        let attempt = Self {
            host: self.host.clone(),
            log: TestLog::create(self.host.run_dir.join(&log_dir), &self.host)?,
            supervisor: self
                .sandbox
                .as_ref()
                .map_or_else(Supervisor::start, |sandbox| sandbox.supervisor())?,
            sandbox: self.sandbox.clone(),
            stop: self.stop.clone(),
            timeout_multiplier: self.timeout_multiplier,
            trace_variables: self.trace_variables.clone(),
            report_waiting: self.report_waiting.clone(),
            ports: RefCell::default(),
            debug_server: self.debug_server.clone(),
        };
        Ok((attempt, log_dir))
    }

    /// Ends every process that is left.
    pub async fn sweep(&self) {
        match self.supervisor.sweep().await {
            Ok(survivors) if survivors.is_empty() => {}
            Ok(survivors) => {
                self.log
                    .warn(0, None, format!("could not end {}", survivors.join(", ")))
            }
            Err(error) => self.log.warn(0, None, error.to_string()),
        }
    }

    /// Completes the log, and returns its warnings. [`Self::sweep`] comes first.
    pub fn conclude(self, info: Info<'_>, verdict: &Verdict) -> io::Result<Vec<Warning>> {
        let duration_ms = self.log.elapsed().as_millis() as u64;
        self.log.finish(
            Info {
                duration_ms,
                ..info
            },
            verdict,
        )
    }
}
