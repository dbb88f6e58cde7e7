//! Which trace a new run is part of.

use opentelemetry::Context;
use opentelemetry::trace::{
    SpanContext, SpanId, SpanKind, TraceContextExt, TraceFlags, TraceId, TraceState,
};
use opentelemetry_sdk::trace::{Config, SamplingDecision};
use relux_model::trace::{TRACEPARENT, TRACESTATE, TraceContext};

use super::variable;
use crate::Warn;

/// The caller's trace, or else a new one if there is a collector to take it.
pub(crate) fn trace_for(run_id: &str, has_collector: bool, warn: Warn) -> Option<TraceContext> {
    let traceparent = variable(TRACEPARENT);
    let callers = traceparent
        .as_deref()
        .and_then(|text| TraceContext::continuing(text, variable(TRACESTATE)));
    let mut trace = match callers {
        Some(callers) => callers,
        None if !has_collector => return None,
        None => {
            if traceparent.is_some() {
                warn(&format!(
                    "{TRACEPARENT} is not `00-<32 hex digits>-<16>-<2>`, so a new trace begins"
                ));
            }
            TraceContext::of_run(run_id)
        }
    };
    trace.sampled = is_sampled(&trace);
    Some(trace)
}

/// What `OTEL_TRACES_SAMPLER` says. It decides for the whole run.
fn is_sampled(trace: &TraceContext) -> bool {
    let id = TraceId::from_hex(&trace.id).unwrap_or(TraceId::INVALID);
    let parent_span = trace
        .parent
        .as_ref()
        .and_then(|span| SpanId::from_hex(span).ok());
    let parent = parent_span.map(|span| {
        let flags = TraceFlags::default().with_sampled(trace.sampled);
        let remote = SpanContext::new(id, span, flags, true, TraceState::NONE);
        Context::new().with_remote_span_context(remote)
    });
    let sampler = Config::default().sampler;
    let result = sampler.should_sample(parent.as_ref(), id, "run", &SpanKind::Server, &[], &[]);
    result.decision == SamplingDecision::RecordAndSample
}
