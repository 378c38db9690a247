//! An OTLP receiver that keeps the spans it is sent, for tests to look at.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::common::v1::{KeyValue, any_value};
use parking_lot::Mutex;
use prost::Message;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::server::TcpIncoming;

use crate::wait::until_some;

/// A received span. Attribute values are shown as text, whatever their type.
#[derive(Clone, Debug)]
pub struct Span {
    pub name: String,
    pub trace_id: Vec<u8>,
    pub span_id: Vec<u8>,
    /// Empty for the root of a trace.
    pub parent_span_id: Vec<u8>,
    pub trace_state: String,
    pub attributes: BTreeMap<String, String>,
    pub resource: BTreeMap<String, String>,
}

/// Stops listening when dropped.
#[derive(Debug)]
pub struct Receiver {
    address: SocketAddr,
    store: Store,
    _server: AbortOnDropHandle<()>,
}

impl Receiver {
    /// Speaks OTLP over gRPC. Port 0 picks a free one.
    pub async fn bind(address: SocketAddr) -> Result<Self> {
        Self::start(address, |listener, store| async {
            let service =
                TraceServiceServer::new(store).accept_compressed(tonic::codec::CompressionEncoding::Gzip);
            let serving =
                tonic::transport::Server::builder().serve_with_incoming(service, TcpIncoming::from(listener));
            serving.await.expect("the gRPC receiver serves");
        })
        .await
    }

    /// Speaks OTLP as protobuf over HTTP.
    pub async fn bind_http(address: SocketAddr) -> Result<Self> {
        Self::start(address, |listener, store| async {
            let export = move |body: bytes::Bytes| async move {
                store.keep(ExportTraceServiceRequest::decode(body).expect("the body is an OTLP request"));
            };
            let routes = axum::Router::new().route("/v1/traces", axum::routing::post(export));
            axum::serve(listener, routes).await.expect("the HTTP receiver serves");
        })
        .await
    }

    async fn start<F>(address: SocketAddr, serve: impl FnOnce(TcpListener, Store) -> F) -> Result<Self>
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (listener, store) = (TcpListener::bind(address).await?, Store::default());
        let address = listener.local_addr()?;
        Ok(Self {
            address,
            _server: AbortOnDropHandle::new(tokio::spawn(serve(listener, store.clone()))),
            store,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The value for `OTEL_EXPORTER_OTLP_ENDPOINT`.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Everything received so far, in order of arrival.
    pub fn spans(&self) -> Vec<Span> {
        self.store.0.lock().clone()
    }

    /// The first span of this name, once there is one.
    pub async fn wait_for(&self, name: &str) -> Result<Span> {
        let find = || self.store.0.lock().iter().find(|span| span.name == name).cloned();
        until_some(&format!("a span named {name}"), || async { Ok(find()) }).await
    }
}

#[derive(Clone, Debug, Default)]
struct Store(Arc<Mutex<Vec<Span>>>);

impl Store {
    fn keep(&self, request: ExportTraceServiceRequest) {
        for group in request.resource_spans {
            let resource = as_text(group.resource.unwrap_or_default().attributes);
            let spans = group.scope_spans.into_iter().flat_map(|scope| scope.spans);
            self.0.lock().extend(spans.map(|span| Span {
                name: span.name,
                trace_id: span.trace_id,
                span_id: span.span_id,
                parent_span_id: span.parent_span_id,
                trace_state: span.trace_state,
                attributes: as_text(span.attributes),
                resource: resource.clone(),
            }));
        }
    }
}

#[tonic::async_trait]
impl TraceService for Store {
    async fn export(
        &self,
        request: tonic::Request<ExportTraceServiceRequest>,
    ) -> Result<tonic::Response<ExportTraceServiceResponse>, tonic::Status> {
        self.keep(request.into_inner());
        Ok(ExportTraceServiceResponse::default().into())
    }
}

fn as_text(attributes: Vec<KeyValue>) -> BTreeMap<String, String> {
    let text = |value| match value {
        Some(any_value::Value::StringValue(text)) => text,
        Some(any_value::Value::IntValue(number)) => number.to_string(),
        Some(any_value::Value::DoubleValue(number)) => number.to_string(),
        Some(any_value::Value::BoolValue(flag)) => flag.to_string(),
        other => format!("{other:?}"),
    };
    attributes.into_iter().map(|pair| (pair.key, text(pair.value.and_then(|any| any.value)))).collect()
}
