//! How a visitor gets to the thread that runs a test.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use relux_engine::Visitor;
use relux_protocol::request::Answer;
use relux_protocol::visit::{Knock, Pipe};
use relux_protocol::wire::Lease;
use tokio::sync::mpsc;

/// Visitors that have not been let in yet, as between two tries.
const WAITING_ROOM: usize = 8;

const PIPE_BUFFER: usize = 128 << 10;

#[derive(Clone, Default)]
pub struct Doors(Arc<Mutex<HashMap<Lease, mpsc::Sender<Visitor>>>>);

/// Open for as long as it lives.
pub(crate) struct Door {
    pub visitors: mpsc::Receiver<Visitor>,
    doors: Doors,
    lease: Lease,
}

impl Doors {
    fn all(&self) -> MutexGuard<'_, HashMap<Lease, mpsc::Sender<Visitor>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn open(&self, lease: Lease) -> Door {
        let (sender, visitors) = mpsc::channel(WAITING_ROOM);
        self.all().insert(lease, sender);
        Door {
            visitors,
            doors: self.clone(),
            lease,
        }
    }

    pub fn enter(&self, Knock { lease, may_act }: Knock) -> Answer<Pipe> {
        let (ours, pipe) = tokio::io::duplex(PIPE_BUFFER);
        let door = self
            .all()
            .get(&lease)
            .cloned()
            .ok_or("the test is not running")?;
        door.try_send(Visitor { pipe, may_act })
            .map_err(|_| "the test has too many visitors")?;
        Ok(Box::new(ours))
    }
}

impl Drop for Door {
    fn drop(&mut self) {
        self.doors.all().remove(&self.lease);
    }
}
