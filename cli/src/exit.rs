//! Exit statuses. Scripts depend on them.

use std::process::ExitCode;

use relux_agent::remote::AgentError;
use relux_client::driver::DriverError;
use relux_files::{FileError, is_out_of_room};
use relux_model::status::Status;
use relux_wire::net::ConnectError;

use crate::console;

const FAILED: u8 = 1;
const WRONG_USAGE: u8 = 2;

/// The fleet or this host left a test without a verdict. CI may want to try again, where it would
/// not for a failure.
const INCOMPLETE: u8 = 3;

/// An error that calls for an exit status of its own. One with no cause has nothing to say.
#[derive(Debug, thiserror::Error)]
#[error("exit status {code}")]
pub struct With {
    pub code: u8,
    pub cause: Option<anyhow::Error>,
}

pub fn wrong_usage(cause: anyhow::Error) -> anyhow::Error {
    With {
        code: WRONG_USAGE,
        cause: Some(cause),
    }
    .into()
}

/// Shows the error, if there is one, and gives the process's exit status.
pub fn code(result: anyhow::Result<Status>) -> ExitCode {
    ExitCode::from(match result {
        Ok(Status::Ok) => 0,
        Ok(Status::Failed) => FAILED,
        Ok(Status::Incomplete) => INCOMPLETE,
        Err(error) => report(&error),
    })
}

fn report(error: &anyhow::Error) -> u8 {
    if let Some(With { code, cause }) = error.downcast_ref() {
        if let Some(cause) = cause {
            console::error(&format!("{cause:#}"));
        }
        return *code;
    }
    console::error(&format!("{error:#}"));
    if leaves_run_incomplete(error) {
        INCOMPLETE
    } else {
        FAILED
    }
}

/// Whether the error is that the coordinator did not answer, or that this host could not keep the
/// results.
fn leaves_run_incomplete(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ConnectError::Unreachable { .. }))
        || matches!(error.downcast_ref(), Some(FileError { cause, .. }) if is_out_of_room(cause))
        || error
            .downcast_ref()
            .is_some_and(DriverError::leaves_run_incomplete)
        || error.downcast_ref().is_some_and(AgentError::is_unreachable)
}
