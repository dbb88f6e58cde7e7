//! How a visitor gets to the thread that runs a test.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use relux_engine::AttachClient;
use relux_files::pipe::Pipe;
use relux_model::attach::AttachRequest;
use relux_model::ids::Lease;
use relux_wire::request::Answer;
use tokio::sync::mpsc;

/// Visitors that have not been let in yet, as between two tries.
const ATTACH_BACKLOG: usize = 8;

const PIPE_BUFFER: usize = 128 << 10;

#[derive(Clone, Default)]
pub struct AttachRegistry(Arc<Mutex<HashMap<Lease, mpsc::Sender<AttachClient>>>>);

/// Open for as long as it lives.
pub(crate) struct AttachGuard {
    pub visitors: mpsc::Receiver<AttachClient>,
    attach_registry: AttachRegistry,
    lease: Lease,
}

impl AttachRegistry {
    fn all(&self) -> MutexGuard<'_, HashMap<Lease, mpsc::Sender<AttachClient>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn open(&self, lease: Lease) -> AttachGuard {
        let (sender, visitors) = mpsc::channel(ATTACH_BACKLOG);
        self.all().insert(lease, sender);
        AttachGuard {
            visitors,
            attach_registry: self.clone(),
            lease,
        }
    }

    pub fn enter(&self, AttachRequest { lease, may_act }: AttachRequest) -> Answer<Pipe> {
        let (ours, pipe) = tokio::io::duplex(PIPE_BUFFER);
        let attach_guard = self
            .all()
            .get(&lease)
            .cloned()
            .ok_or("the test is not running")?;
        attach_guard
            .try_send(AttachClient { pipe, may_act })
            .map_err(|_| "the test has too many visitors")?;
        Ok(Box::new(ours))
    }
}

impl Drop for AttachGuard {
    fn drop(&mut self) {
        self.attach_registry.all().remove(&self.lease);
    }
}
