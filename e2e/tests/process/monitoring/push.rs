//! Metrics at a real OTLP receiver.

use anyhow::{Context, Result, bail};
use covey_e2e::member::Member;
use covey_e2e::otlp::Receiver;
use covey_e2e::wait::until_some;
use http::HeaderMap;
use opentelemetry_proto::tonic::collector::metrics::v1::metrics_service_server::{
    MetricsService, MetricsServiceServer,
};
use opentelemetry_proto::tonic::collector::metrics::v1::{
    ExportMetricsServiceRequest, ExportMetricsServiceResponse,
};
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::number_data_point::Value;
use prost::Message;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::server::TcpIncoming;

/// Keeps the latest push.
#[derive(Clone, Default)]
struct Inbox(watch::Sender<(HeaderMap, ExportMetricsServiceRequest)>);

#[tonic::async_trait]
impl MetricsService for Inbox {
    async fn export(
        &self,
        request: tonic::Request<ExportMetricsServiceRequest>,
    ) -> Result<tonic::Response<ExportMetricsServiceResponse>, tonic::Status> {
        self.0.send_replace((request.metadata().clone().into_headers(), request.into_inner()));
        Ok(ExportMetricsServiceResponse::default().into())
    }
}

impl Inbox {
    async fn serve(self, protocol: &str, listener: TcpListener) -> Result<()> {
        if protocol == "grpc" {
            let server = tonic::transport::Server::builder();
            return Ok(server
                .serve_with_incoming(MetricsServiceServer::new(self), TcpIncoming::from(listener))
                .await?);
        }
        let export = move |headers, body: bytes::Bytes| async move {
            self.0.send_replace((headers, Message::decode(body).expect("the body is an OTLP request")));
        };
        Ok(axum::serve(listener, axum::Router::new().route("/v1/metrics", axum::routing::post(export)))
            .await?)
    }

    fn metric(&self, name: &str) -> Option<Data> {
        let latest = self.0.borrow();
        let metrics = &latest.1.resource_metrics.first()?.scope_metrics[0].metrics;
        metrics.iter().find(|metric| metric.name == name)?.data.clone()
    }
}

async fn pushing_to(endpoint: &str, protocol: &str) -> Result<Member> {
    let mut member = Member::new("pushing")?;
    member.env("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint).env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol);
    member.env("OTEL_EXPORTER_OTLP_HEADERS", "tenant=a%20b").env("OTEL_METRIC_EXPORT_INTERVAL", 100);
    member.start().await?;
    Ok(member)
}

#[tokio::test]
async fn metrics_are_pushed_in_both_protocols() -> Result<()> {
    for protocol in ["grpc", "http/protobuf"] {
        let (listener, inbox) = (TcpListener::bind("127.0.0.1:0").await?, Inbox::default());
        let endpoint = format!("http://{}", listener.local_addr()?);
        let _server = AbortOnDropHandle::new(tokio::spawn(inbox.clone().serve(protocol, listener)));
        let member = pushing_to(&endpoint, protocol).await?;
        member.fill("key/", 7, 1).await?;
        let puts = until_some("the writes to be pushed", || async {
            let Data::Sum(puts) = inbox.metric("covey_puts").context(protocol)? else {
                bail!("it is no sum")
            };
            Ok((puts.data_points[0].value == Some(Value::AsDouble(7.0))).then_some(puts))
        });
        assert!(puts.await?.is_monotonic);
        assert!(matches!(inbox.metric("covey_entries"), Some(Data::Gauge(_))));
        assert!(matches!(inbox.metric("covey_http_request_seconds"), Some(Data::Histogram(_))));
        let (headers, request) = &*inbox.0.borrow();
        assert_eq!(headers["tenant"], "a b");
        assert!(format!("{:?}", request.resource_metrics[0].resource).contains("pushing"));
    }
    Ok(())
}

#[tokio::test]
async fn a_collector_of_traces_alone_is_no_cause_for_a_warning() -> Result<()> {
    let address = ([127, 0, 0, 1], 0).into();
    for (receiver, protocol) in
        [(Receiver::bind(address).await?, "grpc"), (Receiver::bind_http(address).await?, "http/protobuf")]
    {
        let member = pushing_to(&receiver.endpoint(), protocol).await?;
        member.logs("takes no metrics").await?;
        assert!(!member.log().contains("WARN"), "{}", member.log());
    }
    Ok(())
}
