//! Turns the report's spans into OpenTelemetry's, and hands them to an exporter within a time
//! limit.

use std::time::{Duration, Instant, UNIX_EPOCH};

use opentelemetry::trace::{SpanContext, SpanId, SpanKind, Status, TraceFlags, TraceId};
use opentelemetry::{InstrumentationScope, Key, KeyValue};
use opentelemetry_otlp::SpanExporter;
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::error::OTelSdkError;
use opentelemetry_sdk::trace::{SpanData, SpanExporter as _};
use relux_model::trace::TraceContext;
use relux_report::trace::{Role, Service, Span, Value};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::error::ExportFault;

/// The whole export may wait for one timeout, and this much more for each request that has been
/// taken.
const ALLOWANCE: Duration = Duration::from_millis(500);

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Sends the batches of one trace. It blocks.
pub(super) struct SpanSender {
    exporter: SpanExporter,
    context: TraceContext,
    time_left: Duration,
    /// How many spans the collector has taken.
    pub sent: usize,
}

impl SpanSender {
    pub fn new(exporter: SpanExporter, context: TraceContext, timeout: Duration) -> Self {
        Self {
            exporter,
            context,
            time_left: timeout,
            sent: 0,
        }
    }

    /// Sends spans that are all of one service.
    pub fn send(&mut self, spans: Vec<Span>) -> Result<(), ExportFault> {
        let Some(first) = spans.first() else {
            return Ok(());
        };
        self.exporter.set_resource(&resource(&first.service));
        let count = spans.len();
        let began = Instant::now();
        let batch = spans
            .into_iter()
            .map(|span| self.convert(span))
            .collect::<Result<_, _>>()?;
        match Handle::current().block_on(timeout(self.time_left, self.exporter.export(batch))) {
            Ok(Ok(())) => {}
            Ok(Err(OTelSdkError::InternalFailure(why))) => return Err(ExportFault::NotTaken(why)),
            Ok(Err(other)) => return Err(ExportFault::NotTaken(other.to_string())),
            Err(_) => return Err(ExportFault::TooSlow(self.sent)),
        }
        self.time_left = self.time_left.saturating_sub(began.elapsed()) + ALLOWANCE;
        self.sent += count;
        Ok(())
    }

    fn convert(&self, span: Span) -> Result<SpanData, ExportFault> {
        let trace_id = TraceId::from_hex(&self.context.id)?;
        // The standard lets a `tracestate` that does not parse be dropped.
        let state = self
            .context
            .state
            .as_ref()
            .and_then(|state| state.parse().ok())
            .unwrap_or_default();
        let is_root = span.parent.is_none();
        let parent_span_id = match (span.parent, &self.context.parent) {
            (Some(parent), _) => parent.into(),
            (None, Some(callers)) => SpanId::from_hex(callers)?,
            (None, None) => SpanId::INVALID,
        };
        let attribute = |(key, value)| match value {
            Value::Text(text) => KeyValue::new::<&str, _>(key, text),
            Value::Number(number) => KeyValue::new(key, number),
            Value::Flag(flag) => KeyValue::new(key, flag),
        };
        Ok(SpanData {
            span_context: SpanContext::new(
                trace_id,
                span.id.into(),
                TraceFlags::SAMPLED,
                false,
                state,
            ),
            parent_span_id,
            parent_span_is_remote: is_root && self.context.parent.is_some(),
            span_kind: if is_root {
                SpanKind::Server
            } else {
                SpanKind::Internal
            },
            name: span.name.into(),
            start_time: UNIX_EPOCH + Duration::from_micros(span.start_us),
            end_time: UNIX_EPOCH + Duration::from_micros(span.end_us),
            attributes: span.attributes.into_iter().map(attribute).collect(),
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            status: span.error.map_or(Status::Unset, Status::error),
            instrumentation_scope: InstrumentationScope::builder("relux")
                .with_version(VERSION)
                .build(),
        })
    }
}

/// The builder adds `OTEL_RESOURCE_ATTRIBUTES`. The caller's name for its service is the stem of
/// each of ours.
fn resource(service: &Service) -> Resource {
    let given = Resource::builder().build().get(&Key::new("service.name"));
    let stem = given
        .map(|name| name.to_string())
        .filter(|name| !name.starts_with("unknown_service"))
        .unwrap_or_else(|| "relux".to_owned());
    let name = match service.role {
        Role::Client => stem,
        Role::Coordinator => stem + "-coordinator",
        Role::Agent => stem + "-agent",
    };
    let mut attributes = vec![KeyValue::new("service.version", VERSION)];
    if let Some(instance) = &service.instance {
        attributes.push(KeyValue::new("service.instance.id", instance.clone()));
    }
    if let Some(host) = &service.host {
        attributes.push(KeyValue::new("host.name", host.clone()));
    }
    Resource::builder()
        .with_service_name(name)
        .with_attributes(attributes)
        .build()
}
