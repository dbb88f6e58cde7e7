//! Sets a run up: its files into the cache, a private copy of them, and its suite loaded from that.

use std::ffi::OsString;
use std::path::Path;
use std::sync::Arc;

use relux_engine::{EngineError, Env, LoadContext};
use relux_files::{FileError, ReplicaError, TransferError, fetch_tree};
use relux_model::ids::RunKey;
use relux_terminal::{Alias, SpawnSettings};
use relux_wire::messages::{Job, TransferRequest};
use relux_wire::net::{BlockingReceiver, BlockingSender, Link, LinkError};
use relux_wire::workspace::PathVariable;
use tokio::sync::oneshot;
use tokio::task::{JoinError, spawn_blocking};
use tracing::{Instrument, Span};

use super::RemoteAgent;
use super::setup::{self, SetupError};
use crate::handover::Handover;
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
    Setup(#[from] SetupError),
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

        // If the run is released meanwhile, this future is dropped, and that stops the set-up.
        let (_still_wanted, released) = oneshot::channel();
        let span = Span::current();
        let load = move || {
            let user = &self.config.user;
            user.run(|| span.in_scope(|| self.load(run, downloaded, released)))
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
        let folders = Vec::from_iter(job.cwd.iter().chain([&job.run_dir]));
        let workspace = self
            .workspaces
            .create(tree, &self.cache, &job.caller_root, &folders)
            .map_err(DownloadError::Workspace)?;
        if cache_may_grow {
            self.cache
                .prune(self.config.max_cache)
                .map_err(DownloadError::Prune)?;
        }
        Ok(Downloaded { job, workspace })
    }

    /// Sets the workspace up, and loads the suite from it. The caller acts as the user that runs
    /// the tests.
    fn load(
        &self,
        run: RunKey,
        downloaded: Downloaded,
        released: oneshot::Receiver<()>,
    ) -> Result<PreparedRun, PrepareError> {
        let Downloaded { job, workspace } = downloaded;
        let config = self.run_config(&job, workspace.root());
        let env = self.environment(&job, &config);
        let mut root = config.top.clone();
        root.extend(&job.workspace.suite_folder);

        // Before loading, so that markers see what it has built.
        setup::run(&config, job.workspace.setup.as_ref(), &root, &env, released)?;

        let context = LoadContext {
            root: &root,
            cwd: &config.cwd,
            env: &env,
            alias: config.spawn_settings.alias.as_ref(),
        };
        let suite = Arc::new(self.config.formats.load_shipped(context, &job.request)?);

        let mut prepared = PreparedRun::new(suite, config)?;
        let tests = prepared.suite.tests();
        let handover = Handover::new(&job.workspace, tests, prepared.host.artifacts());
        prepared.inputs = Some(Inputs::new(
            run,
            self.link.subscribe(),
            tests.len(),
            handover,
        ));
        prepared._workspace = Some(workspace);
        Ok(prepared)
    }

    fn run_config(&self, job: &Job, copy: &Path) -> RunConfig {
        let mut cwd = copy.to_owned();
        cwd.extend(&job.cwd);
        let alias = job.workspace.same_path.then(|| Alias {
            real: copy.into(),
            shown: job.caller_root.clone().into(),
        });
        RunConfig {
            run_id: job.run_id.clone(),
            top: copy.to_owned(),
            spawn_settings: SpawnSettings {
                umask: job.workspace.umask,
                alias,
            },
            run_dir: copy.join(&job.run_dir),
            cwd,
            isolation: job.isolation,
            agent: self.config.info.name.clone(),
            timeout_multiplier: self.config.timeout_multiplier,
            trace: job.trace.clone(),
            debug_options: job.debug_options,
        }
    }

    /// This agent's variables, with the caller's on top.
    fn environment(&self, job: &Job, config: &RunConfig) -> Env {
        let mut own_variables = self.config.user.variables();
        own_variables.push(("PWD", config.cwd.clone().into()));
        let own = Env::new("the agent", std::env::vars_os()).with("the agent", own_variables);

        let paths = job
            .workspace
            .path_variables
            .iter()
            .map(|variable| (&variable.name, value_here(variable, &config.top, &own)));
        own.with("the caller", job.env.clone())
            .with("the caller", paths)
    }
}

/// The value of one of the caller's variables, on an agent that has the suite at `copy` and the
/// variables `own`.
fn value_here(variable: &PathVariable, copy: &Path, own: &Env) -> OsString {
    let mut entries = Vec::new();
    for entry in &variable.entries {
        let mut path = OsString::new();
        if entry.is_in_copy {
            path.push(copy);
        }
        path.push(&entry.path);
        entries.push(path);
    }
    if variable.precedes_own {
        let own_value = variable.name.to_str().and_then(|name| own.get(name));
        entries.extend(
            own_value
                .filter(|value| !value.is_empty())
                .map(OsString::from),
        );
    }
    entries.join(std::ffi::OsStr::new(":"))
}
