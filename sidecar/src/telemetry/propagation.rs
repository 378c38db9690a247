//! The process's tracer, and W3C trace context between applications and members.

use std::collections::HashMap;
use std::sync::OnceLock;

use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracer;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const HEADER: &str = "traceparent";

static TRACER: OnceLock<SdkTracer> = OnceLock::new();

pub(super) fn enable(tracer: SdkTracer) {
    TRACER.get_or_init(|| tracer);
}

/// For spans whose worth is known only when they end. `None` unless spans go anywhere.
pub fn tracer() -> Option<&'static SdkTracer> {
    TRACER.get()
}

/// Whether spans go anywhere.
pub fn exporting() -> bool {
    tracer().is_some()
}

/// A context as text for a peer, if it is sampled.
pub fn traceparent(context: &Context) -> Option<String> {
    if !context.span().span_context().is_sampled() {
        return None;
    }
    let mut carrier = HashMap::new();
    TraceContextPropagator::new().inject_context(context, &mut carrier);
    carrier.remove(HEADER)
}

/// The context that a `traceparent` names. Garbage names none, so a span under it starts a new trace.
pub fn remote_context(traceparent: &str) -> Context {
    let carrier = HashMap::from([(HEADER.to_owned(), traceparent.to_owned())]);
    TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier)
}

/// Makes a remote span the parent of `span`, which must not have been entered yet.
pub fn continue_trace(span: &Span, traceparent: &str) {
    // It fails only for a span that is not exported or has started, and that span stays as it is.
    let _ = span.set_parent(remote_context(traceparent));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_sound_and_sampled_context_is_passed_on() {
        let passed_on = |parent: &str| traceparent(&remote_context(parent));
        let sampled = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
        assert_eq!(passed_on(sampled).as_deref(), Some(sampled));
        assert_eq!(passed_on(&sampled.replace("-01", "-00")), None);
        assert_eq!(passed_on(&sampled.replace("b7ad", "oops")), None);
    }
}
