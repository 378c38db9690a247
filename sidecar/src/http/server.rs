//! An HTTP/1.1 server on a TCP listener, and perhaps on a Unix socket too.

use std::io::{self, Write};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::response::Response;
use futures::FutureExt;
use futures::future::BoxFuture;
use futures::stream::poll_fn;
use http::{Request, StatusCode};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

pub use super::incoming::Incoming;
use super::output::Output;
use super::socket::Socket;
use super::{Problem, connection};
use crate::budget::{Budget, Use};
use crate::listener::{Crowd, Listener};
use crate::telemetry::{Stopwatch, latency_histogram};

/// So many refused connections at a time are kept until their requests have arrived, and for this long at most.
static FAREWELLS: Semaphore = Semaphore::const_new(8);
const FAREWELL: Duration = Duration::from_secs(1);

/// What is known of a connection's other end.
#[derive(Clone, Copy, Debug)]
pub struct Caller {
    /// It came through the Unix socket, or over loopback.
    pub loopback: bool,
}

/// What became of the first request in a connection's input.
pub enum Direct {
    Answered {
        length: usize,
        status: StatusCode,
    },
    /// It has had its effect, and its answer is yet to come.
    Awaited {
        length: usize,
        answer: BoxFuture<'static, (StatusCode, Vec<u8>)>,
    },
    /// It had no effect, and is to be offered again after this, unless this gives its answer.
    Again {
        length: usize,
        refusal: BoxFuture<'static, Option<(StatusCode, Vec<u8>)>>,
    },
    Incomplete,
    /// It had no effect. Requests go to `Handler::answer` from here on, until the connection falls idle.
    Declined,
}

pub trait Handler: Send + Sync + 'static {
    /// What the budget counts its connections and their buffers as.
    const CONNECTIONS: Use;
    const BUFFERS: Use;

    fn admit(&self, request: &Request<Incoming>, caller: Caller) -> Result<(), Problem>;
    fn answer(&self, request: Request<Incoming>) -> impl Future<Output = Response> + Send;

    /// Sees a connection's input as it arrives, before it is admitted or even whole.
    fn prepare(&self, _input: &[u8]) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// Runs between direct writes and the sending of their answers.
    fn wrote(&self) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// May admit and answer a request straight from its bytes.
    fn answer_directly(&self, _caller: Caller, _input: &[u8], _output: &mut Output) -> Direct {
        Direct::Declined
    }
}

/// One listener's metrics.
#[derive(Debug)]
pub struct Traffic {
    open: Gauge,
    refused: Counter,
    /// By the status's first digit, from 2 to 5, so that counting needs no look-up.
    responses: [Counter; 4],
    /// Of reads, and of all other requests.
    latency: [Histogram; 2],
}

impl Traffic {
    pub fn register(registry: &mut Registry) -> Self {
        let (open, refused) = (Gauge::default(), Counter::default());
        let by_class = Family::<[(&str, &str); 1], Counter>::default();
        let responses =
            ["2xx", "3xx", "4xx", "5xx"].map(|class| by_class.get_or_create(&[("class", class)]).clone());
        registry.register("connections", "Open connections", open.clone());
        registry.register("connections_refused", "Connections refused at the limit", refused.clone());
        registry.register("responses", "Responses by class of status", by_class);
        let by_kind = Family::<[(&str, &str); 1], Histogram>::new_with_constructor(latency_histogram);
        let latency = ["read", "write"].map(|kind| by_kind.get_or_create(&[("kind", kind)]).clone());
        registry.register("request_seconds", "The time to answer, for one request in 32", by_kind);
        Self { open, refused, responses, latency }
    }

    #[inline]
    pub(super) fn time(&self, stopwatch: Option<Stopwatch>, reads: bool) {
        if let Some(stopwatch) = stopwatch {
            stopwatch.stop(&self.latency[usize::from(!reads)]);
        }
    }

    pub(super) fn count(&self, status: StatusCode) {
        self.responses[usize::from(status.as_u16() / 100).clamp(2, 5) - 2].inc();
    }
}

#[derive(Debug)]
pub struct Server<H> {
    pub handler: H,
    pub traffic: Traffic,
    pub max_connections: usize,
    pub budget: Budget,
}

impl<H: Handler> Server<H> {
    /// Both listeners share the limit on connections.
    pub async fn serve(self, listener: TcpListener, mut socket: Option<Socket>, stop: CancellationToken) {
        let server = Arc::new(self);
        let incoming = poll_fn(move |context| accept(&listener, socket.as_mut(), context).map(Some));
        let admit = |stream, stop| match stream {
            Either::Left(stream) => connection::over_tcp(server.clone(), stream, stop).left_future(),
            Either::Right(stream) => {
                connection::serve(server.clone(), stream, Caller { loopback: true }, stop).right_future()
            }
        };
        let listener = Listener::new(server.max_connections, &server.budget, H::CONNECTIONS)
            .counted_by(&server.traffic.open);
        listener.serve(incoming, stop, admit, |stream, crowd| server.refuse(stream, crowd)).await;
    }

    /// Says why without waiting for the request, so that refused connections take little room.
    fn refuse(&self, mut stream: Stream, crowd: Crowd) {
        self.traffic.refused.inc();
        let problem = match crowd {
            Crowd::Buffers(busy) => busy.into(),
            Crowd::Descriptors => Problem::busy(
                "this member has all the connections that its limit on open files allows; reuse connections or raise that limit",
            ),
            Crowd::Connections => Problem::busy(format!(
                "this listener has its {} connections; reuse connections or raise --max-connections",
                self.max_connections
            )),
        };
        let response = problem.to_http(connection::CLOSING);
        if let Ok(turn) = FAREWELLS.try_acquire() {
            tokio::spawn(timeout(FAREWELL, async move {
                if stream.write_all(response.as_bytes()).await.is_ok() {
                    connection::linger(&mut stream).await;
                }
                drop((stream, turn));
            }));
            return;
        }
        let _ = match stream {
            Either::Left(stream) => stream.into_std().and_then(|mut to| to.write_all(response.as_bytes())),
            Either::Right(stream) => stream.into_std().and_then(|mut to| to.write_all(response.as_bytes())),
        };
    }
}

type Stream = Either<TcpStream, UnixStream>;

fn accept(
    listener: &TcpListener,
    socket: Option<&mut Socket>,
    context: &mut Context,
) -> Poll<io::Result<Stream>> {
    match (listener.poll_accept(context), socket) {
        (Poll::Pending, Some(socket)) => socket.poll_accept(context).map_ok(Either::Right),
        (accepted, _) => accepted.map_ok(|(stream, _)| Either::Left(stream)),
    }
}
