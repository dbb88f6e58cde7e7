//! The ways into a running test.

use relux_agent::AttachRegistry;
use relux_files::pipe::Pipe;
use relux_model::attach::AttachRequest;
use relux_model::ids::Lease;
use relux_model::plan::TestIndex;
use relux_wire::net::Token;
use relux_wire::request::Request;

use super::AttachError;
use crate::remote::Connection;

/// Where a run's tests can be reached.
#[derive(Clone)]
pub enum AttachTarget {
    /// In this process.
    Local(AttachRegistry),
    /// Through a coordinator. Each session has a link of its own, so that it does not depend on the
    /// run's.
    Remote {
        /// The coordinator's address.
        address: String,
        /// The token to show it.
        token: Token,
    },
}

impl AttachTarget {
    /// Opens a stream to the attempt that holds `lease`.
    pub async fn enter(
        &self,
        run: &str,
        test: TestIndex,
        lease: Lease,
    ) -> Result<Pipe, AttachError> {
        match self {
            Self::Local(registry) => registry
                .enter(AttachRequest {
                    lease,
                    may_act: true,
                })
                .map_err(|refusal| AttachError::Refused(refusal.to_string())),
            Self::Remote { address, token } => {
                let connection = Connection::open(address.clone(), token.clone()).await?;
                connection.attach(run, test).await
            }
        }
    }
}

impl Connection {
    /// Opens a stream to a running test, through the coordinator.
    pub async fn attach(&self, run: &str, test: TestIndex) -> Result<Pipe, AttachError> {
        let run = run.to_owned();
        let ((), stream) = self.begin(&Request::Attach { run, test }).await?;
        Ok(stream.into_pipe())
    }
}
