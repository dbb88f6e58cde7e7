//! The spans inside one try of a test, from its `events.json`.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use relux_protocol::log::{self, SpanId};
use serde::Deserialize;

use super::{Span, Value};
use crate::pages::{MAX_EVENT_LINE, open_plain};

/// A match that waited this long is worth a span.
const SLOW_MATCH_US: u64 = 500_000;

/// Of one try. A failure is never left out for it.
const MAX_SPANS: usize = 1000;

/// A summary that claims more retries is damaged.
pub(super) const MAX_TRIES: u32 = 10_000;

/// What is needed of any kind of record.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Record {
    kind: String,
    t_us: u64,
    span: SpanId,
    id: SpanId,
    what: String,
    name: String,
    text: String,
    pattern: Option<String>,
    waited_us: u64,
    reused: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Info {
    pub host: String,
    pub lead_us: u64,
    duration_ms: u64,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Conclusion {
    failure: Option<Failure>,
    reason: Option<String>,
}

#[derive(Deserialize)]
struct Failure {
    summary: String,
    pattern: Option<String>,
}

#[derive(Deserialize)]
struct Trailer {
    info: Info,
    outcome: Conclusion,
}

struct Step {
    /// Its position among the steps. `None` for the test itself.
    parent: Option<usize>,
    name: String,
    from_us: u64,
    to_us: Option<u64>,
    attribute: Option<(&'static str, Value)>,
    error: Option<String>,
    is_failure: bool,
}

/// A span of the log that has not been left.
#[derive(Clone, Copy, Default)]
struct Open {
    parent: SpanId,
    /// The step that stands for it, or else for the nearest span round it.
    step: Option<usize>,
    is_own_step: bool,
    /// When something last happened in it.
    latest_us: u64,
}

#[derive(Default)]
pub(super) struct TryLog {
    pub info: Info,
    outcome: Conclusion,
    steps: Vec<Step>,
    last_us: u64,
}

impl TryLog {
    /// `None` for a log that is missing, cut short, or the original tool's. It has a record on each line.
    pub fn read(folder: &Path) -> Option<Self> {
        let mut reader = BufReader::new(open_plain(&folder.join(log::FILE_NAME)).ok()?);
        let (mut log, mut open, mut line) = (Self::default(), HashMap::from([(0, Open::default())]), String::new());
        loop {
            line.clear();
            reader.by_ref().take(MAX_EVENT_LINE).read_line(&mut line).ok().filter(|&length| length > 0)?;
            if let Some(rest) = line.strip_prefix("],") {
                let Trailer { info, outcome } = serde_json::from_str(&format!("{{{rest}")).ok()?;
                return Some(Self { info, outcome, ..log });
            } else if let Ok(record) = serde_json::from_str(line.trim_end().trim_end_matches(',')) {
                log.take(record, &mut open);
            }
        }
    }

    fn take(&mut self, record: Record, open: &mut HashMap<SpanId, Open>) {
        let Record { kind, t_us, span, id, what, name, text, pattern, waited_us, reused } = record;
        self.last_us = self.last_us.max(t_us);
        let Some(here) = open.get_mut(&span) else { return };
        let (since, here) = (std::mem::replace(&mut here.latest_us, t_us), *here);
        let parent = here.step;
        let step = |name: String, from_us, to_us| Step {
            parent,
            name,
            from_us,
            to_us,
            attribute: None,
            error: None,
            is_failure: false,
        };
        match kind.as_str() {
            "enter" => {
                let title = if what == "cleanup" { what.clone() } else { format!("{what} {name}") };
                let own = (what != "call").then(|| self.add(step(title, t_us, None))).flatten();
                open.insert(
                    id,
                    Open { parent: span, step: own.or(parent), is_own_step: own.is_some(), latest_us: t_us },
                );
            }
            "leave" if span != 0 => {
                open.remove(&span);
                open.entry(here.parent).and_modify(|around| around.latest_us = t_us);
                here.step.filter(|_| here.is_own_step).into_iter().for_each(|own| self.steps[own].to_us = Some(t_us));
            }
            "warm" => {
                let attribute = Some(("relux.effect.reused", Value::Flag(reused)));
                self.add(Step { attribute, ..step(format!("effect {name}"), since, Some(t_us)) });
            }
            "match" if waited_us >= SLOW_MATCH_US => {
                let attribute = pattern.map(|it| ("relux.pattern", Value::Text(it)));
                self.add(Step { attribute, ..step("match".to_owned(), t_us.saturating_sub(waited_us), Some(t_us)) });
            }
            "failure" => {
                let mut around = parent;
                while let Some(step) = around.map(|at| &mut self.steps[at]) {
                    step.error.get_or_insert_with(|| text.clone());
                    around = step.parent;
                }
                if self.steps.len() < 2 * MAX_SPANS {
                    self.steps.push(Step {
                        error: Some(text),
                        is_failure: true,
                        ..step("failure".to_owned(), since, Some(t_us))
                    });
                }
            }
            _ => {}
        }
    }

    fn add(&mut self, step: Step) -> Option<usize> {
        (self.steps.len() < MAX_SPANS).then(|| {
            self.steps.push(step);
            self.steps.len() - 1
        })
    }

    pub fn length_us(&self) -> u64 {
        self.info.duration_ms.saturating_mul(1000).max(self.last_us)
    }

    pub fn explanation(&self) -> Option<String> {
        self.outcome.failure.as_ref().map(|failure| failure.summary.clone()).or(self.outcome.reason.clone())
    }

    pub fn spans_below(self, attempt: &Span) -> Vec<Span> {
        let (mut spans, length_us) = (Vec::<Span>::new(), self.length_us());
        for (number, step) in self.steps.into_iter().enumerate() {
            let [from, to] =
                [step.from_us, step.to_us.unwrap_or(length_us)].map(|us| attempt.start_us.saturating_add(us));
            let fatal =
                self.outcome.failure.as_ref().filter(|it| step.is_failure && step.error.as_ref() == Some(&it.summary));
            let pattern = fatal.and_then(|failure| failure.pattern.as_ref());
            let name = if pattern.is_some() { "match".to_owned() } else { step.name };
            let span = step.parent.map_or(attempt, |at| &spans[at]).child(&number.to_string(), name, from, to);
            let attributes = Vec::from_iter(step.attribute);
            spans.push(Span { error: step.error, attributes, ..span }.with("relux.pattern", pattern));
        }
        spans
    }
}
