//! The operations that clients and the dashboard share. Each checks the caller's rights itself.

use std::io;

use relux_files::pipe::Pipe;
use relux_model::agent::FromAgent;
use relux_model::attach::AttachRequest;
use relux_model::plan::TestIndex;
use relux_model::running::Held;
use relux_model::verdict::StopCause;
use relux_scheduler::{Input, Scheduler};
use relux_wire::net::Link;
use relux_wire::request::{Answer, Grant};
use tokio::time::timeout;

use super::Shared;
use super::authz::{Forbidden, Right, check_right, may, require_admin};
use crate::state::{RunRecord, StateError};

/// Why an operation was not carried out.
#[derive(Debug, thiserror::Error)]
pub(super) enum ServiceError {
    #[error(transparent)]
    Forbidden(#[from] Forbidden),
    #[error("there is no run `{0}`, or it is no longer kept; `relux fleet runs` lists them")]
    NoSuchRun(String),
    #[error("no agent is called `{0}`; `relux fleet status` lists them")]
    NoSuchAgent(String),
    #[error("the test is not running")]
    TestNotRunning,
    /// The agent would not attach to the test, and gave these words.
    #[error("{0}")]
    AttachRefused(String),
    #[error("its agent does not answer")]
    AgentSilent,
    #[error(transparent)]
    AgentLink(io::Error),
    #[error("the coordinator is stopping")]
    Stopping,
    #[error(transparent)]
    State(#[from] StateError),
}

impl Shared {
    /// Finds a run to which the token has this right.
    pub(super) async fn authorized_run(
        &self,
        grant: &Grant,
        right: Right,
        id: &str,
    ) -> Result<RunRecord, ServiceError> {
        let wanted = id.to_owned();
        let run = self
            .use_state(move |state| state.run_by_id(&wanted))
            .await?
            .ok_or_else(|| ServiceError::NoSuchRun(id.to_owned()))?;
        check_right(grant, right, &run.listing)?;
        Ok(run)
    }

    /// Stops a run, and returns whether it was under way. With no cause, it is a cancellation in
    /// the token's name.
    pub(super) async fn stop_run(
        &self,
        grant: &Grant,
        id: &str,
        cause: Option<StopCause>,
    ) -> Result<bool, ServiceError> {
        let stored = self.authorized_run(grant, Right::Act, id).await?;
        let cause = cause.unwrap_or_else(|| StopCause::Cancel {
            by: grant.name.clone(),
        });

        let run = stored.key;
        if !self
            .scheduler
            .input_recorded(Input::Stop { run, cause })
            .await
        {
            return Err(ServiceError::Stopping);
        }
        Ok(stored.listing.finished.is_none())
    }

    /// Has an agent finish its tests and exit.
    pub(super) async fn drain_agent(&self, grant: &Grant, name: &str) -> Result<(), ServiceError> {
        require_admin(grant)?;
        let agents = self.scheduler.look(Scheduler::agents).await;
        let (agent, _) = agents
            .into_iter()
            .find(|(_, status)| status.name == name)
            .ok_or_else(|| ServiceError::NoSuchAgent(name.to_owned()))?;

        // The scheduler treats it just as if the agent had asked.
        let input = Input::FromAgent {
            agent,
            message: FromAgent::Draining,
            bundle: None,
        };
        self.scheduler.input(input).await;
        Ok(())
    }

    /// The held tests that the token may attach to.
    pub(super) fn held_tests(&self, grant: &Grant) -> Vec<Held> {
        let runs = self.live.all();
        runs.iter()
            .filter(|run| may(grant, Right::Act, &run.owner))
            .flat_map(|run| run.held_tests())
            .collect()
    }

    /// Opens an attach session with a running test, through its agent.
    pub(super) async fn attach_to_test(
        &self,
        grant: &Grant,
        right: Right,
        id: &str,
        test: TestIndex,
    ) -> Result<Pipe, ServiceError> {
        let stored = self.authorized_run(grant, right, id).await?;
        let running = self
            .live
            .get(stored.key)
            .and_then(|run| run.running(test))
            .ok_or(ServiceError::TestNotRunning)?;
        let link = self
            .agents
            .link_to(running.holder)
            .ok_or(ServiceError::TestNotRunning)?;

        let request = AttachRequest {
            lease: running.lease,
            may_act: right == Right::Act,
        };
        timeout(self.config.agent_timeout, open_session(&link, &request))
            .await
            .map_err(|_| ServiceError::AgentSilent)?
    }
}

async fn open_session(link: &Link, request: &AttachRequest) -> Result<Pipe, ServiceError> {
    let exchange = async {
        let mut stream = link.open().await?;
        stream.sender.send(request).await?;
        let answer: Answer<()> = stream.receiver.receive().await?;
        Ok((stream, answer))
    };
    let (stream, answer) = exchange.await.map_err(ServiceError::AgentLink)?;
    answer.map_err(ServiceError::AttachRefused)?;
    Ok(stream.into_pipe())
}
