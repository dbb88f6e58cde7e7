//! A span, in terms that both OpenTelemetry and Perfetto can be given.

use relux_model::trace::span_id;

/// The part that a process plays in a run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// The process that submits the run. It stands for all of a local run.
    #[default]
    Client,
    /// The process that schedules a fleet's tests.
    Coordinator,
    /// A process that runs tests.
    Agent,
}

/// The process that a span is about.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Service {
    /// The part that it plays.
    pub role: Role,
    /// The name of its host, if that is known.
    pub host: Option<String>,
    /// An agent's name, or which part of a merge a client ran.
    pub instance: Option<String>,
}

/// The value of a span's attribute.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    /// A string.
    Text(String),
    /// A whole number.
    Number(i64),
    /// A boolean.
    Flag(bool),
}

/// Something that took time in a run.
#[derive(Debug, Clone, Default)]
pub struct Span {
    /// Its id, which is the same whenever the run's spans are made.
    pub id: u64,
    /// The id of the span above it. It is `None` for the root, and for a span that is right below
    /// the caller's.
    pub parent: Option<u64>,
    /// Its name, such as `queue` or `test NAME`.
    pub name: String,
    /// When it began, in microseconds since 1970.
    pub start_us: u64,
    /// When it ended, in microseconds since 1970.
    pub end_us: u64,
    /// The process that it is about.
    pub service: Service,
    /// For a test's spans, the slot that the test had.
    pub slot: Option<usize>,
    /// Its attributes, by OpenTelemetry's names where there are any.
    pub attributes: Vec<(&'static str, Value)>,
    /// What went wrong in it, if anything did.
    pub error: Option<String>,
}

/// The name of the span in which a test waits for a slot.
pub(super) const QUEUE: &str = "queue";

impl Span {
    /// A span below this one, in the same process and slot. `key` tells it from its siblings.
    pub(super) fn child(&self, key: &str, name: String, start_us: u64, end_us: u64) -> Self {
        Self {
            id: span_id(&self.id.to_string(), key),
            parent: Some(self.id),
            name,
            start_us,
            end_us: end_us.max(start_us),
            service: self.service.clone(),
            slot: self.slot,
            ..Self::default()
        }
    }

    /// Adds the attribute `key`, if there is a text for it.
    pub(super) fn with_text(mut self, key: &'static str, text: Option<impl ToString>) -> Self {
        if let Some(text) = text {
            self.attributes.push((key, Value::Text(text.to_string())));
        }
        self
    }

    pub(super) fn with_number(mut self, key: &'static str, number: impl TryInto<i64>) -> Self {
        let number = number.try_into().unwrap_or(i64::MAX);
        self.attributes.push((key, Value::Number(number)));
        self
    }
}
