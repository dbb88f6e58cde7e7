//! A run's trace: where it continues from, and sending it to an OpenTelemetry collector.

mod collector;
mod context;
mod error;
mod exporter;
mod sender;

pub use collector::Collector;
pub(crate) use context::trace_for;
pub use error::ExportError;

/// An empty variable counts as unset.
fn variable(name: &str) -> Option<String> {
    let value = std::env::var(name).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// `OTEL_EXPORTER_OTLP_NAME`, or the more specific one for traces.
fn setting(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}"))
        .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}
