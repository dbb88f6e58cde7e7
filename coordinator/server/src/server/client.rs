//! The coordinator's end of a client's link: a task for each request.

use std::collections::HashMap;
use std::fmt::Display;
use std::io;
use std::sync::{Arc, Mutex};

use relux_files::pipe::splice;
use relux_files::{TransferError, fetch_tree};
use relux_model::agent::AgentStatus;
use relux_model::ids::RunKey;
use relux_model::plan::TestIndex;
use relux_scheduler::{Input, Scheduler};
use relux_wire::net::{Link, LinkError, Role, Sender, Stream};
use relux_wire::request::{Answer, Grant, Request, RunSpec};
use relux_wire::{Message, Version, capabilities};
use tokio::task::{JoinError, spawn_blocking};
use tokio::time::timeout;
use tracing::Instrument;

use super::Shared;
use super::authz::{Right, require_admin};
use super::live::Attachment;
use super::metrics::Flow;
use super::watch::{WatchError, WatchRequest, stream_events};
use crate::State;
use crate::state::{NewRun, RunRecord, pool_name};
use crate::util::lock;

/// The most runs that may be under way. Each costs memory here, and a copy of its suite on every
/// agent.
const MAX_LIVE_RUNS: usize = 1000;

/// The most characters in a run's id.
const MAX_RUN_ID: usize = 64;

/// Why a request was not seen through. A refusal is not one of these: it is an answer.
#[derive(Debug, thiserror::Error)]
enum RequestFailure {
    #[error(transparent)]
    Link(#[from] LinkError),
    #[error(transparent)]
    Upload(#[from] TransferError),
    #[error(transparent)]
    Watch(#[from] WatchError),
    #[error(transparent)]
    Attach(io::Error),
    #[error(transparent)]
    Panicked(#[from] JoinError),
}

/// A client, for as long as its link lasts.
struct ClientSession {
    shared: Arc<Shared>,
    grant: Grant,
    /// The runs that this client keeps alive. That lasts as long as the link, so that a client
    /// which is slow to read does not count as gone.
    attachments: Mutex<HashMap<RunKey, Attachment>>,
}

/// Serves a client until its link ends, which is no error: that is how a client leaves.
pub(super) async fn serve(
    shared: &Arc<Shared>,
    link: &Link,
    grant: &Grant,
) -> Result<(), LinkError> {
    tracing::debug!(build = link.announcement().build, "client connected");
    let session = Arc::new(ClientSession {
        shared: shared.clone(),
        grant: grant.clone(),
        attachments: Mutex::default(),
    });
    while let Ok(stream) = link.accept().await {
        let session = session.clone();
        let request = async move {
            if let Err(error) = session.handle_request(stream).await {
                tracing::debug!(%error, "a request failed");
            }
        };
        tokio::spawn(request.in_current_span());
    }
    lock(&session.attachments).clear();
    Ok(())
}

/// An error, worded as a refusal for the client.
fn refusal(error: impl Display) -> String {
    error.to_string()
}

async fn answer<T: Message>(
    to: &mut Sender,
    result: Result<T, impl Display>,
) -> Result<(), RequestFailure> {
    Ok(to.send(&result.map_err(refusal)).await?)
}

async fn refuse(to: &mut Sender, reason: impl Display) -> Result<(), RequestFailure> {
    answer::<()>(to, Err(reason)).await
}

fn check_run_id(id: &str) -> Answer<()> {
    let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if !is_plain || !(1..=MAX_RUN_ID).contains(&id.len()) {
        return Err("that is no run's id".to_owned());
    }
    Ok(())
}

/// Refuses a run that depends on a field which this coordinator has skipped.
fn check_capabilities(spec: &RunSpec) -> Answer<()> {
    let own = capabilities::of_this_build();
    let lacked =
        capabilities::lacked_by_coordinator(&spec.plan.capabilities, Version::NEWEST, &own);
    if lacked.is_empty() {
        return Ok(());
    }
    Err(format!(
        "the coordinator (build {}) is too old for this run, which needs {}. Upgrade the coordinator",
        capabilities::build(),
        lacked.join(", ")
    ))
}

impl ClientSession {
    async fn handle_request(&self, mut stream: Stream) -> Result<(), RequestFailure> {
        let shared = &self.shared;
        let grant = &self.grant;
        let to = &mut stream.sender;
        let request = match stream.receiver.expect().await {
            Ok(request) => request,
            Err(error) if error.is_unknown_kind() => {
                let reason = format!("the coordinator is too old for that: {error}. Upgrade it");
                return refuse(to, reason).await;
            }
            Err(error) => return refuse(to, error).await,
        };
        if let Err(reason) = self.authorise(&request) {
            return refuse(to, reason).await;
        }

        match request {
            Request::Submit {
                spec,
                job,
                is_detached,
            } => {
                let span = tracing::debug_span!("run", run_id = job.run_id);
                let run = NewRun {
                    spec: *spec,
                    job: *job,
                    owner: grant.name.clone(),
                    is_detached,
                };
                self.submit(run, stream).instrument(span).await
            }
            Request::Watch { run, from, offset } => {
                let span = tracing::debug_span!("run", run_id = run);
                self.watch(run, from, offset, stream).instrument(span).await
            }
            Request::Attach { run, test } => self.attach(run, test, stream).await,
            Request::RevokeToken { name } => self.revoke_token(name, stream).await,
            Request::Describe { run } => answer(to, self.describe(run).await).await,
            Request::Stop { run, cause } => {
                answer(to, shared.stop_run(grant, &run, cause).await).await
            }
            Request::Agents => answer(to, Answer::Ok(self.agents().await)).await,
            Request::Runs => answer(to, shared.use_state(State::recent_runs).await).await,
            Request::Drain { agent } => answer(to, shared.drain_agent(grant, &agent).await).await,
            Request::Tokens => answer(to, shared.use_state(State::list_grants).await).await,
            Request::CreateToken {
                name,
                role,
                lifetime,
            } => {
                let create = move |state: &State| state.issue_token(&name, role, lifetime);
                let token = shared.use_state(create).await;
                answer(to, token.map(|token| token.to_string())).await
            }
            Request::Held => answer(to, Answer::Ok(shared.held_tests(grant))).await,
            Request::PoolToken { run } => answer(to, self.pool_token(run).await).await,
            Request::LauncherEnded { run, launcher } => {
                answer(to, self.launcher_ended(run, launcher).await).await
            }
        }
    }

    /// Judges a request by the token's role. One that concerns a run is judged again later, by who
    /// owns that run.
    fn authorise(&self, request: &Request) -> Answer<()> {
        match request {
            Request::Agents | Request::Runs | Request::Describe { .. } | Request::Watch { .. } => {
                Ok(())
            }
            Request::Tokens | Request::CreateToken { .. } | Request::RevokeToken { .. } => {
                require_admin(&self.grant).map_err(refusal)
            }
            _ if self.grant.role == Role::Viewer => {
                Err("a viewer's token can only look; use a client's".to_owned())
            }
            _ => Ok(()),
        }
    }

    async fn find_run(&self, right: Right, id: String) -> Answer<RunRecord> {
        self.shared
            .authorized_run(&self.grant, right, &id)
            .await
            .map_err(refusal)
    }

    /// A run's plan and options, and whether it has finished.
    async fn describe(&self, id: String) -> Answer<(RunSpec, bool)> {
        let run = self.find_run(Right::Look, id).await?;
        let key = run.key;
        let spec = self
            .shared
            .use_state(move |state| state.run_spec(key))
            .await;
        Ok((spec.map_err(refusal)?, run.listing.finished.is_some()))
    }

    async fn agents(&self) -> Vec<AgentStatus> {
        let agents = self.shared.scheduler.look(Scheduler::agents).await;
        agents.into_iter().map(|(_, status)| status).collect()
    }

    async fn pool_token(&self, run: String) -> Answer<String> {
        check_run_id(&run)?;
        let owner = self.grant.name.clone();
        let create = move |state: &State| state.issue_pool_token(&owner, &run);
        let token = self.shared.use_state(create).await.map_err(refusal)?;
        Ok(token.to_string())
    }

    async fn launcher_ended(&self, id: String, launcher: String) -> Answer<()> {
        let run = self.find_run(Right::Act, id).await?.key;
        self.shared
            .scheduler
            .input(Input::LauncherEnded { run, launcher })
            .await;
        Ok(())
    }

    async fn watch(
        &self,
        id: String,
        from: u64,
        offset: u64,
        mut stream: Stream,
    ) -> Result<(), RequestFailure> {
        let key = match self.find_run(Right::Look, id).await {
            Ok(run) => run.key,
            Err(reason) => return refuse(&mut stream.sender, reason).await,
        };
        // A viewer does not keep a run alive, nor does a run count as fetched for having been shown
        // to one.
        let is_delivery = self.grant.role != Role::Viewer;
        if is_delivery && let Some(run) = self.shared.live.get(key) {
            lock(&self.attachments).insert(key, run.attach());
        }

        stream.sender.send(&Answer::Ok(())).await?;
        let request = WatchRequest {
            run: key,
            from,
            offset,
            is_delivery,
        };
        Ok(stream_events(&self.shared, request, stream).await?)
    }

    async fn attach(
        &self,
        id: String,
        test: TestIndex,
        mut stream: Stream,
    ) -> Result<(), RequestFailure> {
        let pipe = match self
            .shared
            .attach_to_test(&self.grant, Right::Act, &id, test)
            .await
        {
            Ok(pipe) => pipe,
            Err(reason) => return refuse(&mut stream.sender, reason).await,
        };
        stream.sender.send(&Answer::Ok(())).await?;
        splice(stream.into_pipe(), pipe)
            .await
            .map_err(RequestFailure::Attach)
    }

    async fn revoke_token(&self, name: String, mut stream: Stream) -> Result<(), RequestFailure> {
        let shared = &self.shared;
        let is_own = name == self.grant.name;
        let revoked = shared
            .use_state(move |state| state.delete_token(&name))
            .await;
        let answered = answer(&mut stream.sender, revoked).await;
        if is_own {
            // This very link is about to be closed, which could discard the answer. The client ends
            // the stream once it has read that.
            let _ = timeout(shared.config.agent_timeout, stream.receiver.receive::<()>()).await;
        }
        shared.token_revoked.send_replace(());
        answered
    }

    async fn submit(&self, run: NewRun, mut stream: Stream) -> Result<(), RequestFailure> {
        let is_wanted = self.is_wanted(&run).await;
        stream.sender.send(&is_wanted).await?;
        if is_wanted != Ok(true) {
            return Ok(());
        }

        let _hold = self.shared.state.blobs.hold(run.job.tree);
        let mut sender = self.receive_suite(&run, stream).await?;
        answer(&mut sender, self.start(run).await).await
    }

    /// Whether the run is new here. It is not if a client sends it again after a lost link.
    async fn is_wanted(&self, run: &NewRun) -> Answer<bool> {
        let id = run.job.run_id.clone();
        check_run_id(&id)?;
        check_capabilities(&run.spec)?;
        run.spec.plan.check().map_err(refusal)?;

        let stored = self
            .shared
            .use_state(move |state| state.run_by_id(&id))
            .await;
        if stored.map_err(refusal)?.is_some() {
            self.find_run(Right::Act, run.job.run_id.clone()).await?;
            return Ok(false);
        }
        if self.shared.live.count() >= MAX_LIVE_RUNS {
            return Err(format!(
                "it has {MAX_LIVE_RUNS} runs under way already; try later"
            ));
        }
        Ok(true)
    }

    /// Fetches what the store lacks of the run's files, and returns the way to answer.
    async fn receive_suite(&self, run: &NewRun, stream: Stream) -> Result<Sender, RequestFailure> {
        let blobs = self.shared.state.blobs.clone();
        let metrics = self.shared.metrics.clone();
        let max_bytes = self.shared.config.max_store;
        let root = run.job.tree;
        let mut from = stream.receiver.into_blocking();
        let mut to = stream.sender.into_blocking();
        let fetch = move || {
            let fetched = fetch_tree(&blobs, &root, max_bytes, &mut from, &mut to);
            metrics.count_bytes(Flow::SuitesIn, from.bytes);
            fetched.map(|tree| (tree, to.into_async()))
        };

        match spawn_blocking(fetch).await? {
            Ok((tree, sender)) => {
                self.shared.note_stored(tree.bytes());
                Ok(sender)
            }
            Err(error) => {
                tracing::warn!(%error, "an upload failed");
                Err(error.into())
            }
        }
    }

    /// Stores the run, and hands it to the scheduler.
    async fn start(&self, mut run: NewRun) -> Answer<()> {
        tracing::info!(
            run_id = run.job.run_id,
            tests = run.spec.plan.tests.len(),
            owner = run.owner,
            "run submitted"
        );
        if let Some(pool) = &mut run.spec.plan.pool {
            pool.name = pool_name(&run.owner, &run.job.run_id);
        }

        let live = self.shared.live.clone();
        let store = move |state: &State| {
            state.recall_durations(&mut run.spec.plan)?;
            let key = state.add_run(&run)?;
            let Some(stored) = state.run_by_id(&run.job.run_id)? else {
                return Ok(None);
            };
            let plan = run.spec.plan;
            live.add(state, &stored, &plan, Some(run.job))?;
            Ok(Some(Input::Submitted { run: key, plan }))
        };
        let problem = match self.shared.use_state(store).await {
            Ok(Some(submitted)) => {
                self.shared.scheduler.input(submitted).await;
                return Ok(());
            }
            Ok(None) => "it is gone".to_owned(),
            Err(error) => error.to_string(),
        };
        Err(format!("the coordinator cannot store the run: {problem}"))
    }
}
