//! The coordinator's end of a client's link, which carries one run.

use std::io::{self, Write};
use std::sync::Arc;

use relux_protocol::event::Event;
use relux_protocol::files::{self, BlobStore, remove_folder};
use relux_protocol::frame;
use relux_protocol::net::{BlockingSender, Link, Stream};
use relux_protocol::verdict::StopCause;
use relux_protocol::wire::{Errand, FromClient, RunKey};
use tokio::sync::mpsc;

use super::{OpenRun, Shared};
use crate::durations::Durations;
use crate::scheduler::Input;

pub(super) async fn serve(shared: &Arc<Shared>, link: &Link, control: Stream) -> io::Result<()> {
    let Stream { sender, mut receiver } = control;
    let mut upload = link.accept().await?;
    let Errand::Upload { tree } = upload.receiver.expect().await? else {
        return Err(io::Error::other("a client must begin with an upload"));
    };
    let blobs = shared.state.blobs.clone();
    let store = move |from: &mut _, to: &mut _| files::fetch(&blobs, &tree, from, to);
    upload.blocking(store).await.map_err(|error| io::Error::other(format!("the upload failed: {error}")))?;

    let FromClient::Submit { mut plan, job } = receiver.expect().await? else { return Ok(()) };
    if job.tree != tree {
        return Err(io::Error::other("the run names another snapshot than the one that was uploaded"));
    }
    plan.validate().map_err(io::Error::other)?;
    let mut durations = shared.state.durations(&plan.suite);
    durations.inform(&mut plan.tests);
    let (run, run_id) = (shared.hub.new_run(), job.run_id.clone());
    let results = BlobStore::open(&shared.state.run_folder(run))?;
    shared.runs().insert(run, OpenRun { job: job.into(), results: results.clone() });
    tracing::info!(run_id, tests = plan.tests.len(), peer = %link.peer(), "run submitted");

    let (events, sender) = (shared.hub.submit(run, plan).await, sender.into_blocking());
    let report = tokio::task::spawn_blocking(move || send_events(events, &results, durations, sender));
    // The client hangs up once it has read the last event. Closing first could discard that.
    let listen = async {
        while let Ok(FromClient::Stop(cause)) = receiver.receive().await {
            shared.hub.input(Input::Stop { run, cause }).await;
        }
    };
    let ending = tokio::select! {
        () = listen => Ok(()),
        Ok(Err(error)) = report => Err(error),
    };
    close_run(shared, run).await;
    tracing::info!(run_id, "run closed");
    ending
}

fn send_events(
    mut events: mpsc::Receiver<Event>,
    results: &BlobStore,
    mut durations: Durations,
    mut to: BlockingSender,
) -> io::Result<()> {
    let mut to = io::BufWriter::new(&mut to);
    while let Some(event) = events.blocking_recv() {
        durations.observe(&event.kind);
        frame::write(&mut to, &event)?;
        if let Some(bundle) = event.kind.bundle() {
            results.copy_to(&bundle.digest, &mut to)?;
        }
        to.flush()?;
    }
    Ok(())
}

async fn close_run(shared: &Shared, run: RunKey) {
    shared.hub.input(Input::Stop { run, cause: StopCause::Abandoned }).await;
    shared.runs().remove(&run);
    let folder = shared.state.run_folder(run);
    if let Ok(Err(error)) = tokio::task::spawn_blocking(move || remove_folder(&folder)).await {
        tracing::warn!(%error, "cannot remove a run's results");
    }
}
