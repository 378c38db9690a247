//! Export over OTLP, set up by the standard `OTEL_*` variables.

mod certificates;
mod collector;
mod push;
mod reading;
mod sender;
pub(crate) mod spans;

pub use collector::variable;
pub use push::Pusher;
