//! The listener of the Redis protocol.

use std::io::Write;
use std::sync::Arc;

use futures::stream::poll_fn;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use super::{Front, connection};
use crate::listener::Listener;

impl Front {
    pub async fn serve(self, listener: TcpListener, stop: CancellationToken) {
        let front = Arc::new(self);
        let incoming =
            poll_fn(move |context| listener.poll_accept(context).map_ok(|(stream, _)| stream).map(Some));
        let admit = |stream, stop| connection::serve(front.clone(), stream, stop);
        let listener =
            Listener { max_connections: front.settings.max_connections, open: &front.traffic.open, stop };
        listener.serve(incoming, admit, |stream| front.refuse(stream)).await;
    }

    /// Clients know this error by its whole text, so it cannot name --max-connections.
    fn refuse(&self, stream: TcpStream) {
        self.traffic.refused.inc();
        let _ = stream.into_std().and_then(|mut to| to.write_all(b"-ERR max number of clients reached\r\n"));
    }
}
