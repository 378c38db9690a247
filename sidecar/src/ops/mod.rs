//! The ops port: probes, metrics, status and the status page. It changes nothing and shows no key or value, so it
//! needs no token.

mod metrics;
mod page;

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use covey_config::Settings;
use http::header::CONTENT_TYPE;
use http::{Method, Request, StatusCode, Uri};
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use crate::budget::Use;
use crate::cache::Cache;
use crate::http::Problem;
use crate::http::server::{Caller, Handler, Incoming};
use crate::tls::Tls;

/// Probes and scrapers need a handful.
pub const MAX_CONNECTIONS: usize = 256;
const ROUTES: &str = "this port has a status page at /, and /livez, /readyz, /metrics and /status";

/// What the ops port reports on. It answers from before the member starts until after it stops,
/// so that a long load or hand-over does not look like a dead process.
#[derive(Clone, Debug, Default)]
pub struct Subject {
    pub cache: Arc<OnceLock<Cache>>,
    pub stopping: CancellationToken,
    pub tls: Option<Tls>,
}

impl Subject {
    fn cache(&self) -> Result<&Cache, Problem> {
        self.cache.get().ok_or_else(|| not_ready("this member is starting".into()))
    }
}

#[derive(Debug)]
pub struct Ops {
    router: Router,
    pub registry: Arc<Registry>,
}

impl Ops {
    pub fn new(settings: &Settings, subject: Subject, mut registry: Registry) -> Self {
        metrics::register(&mut registry, settings, subject.clone());
        let registry = Arc::new(registry);
        let scraped = registry.clone();
        let router = page::routes()
            .route("/livez", get(async || "alive\n"))
            .route("/readyz", get(ready))
            .route("/status", get(status))
            .route("/metrics", get(move || std::future::ready(scrape(&scraped))))
            .method_not_allowed_fallback(async |method: Method| Problem::wrong_method(&method))
            .fallback(async |uri: Uri| Problem::no_route(&uri, ROUTES));
        Self { router: router.with_state(subject), registry }
    }
}

impl Handler for Ops {
    const CONNECTIONS: Use = Use::Ops;
    const BUFFERS: Use = Use::Ops;

    fn admit(&self, _: &Request<Incoming>, _: Caller) -> Result<(), Problem> {
        Ok(())
    }

    async fn answer(&self, request: Request<Incoming>) -> Response {
        self.router.clone().oneshot(request).await.into_response()
    }
}

async fn ready(State(subject): State<Subject>) -> Result<&'static str, Problem> {
    let cache = subject.cache()?;
    if subject.stopping.is_cancelled() {
        return Err(not_ready("this member is stopping".into()));
    }
    if !cache.is_ready() {
        let reason = cache.status().waiting_for.map(|what| format!("; waiting for {what}"));
        return Err(not_ready(format!("this member is not Ready{}", reason.unwrap_or_default())));
    }
    Ok("ready\n")
}

async fn status(State(subject): State<Subject>) -> Result<Response, Problem> {
    Ok(axum::Json(subject.cache()?.status()).into_response())
}

fn scrape(registry: &Registry) -> Response {
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, registry).expect("writing to a string cannot fail");
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text).into_response()
}

fn not_ready(detail: String) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not-ready", detail)
}
