//! Sends a client a run's events from the database, at the client's own pace. Nothing else waits for it.

use std::io::{BufWriter, Write};

use anyhow::{Context, Result};
use relux_files::{BlobStore, Skipping};
use relux_model::event::{Event, EventKind};
use relux_model::ids::RunKey;
use relux_wire::Version;
use relux_wire::net::Stream;
use relux_wire::request::Answer;
use tokio::task::spawn_blocking;

use super::Shared;
use super::metrics::Flow;

const EVENTS_AT_ONCE: u32 = 256;

pub(super) async fn send_events(
    shared: &Shared,
    run: RunKey,
    (mut next, mut offset): (u64, u64),
    is_delivery: bool,
    stream: Stream,
) -> Result<()> {
    let Stream {
        mut sender,
        mut receiver,
    } = stream;
    let live = shared.live.get(run);
    let results = live
        .as_ref()
        .map_or_else(|| shared.state.results(run), |live| live.results.clone());
    let mut news = live.map(|live| (live.stored.subscribe(), live.progress.subscribe()));
    loop {
        let events = shared
            .with_state(move |state| state.events(run, next, EVENTS_AT_ONCE))
            .await?;
        let is_last = events
            .last()
            .is_some_and(|event| matches!(event.kind, EventKind::RunFinished { .. }));
        if events.is_empty() {
            let (stored, progress) = news.as_mut().context("the run is no longer kept")?;
            tokio::select! {
                biased;
                changed = stored.changed() => changed?,
                event = progress.recv() => if let Ok(event) = event { sender.send(&event).await? },
                _ = receiver.receive::<()>() => return Ok(()),
            }
            continue;
        }
        next += events.len() as u64;
        let version = sender.version();
        let (mut to, results, offset) = (
            sender.into_blocking(),
            results.clone(),
            std::mem::take(&mut offset),
        );
        let to =
            spawn_blocking(move || write(version, &events, offset, &results, &mut to).map(|()| to))
                .await??;
        shared.metrics.count_bytes(Flow::ResultsOut, to.bytes);
        sender = to.into_async();
        if is_last {
            receiver.expect::<()>().await?;
            return shared
                .with_state(move |state| {
                    if is_delivery {
                        state.note_delivered(run)
                    } else {
                        Ok(())
                    }
                })
                .await;
        }
    }
}

fn write(
    version: Version,
    events: &[Event],
    mut offset: u64,
    results: &BlobStore,
    to: impl Write,
) -> Result<()> {
    let mut to = BufWriter::with_capacity(64 << 10, to);
    for event in events {
        version.write(&mut to, event)?;
        match event.kind.bundle() {
            Some(bundle) if results.contains(&bundle.digest) => {
                version.write(&mut to, &Answer::Ok(()))?;
                results.copy_to(&bundle.digest, Skipping::new(offset, &mut to))?;
            }
            Some(_) => version.write(
                &mut to,
                &Answer::<()>::Err("they were damaged on the coordinator's disk".into()),
            )?,
            None => {}
        }
        offset = 0;
    }
    Ok(to.flush()?)
}
