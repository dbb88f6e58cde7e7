//! The processes that a slot keeps from one test to the next, because starting them costs more than a small test.

use std::io;
use std::sync::Arc;

use relux_engine::HostContext;
use relux_terminal::{Layout, Sandbox, SandboxForkServer, Supervisor};

#[derive(Default)]
pub(crate) struct Helpers {
    /// For all the tests that have no sandbox.
    supervisor: Option<Supervisor>,
    /// With the run that its sandboxes are for.
    nursery: Option<(Arc<HostContext>, SandboxForkServer)>,
}

impl Helpers {
    pub fn supervisor(&mut self) -> io::Result<Supervisor> {
        let healthy = self
            .supervisor
            .take()
            .filter(|supervisor| !supervisor.is_broken());
        Ok(self
            .supervisor
            .insert(healthy.map_or_else(Supervisor::start, Ok)?)
            .clone())
    }

    pub async fn sandbox(
        &mut self,
        host: &Arc<HostContext>,
        layout: &Layout,
    ) -> io::Result<(Sandbox, Supervisor)> {
        if self
            .nursery
            .as_ref()
            .is_some_and(|(served, _)| !Arc::ptr_eq(served, host))
        {
            self.close_nursery().await;
        }
        let nursery = match &mut self.nursery {
            Some((_, nursery)) => nursery,
            none => {
                &mut none
                    .insert((host.clone(), SandboxForkServer::start(layout.clone())?))
                    .1
            }
        };
        nursery.take().await
    }

    pub fn has_nursery(&self) -> bool {
        self.nursery.is_some()
    }

    /// No sandbox may be in use.
    pub async fn close_nursery(&mut self) {
        if let Some((_, nursery)) = self.nursery.take() {
            nursery.close().await;
        }
    }

    pub async fn close(&mut self) {
        self.supervisor = None;
        self.close_nursery().await;
    }
}
