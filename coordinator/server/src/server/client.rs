//! The coordinator's end of a client's link: a task for each request.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, ensure};
use relux_files;
use relux_files::pipe::splice;
use relux_model::ids::RunKey;
use relux_wire::net::{Link, Role, Sender, Stream};
use relux_wire::request::{Answer, Grant, Request};
use serde::Serialize;

use super::desk::{Right, require_admin};
use super::live::{Attachment, lock};
use super::metrics::Flow;
use super::{Shared, watch};
use crate::state::{NewRun, StoredRun, crew_name};
use relux_scheduler::{Input, Scheduler};

/// Each costs memory here, and a copy of its suite on every agent.
const MAX_LIVE_RUNS: usize = 1000;

struct Session {
    shared: Arc<Shared>,
    grant: Grant,
    /// They last as long as the link, so that a client which is slow to read does not count as gone.
    attachments: Mutex<HashMap<RunKey, Attachment>>,
}

pub(super) async fn serve(shared: &Arc<Shared>, link: &Link, grant: &Grant) -> io::Result<()> {
    let session = Arc::new(Session {
        shared: shared.clone(),
        grant: grant.clone(),
        attachments: Mutex::default(),
    });
    while let Ok(stream) = link.accept().await {
        tokio::spawn(session.clone().take_request(stream));
    }
    lock(&session.attachments).clear();
    Ok(())
}

pub(super) async fn answer<T: Serialize>(to: &mut Sender, result: Result<T>) -> io::Result<()> {
    to.send_bytes(&relux_files::frame::encode::<Answer<T>>(
        &result.map_err(|error| format!("{error:#}")),
    )?)
    .await
}

fn check_run_id(id: &str) -> Result<()> {
    ensure!(
        (1..=64).contains(&id.len()) && id.bytes().all(|it| it.is_ascii_alphanumeric()),
        "that is no run's id"
    );
    Ok(())
}

impl Session {
    async fn take_request(self: Arc<Self>, mut stream: Stream) -> io::Result<()> {
        let (shared, to) = (&self.shared, &mut stream.sender);
        let request = match stream
            .receiver
            .expect()
            .await
            .map_err(Into::into)
            .and_then(|it| self.authorise(it))
        {
            Ok(request) => request,
            Err(refusal) => return answer::<()>(to, Err(refusal)).await,
        };
        match request {
            Request::Submit {
                spec,
                job,
                is_detached,
            } => {
                let owner = self.grant.name.clone();
                self.submit(
                    NewRun {
                        spec: *spec,
                        job: *job,
                        owner,
                        is_detached,
                    },
                    stream,
                )
                .await
            }
            Request::Watch { run, from, offset } => {
                match shared.run_for(&self.grant, Right::Look, run).await {
                    Ok(StoredRun { key, .. }) => {
                        // A viewer does not keep a run alive, nor does a run count as fetched for having been shown to one.
                        let counts = self.grant.role != Role::Viewer;
                        lock(&self.attachments).extend(
                            shared
                                .live
                                .get(key)
                                .filter(|_| counts)
                                .map(|run| (key, run.attach())),
                        );
                        answer(to, Ok(())).await?;
                        watch::send_events(shared, key, (from, offset), counts, stream)
                            .await
                            .map_err(io::Error::other)
                    }
                    Err(refusal) => answer::<()>(to, Err(refusal)).await,
                }
            }
            Request::Describe { run } => {
                let describe = async {
                    let StoredRun { key, status, .. } =
                        shared.run_for(&self.grant, Right::Look, run).await?;
                    Ok((
                        shared.with_state(move |state| state.spec(key)).await?,
                        status.finished.is_some(),
                    ))
                };
                answer(to, describe.await).await
            }
            Request::Stop { run, cause } => {
                answer(to, shared.stop(&self.grant, run, cause).await).await
            }
            Request::Agents => {
                answer(
                    to,
                    Ok(Vec::from_iter(
                        shared
                            .hub
                            .look(Scheduler::agents)
                            .await
                            .into_iter()
                            .map(|it| it.1),
                    )),
                )
                .await
            }
            Request::Runs => answer(to, shared.with_state(|state| state.list_runs()).await).await,
            Request::Drain { agent } => answer(to, shared.drain(&self.grant, &agent).await).await,
            Request::Tokens => answer(to, shared.with_state(|state| state.grants()).await).await,
            Request::CreateToken {
                name,
                role,
                lifetime,
            } => {
                let token = shared
                    .with_state(move |state| state.create_token(&name, role, lifetime))
                    .await;
                answer(to, token.map(|token| token.to_string())).await
            }
            Request::Held => answer(to, Ok(shared.held(&self.grant))).await,
            Request::Attach { run, test } => {
                match shared.visit(&self.grant, Right::Act, run, test).await {
                    Ok(pipe) => {
                        answer(to, Ok(())).await?;
                        splice(stream.into_pipe(), pipe).await
                    }
                    Err(refusal) => answer::<()>(to, Err(refusal)).await,
                }
            }
            Request::PoolToken { run } => answer(to, self.crew_token(run).await).await,
            Request::LauncherEnded { run, launcher } => {
                let pass_on = async {
                    shared
                        .hub
                        .input(Input::LauncherEnded {
                            run: self.own_run(run).await?.key,
                            launcher,
                        })
                        .await;
                    Ok(())
                };
                answer(to, pass_on.await).await
            }
            Request::RevokeToken { name } => {
                let is_own = name == self.grant.name;
                let answered = answer(
                    to,
                    shared
                        .with_state(move |state| state.revoke_token(&name))
                        .await,
                )
                .await;
                // Its own link is about to be closed, which could discard the answer.
                if is_own {
                    let _ = tokio::time::timeout(
                        shared.config.agent_timeout,
                        stream.receiver.receive::<()>(),
                    )
                    .await;
                }
                shared.token_revoked.send_replace(());
                answered
            }
        }
    }

    /// What concerns one run is judged again, by who owns that.
    fn authorise(&self, request: Request) -> Result<Request> {
        match request {
            Request::Agents | Request::Runs | Request::Describe { .. } | Request::Watch { .. } => {}
            Request::Tokens | Request::CreateToken { .. } | Request::RevokeToken { .. } => {
                require_admin(&self.grant)?
            }
            _ => ensure!(
                self.grant.role != Role::Viewer,
                "a viewer's token can only look; use a client's"
            ),
        }
        Ok(request)
    }

    async fn own_run(&self, id: String) -> Result<StoredRun> {
        self.shared.run_for(&self.grant, Right::Act, id).await
    }

    async fn crew_token(&self, run: String) -> Result<String> {
        check_run_id(&run)?;
        let owner = self.grant.name.clone();
        Ok(self
            .shared
            .with_state(move |state| state.create_crew_token(&owner, &run))
            .await?
            .to_string())
    }

    async fn submit(&self, new: NewRun, mut stream: Stream) -> io::Result<()> {
        let is_wanted = self.is_wanted(&new).await;
        let goes_on = matches!(is_wanted, Ok(true));
        answer(&mut stream.sender, is_wanted).await?;
        if !goes_on {
            return Ok(());
        }
        let (blobs, tree, cap) = (
            self.shared.state.blobs.clone(),
            new.job.tree,
            self.shared.config.max_store,
        );
        let _hold = blobs.hold(tree);
        let (mut from, mut to) = (
            stream.receiver.into_blocking(),
            stream.sender.into_blocking(),
        );
        let fetch = move || {
            (
                relux_files::fetch(&blobs, &tree, cap, &mut from, &mut to),
                from.bytes,
                to.into_async(),
            )
        };
        let (fetched, received, mut sender) = tokio::task::spawn_blocking(fetch).await?;
        self.shared.metrics.count_bytes(Flow::SuitesIn, received);
        let bytes = fetched
            .inspect_err(|error| tracing::warn!(%error, "an upload failed"))?
            .bytes();
        self.shared.note_stored(bytes);
        answer(&mut sender, self.start(new).await).await
    }

    async fn is_wanted(&self, NewRun { spec, job, .. }: &NewRun) -> Result<bool> {
        let id = job.run_id.clone();
        check_run_id(&id)?;
        spec.plan.validate().map_err(anyhow::Error::msg)?;
        if self
            .shared
            .with_state(move |state| state.find_run(&id))
            .await?
            .is_some()
        {
            return self.own_run(job.run_id.clone()).await.map(|_| false);
        }
        ensure!(
            self.shared.live.count() < MAX_LIVE_RUNS,
            "it has {MAX_LIVE_RUNS} runs under way already; try later"
        );
        Ok(true)
    }

    async fn start(&self, mut new: NewRun) -> Result<()> {
        let live = self.shared.live.clone();
        tracing::info!(
            run_id = new.job.run_id,
            tests = new.spec.plan.tests.len(),
            owner = new.owner,
            "run submitted"
        );
        let store = move |state: &crate::State| {
            new.spec
                .plan
                .pool
                .iter_mut()
                .for_each(|pool| pool.name = crew_name(&new.owner, &new.job.run_id));
            state.recall_durations(&mut new.spec.plan)?;
            let run = state.add_run(&new)?;
            let stored = state.find_run(&new.job.run_id)?.context("it is gone")?;
            live.add(state, &stored, &new.spec.plan, Some(new.job))?;
            Ok(Input::Submitted {
                run,
                plan: new.spec.plan,
            })
        };
        let submitted = self
            .shared
            .with_state(store)
            .await
            .context("the coordinator cannot store the run")?;
        self.shared.hub.input(submitted).await;
        Ok(())
    }
}
