//! A run's trace: where it continues from, and sending it to an OpenTelemetry collector.

mod collector;

use opentelemetry::Context;
use opentelemetry::trace::{
    SpanContext, SpanId, SpanKind, TraceContextExt, TraceFlags, TraceId, TraceState,
};
use opentelemetry_sdk::trace::{Config, SamplingDecision};
use relux_model::trace::{TRACEPARENT, TRACESTATE, TraceContext};

pub use collector::Collector;

use crate::Warn;

/// An empty variable counts as unset.
fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .map(|value| value.trim().to_owned())
        .filter(|value| !value.is_empty())
}

/// The trace that a new run is part of: the caller's, or else a new one if there is a collector to take it.
pub(crate) fn trace_for(run_id: &str, has_collector: bool, warn: Warn) -> Option<TraceContext> {
    let callers = variable(TRACEPARENT).and_then(|text| {
        let parsed = TraceContext::continuing(&text, variable(TRACESTATE));
        if parsed.is_none() && has_collector {
            warn(&format!(
                "{TRACEPARENT} is not `00-<32 hex digits>-<16>-<2>`, so a new trace begins"
            ));
        }
        parsed
    });
    let trace = callers.or_else(|| has_collector.then(|| TraceContext::of_run(run_id)))?;
    Some(TraceContext {
        sampled: is_sampled(&trace),
        ..trace
    })
}

/// As `OTEL_TRACES_SAMPLER` says. It decides for the whole run.
fn is_sampled(trace: &TraceContext) -> bool {
    let id = TraceId::from_hex(&trace.id).unwrap_or(TraceId::INVALID);
    let parent = trace
        .parent
        .as_ref()
        .and_then(|span| SpanId::from_hex(span).ok())
        .map(|span| {
            let flags = TraceFlags::default().with_sampled(trace.sampled);
            Context::new().with_remote_span_context(SpanContext::new(
                id,
                span,
                flags,
                true,
                TraceState::NONE,
            ))
        });
    let verdict = Config::default().sampler.should_sample(
        parent.as_ref(),
        id,
        "run",
        &SpanKind::Server,
        &[],
        &[],
    );
    verdict.decision == SamplingDecision::RecordAndSample
}
