//! The listener: how many connections it takes, and how it stops.
//!
//! Once `serve` has returned, no command is running and none will be answered.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Front, connection};
use crate::telemetry::Fault;

/// How long running commands may delay a stop.
const DRAIN: Duration = Duration::from_secs(3);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

impl Front {
    pub async fn serve(self, listener: TcpListener, stop: CancellationToken) {
        let front = Arc::new(self);
        let mut connections = JoinSet::new();
        let mut fault = Fault::default();
        loop {
            tokio::select! {
                biased;
                () = stop.cancelled() => break,
                Some(_) = connections.join_next() => {}
                accepted = listener.accept() => match accepted {
                    Ok((stream, _)) if connections.len() >= front.settings.max_connections => front.refuse(stream),
                    Ok((stream, _)) => {
                        fault.ends();
                        connections.spawn(connection::serve(front.clone(), stream, stop.child_token()));
                    }
                    Err(error) => {
                        if fault.begins() {
                            tracing::warn!(%error, "cannot accept connections; check the limit on open files");
                        }
                        sleep(ACCEPT_RETRY).await;
                    }
                },
            }
            front.traffic.open.set(connections.len() as i64);
        }
        drop(listener);
        let _ = timeout(DRAIN, async { while connections.join_next().await.is_some() {} }).await;
        connections.shutdown().await;
    }

    /// Clients know this error by its whole text, so it cannot name --max-connections.
    fn refuse(&self, stream: TcpStream) {
        self.traffic.refused.inc();
        let _ = stream.into_std().and_then(|mut to| to.write_all(b"-ERR max number of clients reached\r\n"));
    }
}
