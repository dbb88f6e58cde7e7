//! The coordinator's end of an agent's link.

use std::io::{self, Read};
use std::sync::Arc;

use relux_protocol::files::{self, Bundle};
use relux_protocol::frame;
use relux_protocol::net::{Link, Stream};
use relux_protocol::wire::{AgentInfo, Errand, FromAgent, Receipt, RunKey};

use super::Shared;
use crate::scheduler::{AgentId, Input};

pub(super) async fn serve(shared: &Arc<Shared>, link: &Link, control: Stream) -> io::Result<()> {
    let Stream { mut sender, mut receiver } = control;
    let info: AgentInfo = receiver.expect().await?;
    info.validate().map_err(io::Error::other)?;
    let name = info.name.clone();
    tracing::info!(agent = name, slots = info.slots, peer = %link.peer(), "agent joined");
    let (agent, mut orders) = shared.hub.join(info).await;
    shared.agents_connected.send_modify(|count| *count += 1);

    let pass_orders_on = async {
        // Tells the agent that it will be given work from now on.
        sender.send(&Receipt::Ok(())).await?;
        while let Some(order) = orders.recv().await {
            sender.send(&order).await?;
        }
        Err(io::Error::other("the coordinator has given up on this agent"))
    };
    let listen = async {
        loop {
            let message = receiver.receive().await?;
            shared.hub.input(Input::FromAgent { agent, message, bundle: None }).await;
        }
    };
    let take_errands = async {
        loop {
            let (stream, shared) = (link.accept().await?, Arc::clone(shared));
            // The agent learns of a failed errand from its stream, and reports it.
            tokio::spawn(async move { errand(&shared, agent, stream).await });
        }
    };
    let ending: io::Result<()> = tokio::select! {
        ending = pass_orders_on => ending,
        ending = listen => ending,
        ending = take_errands => ending,
    };

    let reason = ending.as_ref().err().map(ToString::to_string).unwrap_or_default();
    tracing::info!(agent = name, reason, "agent left");
    shared.agents_connected.send_modify(|count| *count -= 1);
    shared.hub.input(Input::AgentLost { agent, reason }).await;
    ending
}

async fn errand(shared: &Shared, agent: AgentId, mut stream: Stream) -> io::Result<()> {
    match stream.receiver.expect().await? {
        Errand::Download { run } => {
            let job = shared.runs().get(&run).map(|run| run.job.clone());
            stream.sender.send(&job).await?;
            let mut blobs = shared.state.blobs.clone();
            let send_files = move |from: &mut _, to: &mut _| files::serve(from, to, &mut blobs);
            stream.blocking(send_files).await.inspect_err(|error| tracing::warn!(%error, "a download failed"))
        }
        Errand::Deliver { run, message, bundle } => deliver(shared, agent, run, message, bundle, stream).await,
        Errand::Upload { .. } => Err(io::Error::other("an agent cannot upload a suite")),
    }
}

/// The scheduler hears of a result only once its files are safe here, so no verdict is ever without its logs.
async fn deliver(
    shared: &Shared,
    agent: AgentId,
    run: RunKey,
    message: FromAgent,
    bundle: Bundle,
    stream: Stream,
) -> io::Result<()> {
    let results = shared.runs().get(&run).map(|run| run.results.clone());
    let store = move |from: &mut relux_protocol::net::BlockingReceiver, to: &mut _| {
        let mut bytes = from.take(bundle.size);
        // With no client left, the files go nowhere, but the message still frees the slot.
        let stored = results.map_or(Ok(()), |results| results.insert(&bundle.digest, &mut bytes));
        io::copy(&mut bytes, &mut io::sink())?;
        frame::write(to, &stored.as_ref().map(drop).map_err(ToString::to_string) as &Receipt)?;
        stored
    };
    stream.blocking(store).await?;
    shared.hub.input(Input::FromAgent { agent, message, bundle: Some(bundle) }).await;
    Ok(())
}
