//! The feed port: gRPC over HTTP/2, under mutual TLS if the member has a certificate.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use prost::Message;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tonic::codec::CompressionEncoding::Gzip;
use tonic::server::Grpc;
use tonic::{Response, Status};
use tonic_prost::ProstCodec;

use super::executor::CancellableExecutor;
use super::feed::Caller;
use super::{Links, SERVICE};
use crate::budget::Use;
use crate::grpc::{self, Account, Outgoing};
use crate::listener::{Listener, incoming};
use crate::tls::Tls;

/// Further connections are closed at once.
const MOST_CONNECTIONS: usize = 256;
/// The live stream and the most workers of a link, with room to spare.
const MOST_CALLS: u32 = 48;
const LARGEST_REQUEST: usize = 2 << 20;
const WARNING_PAUSE: Duration = Duration::from_mins(1);

type Answer = http::Response<tonic::body::Body>;

/// Keeps a warning that strangers can cause from filling the log.
#[derive(Default)]
struct Warning(Mutex<Option<Instant>>);

impl Warning {
    fn is_due(&self) -> bool {
        let given = &mut *self.0.lock();
        let is_due = given.is_none_or(|at| at.elapsed() >= WARNING_PAUSE);
        if is_due {
            *given = Some(Instant::now());
        }
        is_due
    }

    /// A load balancer's check, which only connects, is no fault.
    fn tell_of_handshake(&self, address: SocketAddr, error: &io::Error) {
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(rustls::Error::InvalidMessage(_)) if self.is_due() => {
                tracing::warn!(%address, "a follower came without TLS; give its link tls, with the feed's credential");
            }
            Some(error) if self.is_due() => tracing::warn!(%address, %error, "TLS with a follower failed"),
            _ => tracing::debug!(%address, %error, "TLS failed"),
        }
    }
}

pub async fn serve(links: Arc<Links>, port: TcpListener, tls: Option<Tls>) {
    let (full, handshakes) = (Warning::default(), Arc::new(Warning::default()));
    let admit = |tcp| converse(links.clone(), tcp, tls.clone(), handshakes.clone()).map(drop);
    let refuse = |_, _| {
        if full.is_due() {
            tracing::warn!(limit = MOST_CONNECTIONS, "the feed port is full, and refuses connections");
        }
    };
    Listener::new(MOST_CONNECTIONS, links.account.budget(), Use::Links)
        .accept(incoming(port), admit, refuse)
        .await;
}

async fn converse(links: Arc<Links>, tcp: TcpStream, tls: Option<Tls>, warning: Arc<Warning>) -> Option<()> {
    tcp.set_nodelay(true).ok()?;
    let (address, patience) = (tcp.peer_addr().ok()?, links.hub.config.peer_timeout);
    let (socket, proof) = match &tls {
        None => (Either::Left(tcp), None),
        Some(tls) => {
            let accepted = tls.accept_any(tcp).await;
            let (stream, cache) =
                accepted.inspect_err(|error| warning.tell_of_handshake(address, error)).ok()?;
            let certificate = stream.get_ref().1.peer_certificates()?.first()?.clone();
            (Either::Right(stream), Some((certificate, cache.to_str().into_owned())))
        }
    };
    let caller = Arc::new(Caller { links, address, proof });
    let (ended, called) = (CancellationToken::new(), CancellationToken::new());
    let _end_tasks = ended.drop_guard_ref();
    let service = hyper::service::service_fn(|request| {
        called.cancel();
        route(caller.clone(), request)
    });
    let connection = http2::Builder::new(CancellableExecutor(ended.clone()))
        .timer(TokioTimer::new())
        .keep_alive_interval(patience)
        .keep_alive_timeout(patience * 3)
        .max_concurrent_streams(MOST_CALLS)
        .serve_connection(TokioIo::new(socket), service);
    tokio::select! {
        closed = connection => closed.ok(),
        Err(_) = tokio::time::timeout(patience, called.cancelled()) => None,
    }
}

async fn route(caller: Arc<Caller>, request: http::Request<Incoming>) -> Result<Answer, Infallible> {
    let account = &caller.links.account;
    Ok(match request.uri().path().strip_prefix(SERVICE) {
        Some("Follow") => follow(caller, request).await.unwrap_or_else(Status::into_http),
        Some("List") => unary(account, request, |request| caller.clone().list(request)).await,
        Some("Get") => unary(account, request, |request| caller.clone().get(request)).await,
        Some("Compare") => unary(account, request, |request| caller.clone().compare(request)).await,
        Some("Confirm") => {
            unary(account, request, |request| std::future::ready(caller.confirm(request))).await
        }
        _ => Status::unimplemented("this is Covey's feed port, and it has no such method").into_http(),
    })
}

async fn follow(caller: Arc<Caller>, request: http::Request<Incoming>) -> Result<Answer, Status> {
    let ((head, body), account) = (request.into_parts(), caller.links.account.clone());
    let request =
        grpc::Incoming::new(&head.headers, body, LARGEST_REQUEST, account.clone())?.message().await?;
    let updates = caller.follow(request.ok_or_else(|| Status::internal("the call has no request"))?)?;
    let outgoing = Outgoing::new(updates, account, grpc::accepts_gzip(&head.headers));
    Ok(outgoing.into_response().map(tonic::body::Body::new))
}

/// The answer counts in the budget until the caller has taken it.
async fn unary<Q, A, F>(
    account: &Account,
    request: http::Request<Incoming>,
    answer: impl Fn(Q) -> F,
) -> Answer
where
    Q: Message + Default + 'static,
    A: Message + 'static,
    F: Future<Output = Result<A, Status>>,
{
    let service = |request: tonic::Request<Q>| {
        let answer = answer(request.into_inner());
        async { answer.await.map(Response::new) }
    };
    let mut grpc = Grpc::new(ProstCodec::default())
        .max_decoding_message_size(LARGEST_REQUEST)
        .accept_compressed(Gzip)
        .send_compressed(Gzip);
    let (answer, account) = (grpc.unary(tower::service_fn(service), request).await, account.clone());
    answer.map(|body| {
        tonic::body::Body::new(
            body.map_frame(move |frame| frame.map_data(|bytes| account.share().attach(bytes))),
        )
    })
}
