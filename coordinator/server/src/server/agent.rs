//! The coordinator's end of an agent's link.

use std::io::{self, Read};
use std::sync::Arc;

use relux_files::MAX_BUNDLE_BYTES;
use relux_files::frame;
use relux_model::Bundle;
use relux_model::agent::{AgentInfo, FromAgent, Register, ToAgent};
use relux_model::ids::Instance;
use relux_wire::messages::{Receipt, TransferRequest, Welcome};
use relux_wire::net::{BlockingReceiver, BlockingSender, Link, Stream};
use relux_wire::request::{Answer, Grant};

use super::Shared;
use super::live::LiveRun;
use super::metrics::Flow;
use crate::state::crew_of;
use relux_scheduler::{AgentId, Input};

pub(super) async fn serve(
    shared: &Arc<Shared>,
    link: &Link,
    control: Stream,
    grant: &Grant,
) -> io::Result<()> {
    let Stream {
        mut sender,
        mut receiver,
    } = control;
    let (mut enlist, pool): (Register, _) =
        (receiver.expect().await?, crew_of(grant).map(str::to_owned));
    if let Some(pool) = &pool {
        // So that it cannot pass for an agent that serves other runs.
        enlist.info.instance =
            Instance::of(&[pool.as_bytes(), &enlist.info.instance.0.to_le_bytes()]);
    }
    enlist.info.pool = pool;
    let info = Arc::new(enlist.info.clone());
    enlist.info.validate().map_err(io::Error::other)?;
    let (name, over) = (
        enlist.info.name.clone(),
        if link.is_tunnelled() { "TCP" } else { "UDP" },
    );
    tracing::info!(agent = name, slots = enlist.info.slots, peer = %link.peer(), over, "agent joined");
    let (agent, mut orders) = shared.hub.join(enlist).await;
    shared.roll.add(agent, link, info.instance);
    let mut has_drained = false;

    let pass_orders_on = async {
        sender
            .send(&Welcome {
                fence_after: shared.config.agent_timeout,
            })
            .await?;
        while let Some(order) = orders.recv().await {
            has_drained |= order == ToAgent::Shutdown { fault: None };
            sender.send(&order).await?;
        }
        Err(io::Error::other("it stopped taking messages"))
    };
    let listen = async {
        loop {
            let message = receiver.receive().await?;
            shared
                .hub
                .input(Input::FromAgent {
                    agent,
                    message,
                    bundle: None,
                })
                .await;
        }
    };
    let take_errands = async {
        loop {
            let (stream, shared, info) = (link.accept().await?, Arc::clone(shared), info.clone());
            // The agent learns of a failed errand from its stream, and reports it.
            tokio::spawn(async move { errand(&shared, agent, &info, stream).await });
        }
    };
    let ending: io::Result<()> = tokio::select! {
        ending = pass_orders_on => ending,
        ending = listen => ending,
        ending = take_errands => ending,
    };

    let reason = ending
        .as_ref()
        .err()
        .map(ToString::to_string)
        .unwrap_or_default();
    tracing::info!(agent = name, reason, "agent left");
    shared.roll.remove(agent);
    if !has_drained {
        shared.metrics.count_lost_agent();
        shared.roll.note_lost(name, reason.clone());
    }
    shared.hub.input(Input::AgentLost { agent, reason }).await;
    ending
}

async fn errand(
    shared: &Shared,
    agent: AgentId,
    info: &AgentInfo,
    mut stream: Stream,
) -> io::Result<()> {
    let own = |run| {
        shared
            .live
            .get(run)
            .filter(|run| info.serves(run.pool.as_deref()))
    };
    match stream.receiver.expect().await? {
        TransferRequest::Download { run } => {
            let job = own(run).and_then(|run| run.job.clone());
            stream.sender.send(&job).await?;
            let Some(mut blobs) = job.map(|_| shared.state.blobs.clone()) else {
                return Ok(());
            };
            let send_files = move |from: &mut _, to: &mut BlockingSender| {
                relux_files::serve(from, to, &mut blobs).map(|()| to.bytes)
            };
            let sent = stream
                .blocking(send_files)
                .await
                .inspect_err(|error| tracing::warn!(%error, "a download failed"));
            sent.map(|bytes| shared.metrics.count_bytes(Flow::SuitesOut, bytes))
        }
        TransferRequest::Input { run, test, has_one } => {
            let found = own(run).and_then(|run| Some((run.output(test)?, run.results.clone())));
            let Some(((holder, bundle), results)) = found else {
                return stream
                    .sender
                    .send::<Answer<Option<Bundle>>>(&Err(
                        "the coordinator does not have them".to_owned()
                    ))
                    .await;
            };
            let wanted = (!has_one || holder != info.instance).then_some(bundle);
            stream.sender.send::<Answer<_>>(&Ok(wanted)).await?;
            shared
                .metrics
                .count_bytes(Flow::ResultsOut, wanted.map_or(0, |bundle| bundle.size));
            stream
                .blocking(move |_, to| {
                    wanted.map_or(Ok(()), |bundle| results.copy_to(&bundle.digest, to))
                })
                .await
        }
        TransferRequest::Deliver {
            run,
            message,
            bundle,
        } => deliver(shared, agent, own(run), message, bundle, stream).await,
    }
}

/// The scheduler hears of a result only once its files are safe here, so no verdict is ever without its logs. The
/// agent hears only once the verdict is safe too.
async fn deliver(
    shared: &Shared,
    agent: AgentId,
    run: Option<Arc<LiveRun>>,
    message: FromAgent,
    bundle: Bundle,
    stream: Stream,
) -> io::Result<()> {
    let Stream {
        mut sender,
        receiver,
    } = stream;
    let limit = shared.config.max_store.min(MAX_BUNDLE_BYTES);
    let refusal = (bundle.size > limit)
        .then(|| format!("they are over its limit of {limit} bytes (--max-store)"));
    // The files of a run that is over, or that are refused, are not wanted.
    let results = run
        .map(|run| run.results.clone())
        .filter(|_| refusal.is_none());
    let offset = results
        .as_ref()
        .map_or(bundle.size, |results| results.begun(&bundle.digest));
    let offset = if relux_files::bundle::is_large(&bundle) {
        offset.min(bundle.size)
    } else {
        0
    };
    if relux_files::bundle::is_large(&bundle) {
        sender.send_bytes(&frame::encode(&offset)?).await?;
    }
    let store = move |from: BlockingReceiver| {
        let mut bytes = from.take(bundle.size - offset);
        let stored = results.map_or(Ok(()), |results| {
            results.insert(&bundle.digest, bundle.size, offset, &mut bytes)
        });
        io::copy(&mut bytes, &mut io::sink()).map(|_| stored.map_err(|error| error.to_string()))
    };
    let from = receiver.into_blocking();
    let stored = tokio::task::spawn_blocking(move || store(from)).await??;
    let receipt: Receipt = refusal.map_or(stored, Err);
    if receipt.is_ok() {
        shared.note_stored(bundle.size);
        shared
            .metrics
            .count_bytes(Flow::ResultsIn, bundle.size - offset);
        if !shared
            .hub
            .input_recorded(Input::FromAgent {
                agent,
                message,
                bundle: Some(bundle),
            })
            .await
        {
            return Ok(());
        }
    }
    sender.send(&receipt).await
}
