//! The messages of gRPC streams that last for long: a peer's session, and a link's live changes.
//!
//! tonic keeps both buffers of a stream at the size of its largest message for as long as the stream lasts,
//! so one large value would cost twice its size for every edge, for good. Here a message has memory only
//! while it is under way, and that memory counts in the budget.

mod incoming;
mod outgoing;

use std::time::Duration;

use http::{HeaderMap, HeaderValue};

use crate::budget::{Budget, Share, Use};
pub use incoming::Incoming;
pub use outgoing::Outgoing;

/// A flag for compression, and the message's length in four bytes.
const HEADER: usize = 5;
const ENCODING: &str = "grpc-encoding";
const ACCEPTED_ENCODINGS: &str = "grpc-accept-encoding";
/// What HTTP/2 and TLS keep for a connection.
const CONNECTION: usize = 64 << 10;
/// How often a message that gives way to others looks whether they are through.
pub const RETRY: Duration = Duration::from_millis(2);

/// Whose messages they are, and how long one may give way to others.
#[derive(Clone, Debug)]
pub struct Account {
    budget: Budget,
    purpose: Use,
    patience: Duration,
}

impl Account {
    /// `timeout` is the silence after which the other side gives up.
    pub fn new(budget: Budget, purpose: Use, timeout: Duration) -> Self {
        Self { budget, purpose, patience: timeout / 4 }
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn patience(&self) -> Duration {
        self.patience
    }

    pub fn share(&self) -> Share {
        self.budget.share(self.purpose)
    }

    /// Waits while the budget is spent on large messages that are moving.
    pub async fn await_room(&self) {
        let clear = async {
            while self.budget.is_congested() {
                tokio::time::sleep(RETRY).await;
            }
        };
        let _ = tokio::time::timeout(self.patience, clear).await;
    }
}

/// Whether the other side takes compressed messages.
pub fn accepts_gzip(headers: &HeaderMap) -> bool {
    let accepted = headers.get(ACCEPTED_ENCODINGS).and_then(|list| list.to_str().ok());
    accepted.is_some_and(|list| list.split(',').any(|encoding| encoding.trim() == "gzip"))
}

fn describe(headers: &mut HeaderMap, gzip: bool) {
    headers.insert(http::header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.insert(ACCEPTED_ENCODINGS, HeaderValue::from_static("gzip,identity"));
    if gzip {
        headers.insert(ENCODING, HeaderValue::from_static("gzip"));
    }
}

#[cfg(test)]
mod tests;
