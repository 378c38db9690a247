//! The life of a listener for applications: how many connections it takes, and how it stops.

use std::io;
use std::time::Duration;

use futures::{Stream, StreamExt};
use prometheus_client::metrics::gauge::Gauge;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::telemetry::Fault;

/// How long running requests may delay a stop.
const DRAIN: Duration = Duration::from_secs(3);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Listener<'a> {
    pub max_connections: usize,
    pub open: &'a Gauge,
    pub stop: CancellationToken,
}

impl Listener<'_> {
    /// Once this has returned, no request is running and none will be answered.
    pub async fn serve<S, F: Future<Output = ()> + Send + 'static>(
        self,
        mut incoming: impl Stream<Item = io::Result<S>> + Unpin,
        admit: impl Fn(S, CancellationToken) -> F,
        refuse: impl Fn(S),
    ) {
        let (mut connections, mut fault) = (JoinSet::new(), Fault::default());
        loop {
            let accepted = tokio::select! {
                biased;
                () = self.stop.cancelled() => break,
                Some(_) = connections.join_next() => None,
                accepted = incoming.next() => accepted,
            };
            match accepted {
                None => {}
                Some(Ok(stream)) if connections.len() >= self.max_connections => refuse(stream),
                Some(Ok(stream)) => {
                    fault.ends();
                    // A token of its own, because all connections would contend for a shared one.
                    connections.spawn(admit(stream, self.stop.child_token()));
                }
                Some(Err(error)) => {
                    if fault.begins() {
                        tracing::warn!(%error, "cannot accept connections; check the limit on open files");
                    }
                    sleep(ACCEPT_RETRY).await;
                }
            }
            self.open.set(connections.len() as i64);
        }
        drop(incoming);
        let _ = timeout(DRAIN, async { while connections.join_next().await.is_some() {} }).await;
        connections.shutdown().await;
    }
}
