//! Sets a run up: its files into the cache, a private copy of them, and its suite loaded from that.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use relux_engine::{Env, LoadContext};
use relux_files;
use relux_model::ids::RunKey;
use relux_wire::messages::{Job, TransferRequest};
use relux_wire::net::Link;
use tokio::task::spawn_blocking;

use super::{Agent, Inputs};
use crate::workspace::Workspace;
use crate::{PreparedRun, RunConfig};

impl Agent {
    pub(super) async fn prepare(self: Arc<Self>, run: RunKey) -> Result<PreparedRun> {
        let link = self.link.borrow().clone().context("the link is lost")?;
        let (job, workspace) = match self.download(&link, run).await {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                self.download(&link, run).await
            }
            downloaded => downloaded,
        }
        .context("cannot fetch the suite")?;
        tracing::info!(run_id = job.run_id, "run fetched");
        spawn_blocking(move || self.config.account.run(|| self.load(run, job, workspace))).await??
    }

    fn load(&self, run: RunKey, job: Job, workspace: Workspace) -> Result<PreparedRun> {
        let cwd = job
            .cwd
            .as_ref()
            .map_or(Ok(workspace.root().to_owned()), |cwd| {
                workspace.make_folder(cwd)
            })?;
        let own = self
            .config
            .account
            .variables()
            .into_iter()
            .chain([("PWD", cwd.clone().into())]);
        let env = Env::new("the agent", std::env::vars_os())
            .with("the agent", own)
            .with("the caller", job.env);
        let context = LoadContext {
            root: workspace.root(),
            cwd: &cwd,
            env: &env,
        };
        let suite = Arc::new(self.config.formats.load_shipped(context, &job.request)?);
        let setting = RunConfig {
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
        let stage = PreparedRun::new(suite, setting)?;
        let inputs = Inputs::new(run, self.link.subscribe(), stage.turns.len());
        Ok(PreparedRun {
            workspace: Some(workspace),
            inputs: Some(inputs),
            ..stage
        })
    }

    async fn download(self: &Arc<Self>, link: &Link, run: RunKey) -> io::Result<(Job, Workspace)> {
        let mut stream = link.open().await?;
        stream
            .sender
            .send(&TransferRequest::Download { run })
            .await?;
        let job = stream
            .receiver
            .expect::<Option<Job>>()
            .await?
            .ok_or_else(|| io::Error::other("the run is over"))?;
        let agent = self.clone();
        let fetch = move |from: &mut _, to: &mut _| {
            let (_hold, may_grow) = (
                agent.cache.hold(job.tree),
                !agent.cache.is_known_whole(&job.tree),
            );
            let tree = relux_files::fetch(&agent.cache, &job.tree, u64::MAX, from, to)?;
            let workspace = agent
                .workspaces
                .create(tree, &agent.cache, &job.caller_root)?;
            if may_grow {
                agent.cache.prune(agent.config.max_cache)?;
            }
            Ok((job, workspace))
        };
        stream.blocking(fetch).await
    }
}
