//! The Redis protocol as a server speaks it, free of I/O: requests in, replies out.
//!
//! Once the buffers have grown, neither direction allocates. No input makes anything here panic.

mod inline;
mod pattern;
mod replies;
mod request;
mod requests;

pub use pattern::matches;
pub use replies::{Protocol, Replies};
pub use request::{Request, integer};
pub use requests::{Limits, ProtocolError, Requests};
