//! The processes that a slot keeps from one test to the next, because starting them costs more than
//! a small test.

use std::sync::Arc;

use relux_engine::{EngineError, HostContext};
use relux_terminal::{Layout, Sandbox, SandboxForkServer, Supervisor};

/// One slot's long-lived processes. Each starts when it is first needed.
#[derive(Default)]
pub(crate) struct Helpers {
    /// The supervisor for all the tests that have no sandbox.
    supervisor: Option<Supervisor>,
    sandboxes: Option<Sandboxes>,
}

/// The source of one run's sandboxes.
struct Sandboxes {
    run: Arc<HostContext>,
    fork_server: SandboxForkServer,
}

impl Helpers {
    pub fn supervisor(&mut self) -> Result<Supervisor, EngineError> {
        let supervisor = match self.supervisor.take() {
            Some(kept) if !kept.is_broken() => kept,
            _ => Supervisor::start().map_err(EngineError::host)?,
        };
        Ok(self.supervisor.insert(supervisor).clone())
    }

    /// A new sandbox for a test of `run`, and a supervisor in it.
    pub async fn sandbox(
        &mut self,
        run: &Arc<HostContext>,
        layout: &Layout,
    ) -> Result<(Sandbox, Supervisor), EngineError> {
        if self
            .sandboxes
            .as_ref()
            .is_some_and(|kept| !Arc::ptr_eq(&kept.run, run))
        {
            self.close_fork_server().await;
        }
        let sandboxes = match self.sandboxes.take() {
            Some(kept) => kept,
            None => Sandboxes {
                run: run.clone(),
                fork_server: SandboxForkServer::start(layout.clone()).map_err(EngineError::host)?,
            },
        };
        Ok(self.sandboxes.insert(sandboxes).fork_server.take().await?)
    }

    pub fn has_fork_server(&self) -> bool {
        self.sandboxes.is_some()
    }

    /// No sandbox may be in use.
    pub async fn close_fork_server(&mut self) {
        if let Some(sandboxes) = self.sandboxes.take() {
            sandboxes.fork_server.close().await;
        }
    }

    pub async fn close(&mut self) {
        self.supervisor = None;
        self.close_fork_server().await;
    }
}
