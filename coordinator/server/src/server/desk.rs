//! What clients and the dashboard alike can ask for, and who may.

use std::fmt;

use anyhow::{Result, anyhow, ensure};
use relux_files::pipe::Pipe;
use relux_model::agent::FromAgent;
use relux_model::attach::AttachRequest;
use relux_model::plan::TestIndex;
use relux_model::running::Held;
use relux_model::verdict::StopCause;
use relux_wire::net::Role;
use relux_wire::request::{Answer, Grant};

use super::Shared;
use crate::state::StoredRun;
use relux_scheduler::{Input, Scheduler};

#[derive(Debug)]
pub(super) enum Refusal {
    Missing(String),
    Forbidden(String),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Missing(why) | Self::Forbidden(why)) = self;
        f.write_str(why)
    }
}

impl std::error::Error for Refusal {}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Right {
    Look,
    Act,
}

/// Logs hold the values of a run's variables, so a client is kept to its own runs.
pub(super) fn may(grant: &Grant, right: Right, owner: &str) -> bool {
    match grant.role {
        Role::Admin => true,
        Role::Client => grant.name == owner,
        Role::Viewer => right == Right::Look,
        Role::Agent => false,
    }
}

pub(super) fn require_admin(grant: &Grant) -> Result<()> {
    let why = "that needs an admin's token, such as `admin.token` from the coordinator's state folder; --token-file gives it";
    ensure!(
        grant.role == Role::Admin,
        Refusal::Forbidden(why.to_owned())
    );
    Ok(())
}

impl Shared {
    pub(super) async fn run_for(
        &self,
        grant: &Grant,
        right: Right,
        id: String,
    ) -> Result<StoredRun> {
        let unknown = format!(
            "there is no run `{id}`, or it is no longer kept; `relux fleet runs` lists them"
        );
        let run = self
            .with_state(move |state| state.find_run(&id))
            .await?
            .ok_or(Refusal::Missing(unknown))?;
        let (id, owner) = (&run.status.id, &run.status.owner);
        let why = format!("run `{id}` belongs to the token `{owner}`; use that one, or an admin's");
        ensure!(may(grant, right, owner), Refusal::Forbidden(why));
        Ok(run)
    }

    /// Returns whether the run was under way.
    pub(super) async fn stop(
        &self,
        grant: &Grant,
        id: String,
        cause: Option<StopCause>,
    ) -> Result<bool> {
        let StoredRun { key, status, .. } = self.run_for(grant, Right::Act, id).await?;
        let cause = cause.unwrap_or_else(|| StopCause::Cancel {
            by: grant.name.clone(),
        });
        ensure!(
            self.hub
                .input_recorded(Input::Stop { run: key, cause })
                .await,
            "the coordinator is stopping"
        );
        Ok(status.finished.is_none())
    }

    pub(super) async fn drain(&self, grant: &Grant, name: &str) -> Result<()> {
        require_admin(grant)?;
        let found = self
            .hub
            .look(Scheduler::agents)
            .await
            .into_iter()
            .find(|(_, agent)| agent.name == name);
        let unknown = || {
            Refusal::Missing(format!(
                "no agent is called `{name}`; `relux fleet status` lists them"
            ))
        };
        let (agent, _) = found.ok_or_else(unknown)?;
        self.hub
            .input(Input::FromAgent {
                agent,
                message: FromAgent::Draining,
                bundle: None,
            })
            .await;
        Ok(())
    }

    pub(super) fn held(&self, grant: &Grant) -> Vec<Held> {
        let runs = self
            .live
            .all()
            .into_iter()
            .filter(|run| may(grant, Right::Act, &run.owner));
        runs.flat_map(|run| {
            Vec::from_iter(
                run.under_way()
                    .0
                    .held(&run.id, |test| Some(run.test_ids.get(test)?)),
            )
        })
        .collect()
    }

    pub(super) async fn visit(
        &self,
        grant: &Grant,
        right: Right,
        id: String,
        test: TestIndex,
    ) -> Result<Pipe> {
        let run = self.live.get(self.run_for(grant, right, id).await?.key);
        let found = run
            .and_then(|run| run.running(test))
            .and_then(|it| Some((it.lease, self.roll.link_to(it.holder)?)));
        let (lease, link) = found.ok_or(Refusal::Missing("the test is not running".to_owned()))?;
        let knock = async {
            let mut stream = link.open().await?;
            stream
                .sender
                .send(&AttachRequest {
                    lease,
                    may_act: right == Right::Act,
                })
                .await?;
            stream
                .receiver
                .receive::<Answer<()>>()
                .await?
                .map_err(Refusal::Missing)?;
            Ok(stream.into_pipe())
        };
        tokio::time::timeout(self.config.agent_timeout, knock)
            .await
            .map_err(|_| anyhow!("its agent does not answer"))?
    }
}
