//! What every launcher knows of the run, and what it tells its agents.

use std::borrow::Cow;
use std::time::Duration;

use relux_engine::launch::Launch;
use relux_model::plan::LAUNCHER_LABEL;
use tokio::sync::{mpsc, watch};

use crate::environment::is_of_the_host;

/// A batch system sets these for a job, so they stay even if the caller has them too.
const OF_THE_JOB: [&str; 10] = [
    "SLURM", "LSB_", "LSF_", "PBS_", "SGE_", "NOMAD_", "CUDA_", "ROCR_", "GPU_", "KRB5",
];

pub struct LaunchSpec {
    pub run_id: String,
    /// The coordinator's address for this host, and for others.
    pub nearby: String,
    pub advertised: String,
    pub token: String,
    pub slots: usize,
    pub labels: Vec<(String, String)>,
    pub suite_timeout: Duration,
    pub settings: Launch,
}

pub(super) struct LaunchContext {
    pub spec: LaunchSpec,
    pub trouble: mpsc::Sender<String>,
    pub is_over: watch::Receiver<bool>,
}

impl LaunchContext {
    pub fn report(&self, trouble: String) {
        let _ = self.trouble.try_send(trouble);
    }

    pub async fn over(&self) {
        let _ = self.is_over.clone().wait_for(|is_over| *is_over).await;
    }

    /// What a batch system calls the run's jobs. Kubernetes takes no capitals.
    pub fn job_name(&self) -> String {
        format!("relux-{}", self.spec.run_id.to_lowercase())
    }

    /// All but the agent's name. `tether` is a value of `--launched`.
    pub fn agent_args(&self, launcher: &str, lifetime: &str) -> Vec<String> {
        let LaunchSpec {
            nearby,
            advertised,
            slots,
            labels,
            ..
        } = &self.spec;
        let own = (LAUNCHER_LABEL.to_owned(), launcher.to_owned());
        let labels = labels
            .iter()
            .filter(|(key, _)| key != LAUNCHER_LABEL)
            .chain([&own]);
        let coordinator = if lifetime == "link" {
            advertised
        } else {
            nearby
        };
        [
            "agent".to_owned(),
            format!("--launched={lifetime}"),
            format!("--coordinator={coordinator}"),
            format!("--slots={slots}"),
        ]
        .into_iter()
        .chain(labels.map(|(key, value)| format!("--label={key}={value}")))
        .collect()
    }

    /// The start of a job's script. It leaves the binary's name in `$relux`.
    pub fn script_head(&self, relux: Option<&str>) -> String {
        let is_name = |name: &str| {
            name.bytes()
                .all(|it| it.is_ascii_alphanumeric() || it == b'_')
        };
        let stays = |name: &str| {
            is_of_the_host(name.as_ref()) || OF_THE_JOB.iter().any(|it| name.starts_with(it))
        };
        let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        // Batch systems copy the caller's environment, and a test must see only what the run forwards.
        let callers = Vec::from_iter(names.filter(|name| is_name(name) && !stays(name))).join(" ");
        let find = match relux {
            Some(given) => format!("relux={}", quote(given)),
            None => format!(
                "relux={}; [ -x \"$relux\" ] || relux=relux",
                quote(&own_path())
            ),
        };
        format!(
            "#!/bin/sh\ncommand unset {callers} 2>/dev/null\nexport RELUX_TOKEN={}\n{find}\n",
            quote(&self.spec.token)
        )
    }
}

pub(super) fn own_path() -> String {
    std::env::current_exe()
        .ok()
        .and_then(|path| path.into_os_string().into_string().ok())
        .unwrap_or("relux".to_owned())
}

/// One word for a shell. No argument can hold a NUL.
pub(crate) fn quote(word: &str) -> Cow<'_, str> {
    shlex::Quoter::new()
        .allow_nul(true)
        .quote(word)
        .unwrap_or_default()
}

pub(super) fn quote_all(words: &[String]) -> String {
    Vec::from_iter(words.iter().map(|word| quote(word))).join(" ")
}
