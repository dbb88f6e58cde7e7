//! Why an agent cannot start, or cannot go on.

use std::path::PathBuf;

use relux_files::{FileError, StateFolderError};
use relux_model::agent::AgentInfoError;
use relux_wire::net::{ConnectError, LinkError};

/// A fault that ends an agent.
#[derive(Debug, thiserror::Error)]
pub enum AgentError {
    /// No coordinator would let an agent with this name or these slots join.
    #[error(transparent)]
    Info(#[from] AgentInfoError),
    /// The state folder is in use, or is not an agent's.
    #[error(transparent)]
    StateFolder(#[from] StateFolderError),
    /// Something in the state folder cannot be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// The process cannot act as the user that is to run the tests.
    #[error(transparent)]
    RunAs(crate::RunAsError),
    /// The user that is to run the tests cannot get into this state folder.
    #[error(
        "the --run-as user cannot reach {}; give --state a folder whose parents that user may enter",
        .0.display()
    )]
    StateOutOfReach(PathBuf),
    /// The coordinator cannot be reached, or does not let the agent in.
    #[error(transparent)]
    Connect(#[from] ConnectError),
    /// The link failed while the agent was joining.
    #[error(transparent)]
    Register(LinkError),
    /// The link is lost, and the agent has no way to get another.
    #[error("lost the coordinator: {0}")]
    Lost(LinkError),
    /// The coordinator has told the agent to exit, for this fault.
    #[error("the coordinator has dismissed this agent: {0}")]
    Dismissed(String),
}

impl AgentError {
    /// Whether the coordinator did not answer, so that trying again later may help.
    pub fn is_unreachable(&self) -> bool {
        matches!(self, Self::Connect(ConnectError::Unreachable { .. }))
    }
}
