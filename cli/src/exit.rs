//! Exit statuses. Scripts depend on them. clap gives 2 for wrong usage.

use std::process::ExitCode;

use relux_protocol::net::ConnectError;
use relux_report::summary::Status;

use crate::console;

const FAILED: u8 = 1;

/// The fleet left a test without a verdict. CI may want to try again, where it would not for a failure.
const INCOMPLETE: u8 = 3;

pub fn code(result: anyhow::Result<Status>) -> ExitCode {
    ExitCode::from(match result {
        Ok(Status::Ok) => 0,
        Ok(Status::Failed) => FAILED,
        Ok(Status::Incomplete) => INCOMPLETE,
        Err(error) => {
            error.downcast_ref::<clap::Error>().inspect(|usage| usage.exit());
            console::error(&format!("{error:#}"));
            if matches!(error.downcast_ref(), Some(ConnectError::Unreachable { .. })) { INCOMPLETE } else { FAILED }
        }
    })
}
