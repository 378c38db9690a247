//! The span of commands that run together. The protocol carries no trace's context, so each begins a trace.
//!
//! It holds only words of this member's own, as keys, values and even a mistyped command can be secrets.

use covey_resp::Requests;
use tracing::Span;
use tracing::field::Empty;

use super::Interpreter;
use crate::resp::commands;
use crate::resp::refusal::Refusal;
use crate::telemetry::sampling;

impl Interpreter {
    /// The span for what is about to run, if it is sampled.
    #[inline]
    pub fn sample(&self, input: &mut Requests) -> Option<Span> {
        (self.is_admitted && input.unread() > 0 && sampling::sample_commands()).then_some(())?;
        let command = commands::find(&input.peek(&self.front.limits).ok()??[0])?;
        Some(tracing::info_span!(
            "covey.command",
            otel.kind = "server",
            db.system.name = "redis",
            db.operation.name = command.name,
            db.operation.batch.size = Empty,
            db.response.status_code = Empty,
            otel.status_code = Empty,
        ))
    }
}

#[inline]
pub(super) fn note_count(commands: u64) {
    if commands > 1 && crate::telemetry::exporting() {
        Span::current().record("db.operation.batch.size", commands as i64);
    }
}

pub(super) fn note_refusal(refusal: &Refusal) {
    let span = Span::current();
    if !span.is_disabled() {
        span.record("db.response.status_code", refusal.to_string().split(' ').next());
        span.record("otel.status_code", "error");
    }
}
