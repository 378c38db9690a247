//! The listener of the Redis protocol.

use std::io::Write;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use super::refusal::Refusal;
use super::{Front, connection};
use crate::budget::Use;
use crate::listener::{Crowd, Listener, incoming};

impl Front {
    pub async fn serve(self, port: TcpListener, stop: CancellationToken) {
        let front = Arc::new(self);
        let admit = |stream, stop| connection::serve(front.clone(), stream, stop);
        let listener = Listener::new(front.settings.max_connections, front.cache.budget(), Use::Connections)
            .counted_by(&front.traffic.open);
        listener.serve(incoming(port), stop, admit, |stream, crowd| front.refuse(stream, crowd)).await;
    }

    fn refuse(&self, stream: TcpStream, crowd: Crowd) {
        self.traffic.refused.inc();
        let error = match crowd {
            // Clients know this error by its whole text, so it cannot name --max-connections.
            Crowd::Connections | Crowd::Descriptors => "-ERR max number of clients reached\r\n".into(),
            Crowd::Buffers(busy) => format!("-{}\r\n", Refusal::Cache(busy.into())),
        };
        let _ = stream.into_std().and_then(|mut to| to.write_all(error.as_bytes()));
    }
}
