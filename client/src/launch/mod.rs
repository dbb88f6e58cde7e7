//! `--launch`: agents that are started for one run, by whatever hands out machines here.
//!
//! Each launcher is a task that starts its agents, reports their troubles, and clears them away
//! when the run is over. The agents are ordinary ones with a token for this run alone. The
//! coordinator shuts them down at its end, and they go by themselves if they lose it. What may
//! still be queued is cancelled by a `CleanupGuard`.

mod batch;
mod command;
mod context;
mod error;
mod kubernetes;
mod launcher;
mod local;
mod slurm;
mod ssh;
mod ssh_session;
mod tools;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use relux_engine::launch::Launch;
use relux_model::plan::EphemeralPool;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

pub use context::Lifetime;
pub(crate) use context::{LaunchSpec, quote};
pub use error::{LaunchError, SshError, ToolError};
pub use launcher::{Launcher, LauncherKind, ParseLauncherError};
pub(crate) use tools::CleanupGuard;
pub use tools::make_private_folder;

use crate::error_chain::with_causes;
use context::LaunchContext;
use tools::ToolProcess;

/// Troubles that wait to be shown. More are dropped.
const TROUBLE_QUEUE: usize = 256;

/// All the values of `--launch`, by the `launcher` label that their agents get.
pub(crate) struct Launchers(BTreeMap<String, AgentGroup>);

/// The agents that one task starts and supervises.
enum AgentGroup {
    Counted(LauncherKind, usize),
    Ssh { host: String, name: String },
}

impl Launchers {
    pub fn new(given: &[Launcher]) -> Self {
        let mut all = Self(BTreeMap::new());
        for launcher in given {
            match launcher {
                Launcher::Counted(kind, count) => {
                    let group = AgentGroup::Counted(*kind, all.count_of(*kind) + count);
                    all.0.insert(kind.name().to_owned(), group);
                }
                Launcher::Ssh(hosts) => {
                    for host in hosts {
                        all.add_ssh_host(host);
                    }
                }
            }
        }
        all
    }

    /// A host that is named again gets another agent, with a number after its name.
    fn add_ssh_host(&mut self, host: &str) {
        let plain = ssh::agent_name(host);
        let mut name = plain.clone();
        let mut number = 1;
        while self.0.contains_key(&format!("ssh:{name}")) {
            number += 1;
            name = format!("{plain}-{number}");
        }
        let host = host.to_owned();
        self.0
            .insert(format!("ssh:{name}"), AgentGroup::Ssh { host, name });
    }

    fn count_of(&self, kind: LauncherKind) -> usize {
        self.0.get(kind.name()).map_or(0, AgentGroup::size)
    }

    pub fn are_all_local(&self) -> bool {
        self.0.values().all(AgentGroup::is_local)
    }

    /// Whether some agents have to find the coordinator over the network.
    pub fn dial_from_afar(&self) -> bool {
        let is_queued =
            |group: &AgentGroup| matches!(group, AgentGroup::Counted(..)) && !group.is_local();
        self.0.values().any(is_queued)
    }

    /// The agents, as the plan describes them. `None` if there are none. It fails if the manifest
    /// lacks what a launcher needs.
    pub fn pool(&self, settings: &Launch) -> Result<Option<EphemeralPool>, LaunchError> {
        if self.0.is_empty() {
            return Ok(None);
        }
        if self.count_of(LauncherKind::Kubernetes) > 0 {
            kubernetes::image(&settings.kubernetes)?;
        }
        if self.count_of(LauncherKind::Command) > 0 {
            command::template(&settings.command)?;
        }
        Ok(Some(EphemeralPool {
            name: String::new(),
            launchers: self.0.keys().cloned().collect(),
            join_timeout: settings.wait.0,
            size: self.0.values().map(AgentGroup::size).sum(),
        }))
    }

    /// Sets the launchers to work. It waits only for local agents, which take a moment and should
    /// all get their share.
    pub async fn start(self, spec: LaunchSpec) -> Result<Launched, LaunchError> {
        let (trouble, troubles) = mpsc::channel(TROUBLE_QUEUE);
        let (finish, is_over) = watch::channel(false);
        let context = Arc::new(LaunchContext {
            spec,
            trouble,
            is_over,
        });
        let mut local_agents = local::start(&context, self.count_of(LauncherKind::Local)).await?;

        let mut tasks = JoinSet::new();
        let ended = watch::Sender::new(BTreeSet::new());
        for (label, group) in self.0 {
            let context = context.clone();
            let ended = ended.clone();
            let started = if group.is_local() {
                std::mem::take(&mut local_agents)
            } else {
                Vec::new()
            };
            tasks.spawn(async move {
                if let Err(error) = group.run(&context, &label, started).await {
                    context.report(format!("--launch {label}: {}", with_causes(&error)));
                }
                ended.send_modify(|ended| {
                    ended.insert(label);
                });
            });
        }
        Ok(Launched {
            troubles,
            ended: ended.subscribe(),
            finish,
            tasks,
        })
    }
}

impl AgentGroup {
    fn size(&self) -> usize {
        match self {
            Self::Counted(_, count) => *count,
            Self::Ssh { .. } => 1,
        }
    }

    fn is_local(&self) -> bool {
        matches!(self, Self::Counted(LauncherKind::Local, _))
    }

    /// Returns when the group has no agents left. `started` has those that are running already.
    async fn run(
        &self,
        context: &LaunchContext,
        label: &str,
        started: Vec<ToolProcess>,
    ) -> Result<(), LaunchError> {
        match *self {
            Self::Counted(LauncherKind::Local, _) => {
                local::supervise(context, started).await;
                Ok(())
            }
            Self::Counted(LauncherKind::Slurm, count) => slurm::launch(context, count).await,
            Self::Counted(LauncherKind::Kubernetes, count) => {
                kubernetes::launch(context, count).await
            }
            Self::Counted(LauncherKind::Command, count) => command::launch(context, count).await,
            Self::Ssh { ref host, ref name } => ssh::launch(context, host, name, label).await,
        }
    }
}

/// Launchers at work. Dropping it sets their cleanups off, without waiting for them.
pub(crate) struct Launched {
    troubles: mpsc::Receiver<String>,
    /// The labels of those that have no agents left.
    pub ended: watch::Receiver<BTreeSet<String>>,
    finish: watch::Sender<bool>,
    tasks: JoinSet<()>,
}

impl Launched {
    /// Passes troubles on while `run` lasts, and then until the launchers have cleared up.
    pub async fn supervise<T, F: Future<Output = ()>>(
        mut self,
        run: impl Future<Output = T>,
        report: impl Fn(String) -> F,
    ) -> T {
        let run_and_clear_up = async {
            let ending = run.await;
            self.finish.send_replace(true);
            self.tasks.join_all().await;
            ending
        };
        let pass_on = async {
            while let Some(trouble) = self.troubles.recv().await {
                report(trouble).await;
            }
        };
        let (ending, ()) = tokio::join!(run_and_clear_up, pass_on);
        ending
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_add_up_and_a_repeated_host_gets_another_agent() {
        let given = ["local:1", "ssh:a,ci@a", "local:2"].map(|text| text.parse().unwrap());
        let pool = Launchers::new(&given)
            .pool(&Launch::default())
            .unwrap()
            .unwrap();
        assert_eq!(pool.size, 5);
        assert_eq!(
            Vec::from_iter(pool.launchers),
            ["local", "ssh:a", "ssh:a-2"]
        );
    }
}
