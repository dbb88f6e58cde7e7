//! What every launcher knows of the run, and what it tells its agents.

use std::borrow::Cow;
use std::time::Duration;

use relux_engine::launch::Launch;
use relux_model::plan::LAUNCHER_LABEL;
use tokio::sync::{mpsc, watch};

use crate::environment::{SearchPath, is_of_the_host};

/// A batch system sets variables with these prefixes for a job, so they stay even if the caller has
/// them too.
const OF_THE_JOB: [&str; 10] = [
    "SLURM", "LSB_", "LSF_", "PBS_", "SGE_", "NOMAD_", "CUDA_", "ROCR_", "GPU_", "KRB5",
];

/// What the agents of a run are started with.
pub(crate) struct LaunchSpec {
    pub run_id: String,
    /// The coordinator's address for this host.
    pub nearby: String,
    /// The coordinator's address for other hosts.
    pub advertised: String,
    /// The token of the run's pool.
    pub token: String,
    pub slots: usize,
    pub labels: Vec<(String, String)>,
    pub suite_timeout: Duration,
    pub settings: Launch,
    /// The search paths that an agent must not inherit as the caller has them.
    pub search_paths: Vec<SearchPath>,
}

/// What ties a launched agent to its client: the values of `relux agent --launched`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lifetime {
    /// The agent ends when its standard input does.
    Pipe,
    /// Its standard input and output lead to the coordinator.
    Session,
    /// It has only its link.
    Link,
}

impl Lifetime {
    /// Every value.
    pub const ALL: [Self; 3] = [Self::Pipe, Self::Session, Self::Link];

    /// The word on the agent's command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pipe => "pipe",
            Self::Session => "session",
            Self::Link => "link",
        }
    }
}

/// What all the launchers of one run share.
pub(super) struct LaunchContext {
    pub spec: LaunchSpec,
    /// Takes what the user should be told.
    pub trouble: mpsc::Sender<String>,
    pub is_over: watch::Receiver<bool>,
}

impl LaunchContext {
    /// Tells the user of a trouble, unless a great many are waiting to be shown.
    pub fn report(&self, trouble: String) {
        if let Err(error) = self.trouble.try_send(trouble) {
            tracing::debug!(%error, "a launcher's trouble is not shown");
        }
    }

    /// Resolves when the run is over.
    pub async fn over(&self) {
        // An error means that the client has gone, and so the run is over too.
        let _ = self.is_over.clone().wait_for(|is_over| *is_over).await;
    }

    /// What a batch system calls the run's jobs. Kubernetes takes no capitals.
    pub fn job_name(&self) -> String {
        format!("relux-{}", self.spec.run_id.to_lowercase())
    }

    /// An agent's arguments, all but its name.
    pub fn agent_args(&self, launcher: &str, lifetime: Lifetime) -> Vec<String> {
        let coordinator = match lifetime {
            Lifetime::Link => &self.spec.advertised,
            Lifetime::Pipe | Lifetime::Session => &self.spec.nearby,
        };
        let mut args = vec![
            "agent".to_owned(),
            format!("--launched={}", lifetime.name()),
            format!("--coordinator={coordinator}"),
            format!("--slots={}", self.spec.slots),
        ];
        for (key, value) in &self.spec.labels {
            if key != LAUNCHER_LABEL {
                args.push(format!("--label={key}={value}"));
            }
        }
        args.push(format!("--label={LAUNCHER_LABEL}={launcher}"));
        args
    }

    /// The start of a job's script. It leaves the binary's name in `$relux`.
    pub fn script_head(&self, relux: Option<&str>) -> String {
        // Batch systems copy the caller's environment, and a test must see only what the run
        // forwards.
        let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        let callers = Vec::from_iter(names.filter(|name| is_to_be_unset(name))).join(" ");
        let token = quote(&self.spec.token);
        let find = match relux {
            Some(given) => format!("relux={}", quote(given)),
            None => format!(
                "relux={}; [ -x \"$relux\" ] || relux=relux",
                quote(&own_path())
            ),
        };
        let mut head = format!(
            "#!/bin/sh\ncommand unset {callers} 2>/dev/null\nexport RELUX_TOKEN={token}\n{find}\n"
        );
        for SearchPath {
            name,
            callers,
            agents,
        } in &self.spec.search_paths
        {
            let callers = callers.to_string_lossy();
            let agents = agents.to_string_lossy();
            head += &format!(
                "[ \"${{{name}-}}\" != {} ] || {name}={}\n",
                quote(&callers),
                quote(&agents)
            );
        }
        head
    }
}

/// Whether a job's script is to unset this variable of the caller's.
fn is_to_be_unset(name: &str) -> bool {
    let shell_can_name_it = name
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    let is_of_the_job = OF_THE_JOB.iter().any(|prefix| name.starts_with(prefix));
    shell_can_name_it && !is_of_the_job && !is_of_the_host(name.as_ref())
}

/// The path of this binary, or else its name for the `PATH` to find.
pub(super) fn own_path() -> String {
    let path = std::env::current_exe().ok();
    let text = path.and_then(|path| path.into_os_string().into_string().ok());
    text.unwrap_or_else(|| "relux".to_owned())
}

/// One word for a shell.
pub(crate) fn quote(word: &str) -> Cow<'_, str> {
    // A NUL is the only thing that it could refuse.
    shlex::Quoter::new()
        .allow_nul(true)
        .quote(word)
        .unwrap_or_default()
}

pub(super) fn quote_all(words: &[String]) -> String {
    Vec::from_iter(words.iter().map(|word| quote(word))).join(" ")
}
