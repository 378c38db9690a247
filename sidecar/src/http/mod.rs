//! The HTTP API for applications: a thin front on `Cache`.
//!
//! Every request passes the guard. Requests for one key skip the router, and the plainest of them
//! skip hyper too.

mod admin;
pub mod archive;
mod atomic;
mod backup;
mod batch;
mod body;
mod connection;
mod direct;
mod etag;
mod general;
mod guard;
mod hangup;
mod incoming;
pub mod json;
mod key;
mod links;
mod openapi;
mod output;
mod prefix;
mod problem;
mod query;
mod relay;
pub mod server;
mod sessions;
pub mod socket;
mod watch;
mod watched;
mod wire;

use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use covey_core::{Ack, Stamp};
use http::{HeaderName, Method, Request, StatusCode, Uri};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::budget::{Share, Use};
use crate::cache::{self, Cache};
use crate::telemetry;
use body::{Bounds, Received};
pub use guard::Guard;
use output::Output;
pub use problem::Problem;
use server::{Caller, Direct, Handler, Incoming};

const STALE: HeaderName = HeaderName::from_static("covey-stale");

/// What the handlers share.
#[derive(Debug)]
struct Api {
    cache: Cache,
    imports: Semaphore,
    /// Ends the requests that would otherwise go on for long.
    stopping: CancellationToken,
}

impl Api {
    /// Refuses a write to many keys that could not be honoured, before its body is read.
    fn before_write(&self, headers: &http::HeaderMap, ack: Ack) -> Result<(), Problem> {
        if headers.contains_key(http::header::IF_MATCH) || headers.contains_key(http::header::IF_NONE_MATCH) {
            let detail = "only a write to one key can be conditional; remove If-Match and If-None-Match";
            return Err(Problem::new(StatusCode::BAD_REQUEST, "unconditional", detail));
        }
        Ok(self.cache.check_ack(ack)?)
    }

    fn share(&self) -> Share {
        self.cache.budget().share(Use::Http)
    }

    /// Reads a body that is one value, and that will be in memory `copies` times before it is answered.
    async fn read_value(&self, body: Incoming, copies: usize) -> Result<Received, Problem> {
        let limit = self.cache.max_value_size();
        let too_large = |len| cache::Error::ValueTooLarge { len, limit }.into();
        body::read(self.cache.budget(), body, Bounds { limit, copies }, too_large).await
    }

    /// Waits until the writes just made are as safe as asked. None of them is older than `since`.
    async fn after_write(&self, ack: Ack, since: Option<Stamp>) -> Result<(), Problem> {
        self.cache.room().await;
        if !matches!(ack, Ack::Local) {
            // Boxed to keep the future of a plain write small.
            Box::pin(self.cache.acknowledge_since(ack, since)).await?;
        }
        Ok(())
    }
}

/// Answers applications' requests.
#[derive(Debug)]
pub struct Front {
    api: Arc<Api>,
    guard: Guard,
    router: Router,
}

impl Front {
    pub fn new(cache: Cache, guard: Guard, stopping: CancellationToken) -> Self {
        let api = Arc::new(Api { cache, imports: Semaphore::new(backup::CONCURRENT_IMPORTS), stopping });
        let router = Router::new()
            .route("/v1/kv", get(prefix::scan).delete(prefix::delete))
            .route("/v1/count", get(prefix::count))
            .route("/v1/batch", post(batch::run))
            .route("/v1/incr/{*key}", post(atomic::increment))
            .route("/v1/watch", get(watch::watch))
            .route("/v1/sessions", get(sessions::list).post(sessions::create))
            .route("/v1/sessions/{id}", get(sessions::show).put(sessions::open).delete(sessions::close))
            .route("/v1/sessions/{id}/heartbeat", post(sessions::heartbeat))
            .route("/v1/export", get(backup::export))
            .route("/v1/import", post(backup::import))
            .route("/v1/cluster", get(admin::cluster))
            .route("/v1/stats", get(admin::stats))
            .route("/v1/admin/leave", post(admin::leave))
            .route("/v1/admin/rejoin", post(admin::rejoin))
            .route("/v1/admin/repair", post(admin::repair))
            .route("/openapi.json", get(openapi::serve))
            .merge(links::routes())
            .method_not_allowed_fallback(async |method: Method| Problem::wrong_method(&method))
            .fallback(async |uri: Uri| Problem::no_route(&uri, "keys are at /v1/kv/{key}"))
            .with_state(api.clone());
        Self { api, guard, router }
    }

    async fn route(&self, request: Request<Incoming>) -> Response {
        let staleness = is_read(&request).then(|| self.api.cache.staleness()).flatten();
        let mut response = if request.uri().path().starts_with(key::ROUTE) {
            key::answer(&self.api, request).await.unwrap_or_else(Problem::into_response)
        } else {
            Box::pin(self.router.clone().oneshot(request)).await.into_response()
        };
        response.headers_mut().extend(staleness.map(|age| (STALE, (age.as_millis() as u64).into())));
        response
    }

    async fn route_in_span(&self, request: Request<Incoming>, span: Span) -> Response {
        let response = self.route(request).instrument(span.clone()).await;
        span.record("http.response.status_code", i64::from(response.status().as_u16()));
        span.record("otel.status_code", response.status().is_server_error().then_some("error"));
        response
    }
}

impl Handler for Front {
    const CONNECTIONS: Use = Use::Connections;
    const BUFFERS: Use = Use::Http;

    fn admit(&self, request: &Request<Incoming>, caller: Caller) -> Result<(), Problem> {
        self.guard.admit(request.headers().into(), caller)?;
        if needs_body(request) { body::require_length(request) } else { Ok(()) }
    }

    async fn prepare(&self, input: &[u8]) {
        if let Some(key) = direct::upcoming(input) {
            self.api.cache.gather(key).await;
        }
    }

    async fn wrote(&self) {
        self.api.cache.let_writes_leave().await;
    }

    fn answer_directly(&self, caller: Caller, input: &[u8], output: &mut Output) -> Direct {
        direct::answer(&self.api.cache, &self.guard, caller, input, output)
    }

    async fn answer(&self, request: Request<Incoming>) -> Response {
        match span_for(&request) {
            Some(span) => Box::pin(self.route_in_span(request, span)).await,
            None => self.route(request).await,
        }
    }
}

fn needs_body(request: &Request<Incoming>) -> bool {
    match *request.method() {
        Method::PUT | Method::PATCH => request.uri().path().starts_with(key::ROUTE),
        Method::POST => matches!(request.uri().path(), "/v1/batch" | "/v1/import"),
        _ => false,
    }
}

/// Whether the answer comes from this member's copy.
fn is_read(request: &Request<Incoming>) -> bool {
    match request.uri().path() {
        "/v1/batch" | "/v1/count" | "/v1/export" => true,
        path => path.starts_with("/v1/kv") && request.method().is_safe(),
    }
}

/// Only a request that is part of a trace gets a span. It leaves out the path, as keys can be secrets.
fn span_for(request: &Request<Incoming>) -> Option<Span> {
    let parent = telemetry::exporting().then(|| request.headers().get("traceparent"))??;
    telemetry::sampling::sample_request(parent.as_bytes()).then_some(())?;
    let span = tracing::info_span!(
        "covey.request",
        otel.kind = "server",
        http.request.method = request.method().as_str(),
        http.response.status_code = tracing::field::Empty,
        otel.status_code = tracing::field::Empty,
    );
    // This fails only for a span that is not exported.
    let _ = span.set_parent(telemetry::caller_context(request.headers()));
    Some(span)
}
