//! The spans inside one try of a test, from its `events.json`.

use std::collections::HashMap;
use std::path::Path;

use relux_model::log::SpanId;

use super::{Span, Value};
use crate::steps::{Conclusion, Info, Record, Trailer, read_steps};

/// A match that waited this long is worth a span.
const SLOW_MATCH_US: u64 = 500_000;

/// Of one try. A failure is never left out for it.
const MAX_SPANS: usize = 1000;

/// A summary that claims more retries is damaged.
pub(super) const MAX_TRIES: u32 = 10_000;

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
    pub fn read(folder: &Path) -> Option<Self> {
        let (mut log, mut open) = (Self::default(), HashMap::from([(0, Open::default())]));
        let Trailer { info, outcome, .. } =
            read_steps(folder, |record| log.take(record, &mut open))?;
        Some(Self {
            info,
            outcome,
            ..log
        })
    }

    fn take(&mut self, record: Record, open: &mut HashMap<SpanId, Open>) {
        let Record {
            kind,
            t_us,
            span,
            id,
            what,
            name,
            text,
            pattern,
            waited_us,
            reused,
            ..
        } = record;
        self.last_us = self.last_us.max(t_us);
        let Some(here) = open.get_mut(&span) else {
            return;
        };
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
                let title = if what == "cleanup" {
                    what.clone()
                } else {
                    format!("{what} {name}")
                };
                let own = (what != "call")
                    .then(|| self.add(step(title, t_us, None)))
                    .flatten();
                open.insert(
                    id,
                    Open {
                        parent: span,
                        step: own.or(parent),
                        is_own_step: own.is_some(),
                        latest_us: t_us,
                    },
                );
            }
            "leave" if span != 0 => {
                open.remove(&span);
                open.entry(here.parent)
                    .and_modify(|around| around.latest_us = t_us);
                here.step
                    .filter(|_| here.is_own_step)
                    .into_iter()
                    .for_each(|own| self.steps[own].to_us = Some(t_us));
            }
            "warm" => {
                let attribute = Some(("relux.effect.reused", Value::Flag(reused)));
                self.add(Step {
                    attribute,
                    ..step(format!("effect {name}"), since, Some(t_us))
                });
            }
            "match" if waited_us >= SLOW_MATCH_US => {
                let attribute = pattern.map(|it| ("relux.pattern", Value::Text(it)));
                self.add(Step {
                    attribute,
                    ..step(
                        "match".to_owned(),
                        t_us.saturating_sub(waited_us),
                        Some(t_us),
                    )
                });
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
        self.outcome
            .failure
            .as_ref()
            .map(|failure| failure.summary.clone())
            .or(self.outcome.reason.clone())
    }

    pub fn spans_below(self, attempt: &Span) -> Vec<Span> {
        let (mut spans, length_us) = (Vec::<Span>::new(), self.length_us());
        for (number, step) in self.steps.into_iter().enumerate() {
            let [from, to] = [step.from_us, step.to_us.unwrap_or(length_us)]
                .map(|us| attempt.start_us.saturating_add(us));
            let fatal = self
                .outcome
                .failure
                .as_ref()
                .filter(|it| step.is_failure && step.error.as_ref() == Some(&it.summary));
            let pattern = fatal.and_then(|failure| failure.pattern.as_ref());
            let name = if pattern.is_some() {
                "match".to_owned()
            } else {
                step.name
            };
            let span = step.parent.map_or(attempt, |at| &spans[at]).child(
                &number.to_string(),
                name,
                from,
                to,
            );
            let attributes = Vec::from_iter(step.attribute);
            spans.push(
                Span {
                    error: step.error,
                    attributes,
                    ..span
                }
                .with("relux.pattern", pattern),
            );
        }
        spans
    }
}
