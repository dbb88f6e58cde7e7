//! Sets a run up: its files into the cache, a private copy of them, and its suite loaded from that.

use std::sync::Arc;

use relux_engine::{EngineError, Env, LoadContext};
use relux_files::{FileError, ReplicaError, TransferError, fetch_tree};
use relux_model::ids::RunKey;
use relux_wire::messages::{Job, TransferRequest};
use relux_wire::net::{BlockingReceiver, BlockingSender, Link, LinkError};
use tokio::task::{JoinError, spawn_blocking};
use tracing::{Instrument, Span};

use super::RemoteAgent;
use crate::inputs::Inputs;
use crate::workspace::Workspace;
use crate::{PreparedRun, RunAsError, RunConfig};

/// Why a run cannot be set up on this agent.
#[derive(Debug, thiserror::Error)]
pub(super) enum PrepareError {
    #[error("the link is lost")]
    NoLink,
    #[error("cannot fetch the suite")]
    Download(#[from] DownloadError),
    #[error(transparent)]
    Load(#[from] EngineError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    RunAs(#[from] RunAsError),
    #[error(transparent)]
    Panicked(#[from] JoinError),
}

/// Why an agent did not get its copy of a suite.
#[derive(Debug, thiserror::Error)]
pub(super) enum DownloadError {
    #[error("the run is over")]
    RunIsOver,
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Transfer(#[from] TransferError),
    #[error(transparent)]
    Workspace(ReplicaError),
    #[error(transparent)]
    Prune(FileError),
}

impl DownloadError {
    /// Whether some file was damaged. It has then been dropped, so another download may do better.
    fn is_bad_data(&self) -> bool {
        match self {
            Self::Transfer(error) => error.is_bad_data(),
            Self::Workspace(error) => error.is_bad_data(),
            Self::RunIsOver | Self::Link(_) | Self::Prune(_) => false,
        }
    }
}

/// A run's job, and this agent's copy of its suite.
struct Downloaded {
    job: Job,
    workspace: Workspace,
}

impl RemoteAgent {
    /// Fetches a run's suite, and loads it.
    pub(super) async fn prepare(self: Arc<Self>, run: RunKey) -> Result<PreparedRun, PrepareError> {
        let span = tracing::debug_span!("run", key = run.0);
        self.download_and_load(run).instrument(span).await
    }

    async fn download_and_load(self: Arc<Self>, run: RunKey) -> Result<PreparedRun, PrepareError> {
        let link = self.link.borrow().clone().ok_or(PrepareError::NoLink)?;
        let downloaded = match self.download(&link, run).await {
            Err(error) if error.is_bad_data() => {
                tracing::info!(%error, "fetching the suite again");
                self.download(&link, run).await?
            }
            downloaded => downloaded?,
        };
        tracing::info!(run_id = downloaded.job.run_id, "run fetched");

        let span = Span::current();
        let load = move || {
            let user = &self.config.user;
            user.run(|| span.in_scope(|| self.load(run, downloaded)))
        };
        spawn_blocking(load).await??
    }

    async fn download(
        self: &Arc<Self>,
        link: &Link,
        run: RunKey,
    ) -> Result<Downloaded, DownloadError> {
        let mut stream = link.open().await?;
        stream
            .sender
            .send(&TransferRequest::Download { run })
            .await?;
        let job: Option<Job> = stream.receiver.expect().await?;
        let job = job.ok_or(DownloadError::RunIsOver)?;

        let agent = self.clone();
        stream
            .blocking(move |from, to| agent.fetch_files(job, from, to))
            .await
    }

    /// Brings into the cache what it lacks of the job's tree, and makes a workspace from it.
    fn fetch_files(
        &self,
        job: Job,
        from: &mut BlockingReceiver,
        to: &mut BlockingSender,
    ) -> Result<Downloaded, DownloadError> {
        let _hold = self.cache.hold(job.tree);
        let cache_may_grow = !self.cache.is_known_whole(&job.tree);
        let tree = fetch_tree(&self.cache, &job.tree, u64::MAX, from, to)?;
        let workspace = self
            .workspaces
            .create(tree, &self.cache, &job.caller_root)
            .map_err(DownloadError::Workspace)?;
        if cache_may_grow {
            self.cache
                .prune(self.config.max_cache)
                .map_err(DownloadError::Prune)?;
        }
        Ok(Downloaded { job, workspace })
    }

    /// Loads the suite from its workspace. The caller acts as the user that runs the tests.
    fn load(&self, run: RunKey, downloaded: Downloaded) -> Result<PreparedRun, PrepareError> {
        let Downloaded { job, workspace } = downloaded;
        let cwd = match &job.cwd {
            Some(cwd) => workspace.make_folder(cwd)?,
            None => workspace.root().to_owned(),
        };
        let mut own_variables = self.config.user.variables();
        own_variables.push(("PWD", cwd.clone().into()));
        let env = Env::new("the agent", std::env::vars_os())
            .with("the agent", own_variables)
            .with("the caller", job.env);
        let context = LoadContext {
            root: workspace.root(),
            cwd: &cwd,
            env: &env,
        };
        let suite = Arc::new(self.config.formats.load_shipped(context, &job.request)?);

        let config = RunConfig {
            run_id: job.run_id,
            root: workspace.root().to_owned(),
            run_dir: workspace.make_folder(&job.run_dir)?,
            cwd,
            isolation: job.isolation,
            agent: self.config.info.name.clone(),
            timeout_multiplier: self.config.timeout_multiplier,
            trace: job.trace,
            debug_options: job.debug_options,
        };
        let mut prepared = PreparedRun::new(suite, config)?;
        let test_count = prepared.suite.tests().len();
        prepared.inputs = Some(Inputs::new(run, self.link.subscribe(), test_count));
        prepared.workspace = Some(workspace);
        Ok(prepared)
    }
}
