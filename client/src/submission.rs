//! What goes into a backend, and what comes out of it.

use std::path::PathBuf;

use relux_model::attach::DebugOptions;
use relux_model::event::Event;
use relux_model::trace::TraceContext;
use relux_model::verdict::StopCause;
use relux_wire::request::RunSpec;
use tokio::sync::watch;

/// A run, as a backend is given it.
pub(crate) struct Submission {
    pub spec: RunSpec,
    pub run_id: String,
    /// The run directory on this machine.
    pub run_dir: PathBuf,
    /// The run directory on an agent, from its suite's root.
    pub run_dir_on_agents: PathBuf,
    /// Whether to leave as soon as the coordinator has stored the run.
    pub is_detached: bool,
    pub trace: Option<TraceContext>,
    pub debug_options: DebugOptions,
}

/// What a backend tells the driver.
pub(crate) enum Update {
    /// An event of the run. Any files that came with it are in the run directory already.
    Event(Event),
    /// The upload has got further.
    Shipping(Shipping),
    /// The coordinator has stored the run.
    Submitted,
    /// A message about this client, which is no part of the run.
    Note(String),
    /// The same, for one that is shown only once, however many rounds the run has.
    Advice(String),
}

/// How the upload of the suite's folder is going.
#[derive(Debug, Clone, Default)]
pub struct Shipping {
    /// How many files the snapshot has.
    pub files_in_suite: usize,
    /// How many of them the coordinator lacks.
    pub files_wanted: usize,
    /// The size of the files that it lacks.
    pub bytes_wanted: u64,
    /// How much of that has been sent, before compression.
    pub bytes_sent: u64,
    /// The names of the first few files that it lacks.
    pub examples: Vec<String>,
    /// Whether the upload is over.
    pub is_done: bool,
}

/// Holds the reason to stop the run, once there is one.
pub(crate) type StopRequest = watch::Receiver<Option<StopCause>>;

/// Resolves with the reason to stop, and never if there is none.
pub(crate) async fn stop_requested(request: &mut StopRequest) -> StopCause {
    let cause = match request.wait_for(Option::is_some).await {
        Ok(cause) => cause.clone(),
        Err(_) => None,
    };
    match cause {
        Some(cause) => cause,
        None => std::future::pending().await,
    }
}
