//! W3C trace context between members, and the pace at which routine batches get a span.

use std::collections::HashMap;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const HEADER: &str = "traceparent";
/// A busy member sends thousands of batches a second, and a few of them tell the story.
const MILLIS_BETWEEN_BATCH_SPANS: u64 = 500;

static EXPORTING_SINCE: OnceLock<Instant> = OnceLock::new();
static NEXT_BATCH_SPAN: AtomicU64 = AtomicU64::new(0);

pub(super) fn enable() {
    EXPORTING_SINCE.get_or_init(Instant::now);
}

/// Whether spans go anywhere.
pub fn exporting() -> bool {
    EXPORTING_SINCE.get().is_some()
}

/// Whether this routine replication batch should get a span.
pub fn sample_batch() -> bool {
    EXPORTING_SINCE.get().is_some_and(|since| {
        let now = since.elapsed().as_millis() as u64;
        let take_turn = |next| (now >= next).then_some(now + MILLIS_BETWEEN_BATCH_SPANS);
        NEXT_BATCH_SPAN.fetch_update(Relaxed, Relaxed, take_turn).is_ok()
    })
}

/// The span's context for a peer, if the span is sampled and exported.
pub fn traceparent(span: &Span) -> Option<String> {
    let context = exporting().then(|| span.context())?;
    if !context.span().span_context().is_sampled() {
        return None;
    }
    let mut carrier = HashMap::new();
    TraceContextPropagator::new().inject_context(&context, &mut carrier);
    carrier.remove(HEADER)
}

/// Makes a peer's span the parent of `span`, which must not have been entered yet. Garbage is ignored.
pub fn continue_trace(span: &Span, traceparent: &str) {
    let carrier = HashMap::from([(HEADER.to_owned(), traceparent.to_owned())]);
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier);
    if context.span().span_context().is_valid() {
        // It fails only for a span that is not exported or has started, and that span stays as it is.
        let _ = span.set_parent(context);
    }
}

#[cfg(test)]
mod tests {
    use opentelemetry::trace::TracerProvider;
    use opentelemetry_sdk::trace::SdkTracerProvider;
    use tracing_subscriber::layer::SubscriberExt;

    use super::*;

    const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";

    /// What a span would pass on after continuing from `parent`.
    fn passed_on(parent: &str) -> Option<String> {
        enable();
        let layer =
            tracing_opentelemetry::layer().with_tracer(SdkTracerProvider::builder().build().tracer("test"));
        tracing::subscriber::with_default(tracing_subscriber::registry().with(layer), || {
            let span = tracing::info_span!("child");
            continue_trace(&span, parent);
            traceparent(&span)
        })
    }

    #[test]
    fn a_sampled_trace_continues_and_an_unsampled_one_is_not_passed_on() {
        assert!(passed_on(&format!("00-{TRACE}-b7ad6b7169203331-01")).unwrap().contains(TRACE));
        assert_eq!(passed_on(&format!("00-{TRACE}-b7ad6b7169203331-00")), None);
    }

    #[test]
    fn a_damaged_parent_starts_a_new_trace() {
        assert!(!passed_on(&format!("00-{TRACE}-oops-01")).unwrap().contains(TRACE));
    }
}
