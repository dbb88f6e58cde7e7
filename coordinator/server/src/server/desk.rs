//! SHIM: the forms with `anyhow` that `client.rs` uses, until it has moved to the typed ones.
#![allow(dead_code, unused_imports)]

use std::time::Duration;

use anyhow::Result;
use relux_files::pipe::Pipe;
use relux_model::ids::RunKey;
use relux_model::plan::TestIndex;
use relux_model::running::Held;
use relux_model::verdict::StopCause;
use relux_wire::net::{Role, Token};
use relux_wire::request::{Grant, RunListing, RunSpec};

use super::Shared;
pub(super) use super::authz::{Right, require_admin};
use crate::state::{State, StoredRun};

impl Shared {
    pub(super) async fn with_state<T: Send + 'static>(
        &self,
        work: impl FnOnce(&State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.use_state(|state| Ok(work(state))).await?
    }

    pub(super) async fn run_for(
        &self,
        grant: &Grant,
        right: Right,
        id: String,
    ) -> Result<StoredRun> {
        Ok(self.authorized_run(grant, right, &id).await?)
    }

    pub(super) async fn stop(
        &self,
        grant: &Grant,
        id: String,
        cause: Option<StopCause>,
    ) -> Result<bool> {
        Ok(self.stop_run(grant, &id, cause).await?)
    }

    pub(super) async fn drain(&self, grant: &Grant, name: &str) -> Result<()> {
        Ok(self.drain_agent(grant, name).await?)
    }

    pub(super) fn held(&self, grant: &Grant) -> Vec<Held> {
        self.held_tests(grant)
    }

    pub(super) async fn visit(
        &self,
        grant: &Grant,
        right: Right,
        id: String,
        test: TestIndex,
    ) -> Result<Pipe> {
        Ok(self.attach_to_test(grant, right, &id, test).await?)
    }
}

impl State {
    pub(super) fn spec(&self, run: RunKey) -> Result<RunSpec> {
        Ok(self.run_spec(run)?)
    }

    pub(super) fn list_runs(&self) -> Result<Vec<RunListing>> {
        Ok(self.recent_runs()?)
    }

    pub(super) fn find_run(&self, id: &str) -> Result<Option<StoredRun>> {
        Ok(self.run_by_id(id)?)
    }

    pub(super) fn grants(&self) -> Result<Vec<Grant>> {
        Ok(self.list_grants()?)
    }

    pub(super) fn create_token(
        &self,
        name: &str,
        role: Role,
        lifetime: Option<Duration>,
    ) -> Result<Token> {
        Ok(self.issue_token(name, role, lifetime)?)
    }

    pub(super) fn create_crew_token(&self, owner: &str, run_id: &str) -> Result<Token> {
        Ok(self.issue_pool_token(owner, run_id)?)
    }

    pub(super) fn revoke_token(&self, name: &str) -> Result<()> {
        Ok(self.delete_token(name)?)
    }
}
