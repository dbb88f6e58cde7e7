//! Spans in the Trace Event format, which Perfetto and `chrome://tracing` open.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::Path;

use serde_json::json;

use super::{Role, Service, Span, Value, spans};
use crate::Summary;

/// A process for each service, and a thread for each slot. Waits in the queue are left out: they would all pile up at
/// the start. Returns how many spans it wrote.
pub fn write_perfetto(run_dir: &Path, summary: &Summary, mut to: impl Write) -> io::Result<usize> {
    let mut lanes: BTreeMap<Service, BTreeMap<Option<usize>, Vec<Span>>> = BTreeMap::new();
    spans(run_dir, summary, &mut |mut span| {
        if span.name != "queue" {
            lanes
                .entry(std::mem::take(&mut span.service))
                .or_default()
                .entry(span.slot)
                .or_default()
                .push(span);
        }
        io::Result::Ok(())
    })?;
    let all = || lanes.values().flat_map(BTreeMap::values).flatten();
    let (zero, count) = (
        all().map(|span| span.start_us).min().unwrap_or(0),
        all().count(),
    );
    let (mut separator, mut tid) = (r#"{"displayTimeUnit":"ms","traceEvents":["#, lanes.len());
    let mut put = |event: serde_json::Value| {
        writeln!(to, "{}{event}", std::mem::replace(&mut separator, ","))
    };
    for ((service, slots), pid) in lanes.into_iter().zip(1..) {
        put(
            json!({ "ph": "M", "name": "process_name", "pid": pid, "args": { "name": title(&service) } }),
        )?;
        for (slot, spans) in slots {
            for track in nesting_tracks(spans) {
                tid += 1;
                let name = slot.map_or("run".to_owned(), |slot| {
                    format!("slot {}", slot.saturating_add(1))
                });
                put(
                    json!({ "ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": { "name": name } }),
                )?;
                for span in track {
                    let (name, ts, dur, args) = (
                        &span.name,
                        span.start_us - zero,
                        span.end_us - span.start_us,
                        args(&span),
                    );
                    put(
                        json!({ "ph": "X", "name": name, "pid": pid, "tid": tid, "ts": ts, "dur": dur, "args": args }),
                    )?;
                }
            }
        }
    }
    writeln!(to, "]}}")
        .and_then(|()| to.flush())
        .map(|()| count)
}

fn title(
    Service {
        role,
        host,
        instance,
    }: &Service,
) -> String {
    let role = match role {
        Role::Client => "relux",
        Role::Coordinator => "coordinator",
        Role::Agent => "agent",
    };
    let (instance, host) = (
        instance.iter().map(|it| format!(" {it}")),
        host.iter().map(|it| format!(" on {it}")),
    );
    [role.to_owned()]
        .into_iter()
        .chain(instance)
        .chain(host)
        .collect()
}

fn args(span: &Span) -> serde_json::Map<String, serde_json::Value> {
    let plain = |value: &Value| match value {
        Value::Text(text) => json!(text),
        Value::Number(number) => json!(number),
        Value::Flag(flag) => json!(flag),
    };
    let attributes = span
        .attributes
        .iter()
        .map(|(key, value)| ((*key).to_owned(), plain(value)));
    attributes
        .chain(
            span.error
                .iter()
                .map(|error| ("error".to_owned(), json!(error))),
        )
        .collect()
}

/// The spans of a track must nest, so effects that start together need more than one.
fn nesting_tracks(mut spans: Vec<Span>) -> Vec<Vec<Span>> {
    spans.sort_by_key(|span| (span.start_us, Reverse(span.end_us)));
    // With each track, the ends and ids of its spans that are still open.
    type Open = Vec<(u64, u64)>;
    let mut tracks: Vec<(Vec<Span>, Open)> = Vec::new();
    for span in spans {
        tracks
            .iter_mut()
            .for_each(|(_, open)| open.retain(|&(end, _)| end > span.start_us));
        let is_below = |&(end, id): &(u64, u64)| Some(id) == span.parent && end >= span.end_us;
        let with_parent = tracks
            .iter()
            .position(|(_, open)| open.last().is_some_and(is_below));
        let at = with_parent
            .or_else(|| tracks.iter().position(|(_, open)| open.is_empty()))
            .unwrap_or(tracks.len());
        tracks.resize_with(tracks.len().max(at + 1), Default::default);
        tracks[at].1.push((span.end_us, span.id));
        tracks[at].0.push(span);
    }
    tracks.into_iter().map(|(spans, _)| spans).collect()
}
