//! Connections between members: one gRPC stream on one HTTP/2 connection for each pair.
//!
//! This layer carries frames and knows nothing of their meaning. The node decides whom to dial, notices
//! silence and hangs up; a connection's tasks end when the node forgets it.

mod accept;
mod buffers;
mod dial;
mod tasks;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use covey_config::Settings;
use covey_core::wire::frame::Body;
use covey_core::wire::{Frame, Purpose};
use covey_core::{ConnectionId, Loss};
use futures::StreamExt;
use tokio::io::{AsyncRead, AsyncWrite};

use self::buffers::{Thrift, UnderWay};
use crate::budget::{Budget, Use};
use crate::grpc::{Account, Incoming, Outgoing};
use crate::hub::Hub;
use crate::tls::Tls;

const METHOD: &str = "/covey.peer.v1.Peer/Session";
/// The batches that a peer may send ahead of what was applied. They bound the memory that a connection holds.
const BATCHES_IN_WINDOW: u32 = 8;
/// How often the node is told that a long message is still arriving.
const SIGN_OF_LIFE: Duration = Duration::from_millis(100);

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

#[derive(Debug)]
pub struct Transport {
    hub: Arc<Hub>,
    tls: Option<Tls>,
    account: Account,
    compress: bool,
    /// The size of a full batch, and so of a frame of HTTP/2.
    batch_bytes: u32,
    /// Connections that came in and never reached the node.
    rejected: Arc<AtomicU64>,
}

impl Transport {
    pub fn new(
        hub: Arc<Hub>,
        settings: &Settings,
        tls: Option<Tls>,
        budget: Budget,
        rejected: Arc<AtomicU64>,
    ) -> Arc<Self> {
        let account = Account::new(budget, Use::Peers, settings.replication_timeout);
        Arc::new(Self {
            batch_bytes: hub.config.batch_bytes() as u32,
            hub,
            tls,
            account,
            compress: settings.replication_compression,
            rejected,
        })
    }

    /// HTTP/2 pulls from this only as fast as the peer reads, which is what makes batches adapt.
    fn outgoing(&self, id: ConnectionId, gzip: bool) -> Outgoing<Frame> {
        let (hub, mut was_live) = (self.hub.clone(), false);
        let (mut thrift, mut under_way) = (Thrift::new(self.account.clone()), UnderWay::new(&self.account));
        let frames = futures::stream::poll_fn(move |context| {
            thrift.poll(context, |is_sparing, context| hub.poll_frame(id, is_sparing, context))
        });
        let frames = frames.then(move |frame| {
            under_way.note(&frame);
            // A round gives way to requests at each chunk, but not while they write so much that the
            // stream would then fall off the log.
            let load = heavy_load(&frame);
            let gives_way = load == Some(Purpose::Round) && !was_live;
            was_live = load == Some(Purpose::Live);
            async move {
                if gives_way {
                    tokio::task::yield_now().await;
                }
                Ok(frame)
            }
        });
        Outgoing::new(frames.boxed(), self.account.clone(), gzip).without_giving_way()
    }

    fn incoming(
        &self,
        headers: &http::HeaderMap,
        body: hyper::body::Incoming,
    ) -> Result<Incoming, tonic::Status> {
        Incoming::new(headers, body, self.hub.config.largest_frame(), self.account.clone())
    }

    async fn deliver(&self, id: ConnectionId, mut incoming: Incoming) -> Loss {
        let (mut under_way, mut told_at) = (UnderWay::new(&self.account), Instant::now());
        loop {
            // A peer of protocol 1 sends a large value in one message.
            let on_part = || {
                if told_at.elapsed() >= SIGN_OF_LIFE {
                    told_at = Instant::now();
                    self.hub.hear(id);
                }
            };
            let frame = match incoming.message_in_parts(on_part).await {
                Ok(Some(frame)) => frame,
                Ok(None) => return Loss::Broken("it ended the connection".into()),
                Err(status) => return broken(&status),
            };
            if under_way.may_give_way(&frame) {
                Box::pin(self.account.await_room()).await;
            }
            under_way.note(&frame);
            let is_heavy = heavy_load(&frame).is_some();
            self.hub.receive(id, frame);
            if is_heavy {
                // A bootstrap must not keep requests on this thread waiting.
                tokio::task::yield_now().await;
            }
        }
    }
}

/// The purpose of a batch that takes long enough to hold up a request.
fn heavy_load(frame: &Frame) -> Option<Purpose> {
    match &frame.body {
        Some(Body::Batch(batch)) if batch.count > 100 => Some(batch.purpose()),
        _ => None,
    }
}

/// The innermost cause says the most.
fn broken(error: &(dyn std::error::Error + 'static)) -> Loss {
    let cause = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
    Loss::Broken(
        cause
            .downcast_ref::<tonic::Status>()
            .map_or_else(|| cause.to_string(), |status| status.message().to_owned()),
    )
}
