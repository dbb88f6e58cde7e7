use std::cell::RefCell;
use std::io;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;

use relux_protocol::log;
use relux_terminal::{Port, Supervisor};

use crate::{Stop, TestLog};

/// Where a run takes place on one host. All paths are absolute.
#[derive(Debug)]
pub struct Site {
    pub run_id: String,
    pub run_dir: PathBuf,
    /// The running `relux`.
    pub binary: PathBuf,
    pub agent: String,
    pub host: String,
}

impl Site {
    /// The folder that the run's tests on this host share.
    pub fn artifacts(&self) -> PathBuf {
        self.run_dir.join(log::ARTIFACTS)
    }
}

/// All that one try of one test may use. Its ports are its own until this is dropped.
pub struct Attempt {
    pub site: Arc<Site>,
    pub log: TestLog,
    pub supervisor: Supervisor,
    /// Fires when the run is stopped. The engine adds the test's own limit.
    pub stop: Stop,
    /// What to multiply tolerances by, on top of the run's own multiplier.
    pub stretch: f64,
    /// Called with a step that is taking long enough for someone to wonder.
    pub report_waiting: Box<dyn Fn(String)>,
    pub ports: RefCell<Vec<Port>>,
}

impl Attempt {
    pub fn claim_port(&self, range: RangeInclusive<u16>) -> io::Result<Option<u16>> {
        let port = Port::claim(range)?;
        let number = port.as_ref().map(Port::number);
        self.ports.borrow_mut().extend(port);
        Ok(number)
    }
}
