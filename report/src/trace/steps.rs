//! The spans inside one try of a test, from its `events.json`.

use std::collections::HashMap;
use std::path::Path;

use relux_model::log::SpanId;

use super::{Span, Value};
use crate::steps::{Conclusion, Info, Record, Trailer, read_steps};

/// A match that waited this long is worth a span.
const SLOW_MATCH_US: u64 = 500_000;

/// The most spans of one try. Failures may take it up to twice as many, so that none is left out
/// for the sake of other steps.
const MAX_SPANS: usize = 1000;

/// The span of a log that stands for the test itself.
const TEST_SPAN: SpanId = 0;

/// A step that is to become a span. Its times are since the try began.
#[derive(Default)]
struct TracedStep {
    /// The position of the step that holds it, or `None` for the test itself.
    parent: Option<usize>,
    name: String,
    from_us: u64,
    /// It is `None` for a span that the test never left.
    to_us: Option<u64>,
    attribute: Option<(&'static str, Value)>,
    error: Option<String>,
    is_failure: bool,
}

/// A span of the log that has not been left.
#[derive(Clone, Copy, Default)]
struct OpenSpan {
    parent: SpanId,
    /// The step that stands for it, or else for the nearest span round it.
    step: Option<usize>,
    is_own_step: bool,
    /// When something last happened in it.
    latest_us: u64,
}

/// Picks from a log's records the steps that are worth a span.
#[derive(Default)]
struct StepPicker {
    open: HashMap<SpanId, OpenSpan>,
    steps: Vec<TracedStep>,
    last_us: u64,
}

impl StepPicker {
    fn take(&mut self, record: Record) {
        let now_us = record.t_us;
        self.last_us = self.last_us.max(now_us);
        // Only a damaged log has a record outside every open span.
        let Some(open) = self.open.get_mut(&record.span) else {
            return;
        };
        // A step has lasted since the one before it in its span, unless its record says otherwise.
        let step = TracedStep {
            parent: open.step,
            from_us: open.latest_us,
            to_us: Some(now_us),
            ..TracedStep::default()
        };
        open.latest_us = now_us;

        match record.kind.as_str() {
            "enter" => self.enter(record, step.parent),
            "leave" if record.span != TEST_SPAN => self.leave(record.span, now_us),
            "warm" => {
                self.add(TracedStep {
                    name: format!("effect {}", record.name),
                    attribute: Some(("relux.effect.reused", Value::Flag(record.reused))),
                    ..step
                });
            }
            "match" if record.waited_us >= SLOW_MATCH_US => {
                let pattern = record.pattern.map(Value::Text);
                self.add(TracedStep {
                    name: "match".to_owned(),
                    from_us: now_us.saturating_sub(record.waited_us),
                    attribute: pattern.map(|pattern| ("relux.pattern", pattern)),
                    ..step
                });
            }
            "failure" => self.fail(step, record.text),
            _ => {}
        }
    }

    fn enter(&mut self, record: Record, parent: Option<usize>) {
        let name = match record.what.as_str() {
            "call" => None,
            "cleanup" => Some(record.what),
            what => Some(format!("{what} {}", record.name)),
        };
        let mut own_step = None;
        if let Some(name) = name {
            own_step = self.add(TracedStep {
                parent,
                name,
                from_us: record.t_us,
                ..TracedStep::default()
            });
        }
        let open = OpenSpan {
            parent: record.span,
            step: own_step.or(parent),
            is_own_step: own_step.is_some(),
            latest_us: record.t_us,
        };
        self.open.insert(record.id, open);
    }

    fn leave(&mut self, span: SpanId, now_us: u64) {
        let Some(left) = self.open.remove(&span) else {
            return;
        };
        if let Some(around) = self.open.get_mut(&left.parent) {
            around.latest_us = now_us;
        }
        if let Some(step) = left.step
            && left.is_own_step
        {
            self.steps[step].to_us = Some(now_us);
        }
    }

    /// Adds a failure, and marks each step round it that has not failed already.
    fn fail(&mut self, step: TracedStep, text: String) {
        let mut around = step.parent;
        while let Some(position) = around {
            let outer = &mut self.steps[position];
            outer.error.get_or_insert_with(|| text.clone());
            around = outer.parent;
        }
        if self.steps.len() < 2 * MAX_SPANS {
            self.steps.push(TracedStep {
                name: "failure".to_owned(),
                error: Some(text),
                is_failure: true,
                ..step
            });
        }
    }

    /// Adds a step if there is room, and returns its position.
    fn add(&mut self, step: TracedStep) -> Option<usize> {
        if self.steps.len() >= MAX_SPANS {
            return None;
        }
        self.steps.push(step);
        Some(self.steps.len() - 1)
    }
}

/// What a trace shows of one try's log.
pub(super) struct TryLog {
    pub info: Info,
    outcome: Conclusion,
    steps: Vec<TracedStep>,
    last_us: u64,
}

impl TryLog {
    /// Reads the log in `folder`, if there is a whole one.
    pub fn read(folder: &Path) -> Option<Self> {
        let mut picker = StepPicker::default();
        picker.open.insert(TEST_SPAN, OpenSpan::default());
        let Trailer { info, outcome, .. } = read_steps(folder, |record| picker.take(record))?;
        Some(Self {
            info,
            outcome,
            steps: picker.steps,
            last_us: picker.last_us,
        })
    }

    pub fn length_us(&self) -> u64 {
        self.info.duration_ms.saturating_mul(1000).max(self.last_us)
    }

    /// Why the try did not pass, in one line.
    pub fn explanation(&self) -> Option<String> {
        match &self.outcome.failure {
            Some(failure) => Some(failure.summary.clone()),
            None => self.outcome.reason.clone(),
        }
    }

    /// The spans of the steps, below the span of their try.
    pub fn spans_below(mut self, try_span: &Span) -> Vec<Span> {
        let length_us = self.length_us();
        let mut spans: Vec<Span> = Vec::new();
        for (position, step) in std::mem::take(&mut self.steps).into_iter().enumerate() {
            let start_us = try_span.start_us.saturating_add(step.from_us);
            let end_us = try_span
                .start_us
                .saturating_add(step.to_us.unwrap_or(length_us));
            let pattern = self.fatal_pattern(&step);
            let name = if pattern.is_some() {
                "match".to_owned()
            } else {
                step.name
            };

            let parent = step.parent.map_or(try_span, |parent| &spans[parent]);
            let span = Span {
                error: step.error,
                attributes: Vec::from_iter(step.attribute),
                ..parent.child(&position.to_string(), name, start_us, end_us)
            };
            spans.push(span.with_text("relux.pattern", pattern));
        }
        spans
    }

    /// The pattern at which the try failed, if `step` is that failure.
    fn fatal_pattern(&self, step: &TracedStep) -> Option<&String> {
        let failure = self.outcome.failure.as_ref()?;
        let is_fatal = step.is_failure && step.error.as_ref() == Some(&failure.summary);
        failure.pattern.as_ref().filter(|_| is_fatal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOG: &str = r#"{"events":[
{"t_us":10,"span":0,"kind":"enter","id":1,"what":"shell","name":"s"},
{"t_us":20,"span":1,"kind":"match","pattern":"quick","waited_us":5},
{"t_us":30,"span":1,"kind":"enter","id":2,"what":"call","name":"f"},
{"t_us":90,"span":2,"kind":"failure","text":"no match"}
],"info":{"duration_ms":1},"outcome":{"failure":{"summary":"no match","pattern":"slow"}}}"#;

    #[test]
    fn a_failed_match_marks_its_shell_and_quick_steps_get_no_span() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(relux_model::log::FILE_NAME), LOG).unwrap();

        let spans = TryLog::read(folder.path())
            .unwrap()
            .spans_below(&Span::default());

        let [shell, failure] = &spans[..] else {
            panic!("{spans:?}");
        };
        assert_eq!(shell.name, "shell s");
        assert_eq!(shell.start_us..shell.end_us, 10..1000);
        assert_eq!(shell.error.as_deref(), Some("no match"));
        assert_eq!(failure.name, "match");
        assert_eq!(failure.start_us..failure.end_us, 30..90);
        assert_eq!(failure.parent, Some(shell.id));
        assert_eq!(
            failure.attributes,
            [("relux.pattern", Value::Text("slow".to_owned()))]
        );
    }
}
