//! The operator's probes and metrics.

use std::sync::Arc;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;

use crate::metrics::Metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn routes(metrics: Arc<Metrics>, is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static) -> Router {
    let readiness = move || async move {
        match is_ready() {
            true => (StatusCode::OK, "ready\n"),
            false => {
                (StatusCode::SERVICE_UNAVAILABLE, "the webhook has no certificate yet; the log says why\n")
            }
        }
    };
    Router::new().route("/livez", get("alive\n")).route("/readyz", get(readiness)).route(
        "/metrics",
        get(move || async move { ([(header::CONTENT_TYPE, OPEN_METRICS)], metrics.encode()) }),
    )
}
