//! The process's tracer, and W3C trace context between applications and members.
//!
//! A frame has one word for each context. That word is a `traceparent`. If there is a `tracestate`, it follows
//! as a fifth field, percent-encoded, under the version `fe`: W3C has readers skip what a higher version adds,
//! so a peer that knows nothing of it still continues the trace.

use std::collections::HashMap;
use std::sync::OnceLock;

use http::HeaderMap;
use opentelemetry::Context;
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::SdkTracer;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const PARENT: &str = "traceparent";
const STATE: &str = "tracestate";
/// What a word with a state has in place of the version `00`.
const WITH_STATE: &str = "fe";
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
/// W3C asks that this much of a state is passed on.
const LONGEST_STATE: usize = 512;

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
    let parent = carrier.remove(PARENT)?;
    Some(match carrier.get(STATE).map(|state| shortened(state)) {
        None | Some("") => parent,
        Some(state) => {
            format!("{WITH_STATE}{}-{}", &parent[WITH_STATE.len()..], utf8_percent_encode(state, ESCAPED))
        }
    })
}

/// The context that such text names. Garbage names none, so a span under it starts a new trace.
pub fn remote_context(traceparent: &str) -> Context {
    let state = traceparent.strip_prefix(WITH_STATE).and_then(|fields| fields.splitn(5, '-').nth(4));
    extract(traceparent, &percent_decode_str(state.unwrap_or_default()).decode_utf8_lossy())
}

/// The context in an application's request, which may spread its state over several headers.
pub fn caller_context(headers: &HeaderMap) -> Context {
    let values = |name| headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    extract(values(PARENT).next().unwrap_or_default(), &values(STATE).collect::<Vec<_>>().join(","))
}

fn extract(parent: &str, state: &str) -> Context {
    let carrier =
        HashMap::from([(PARENT.to_owned(), parent.to_owned()), (STATE.to_owned(), state.to_owned())]);
    TraceContextPropagator::new().extract_with_context(&Context::new(), &carrier)
}

/// Drops whole entries from the end, where the oldest are.
fn shortened(mut state: &str) -> &str {
    while state.len() > LONGEST_STATE {
        state = state.rsplit_once(',').map_or("", |(newer, _)| newer);
    }
    state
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

    #[test]
    fn a_state_travels_in_one_word_that_a_plain_reader_takes_for_the_same_parent() {
        let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
        let state = format!("a=50% of-it,b={},dropped={}", "x".repeat(250), "x".repeat(250));
        let word = traceparent(&extract(parent, &state)).unwrap();
        assert!(
            word.starts_with("fe-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01-a=50%25%20of-it,b=x")
        );
        let arrived = remote_context(&word).span().span_context().trace_state().header();
        assert_eq!(arrived, state.rsplit_once(',').unwrap().0);
        assert_eq!(traceparent(&extract(&word, "")).as_deref(), Some(parent));
    }
}
