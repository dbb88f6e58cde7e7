//! How an attach client gets to the thread that runs a test.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use relux_engine::AttachClient;
use relux_files::pipe::Pipe;
use relux_model::attach::AttachRequest;
use relux_model::ids::Lease;
use tokio::sync::mpsc::{self, error::TrySendError};

/// Clients that have not been let in yet, as between two tries.
const ATTACH_BACKLOG: usize = 8;
const PIPE_BUFFER: usize = 128 << 10;

/// The running tests that can be attached to, by lease. Clones share them.
#[derive(Clone, Default)]
pub struct AttachRegistry(Arc<Mutex<HashMap<Lease, mpsc::Sender<AttachClient>>>>);

/// Keeps a test in the registry for as long as it lives.
pub(crate) struct AttachGuard {
    pub clients: mpsc::Receiver<AttachClient>,
    registry: AttachRegistry,
    lease: Lease,
}

/// Why a client cannot attach.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum AttachRefusal {
    /// No test here holds the lease.
    #[error("the test is not running")]
    NotRunning,
    /// Too many others are waiting to be let in.
    #[error("the test has too many visitors")]
    Busy,
}

impl AttachRegistry {
    fn tests(&self) -> MutexGuard<'_, HashMap<Lease, mpsc::Sender<AttachClient>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn open(&self, lease: Lease) -> AttachGuard {
        let (sender, clients) = mpsc::channel(ATTACH_BACKLOG);
        self.tests().insert(lease, sender);
        AttachGuard {
            clients,
            registry: self.clone(),
            lease,
        }
    }

    /// Opens a stream to a running test.
    pub fn enter(&self, request: AttachRequest) -> Result<Pipe, AttachRefusal> {
        let test = self
            .tests()
            .get(&request.lease)
            .cloned()
            .ok_or(AttachRefusal::NotRunning)?;
        let (ours, pipe) = tokio::io::duplex(PIPE_BUFFER);
        match test.try_send(AttachClient {
            pipe,
            may_act: request.may_act,
        }) {
            Ok(()) => Ok(Box::new(ours)),
            Err(TrySendError::Full(_)) => Err(AttachRefusal::Busy),
            Err(TrySendError::Closed(_)) => Err(AttachRefusal::NotRunning),
        }
    }
}

impl Drop for AttachGuard {
    fn drop(&mut self) {
        self.registry.tests().remove(&self.lease);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_test_takes_a_bounded_number_of_clients_and_only_while_it_runs() {
        let registry = AttachRegistry::default();
        let request = AttachRequest {
            lease: Lease(7),
            may_act: false,
        };
        let guard = registry.open(request.lease);
        for _ in 0..ATTACH_BACKLOG {
            assert!(registry.enter(request).is_ok());
        }
        assert_eq!(registry.enter(request).err(), Some(AttachRefusal::Busy));
        drop(guard);
        assert_eq!(
            registry.enter(request).err(),
            Some(AttachRefusal::NotRunning)
        );
    }
}
