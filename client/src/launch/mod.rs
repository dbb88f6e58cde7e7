//! `--launch`: agents that are started for one run, by whatever hands out machines here.
//!
//! Each launcher is a task that starts its agents, reports their troubles, and clears them away when the run is over.
//! The agents are ordinary ones with a token for this run alone. The coordinator dismisses them at its end, and they
//! go by themselves if they lose it. What may still be queued is on a [`tools::CleanupGuard`].

mod batch;
mod command;
mod context;
pub mod embedded;
mod kubernetes;
mod local;
mod slurm;
mod ssh;
mod tools;

use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;
use std::sync::Arc;

use anyhow::Result;
use futures_util::FutureExt;
use relux_model::plan::EphemeralPool;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;

use context::LaunchContext;
pub use context::LaunchSpec;
pub(crate) use context::quote;

/// Each costs this process a few descriptors, of which it may have only 1024.
const MAX_NEARBY: usize = 256;

/// Slurm's default limit on the size of an array.
const MAX_QUEUED: usize = 1000;

/// Troubles that wait to be shown. More are dropped.
const TROUBLE_QUEUE: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Local,
    Slurm,
    Kubernetes,
    Command,
}

const KINDS: [(&str, Kind, usize); 4] = [
    ("local", Kind::Local, MAX_NEARBY),
    ("slurm", Kind::Slurm, MAX_QUEUED),
    ("kubernetes", Kind::Kubernetes, MAX_QUEUED),
    ("command", Kind::Command, MAX_NEARBY),
];

/// One value of `--launch`.
#[derive(Debug, Clone)]
pub enum Launcher {
    Counted(&'static str, Kind, usize),
    Ssh(Vec<String>),
}

impl FromStr for Launcher {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (how, rest) = text.split_once(':').unwrap_or((text, ""));
        if how == "ssh" {
            let hosts = Vec::from_iter(rest.split(',').map(|host| host.trim().to_owned()));
            let is_sound = hosts.len() <= MAX_NEARBY
                && hosts
                    .iter()
                    .all(|it| !it.is_empty() && !it.starts_with('-'));
            let expected = || {
                format!(
                    "expected `ssh:HOST,...` with 1 to {MAX_NEARBY} hosts; options go in `[launch.ssh] args`"
                )
            };
            return is_sound.then_some(Self::Ssh(hosts)).ok_or_else(expected);
        }
        let (name, kind, most) = KINDS
            .into_iter()
            .find(|(name, ..)| *name == how)
            .ok_or("expected local:N, ssh:HOST,..., slurm:N, kubernetes:N or command:N")?;
        let count = rest.parse().ok().filter(|count| (1..=most).contains(count));
        count
            .map(|count| Self::Counted(name, kind, count))
            .ok_or(format!("expected `{name}:N`, with N from 1 to {most}"))
    }
}

/// All the values of `--launch`, by the label that their agents get.
pub struct Launchers(BTreeMap<String, Start>);

enum Start {
    Counted(Kind, usize),
    Ssh { host: String, name: String },
}

impl Launchers {
    pub fn new(given: &[Launcher]) -> Self {
        let mut all = BTreeMap::new();
        for launcher in given {
            match launcher {
                Launcher::Counted(name, kind, count) => {
                    if let Start::Counted(_, sum) = all
                        .entry((*name).to_owned())
                        .or_insert(Start::Counted(*kind, 0))
                    {
                        *sum += count;
                    }
                }
                Launcher::Ssh(hosts) => {
                    for host in hosts {
                        let plain = ssh::agent_name(host);
                        let mut names = [plain.clone()]
                            .into_iter()
                            .chain((2..).map(|it| format!("{plain}-{it}")));
                        let name = names
                            .find(|name| !all.contains_key(&format!("ssh:{name}")))
                            .unwrap_or_default();
                        all.insert(
                            format!("ssh:{name}"),
                            Start::Ssh {
                                host: host.clone(),
                                name,
                            },
                        );
                    }
                }
            }
        }
        Self(all)
    }

    pub fn are_all_local(&self) -> bool {
        self.0
            .values()
            .all(|start| matches!(start, Start::Counted(Kind::Local, _)))
    }

    /// Whether some agents have to find the coordinator over the network.
    pub fn dial_from_afar(&self) -> bool {
        self.0
            .values()
            .any(|start| matches!(start, Start::Counted(kind, _) if *kind != Kind::Local))
    }

    /// `None` if there are none.
    pub fn pool(&self, settings: &relux_engine::launch::Launch) -> Result<Option<EphemeralPool>> {
        if self.0.contains_key("kubernetes") {
            kubernetes::image(&settings.kubernetes)?;
        }
        if self.0.contains_key("command") {
            command::template(&settings.command)?;
        }
        let size = self
            .0
            .values()
            .map(|start| {
                if let Start::Counted(_, count) = start {
                    *count
                } else {
                    1
                }
            })
            .sum();
        let launchers = self.0.keys().cloned().collect();
        Ok((size > 0).then(|| EphemeralPool {
            name: String::new(),
            launchers,
            patience: settings.wait.0,
            size,
        }))
    }

    /// Waits only for local agents, which take a moment and should all get their share.
    pub async fn start(self, spec: LaunchSpec) -> Result<Launched> {
        let ((trouble, troubles), (finish, is_over)) =
            (mpsc::channel(TROUBLE_QUEUE), watch::channel(false));
        let context = Arc::new(LaunchContext {
            spec,
            trouble,
            is_over,
        });
        let mut local = match self.0.get("local") {
            Some(Start::Counted(_, count)) => Some(local::start(&context, *count).await?),
            _ => None,
        };
        let (mut tasks, ended) = (JoinSet::new(), watch::Sender::new(BTreeSet::new()));
        for (label, start) in self.0 {
            let (context, ended) = (context.clone(), ended.clone());
            let local = local.take_if(|_| matches!(start, Start::Counted(Kind::Local, _)));
            tasks.spawn(async move {
                let work = match &start {
                    Start::Counted(Kind::Local, _) => {
                        local::tend(&context, local.unwrap_or_default()).boxed()
                    }
                    Start::Counted(Kind::Slurm, count) => slurm::launch(&context, *count).boxed(),
                    Start::Counted(Kind::Kubernetes, count) => {
                        kubernetes::launch(&context, *count).boxed()
                    }
                    Start::Counted(Kind::Command, count) => {
                        command::launch(&context, *count).boxed()
                    }
                    Start::Ssh { host, name } => ssh::launch(&context, host, name, &label).boxed(),
                };
                if let Err(error) = work.await {
                    context.report(format!("--launch {label}: {error:#}"));
                }
                ended.send_modify(|ended| _ = ended.insert(label));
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

/// Launchers at work. Dropping it lets go of their leashes, without waiting.
pub struct Launched {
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
        tell: impl Fn(String) -> F,
    ) -> T {
        let run_and_clear_up = async {
            let ending = run.await;
            self.finish.send_replace(true);
            self.tasks.join_all().await;
            ending
        };
        let pass_on = async {
            while let Some(trouble) = self.troubles.recv().await {
                tell(trouble).await;
            }
        };
        tokio::join!(run_and_clear_up, pass_on).0
    }
}
