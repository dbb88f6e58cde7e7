//! What an engine is given to run a test with.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use relux_model::log::{self, Info};
use relux_model::plan::slug;
use relux_model::verdict::{Verdict, Warning};
use relux_model::{Blame, Fault, RelPath, RelPathError};
use relux_terminal::{
    Port, PortError, Program, Sandbox, SandboxError, StartError, Supervisor, SupervisorError,
    Terminal,
};
use tokio::sync::mpsc;

use crate::debug_server::Debuggee;
use crate::{AttachClient, DebugServer, HostContext, Stop, TestLog, TestLogError};

/// The variable with the folder that a run's tests share.
pub const RUN_ARTIFACTS: &str = "__RELUX_RUN_ARTIFACTS";

/// The variable with a test's own temporary folder.
pub const TEST_TMP: &str = "__RELUX_TEST_TMP";

/// Why an [`Attempt`] could not be set up. It is always the host's fault.
#[derive(Debug, thiserror::Error)]
pub enum AttemptError {
    /// The name of its log folder is not a path.
    #[error(transparent)]
    LogFolder(#[from] RelPathError),
    /// Its log could not be begun.
    #[error(transparent)]
    Log(#[from] TestLogError),
    /// Its supervisor could not be started.
    #[error(transparent)]
    Supervisor(#[from] SupervisorError),
    /// Its supervisor could not be started inside the sandbox.
    #[error(transparent)]
    Sandbox(#[from] SandboxError),
}

impl Blame for AttemptError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

/// All that one try of one test, or one set of warm effects, may use. Its ports are its own until
/// it is concluded.
pub struct Attempt {
    /// What the run's tests share on this host.
    pub host: Arc<HostContext>,
    /// The log of its steps.
    pub log: TestLog,
    /// The supervisor that starts its programs.
    pub supervisor: Supervisor,
    /// The sandbox that `supervisor` is in, if any.
    pub sandbox: Option<Rc<Sandbox>>,
    /// Its private folder, which is there from its first program until its sweep.
    pub temp_folder: PathBuf,
    /// The signal that fires when the run is stopped. The engine adds the test's own limit.
    pub stop: Stop,
    /// What to multiply tolerances by, on top of the run's own multiplier.
    pub timeout_multiplier: f64,
    /// The variables that put its shells' spans below this try's, if the run is traced.
    pub trace_variables: Vec<(&'static str, String)>,
    /// The function to call with a step that is taking long enough for someone to wonder.
    pub report_waiting: Rc<dyn Fn(String)>,
    /// The ports that it has claimed.
    pub ports: RefCell<Vec<Port>>,
    /// The server that holds and debugs it.
    pub debug_server: Rc<DebugServer>,
}

impl Attempt {
    /// The variables with the folders that a test of any format is given.
    pub fn folder_variables(&self) -> [(&'static str, PathBuf); 2] {
        [
            (RUN_ARTIFACTS, self.host.artifacts()),
            (TEST_TMP, self.temp_folder.clone()),
        ]
    }

    /// Starts a program on a terminal. `name` is what attached clients know the terminal by.
    pub async fn start_terminal(
        &self,
        name: &str,
        program: Program<'_>,
    ) -> Result<Rc<Terminal>, StartError> {
        let terminal = Rc::new(Terminal::start(&self.supervisor, program).await?);
        self.debug_server.add_shell(name, &terminal);
        Ok(terminal)
    }

    /// Claims a free port of `range` for as long as the attempt lasts. Returns `None` if there is
    /// none.
    pub fn claim_port(&self, range: RangeInclusive<u16>) -> Result<Option<u16>, PortError> {
        let Some(port) = Port::claim(range)? else {
            return Ok(None);
        };
        let number = port.number();
        self.ports.borrow_mut().push(port);
        Ok(Some(number))
    }

    /// Makes an attempt for effects that outlive this test, and returns it with its log folder. It
    /// has its own processes and ports, in the same sandbox.
    pub fn for_warm_effects(&self, name: &str) -> Result<(Self, RelPath), AttemptError> {
        let unique: String = std::iter::repeat_with(fastrand::lowercase)
            .take(8)
            .collect();
        let log_dir = RelPath::new(format!("{}/{:.64}-{unique}", log::WARM, slug(name)))?;
        let log = TestLog::create(self.host.run_dir.join(&log_dir), &self.host)?;
        let supervisor = match &self.sandbox {
            Some(sandbox) => sandbox.supervisor()?,
            None => Supervisor::start()?,
        };

        supervisor.configure(self.host.spawn_settings.clone());

        let attempt = Self {
            host: self.host.clone(),
            log,
            temp_folder: self.host.new_temp_folder(&supervisor),
            supervisor,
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

    /// Serves the clients that attach to the test, for as long as it is polled. That must be from
    /// [`DebugServer::begin`] to [`Self::end_debugging`].
    pub async fn serve_attach_clients(&self, clients: &mut mpsc::Receiver<AttachClient>) -> ! {
        let debuggee = Debuggee {
            log: &self.log,
            supervisor: &self.supervisor,
            mask: &self.host.mask,
        };
        self.debug_server.serve(debuggee, clients).await
    }

    /// Tells the debug server that the test has run. Nothing pauses after this.
    pub fn end_debugging(&self) {
        self.debug_server.finish(&self.log);
    }

    /// Ends every process that is left, and removes the temporary folders. The log gets a warning
    /// if that fails.
    pub async fn sweep(&self) {
        let warn = |text| self.log.warn(0, None, text);
        let leftovers = match self.supervisor.sweep().await {
            Ok(leftovers) => leftovers,
            Err(error) => return warn(error.to_string()),
        };
        if !leftovers.processes.is_empty() {
            warn(format!("could not end {}", leftovers.processes.join(", ")));
        }
        for folder in leftovers.folders {
            warn(format!("could not remove the temporary folder {folder}"));
        }
    }

    /// Completes the log, and returns its warnings. [`Self::sweep`] comes first.
    pub fn conclude(
        self,
        mut info: Info<'_>,
        verdict: &Verdict,
    ) -> Result<Vec<Warning>, TestLogError> {
        info.duration_ms = self.log.elapsed().as_millis() as u64;
        self.log.finish(info, verdict)
    }
}
