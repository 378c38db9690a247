//! Metrics at a real OTLP receiver.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, bail};
use covey_e2e::authority::Authority;
use covey_e2e::member::Member;
use covey_e2e::otlp::Receiver;
use covey_e2e::wait::until_some;
use http::{HeaderMap, StatusCode};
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

#[derive(Clone, Default)]
struct Inbox {
    latest: watch::Sender<(HeaderMap, ExportMetricsServiceRequest)>,
    refuses_next: Arc<AtomicBool>,
}

#[tonic::async_trait]
impl MetricsService for Inbox {
    async fn export(
        &self,
        request: tonic::Request<ExportMetricsServiceRequest>,
    ) -> Result<tonic::Response<ExportMetricsServiceResponse>, tonic::Status> {
        if self.refuses_next.swap(false, Relaxed) {
            return Err(tonic::Status::unavailable("not now"));
        }
        self.latest.send_replace((request.metadata().clone().into_headers(), request.into_inner()));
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
            if self.refuses_next.swap(false, Relaxed) {
                return StatusCode::SERVICE_UNAVAILABLE;
            }
            self.latest.send_replace((headers, Message::decode(body).expect("the body is an OTLP request")));
            StatusCode::OK
        };
        Ok(axum::serve(listener, axum::Router::new().route("/v1/metrics", axum::routing::post(export)))
            .await?)
    }

    fn metric(&self, name: &str) -> Option<Data> {
        let latest = self.latest.borrow();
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
        let (headers, request) = &*inbox.latest.borrow();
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

#[tokio::test]
async fn a_short_life_ends_with_one_push_which_is_retried() -> Result<()> {
    for protocol in ["grpc", "http/protobuf"] {
        let (listener, inbox) = (TcpListener::bind("127.0.0.1:0").await?, Inbox::default());
        let mut member = Member::new("brief")?;
        member.env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{}", listener.local_addr()?));
        inbox.refuses_next.store(true, Relaxed);
        let _server = AbortOnDropHandle::new(tokio::spawn(inbox.clone().serve(protocol, listener)));
        member.env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol).env("OTEL_METRIC_EXPORT_INTERVAL", 3_600_000);
        member.start().await?;
        member.fill("key/", 7, 1).await?;
        member.stop().await?;
        let Data::Sum(puts) = inbox.metric("covey_puts").context(protocol)? else { bail!("it is no sum") };
        assert_eq!(puts.data_points[0].value, Some(Value::AsDouble(7.0)));
    }
    Ok(())
}

#[tokio::test]
async fn both_signals_reach_a_collector_that_has_its_own_authority_and_asks_for_a_certificate() -> Result<()>
{
    let (authority, anywhere) = (Authority::new("collectors")?, ([127, 0, 0, 1], 0).into());
    for (traces, protocol) in
        [(Receiver::bind(anywhere).await?, "grpc"), (Receiver::bind_http(anywhere).await?, "http/protobuf")]
    {
        let (listener, inbox) = (TcpListener::bind(anywhere).await?, Inbox::default());
        let mut member = Member::new("guarded")?;
        let mut doors = Vec::new();
        for (signal, behind) in [("traces", traces.address()), ("metrics", listener.local_addr()?)] {
            let (address, door) = authority.guard(behind).await?;
            let path = if protocol == "grpc" { String::new() } else { format!("/v1/{signal}") };
            let variable = format!("OTEL_EXPORTER_OTLP_{}_ENDPOINT", signal.to_uppercase());
            member.env(&variable, format!("https://{address}{path}"));
            doors.push(door);
        }
        let _server = AbortOnDropHandle::new(tokio::spawn(inbox.clone().serve(protocol, listener)));
        let (certificate, key) = authority.issue("member")?;
        for (setting, text) in
            [("CERTIFICATE", authority.pem()), ("CLIENT_CERTIFICATE", certificate), ("CLIENT_KEY", key)]
        {
            let path = member.directory().join(setting);
            std::fs::write(&path, format!("\u{feff}{}", text.replace('\n', "\r\n")))?;
            member.env(&format!("OTEL_EXPORTER_OTLP_{setting}"), path.display());
        }
        member.env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol).start().await?;
        let parent = "00-abababababababababababababababab-0101010101010101-01";
        member.with("traceparent", parent).put("k", "v").await?;
        member.stop().await?;
        assert!(inbox.metric("covey_puts").is_some() && !traces.spans().is_empty(), "{protocol}");

        member.env("OTEL_EXPORTER_OTLP_METRICS_CERTIFICATE", "/nonexistent").start().await?;
        member.logs("cannot use /nonexistent").await?;
    }
    Ok(())
}
