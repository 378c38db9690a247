//! The status of feeds and links, and orders to them.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use covey_config::{SyncScope, parse_size};
use http::{StatusCode, Uri};

use super::openapi::parameters::{Bandwidth, NamePath, Over, Prefix, Workers};
use super::query::parameters;
use super::{Api, Problem, json};
use crate::link::{Overview, Refusal, Subject, Verb};

/// The feeds and the links
#[utoipa::path(get, path = "/v1/links", tag = "links", operation_id = "links",
    responses((status = 200, description = "Their status", body = Overview)))]
pub async fn status(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    parameters(&uri, [])?;
    let links = api.cache.links();
    Ok(json::respond(&Overview { links: links.links(), feeds: links.feeds() }))
}

/// A row gives an order's route, its parameters, its answer and how it is read.
macro_rules! orders {
    ($($name:ident: $summary:literal, $subject:ident, $path:literal, [$($taken:ident),*], $code:literal, $read:expr;)+) => {
        $(
            #[utoipa::path(post, path = $path, tag = "links", summary = $summary, params(NamePath $(, $taken)*),
                responses((status = $code, description = "The connected members have the order")))]
            pub async fn $name(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
                let read: fn(&Uri) -> Result<Verb, Problem> = $read;
                let name = uri.path().rsplit('/').nth(1).unwrap_or_default();
                let id = api.cache.links().order(Subject::$subject, name, read(&uri)?).await?;
                let status = StatusCode::from_u16($code).expect("the table holds real codes");
                Ok((status, id.map(|id| [("covey-order", id.to_string())]), ()).into_response())
            }
        )+

        pub fn routes() -> Router<Arc<Api>> {
            Router::new().route("/v1/links", get(status))$(.route($path, post($name)))+
        }
    };
}

orders! {
    suspend_link: "Stop pulling", Link, "/v1/admin/links/{name}/suspend", [], 204, |uri| suspend(uri, true);
    resume_link: "Go on pulling", Link, "/v1/admin/links/{name}/resume", [], 204, |uri| suspend(uri, false);
    limit_link: "Change a link's limits", Link, "/v1/admin/links/{name}/limit", [Workers, Bandwidth], 204, link_limits;
    sync_link: "Sync now", Link, "/v1/admin/links/{name}/sync", [Prefix, Over], 202, |uri| sync(uri, false);
    backfill_link: "Backfill", Link, "/v1/admin/links/{name}/backfill", [Prefix, Over], 202, |uri| sync(uri, true);
    suspend_feed: "Turn followers away", Feed, "/v1/admin/feeds/{name}/suspend", [], 204, |uri| suspend(uri, true);
    resume_feed: "Serve followers again", Feed, "/v1/admin/feeds/{name}/resume", [], 204, |uri| suspend(uri, false);
    limit_feed: "Change a feed's limit", Feed, "/v1/admin/feeds/{name}/limit", [Bandwidth], 204, feed_limit;
}

fn suspend(uri: &Uri, suspended: bool) -> Result<Verb, Problem> {
    parameters(uri, []).map(|[]| Verb::Suspend(suspended))
}

fn link_limits(uri: &Uri) -> Result<Verb, Problem> {
    let [workers, bandwidth] = parameters(uri, ["workers", "bandwidth"])?;
    Ok(Verb::Limit { workers: workers.parse(str::parse)?, bandwidth: bandwidth.parse(parse_size)? })
}

fn feed_limit(uri: &Uri) -> Result<Verb, Problem> {
    let [bandwidth] = parameters(uri, ["bandwidth"])?;
    Ok(Verb::Limit { workers: None, bandwidth: bandwidth.parse(parse_size)? })
}

fn sync(uri: &Uri, backfill: bool) -> Result<Verb, Problem> {
    let [prefix, over] = parameters(uri, ["prefix", "over"])?;
    let (prefix, over) = (prefix.bytes()?.unwrap_or_default().into(), over.parse(str::parse)?);
    Ok(Verb::Sync { backfill, prefix, over: over.unwrap_or(SyncScope::All) })
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let (status, code) = match refusal {
            Refusal::Unknown { .. } => (StatusCode::NOT_FOUND, "not-found"),
            Refusal::Invalid(_) => (StatusCode::BAD_REQUEST, "invalid"),
            Refusal::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            Refusal::NotReady => (StatusCode::SERVICE_UNAVAILABLE, "not-ready"),
        };
        Self::new(status, code, refusal.to_string())
    }
}
