//! Sends a client a run's events from the database, at the client's own pace. Nothing else waits
//! for it.

use std::io::{self, BufWriter, Write};

use relux_files::{BlobError, BlobStore, Skipping};
use relux_model::event::{Event, EventKind};
use relux_model::ids::RunKey;
use relux_wire::Version;
use relux_wire::net::{Sender, Stream};
use relux_wire::request::Answer;
use tokio::task::{JoinError, spawn_blocking};

use super::Shared;
use super::metrics::Flow;
use crate::state::StateError;

/// The database is held for one batch of this many events at a time.
const EVENTS_AT_ONCE: u32 = 256;

/// Lets many small events share one write to the stream.
const BUFFER_BYTES: usize = 64 << 10;

/// What a client wants of a run's events.
#[derive(Clone, Copy)]
pub(super) struct WatchRequest {
    pub run: RunKey,
    /// The number of the first event to send.
    pub from: u64,
    /// How many bytes of that event's bundle the client has already.
    pub offset: u64,
    /// Whether the run counts as fetched once this client has had it all. A viewer's look does not.
    pub is_delivery: bool,
}

/// Why a client did not get all of a run's events.
#[derive(Debug, thiserror::Error)]
pub(super) enum WatchError {
    #[error("the run is no longer kept")]
    RunGone,
    #[error(transparent)]
    Link(io::Error),
    #[error(transparent)]
    Bundle(#[from] BlobError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Interrupted(#[from] JoinError),
}

impl WatchError {
    fn link(error: impl Into<io::Error>) -> Self {
        Self::Link(error.into())
    }
}

/// Sends a run's events, each with its bundle, until the run's last or until the client leaves.
pub(super) async fn stream_events(
    shared: &Shared,
    request: WatchRequest,
    stream: Stream,
) -> Result<(), WatchError> {
    let Stream {
        mut sender,
        mut receiver,
    } = stream;
    let run = request.run;
    let mut next = request.from;
    let mut offset = request.offset;

    let live = shared.live.get(run);
    let results = match &live {
        Some(live) => live.results.clone(),
        None => shared.state.results(run),
    };
    // Subscribed before the first read, so that no event can slip in between.
    let mut news = live.map(|live| (live.stored.subscribe(), live.progress.subscribe()));

    loop {
        let read = shared.use_state(move |state| state.events(run, next, EVENTS_AT_ONCE));
        let events = read.await?;
        let Some(last) = events.last() else {
            let (stored, progress) = news.as_mut().ok_or(WatchError::RunGone)?;
            tokio::select! {
                biased;
                changed = stored.changed() => changed.map_err(|_| WatchError::RunGone)?,
                // A client that lags misses some progress, and that is no error.
                event = progress.recv() => if let Ok(event) = event {
                    sender.send(&event).await.map_err(WatchError::link)?;
                },
                _ = receiver.receive::<()>() => return Ok(()),
            }
            continue;
        };

        let is_finished = matches!(last.kind, EventKind::RunFinished { .. });
        next += events.len() as u64;
        sender = send_batch(shared, events, offset, results.clone(), sender).await?;
        offset = 0;
        if is_finished {
            break;
        }
    }

    receiver.expect::<()>().await.map_err(WatchError::link)?;
    if request.is_delivery {
        shared
            .use_state(move |state| state.note_delivered(run))
            .await?;
    }
    Ok(())
}

/// Sends events and their bundles from a thread that may block, and hands the sender back.
async fn send_batch(
    shared: &Shared,
    events: Vec<Event>,
    offset: u64,
    results: BlobStore,
    sender: Sender,
) -> Result<Sender, WatchError> {
    let version = sender.version();
    let mut to = sender.into_blocking();
    let write = move || write_events(version, &events, offset, &results, &mut to).map(|()| to);
    let to = spawn_blocking(write).await??;

    shared.metrics.count_bytes(Flow::ResultsOut, to.bytes);
    Ok(to.into_async())
}

/// `offset` is how much of the first event's bundle to leave out.
fn write_events(
    version: Version,
    events: &[Event],
    mut offset: u64,
    results: &BlobStore,
    to: impl Write,
) -> Result<(), WatchError> {
    let mut to = BufWriter::with_capacity(BUFFER_BYTES, to);
    for event in events {
        version.write(&mut to, event).map_err(WatchError::link)?;
        if let Some(bundle) = event.kind.bundle() {
            let answer: Answer<()> = if results.contains(&bundle.digest) {
                Ok(())
            } else {
                Err("they were damaged on the coordinator's disk".to_owned())
            };
            version.write(&mut to, &answer).map_err(WatchError::link)?;
            if answer.is_ok() {
                results.read_into(&bundle.digest, Skipping::new(offset, &mut to))?;
            }
        }
        offset = 0;
    }
    to.flush().map_err(WatchError::link)
}
