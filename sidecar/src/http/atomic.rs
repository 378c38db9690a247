//! Writes that the decider decides: `PATCH`, `incr`, and the conditions on any write of one key.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use covey_core::{Ack, Key, Version};
use http::header::{CONTENT_TYPE, ETAG};
use http::{HeaderMap, HeaderValue, StatusCode, Uri};

use super::etag::{self, conditions};
use super::incoming::Incoming;
use super::openapi::parameters::{Acknowledged, Conditional, InSession, KeyPath, Lifetime};
use super::query::{self, parameters};
use super::{Api, Problem, body, json, key};
use crate::cache::atomic::{Action, Atomic, COPIES, Outcome};
use crate::cache::session::SessionId;
use crate::cache::{self, Expiry};

const INCR_ROUTE: &str = "/v1/incr/";

/// What a request asks beside its write.
#[derive(Debug, Default)]
pub struct Terms {
    pub lease: Option<Version>,
    pub session: Option<SessionId>,
    pub ack: Ack,
}

/// Gives the outcome of a write that was made, and its version.
pub async fn decide(
    api: &Api,
    key: Key<'_>,
    write: Atomic<'_>,
    Terms { lease, session, ack }: Terms,
) -> Result<(Outcome, Version), Problem> {
    let outcome = match lease {
        Some(lease) => api.cache.fill(key, lease, write.reaching(ack)).await?,
        None => api.cache.atomic(key, write.reaching(ack)).await?,
    };
    let Some(version) = outcome.version.filter(|_| outcome.applied) else {
        let detail = match outcome.version.filter(|_| outcome.existed) {
            Some(version) => {
                format!("the key exists, at version {version}, and nothing was written; read it anew")
            }
            None => "the key does not exist, and nothing was written; create it without If-Match".into(),
        };
        return Err(Problem::new(StatusCode::PRECONDITION_FAILED, "precondition-failed", detail));
    };
    if let Some(session) = &session {
        api.cache.attach(session, key, version)?;
    }
    // The decider has seen to the other members, but not to this one's disk or to the attachment.
    if ack == Ack::Disk || session.is_some() {
        api.cache.acknowledge(ack).await.map_err(|_| cache::Error::Unconfirmed(version, ack))?;
    }
    Ok((outcome, version))
}

/// Change fields of a JSON value
///
/// Applies a JSON merge patch (RFC 7386) atomically. A missing key counts as `{}`. Without `ttl` the key
/// keeps its deadline.
#[utoipa::path(
    patch, path = "/v1/kv/{key}", tag = "atomic writes",
    params(KeyPath, Lifetime, Acknowledged, InSession, Conditional),
    request_body(content = serde_json::Value, content_type = "application/merge-patch+json"),
    responses((status = 200, description = "The new document", body = serde_json::Value, headers(("ETag" = String)))),
)]
pub async fn patch(
    api: &Api,
    key: Key<'_>,
    uri: &Uri,
    headers: HeaderMap,
    body: Incoming,
) -> Result<Response, Problem> {
    let [ttl, ack, session] = parameters(uri, ["ttl", "ack", "session"])?;
    let (expiry, ack, session) = (ttl.parse(query::expiry)?, ack.ack()?, api.session(session)?);
    api.cache.check_ack(ack)?;
    body::require_plain(&headers)?;
    // It is JSON too, and as a merge patch it would replace the whole document with a list.
    if headers.get(CONTENT_TYPE).is_some_and(|text| text.as_bytes().starts_with(b"application/json-patch")) {
        let detail = "JSON Patch is not supported; send a merge patch, as application/merge-patch+json";
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "not-a-merge-patch", detail));
    }
    let received = api.read_value(body, COPIES).await?;
    let patch = json::in_utf8(&received.bytes);

    let atomic = Atomic::new(Action::MergePatch(&patch)).when(conditions(&headers));
    let atomic = expiry.into_iter().fold(atomic, Atomic::expiring);
    let decided = decide(api, key, atomic, Terms { lease: None, session, ack }).await?;
    Ok(new_value(api, decided, "application/json"))
}

/// Add to a counter
///
/// Adds to a number that is stored as decimal text, atomically. A missing key counts as 0. `ttl` applies
/// only when the key is created, which makes a fixed window for a rate limit.
#[utoipa::path(
    post, path = "/v1/incr/{key}", tag = "atomic writes",
    params(
        KeyPath,
        ("by" = Option<f64>, Query, description = "A 64-bit integer, or a decimal such as 0.5; 1 unless set"),
        Lifetime, Acknowledged, InSession, Conditional,
    ),
    responses((status = 200, description = "The new number", body = String, content_type = "text/plain", headers(("ETag" = String)))),
)]
pub async fn increment(State(api): State<Arc<Api>>, request: Request) -> Result<Response, Problem> {
    let (http::request::Parts { uri, headers, .. }, body) = request.into_parts();
    let name = query::unescape(uri.path().strip_prefix(INCR_ROUTE).unwrap_or_default())?;
    let [by, ttl, ack, session] = parameters(&uri, ["by", "ttl", "ack", "session"])?;
    let action = by.parse(amount)?.unwrap_or(Action::Increment(1));
    let (expiry, ack) = (ttl.parse(query::expiry)?.unwrap_or(Expiry::Default), ack.ack()?);
    let session = api.session(session)?;
    api.cache.check_ack(ack)?;
    let unwanted = |_| Problem::invalid("incr takes no body; give the amount as ?by=5");
    body::read(api.cache.budget(), body, body::Bounds { limit: 0, copies: 1 }, unwanted).await?;

    let atomic = Atomic::new(action).expiring_if_new(expiry).when(conditions(&headers));
    let decided = decide(&api, Key::new(&name), atomic, Terms { lease: None, session, ack }).await?;
    Ok(new_value(&api, decided, "text/plain"))
}

fn amount(text: &str) -> Result<Action<'static>, String> {
    let decimal = || text.parse().ok().filter(|by: &f64| by.is_finite() && text.contains(['.', 'e', 'E']));
    let action = text.parse().ok().map(Action::Increment).or_else(|| decimal().map(Action::IncrementFloat));
    action.ok_or_else(|| format!("{text:?} is neither a 64-bit integer nor a decimal such as 0.5"))
}

fn new_value(api: &Api, (outcome, version): (Outcome, Version), content_type: &'static str) -> Response {
    let mut headers = HeaderMap::new();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(ETAG, etag::of(version));
    if let Some(deadline) = outcome.deadline {
        headers.insert(key::TTL, deadline.0.saturating_sub(api.cache.now().0).into());
    }
    (headers, outcome.value).into_response()
}
