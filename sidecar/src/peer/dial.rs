//! The connections that this member makes.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use covey_core::{ConnectionId, Loss};
use http::Uri;
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper::rt::Executor;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;

use super::tasks::ConnectionTasks;
use super::{BATCHES_IN_WINDOW, METHOD, Socket, Transport, broken};
use crate::dialect::Dialect;
use crate::hub::ConnectionHandle;

impl Transport {
    /// Dials as the node asks. Dropping the future ends the connections.
    pub async fn dial(self: Arc<Self>, mut orders: UnboundedReceiver<(ConnectionHandle, SocketAddr)>) {
        let mut connections = JoinSet::new();
        while let Some((handle, address)) = orders.recv().await {
            while connections.try_join_next().is_some() {}
            let transport = self.clone();
            connections.spawn(async move {
                let call = ConnectionTasks::run(|tasks| transport.call(tasks, handle.id, address));
                if let Some(Ok(loss) | Err(loss)) = handle.closed.run_until_cancelled(call).await {
                    transport.hub.closed(handle.id, loss);
                }
            });
        }
    }

    async fn call(
        &self,
        tasks: ConnectionTasks,
        id: ConnectionId,
        address: SocketAddr,
    ) -> Result<Loss, Loss> {
        let tcp = TcpStream::connect(address).await.map_err(|error| match error.kind() {
            ErrorKind::ConnectionRefused => Loss::Refused,
            _ => broken(&error),
        })?;
        let (head, body) = match self.open(tasks, id, tcp).await {
            Ok(response) => response.into_parts(),
            Err(loss) => return Err(self.explain(address).await.unwrap_or(loss)),
        };
        let frames = self.incoming(&head.headers, body).map_err(|status| match status.code() {
            tonic::Code::NotFound => Loss::Refused,
            _ => broken(&status),
        })?;
        Ok(self.deliver(id, frames).await)
    }

    /// The errors of HTTP/2 and TLS do not tell that the other side speaks something else.
    async fn explain(&self, address: SocketAddr) -> Option<Loss> {
        let cause = match (Dialect::at(&address.to_string()).await?, self.tls.is_some()) {
            (Dialect::Tls, false) => {
                "it expects TLS; give this member --tls-cert, --tls-key and --tls-ca too"
            }
            (Dialect::Http2, true) => {
                "it does not use TLS, and this member does; give --tls-cert to all or none"
            }
            (Dialect::Http1, _) => "it speaks HTTP/1; give the address of its --peer-listen",
            (Dialect::Redis, _) => "it speaks the Redis protocol; give the address of its --peer-listen",
            (Dialect::Tls, true) | (Dialect::Http2, false) => return None,
        };
        Some(Loss::Broken(cause.into()))
    }

    async fn open(
        &self,
        tasks: ConnectionTasks,
        id: ConnectionId,
        tcp: TcpStream,
    ) -> Result<http::Response<Incoming>, Loss> {
        tcp.set_nodelay(true).map_err(|error| broken(&error))?;
        let socket: Box<dyn Socket> = match &self.tls {
            Some(tls) => Box::new(
                tls.connect(tcp).await.map_err(|error| Loss::Broken(format!("TLS failed: {error}")))?,
            ),
            None => Box::new(tcp),
        };

        let (mut requests, connection) = http2::Builder::new(tasks.clone())
            .initial_stream_window_size(BATCHES_IN_WINDOW * self.batch_bytes)
            .initial_connection_window_size(BATCHES_IN_WINDOW * self.batch_bytes)
            .max_frame_size(self.batch_bytes)
            .max_send_buf_size(2 * self.batch_bytes as usize)
            .handshake(TokioIo::new(socket))
            .await
            .map_err(|error| broken(&error))?;
        tasks.execute(connection);

        let uri = Uri::builder().scheme("http").authority("covey").path_and_query(METHOD).build();
        let request = self.outgoing(id, self.compress).into_request(uri.expect("the method is a path"));
        requests.send_request(request).await.map_err(|error| broken(&error))
    }
}
