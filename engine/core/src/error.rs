//! The error that crosses the traits which a format implements.

use std::error::Error;
use std::fmt;

use relux_model::{Blame, Fault};

/// An error of any format, with whose fault it is. `?` makes one from any error that has [`Blame`].
#[derive(Debug)]
pub struct EngineError {
    fault: Fault,
    cause: Box<dyn Error + Send + Sync>,
}

impl EngineError {
    /// Blames `cause` on the test or its suite.
    pub fn test(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self {
            fault: Fault::Test,
            cause: cause.into(),
        }
    }

    /// Blames `cause` on this machine.
    pub fn host(cause: impl Into<Box<dyn Error + Send + Sync>>) -> Self {
        Self {
            fault: Fault::Host,
            cause: cause.into(),
        }
    }

    /// The party at fault.
    pub fn fault(&self) -> Fault {
        self.fault
    }
}

impl<E: Blame> From<E> for EngineError {
    fn from(error: E) -> Self {
        Self {
            fault: error.fault(),
            cause: Box::new(error),
        }
    }
}

impl fmt::Display for EngineError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(f)
    }
}

impl Error for EngineError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        self.cause.source()
    }
}
