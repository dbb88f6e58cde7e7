//! Why code stops before its end, and whose fault that is.

use std::error::Error;
use std::sync::Arc;

use relux_model::diagnostic::Location;
use relux_model::verdict::{Failure, StopCause};
use relux_model::{Blame, Fault};

/// The value of some code, or the reason why it stopped.
pub(super) type Flow<T> = Result<T, Halt>;

/// The reason why code stopped before its end. Every start of one effect instance gets a copy.
#[derive(Debug, Clone)]
pub(super) enum Halt {
    /// The test has failed.
    Failed(Box<Failure>),
    /// The test was told to stop, and was at this place.
    Stopped(StopCause, Location),
    /// The host is at fault, and the test has no verdict.
    Host(HostError),
}

/// A fault of this machine or of the interpreter, which says nothing about the test.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum HostError {
    /// A terminal, a log or a port could not be had or used.
    #[error("{0}")]
    System(Arc<dyn Error + Send + Sync>),
    /// A marker reached code that needs a shell, which the checker should have refused.
    #[error("a marker cannot use a shell")]
    ShellInMarker,
    /// A `start` resolved to a function, which the parser should have refused.
    #[error("a function cannot be started")]
    FunctionStarted,
    /// A warm effect was started between tests.
    #[error("no test is running")]
    NoTest,
}

impl HostError {
    /// Blames the host for an error of a lower layer.
    pub(super) fn system(cause: impl Error + Send + Sync + 'static) -> Self {
        Self::System(Arc::new(cause))
    }
}

impl Blame for HostError {
    fn fault(&self) -> Fault {
        Fault::Host
    }
}

impl Halt {
    /// Blames the host for an error of a lower layer.
    pub fn host(cause: impl Error + Send + Sync + 'static) -> Self {
        Self::Host(HostError::system(cause))
    }
}

impl From<HostError> for Halt {
    fn from(error: HostError) -> Self {
        Self::Host(error)
    }
}
