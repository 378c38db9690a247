//! A sink's connection to one member of the source.

use std::error::Error;
use std::time::Duration;

use covey_core::link::wire::FollowRequest;
use futures::{StreamExt, stream};
use http::Uri;
use http::uri::PathAndQuery;
use hyper::client::conn::http2::{self, SendRequest};
use hyper::rt::Executor;
use hyper_util::rt::{TokioIo, TokioTimer};
use prost::Message;
use tokio::net::TcpStream;
use tokio_util::either::Either;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::body::Body;
use tonic::client::{Grpc, GrpcService};
use tonic::codec::CompressionEncoding::Gzip;
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use super::SERVICE;
use super::credential::Credential;
use super::executor::CancellableExecutor;
use crate::grpc::{Account, Incoming, Outgoing};

/// How far the source may send ahead in one call. The connection allows more, so no call starves the others.
const CALL_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 8 << 20;

/// Why a link is not connected, for people.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Broken(pub String);

impl Broken {
    /// The innermost cause says the most.
    fn by(error: &(dyn Error + 'static)) -> Self {
        let cause = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
        let text = cause
            .downcast_ref::<Status>()
            .map_or_else(|| cause.to_string(), |status| status.message().into());
        Self(text.chars().filter(|character| !character.is_control()).take(200).collect())
    }
}

impl From<Status> for Broken {
    fn from(status: Status) -> Self {
        Self::by(&status)
    }
}

/// Dropping it ends every call.
#[derive(Debug)]
pub struct Connection {
    requests: SendRequest<Body>,
    largest_message: usize,
    _tasks: DropGuard,
}

impl Connection {
    pub async fn open(
        endpoint: &str,
        credential: Option<&Credential>,
        patience: Duration,
        largest_message: usize,
    ) -> Result<Self, Broken> {
        let tcp = TcpStream::connect(endpoint).await.map_err(|error| Broken::by(&error))?;
        tcp.set_nodelay(true).map_err(|error| Broken::by(&error))?;
        let socket = match credential {
            None => Either::Left(tcp),
            Some(credential) => Either::Right(
                credential.connect(tcp).await.map_err(|error| Broken(format!("TLS failed: {error}")))?,
            ),
        };
        let ended = CancellationToken::new();
        let (tasks, guard) = (CancellableExecutor(ended.clone()), ended.drop_guard());
        let (requests, connection) = http2::Builder::new(tasks.clone())
            .timer(TokioTimer::new())
            .keep_alive_interval(patience / 4)
            .keep_alive_timeout(patience)
            .initial_stream_window_size(CALL_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .handshake(TokioIo::new(socket))
            .await
            .map_err(|error| Broken::by(&error))?;
        tasks.execute(connection);
        Ok(Self { requests, largest_message, _tasks: guard })
    }

    fn grpc(
        &self,
    ) -> Grpc<
        impl GrpcService<Body, ResponseBody = hyper::body::Incoming, Error = hyper::Error, Future: Send> + use<>,
    > {
        let mut requests = self.requests.clone();
        let service = tower::service_fn(move |request| requests.send_request(request));
        Grpc::with_origin(service, Uri::from_static("http://covey"))
            .max_decoding_message_size(self.largest_message)
            .accept_compressed(Gzip)
    }

    pub async fn call<Q, A>(&self, method: &str, request: Q) -> Result<A, Broken>
    where
        Q: Message + 'static,
        A: Message + Default + 'static,
    {
        let answer = self.grpc().unary(Request::new(request), path(method), ProstCodec::default()).await;
        Ok(answer?.into_inner())
    }

    pub async fn follow(&self, request: FollowRequest, account: &Account) -> Result<Incoming, Broken> {
        let uri = Uri::builder().scheme("http").authority("covey").path_and_query(path("Follow")).build();
        let request = Outgoing::new(stream::iter([Ok(request)]).boxed(), account.clone(), false);
        let request = request.into_request(uri.expect("the method is a path")).map(Body::new);
        let answer = self.requests.clone().send_request(request).await.map_err(|error| Broken::by(&error))?;
        let (head, body) = answer.into_parts();
        let refusal = Status::from_header_map(&head.headers).map(|status| status.code());
        if !head.status.is_success() || refusal == Some(Code::Unimplemented) {
            return Err(Broken("it is no feed port; give the address of the source's --feed-listen".into()));
        }
        Ok(Incoming::new(&head.headers, body, self.largest_message, account.clone())?)
    }
}

fn path(method: &str) -> PathAndQuery {
    format!("{SERVICE}{method}").try_into().expect("a method's name is fit for a path")
}
