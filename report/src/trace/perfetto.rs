//! Spans in the Trace Event format, which Perfetto and `chrome://tracing` open.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::{self, Write};
use std::path::Path;

use serde_json::json;

use super::span::QUEUE;
use super::{Role, Service, Span, Value, spans};
use crate::Summary;

/// The spans of one service, by their slot.
type Slots = BTreeMap<Option<usize>, Vec<Span>>;

/// Writes a run's trace to `to`, and returns how many spans it has. An error is one of `to`'s own.
///
/// There is a process for each service, and a thread for each slot. Waits in the queue are left
/// out: they would all pile up at the start.
pub fn write_perfetto(run_dir: &Path, summary: &Summary, to: impl Write) -> io::Result<usize> {
    let services = by_service(run_dir, summary);
    let all = || services.values().flat_map(BTreeMap::values).flatten();
    let count = all().count();
    let zero_us = all().map(|span| span.start_us).min().unwrap_or(0);

    let mut writer = EventWriter::new(to);
    // No thread has the id of a process.
    let mut tid = services.len();
    for ((service, slots), pid) in services.into_iter().zip(1..) {
        let args = json!({ "name": process_name(&service) });
        writer.write(json!({ "ph": "M", "name": "process_name", "pid": pid, "args": args }))?;
        for (slot, spans) in slots {
            for track in nesting_tracks(spans) {
                tid += 1;
                writer.write(json!({
                    "ph": "M",
                    "name": "thread_name",
                    "pid": pid,
                    "tid": tid,
                    "args": { "name": thread_name(slot) },
                }))?;
                for span in track.spans {
                    writer.write(json!({
                        "ph": "X",
                        "name": span.name,
                        "pid": pid,
                        "tid": tid,
                        "ts": span.start_us - zero_us,
                        "dur": span.end_us - span.start_us,
                        "args": args_of(&span),
                    }))?;
                }
            }
        }
    }
    writer.finish()?;
    Ok(count)
}

fn by_service(run_dir: &Path, summary: &Summary) -> BTreeMap<Service, Slots> {
    let mut services: BTreeMap<Service, Slots> = BTreeMap::new();
    let Ok(()) = spans::<Infallible>(run_dir, summary, &mut |mut span| {
        if span.name != QUEUE {
            let slots = services
                .entry(std::mem::take(&mut span.service))
                .or_default();
            slots.entry(span.slot).or_default().push(span);
        }
        Ok(())
    });
    services
}

/// Writes the file's JSON, with an event on each line.
struct EventWriter<W> {
    to: W,
    /// What has to come before the next event.
    prefix: &'static str,
}

impl<W: Write> EventWriter<W> {
    fn new(to: W) -> Self {
        let prefix = r#"{"displayTimeUnit":"ms","traceEvents":["#;
        Self { to, prefix }
    }

    fn write(&mut self, event: serde_json::Value) -> io::Result<()> {
        writeln!(self.to, "{}{event}", self.prefix)?;
        self.prefix = ",";
        Ok(())
    }

    fn finish(mut self) -> io::Result<()> {
        writeln!(self.to, "]}}")?;
        self.to.flush()
    }
}

fn process_name(service: &Service) -> String {
    let mut name = String::from(match service.role {
        Role::Client => "relux",
        Role::Coordinator => "coordinator",
        Role::Agent => "agent",
    });
    if let Some(instance) = &service.instance {
        name += &format!(" {instance}");
    }
    if let Some(host) = &service.host {
        name += &format!(" on {host}");
    }
    name
}

fn thread_name(slot: Option<usize>) -> String {
    match slot {
        Some(slot) => format!("slot {}", slot.saturating_add(1)),
        None => "run".to_owned(),
    }
}

fn args_of(span: &Span) -> serde_json::Map<String, serde_json::Value> {
    let mut args = serde_json::Map::new();
    for (key, value) in &span.attributes {
        let value = match value {
            Value::Text(text) => json!(text),
            Value::Number(number) => json!(number),
            Value::Flag(flag) => json!(flag),
        };
        args.insert((*key).to_owned(), value);
    }
    if let Some(error) = &span.error {
        args.insert("error".to_owned(), json!(error));
    }
    args
}

/// Spans that nest, and so can be shown as one thread.
#[derive(Default)]
struct Track {
    spans: Vec<Span>,
    /// The positions in `spans` of those that have not ended yet, outermost first.
    open: Vec<usize>,
}

impl Track {
    fn advance_to(&mut self, now_us: u64) {
        self.open.retain(|&open| self.spans[open].end_us > now_us);
    }

    /// Whether the innermost open span is the parent of `span`, and outlasts it.
    fn can_nest(&self, span: &Span) -> bool {
        let innermost = self.open.last().map(|&open| &self.spans[open]);
        innermost.is_some_and(|open| Some(open.id) == span.parent && open.end_us >= span.end_us)
    }

    fn push(&mut self, span: Span) {
        self.open.push(self.spans.len());
        self.spans.push(span);
    }
}

/// Shares a slot's spans out among tracks. Effects that start together need more than one.
fn nesting_tracks(mut spans: Vec<Span>) -> Vec<Track> {
    spans.sort_by_key(|span| (span.start_us, Reverse(span.end_us)));
    let mut tracks: Vec<Track> = Vec::new();
    for span in spans {
        for track in &mut tracks {
            track.advance_to(span.start_us);
        }
        let with_parent = tracks.iter().position(|track| track.can_nest(&span));
        let idle = tracks.iter().position(|track| track.open.is_empty());
        let chosen = with_parent.or(idle).unwrap_or(tracks.len());
        if chosen == tracks.len() {
            tracks.push(Track::default());
        }
        tracks[chosen].push(span);
    }
    tracks
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn siblings_that_overlap_get_tracks_of_their_own() {
        let test = Span {
            id: 1,
            name: "test".to_owned(),
            end_us: 100,
            ..Span::default()
        };
        let child =
            |name: &str, start_us, end_us| test.child(name, name.to_owned(), start_us, end_us);
        let spans = vec![
            child("a", 0, 50),
            child("b", 10, 60),
            child("c", 60, 70),
            test.clone(),
        ];

        let tracks = nesting_tracks(spans);

        let names =
            |track: &Track| Vec::from_iter(track.spans.iter().map(|span| span.name.clone()));
        assert_eq!(
            Vec::from_iter(tracks.iter().map(names)),
            [vec!["test", "a", "c"], vec!["b"]]
        );
    }
}
