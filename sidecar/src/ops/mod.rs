//! The ops port: probes, metrics and status. It changes nothing and shows no key or value, so it
//! needs no token.

mod metrics;

use std::sync::{Arc, OnceLock};

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::CONTENT_TYPE;
use http::{Method, Request, StatusCode, Uri};
use hyper::body::Incoming;
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use crate::cache::Cache;
use crate::http::Problem;
use crate::http::server::{Caller, Handler};

/// Probes and scrapers need a handful.
pub const MAX_CONNECTIONS: usize = 256;
const ROUTES: &str = "this port has /livez, /readyz, /metrics and /status";

/// What the ops port reports on. It answers from before the member starts until after it stops,
/// so that a long load or hand-over does not look like a dead process.
#[derive(Clone, Debug, Default)]
pub struct Subject {
    pub cache: Arc<OnceLock<Cache>>,
    pub stopping: CancellationToken,
}

impl Subject {
    fn cache(&self) -> Result<&Cache, Problem> {
        self.cache.get().ok_or_else(|| not_ready("this member is starting".into()))
    }
}

#[derive(Debug)]
pub struct Ops(Router);

impl Ops {
    pub fn new(subject: Subject, mut registry: Registry) -> Self {
        metrics::register(&mut registry, subject.clone());
        let registry = Arc::new(registry);
        let router = Router::new()
            .route("/", get(async || format!("Covey {}: {ROUTES}\n", env!("CARGO_PKG_VERSION"))))
            .route("/livez", get(async || "alive\n"))
            .route("/readyz", get(ready))
            .route("/status", get(status))
            .route("/metrics", get(move || std::future::ready(scrape(&registry))))
            .method_not_allowed_fallback(async |method: Method| Problem::wrong_method(&method))
            .fallback(async |uri: Uri| Problem::no_route(&uri, ROUTES));
        Self(router.with_state(subject))
    }
}

impl Handler for Ops {
    fn admit(&self, _: &Request<Incoming>, _: Caller) -> Result<(), Problem> {
        Ok(())
    }

    async fn answer(&self, request: Request<Incoming>) -> Response {
        self.0.clone().oneshot(request).await.into_response()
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
