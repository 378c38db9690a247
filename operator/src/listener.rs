//! The operator's two ports. One that is full closes its oldest connection, so that idle clients keep out
//! neither a probe nor the API server.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

const MAX_CONNECTIONS: usize = 512;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer than the API server keeps an idle connection, so that it never reuses one that is being closed.
const IDLE_TIMEOUT: Duration = Duration::from_mins(2);

/// The newest TLS identity, once there is one.
pub type Served = watch::Receiver<Option<Arc<ServerConfig>>>;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on port {0}; choose another")]
pub struct BindError(u16, #[source] std::io::Error);

/// Listens on both address families, or on IPv4 where the kernel has no IPv6.
pub async fn bind(port: u16) -> Result<TcpListener, BindError> {
    let addresses: [SocketAddr; 2] =
        [(Ipv6Addr::UNSPECIFIED, port).into(), (Ipv4Addr::UNSPECIFIED, port).into()];
    TcpListener::bind(&addresses[..]).await.map_err(|error| BindError(port, error))
}

pub async fn serve(listener: TcpListener, routes: Router) {
    accept(listener, |stream| answer(stream, routes.clone())).await;
}

pub async fn serve_tls(listener: TcpListener, served: Served, routes: Router) {
    accept(listener, |stream| {
        let (config, routes) = (served.borrow().clone(), routes.clone());
        async move {
            let Some(config) = config else { return };
            match timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(stream)).await {
                Ok(Ok(stream)) => answer(stream, routes).await,
                Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
                Err(_) => tracing::debug!("a TLS handshake timed out"),
            }
        }
    })
    .await;
}

async fn accept<F>(mut listener: TcpListener, connection: impl Fn(TcpStream) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut connections = VecDeque::<JoinHandle<()>>::new();
    loop {
        let (stream, _) = Listener::accept(&mut listener).await;
        // Half of the open files stay for the calls to the API server and to members.
        let most = MAX_CONNECTIONS.min(covey_process::descriptors::allowed() / 4);
        connections.retain(|task| !task.is_finished());
        while connections.len() >= most
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
            let _ = oldest.await;
        }
        connections.push_back(tokio::spawn(connection(stream)));
    }
}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let serving = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    if let Err(error) = serving.await {
        tracing::debug!(%error, "a connection ended");
    }
}
