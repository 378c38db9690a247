//! The spans of a session: `covey.replication` for batches, `covey.bootstrap` and `covey.anti_entropy` for rounds.

use covey_core::wire::frame::Body;
use covey_core::wire::{Batch, Frame, Purpose};
use covey_core::{Node, RoundSummary, SessionId};
use tracing::field::Empty;
use tracing::{Span, info_span};

use crate::telemetry::{continue_trace, exporting, sample_batch, traceparent};

/// The context of the current span, if it is sampled.
pub fn current_trace() -> Option<String> {
    exporting().then(|| traceparent(&Span::current()))?
}

#[derive(Debug, Default)]
pub struct Spans {
    /// The trace of a write that the next batch carries.
    followed: Option<String>,
    round: Option<Span>,
}

impl Spans {
    pub fn follow(&mut self, traceparent: &str) {
        self.followed.get_or_insert_with(|| traceparent.to_owned());
    }

    /// The write was not for this peer.
    pub fn idle(&mut self) {
        self.followed = None;
    }

    /// Records a frame that is being sent, and gives the context for the receiver's span.
    pub fn send(&mut self, node: &str, peer: Option<&str>, frame: &Body) -> Option<String> {
        let batch = live_batch(frame).filter(|_| self.followed.is_some() || sample_batch())?;
        let span = replication(node, peer?, batch, "producer");
        self.followed.take().into_iter().for_each(|parent| continue_trace(&span, &parent));
        traceparent(&span)
    }

    pub fn start_round(&mut self, node: &str, peer: &str, bootstrap: bool) {
        self.round = exporting().then(|| match bootstrap {
            true => info_span!(
                parent: None, "covey.bootstrap",
                node, peer, total = Empty, bytes = Empty, error = Empty, otel.status_code = Empty
            ),
            false => info_span!(
                parent: None, "covey.anti_entropy",
                node, peer, divergent_buckets = Empty, repaired = Empty, bytes = Empty, error = Empty,
                otel.status_code = Empty
            ),
        });
    }

    pub fn end_round(&mut self, summary: Option<RoundSummary>) {
        let Some(span) = self.round.take() else { return };
        let Some(summary) = summary else { return fail(&span, "the session ended during the round") };
        // A span keeps only the fields that it declared. OTLP has no unsigned integers.
        span.record("total", summary.entries.cast_signed());
        span.record("bytes", summary.bytes.cast_signed());
        span.record("divergent_buckets", summary.divergent_buckets.cast_signed());
        span.record("repaired", summary.repaired.cast_signed());
    }
}

/// The receiver's span for a batch whose sender made one.
#[derive(Debug)]
pub struct Arrival {
    span: Span,
    refused_before: u64,
}

impl Arrival {
    pub fn of(name: &str, node: &Node, session: SessionId, frame: &Frame) -> Option<Self> {
        let batch =
            live_batch(frame.body.as_ref()?).filter(|_| !frame.traceparent.is_empty() && exporting())?;
        let span = replication(name, node.peer_name(session)?, batch, "consumer");
        continue_trace(&span, &frame.traceparent);
        Some(Self { span, refused_before: refused(node) })
    }

    /// Gives the context for the batches that pass these changes on.
    pub fn end(self, node: &Node, session: SessionId) -> Option<String> {
        if node.peer_name(session).is_none() {
            fail(&self.span, "the batch was damaged");
        } else if refused(node) > self.refused_before {
            fail(&self.span, "entries were refused for clock skew or for lack of memory");
        }
        traceparent(&self.span)
    }
}

fn refused(node: &Node) -> u64 {
    node.counters().refused_for_skew + node.counters().refused_for_memory
}

fn live_batch(frame: &Body) -> Option<&Batch> {
    match frame {
        Body::Batch(batch) if batch.purpose() == Purpose::Live => Some(batch),
        _ => None,
    }
}

fn replication(node: &str, peer: &str, batch: &Batch, kind: &str) -> Span {
    let (entries, bytes) = (i64::from(batch.count), batch.entries.len() as i64);
    info_span!(
        parent: None, "covey.replication",
        node, peer, entries, bytes, error = Empty, otel.status_code = Empty, otel.kind = kind
    )
}

fn fail(span: &Span, error: &str) {
    span.record("error", error).record("otel.status_code", "error");
}
