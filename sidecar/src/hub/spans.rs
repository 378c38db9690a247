//! The spans of a connection: `covey.replication` for batches, `covey.bootstrap` and `covey.anti_entropy` for rounds.
//!
//! A span is made when its work is done and its outcome known, so a failure is never lost to sampling.
//! No span holds a key or a value.

use std::time::SystemTime;

use covey_core::wire::frame::Body;
use covey_core::wire::{Frame, Lane, Purpose};
use covey_core::{ConnectionId, Counters, Event, Loss, Node, RoundSummary};
use opentelemetry::trace::{Span, SpanBuilder, SpanKind, Status, TraceContextExt};
use opentelemetry::{Context, KeyValue};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::telemetry::sampling::{BATCHES, IDLE_ROUNDS, REFUSALS};
use crate::telemetry::{exporting, remote_context, traceparent, tracer};

const REPLICATION: &str = "covey.replication";
/// How many traces one batch carries on.
const MOST_TRACES: usize = 32;

/// The context of the current span, if it is sampled.
pub fn current_trace() -> Option<String> {
    exporting().then(|| traceparent(&tracing::Span::current().context()))?
}

#[derive(Debug, Default)]
pub struct Spans {
    /// The traces of the writes that the next batch carries.
    followed: Vec<String>,
    round: Option<Round>,
}

#[derive(Debug)]
struct Round {
    work: Work,
    bootstrap: bool,
}

impl Spans {
    /// Takes one context, or several with spaces between them.
    pub fn follow(&mut self, traceparents: &str) {
        let room = MOST_TRACES - self.followed.len();
        self.followed.extend(traceparents.split(' ').take(room).map(String::from));
    }

    /// The connection has nothing to send. Unless its batch is held back, the writes were not for this peer.
    pub fn idle(&mut self, node: &Node, connection: ConnectionId) {
        if !self.followed.is_empty() && node.backlog(connection) == 0 {
            self.followed.clear();
        }
    }

    /// Records a frame that is being sent, and gives the contexts for the receiver's spans.
    pub fn send(&mut self, node: &str, peer: Option<&str>, frame: &Body) -> Option<String> {
        let is_live = !matches!(frame, Body::Batch(batch) if batch.purpose() != Purpose::Live);
        let size = size(frame).filter(|_| is_live && (!self.followed.is_empty() || BATCHES.admits()))?;
        let work = Work { kind: SpanKind::Producer, ..Work::new(REPLICATION, node, peer?) }.sized(size);
        Some(work.finish_under(&std::mem::take(&mut self.followed).join(" ")))
    }

    pub fn start_round(&mut self, node: &Node, peer: &str, bootstrap: bool) {
        self.round = exporting().then(|| {
            let name = if bootstrap { "covey.bootstrap" } else { "covey.anti_entropy" };
            let mut work = Work::new(name, &node.config().name, peer);
            work.attributes.extend(bootstrap.then(|| KeyValue::new("reason", reason_to_fill(node, peer))));
            Round { work, bootstrap }
        });
    }

    pub fn end_round(&mut self, summary: Option<RoundSummary>) {
        let Some(Round { work, bootstrap }) = self.round.take() else { return };
        let work = match summary {
            None => work.failed("interrupted", "the connection ended during the round"),
            Some(summary) if bootstrap => work.with("total", summary.entries).with("bytes", summary.bytes),
            Some(RoundSummary { divergent_buckets: 0, repaired: 0, .. }) if !IDLE_ROUNDS.admits() => return,
            Some(RoundSummary { divergent_buckets, repaired, bytes, .. }) => work
                .with("divergent_buckets", divergent_buckets)
                .with("repaired", repaired)
                .with("bytes", bytes),
        };
        work.finish(&Context::new());
    }
}

/// Makes the span of a request that this member has decided, from its arrival until a majority had accepted it.
pub fn decision(node: &str, parent: &str, started: SystemTime) -> Option<String> {
    let (attributes, kind) = (vec![KeyValue::new("node", node.to_owned())], SpanKind::Server);
    let work =
        Work { name: "covey.decision", kind, started, attributes, discards: Vec::new(), failure: None };
    work.finish(&remote_context(parent))
}

/// Why it is this member that fills a joiner.
fn reason_to_fill(node: &Node, joiner: &str) -> &'static str {
    let report = node.report();
    if report.members.iter().any(|member| member.name == joiner && member.edge) {
        "edge"
    } else if report.leader.as_ref() == Some(&node.config().name) {
        "leader"
    } else {
        "leader_out_of_reach"
    }
}

/// Gives a span to each failure of replication that belongs to no batch.
pub fn note_failure(node: &str, event: &Event) {
    if !exporting() {
        return;
    }
    let work = match event {
        Event::Disconnected { peer, loss } if *loss != Loss::Left => {
            Work::new(REPLICATION, node, peer).failed("peer_lost", &loss.to_string())
        }
        Event::Unreachable { address, loss } if *loss != Loss::Refused => {
            Work::new(REPLICATION, node, &address.to_string()).failed("unreachable", &loss.to_string())
        }
        Event::Overflowed { peer, changes } => Work::new(REPLICATION, node, peer)
            .discarded("log_overflow", *changes)
            .failed("log_overflow", "the peer fell off the log, and is repaired instead"),
        _ => return,
    };
    work.finish(&Context::new());
}

/// A batch that is being applied. It gets a span if its sender made one, or if entries are refused.
#[derive(Debug)]
pub struct Arrival {
    connection: ConnectionId,
    parents: String,
    size: (u32, usize),
    before: Counters,
    started: Option<SystemTime>,
}

impl Arrival {
    pub fn of(node: &Node, connection: ConnectionId, frame: &Frame) -> Option<Self> {
        let size = frame.body.as_ref().filter(|_| exporting()).and_then(size)?;
        Some(Self {
            connection,
            parents: frame.traceparent.clone(),
            size,
            before: node.counters(),
            started: (!frame.traceparent.is_empty()).then(SystemTime::now),
        })
    }

    /// Gives the contexts for the batches that pass these changes on.
    pub fn end(self, node: &Node) -> Option<String> {
        let (before, after) = (self.before, node.counters());
        let for_skew = after.refused_for_skew - before.refused_for_skew;
        let for_memory = after.refused_for_memory - before.refused_for_memory;
        let started = self
            .started
            .or_else(|| (for_skew + for_memory > 0 && REFUSALS.admits()).then(SystemTime::now))?;
        // A damaged batch ends its connection, and `note_failure` tells of that.
        let work = Work::new(REPLICATION, &node.config().name, node.peer_name(self.connection)?);
        let mut work = Work { started, kind: SpanKind::Consumer, ..work }.sized(self.size);
        for (reason, count, text) in [
            ("clock_skew", for_skew, "entries were refused because the writer's clock is ahead"),
            ("memory", for_memory, "entries were refused for lack of memory"),
        ] {
            if count > 0 {
                work = work.discarded(reason, count).failed(reason, text);
            }
        }
        Some(work.finish_under(&self.parents)).filter(|contexts| !contexts.is_empty())
    }
}

/// The entries and the bytes of a batch, or of the large value that a fragment completes.
fn size(frame: &Body) -> Option<(u32, usize)> {
    match frame {
        Body::Batch(batch) => Some((batch.count, batch.entries.len())),
        Body::Fragment(last) if last.lane() == Lane::Side && last.is_last() => Some((1, last.total as usize)),
        _ => None,
    }
}

/// What a span will say.
#[derive(Debug)]
struct Work {
    name: &'static str,
    kind: SpanKind,
    started: SystemTime,
    attributes: Vec<KeyValue>,
    discards: Vec<(&'static str, u64)>,
    failure: Option<(&'static str, String)>,
}

impl Work {
    fn new(name: &'static str, node: &str, peer: &str) -> Self {
        let attributes = vec![KeyValue::new("node", node.to_owned()), KeyValue::new("peer", peer.to_owned())];
        let (kind, started) = (SpanKind::Internal, SystemTime::now());
        Self { name, kind, started, attributes, discards: Vec::new(), failure: None }
    }

    fn sized(self, (entries, bytes): (u32, usize)) -> Self {
        self.with("entries", entries.into()).with("bytes", bytes as u64)
    }

    /// OTLP has no unsigned integers.
    fn with(mut self, name: &'static str, number: u64) -> Self {
        self.attributes.push(KeyValue::new(name, number.cast_signed()));
        self
    }

    fn discarded(mut self, reason: &'static str, count: u64) -> Self {
        self.discards.push((reason, count));
        self
    }

    fn failed(self, kind: &'static str, text: &str) -> Self {
        Self { failure: Some((kind, text.into())), ..self }
    }

    /// Makes a span in each of these traces, or a new trace if there is none, and gives the spans' contexts.
    fn finish_under(&self, traceparents: &str) -> String {
        let parents = traceparents.split(' ').take(MOST_TRACES);
        parents.filter_map(|parent| self.finish(&remote_context(parent))).collect::<Vec<_>>().join(" ")
    }

    fn finish(&self, parent: &Context) -> Option<String> {
        let mut span = SpanBuilder::from_name(self.name)
            .with_kind(self.kind.clone())
            .with_start_time(self.started)
            .with_attributes(self.attributes.clone())
            .start_with_context(tracer()?, parent);
        for &(reason, count) in &self.discards {
            let attributes =
                vec![KeyValue::new("reason", reason), KeyValue::new("count", count.cast_signed())];
            span.add_event("covey.discarded", attributes);
        }
        if let Some((kind, text)) = &self.failure {
            span.set_attributes([KeyValue::new("error", text.clone()), KeyValue::new("error.type", *kind)]);
            span.set_status(Status::error(text.clone()));
        }
        span.end();
        traceparent(&Context::new().with_remote_span_context(span.span_context().clone()))
    }
}
