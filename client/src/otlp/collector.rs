//! Sends a run's spans over OTLP.
//!
//! The spans go straight to the exporter, a batch at a time. The SDK's own queue would drop some of
//! a large run's.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use relux_report::Summary;
use relux_report::trace::{self, Service, Span};

use super::error::{ExportError, ExportFault};
use super::exporter::Endpoint;
use super::sender::SpanSender;
use super::{setting, variable};

/// Keeps a request well under the 4 MiB that gRPC servers take by default, unless every span has a
/// long message.
const BATCH: usize = 512;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// An OpenTelemetry collector that takes traces.
#[derive(Clone)]
pub struct Collector(Endpoint);

impl Collector {
    /// The collector that the environment names, if any. `given` is from the command line, which
    /// also overrides the variables that turn tracing off.
    pub fn configured(given: Option<&str>) -> Option<Self> {
        if let Some(url) = given {
            let url = url.to_owned();
            return Some(Self(Endpoint { url, is_base: true }));
        }
        if is_turned_off() {
            return None;
        }
        Some(Self(Endpoint {
            url: setting("ENDPOINT")?,
            is_base: variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT").is_none(),
        }))
    }

    /// Sends the spans of a finished run, and returns how many the collector took.
    pub async fn export(&self, run_dir: &Path, summary: Summary) -> Result<usize, ExportError> {
        let collector = self.clone();
        let run_dir = run_dir.to_owned();
        let sending = tokio::task::spawn_blocking(move || collector.send_all(&run_dir, &summary));
        let sent = sending.await.map_err(ExportFault::from).flatten();
        sent.map_err(|cause| ExportError {
            endpoint: self.0.without_password().to_owned(),
            cause,
        })
    }

    fn send_all(&self, run_dir: &Path, summary: &Summary) -> Result<usize, ExportFault> {
        let timeout = configured_timeout();
        let mut sender =
            SpanSender::new(self.0.exporter(timeout)?, trace::context(summary), timeout);
        let mut batches: BTreeMap<Service, Vec<Span>> = BTreeMap::new();
        trace::spans(run_dir, summary, &mut |span| {
            let batch = batches.entry(span.service.clone()).or_default();
            batch.push(span);
            if batch.len() < BATCH {
                return Ok(());
            }
            sender.send(std::mem::take(batch))
        })?;
        for batch in batches.into_values() {
            sender.send(batch)?;
        }
        Ok(sender.sent)
    }
}

fn is_turned_off() -> bool {
    let is_disabled =
        variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    let names_other_exporters = variable("OTEL_TRACES_EXPORTER")
        .is_some_and(|names| names.split(',').all(|name| name.trim() != "otlp"));
    is_disabled || names_other_exporters
}

fn configured_timeout() -> Duration {
    match setting("TIMEOUT").map(|text| text.parse::<u32>()) {
        Some(Ok(milliseconds @ 1..)) => Duration::from_millis(milliseconds.into()),
        _ => DEFAULT_TIMEOUT,
    }
}
