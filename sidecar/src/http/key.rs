//! `/v1/kv/{key}` in full. `direct` gives the same answers to the plainest of these requests.

use std::time::{Duration, Instant};

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use covey_commands::collection;
use covey_core::{Key, Value, Version};
use http::header::{
    ALLOW, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri};

use super::atomic::{self, Terms};
use super::etag::{self, Tags};
use super::hangup::Hangup;
use super::incoming::Incoming;
use super::openapi::parameters::{Acknowledged, Conditional, Fresh, InSession, KeyPath, Lifetime, Reading};
use super::openapi::shapes;
use super::query::{self, parameters};
use super::{Api, Problem, body, json};
use crate::budget::Share;
use crate::cache::atomic::{Action, Atomic, COPIES};
use crate::cache::{self, Expiry, Put};

pub const ROUTE: &str = "/v1/kv/";
pub const UNTYPED: &str = "application/octet-stream";
pub const TTL: HeaderName = HeaderName::from_static("covey-ttl");
const DOWN: HeaderName = HeaderName::from_static("covey-down");
const LEASE: HeaderName = HeaderName::from_static("covey-lease");

const LONGEST_LEASE: Duration = Duration::from_mins(1);
const LONGEST_WAIT: Duration = Duration::from_mins(5);
/// A waiter outlasts a lease by this much unless told otherwise, so that it can take over from a dead holder.
const TAKEOVER: Duration = Duration::from_secs(1);
/// A value below this size is covered by what its connection pays.
const TRIFLING: usize = 8 << 10;

pub async fn answer(api: &Api, request: Request<Incoming>) -> Result<Response, Problem> {
    let (http::request::Parts { method, uri, headers, extensions, .. }, body) = request.into_parts();
    let name = query::unescape(&uri.path()[ROUTE.len()..])?;
    let key = Key::new(&name);
    cache::check_key(key)?;
    // The rarer paths are boxed, to keep the future of a plain request small.
    match method {
        Method::GET => get(api, key, &uri, headers, extensions.get(), true).await,
        Method::HEAD => head(api, key, &uri, headers, extensions.get()).await,
        Method::PUT => put(api, key, &uri, headers, body).await,
        Method::DELETE => delete(api, key, &uri, headers).await,
        Method::PATCH => Box::pin(atomic::patch(api, key, &uri, headers, body)).await,
        _ => Ok(([(ALLOW, "GET,HEAD,PUT,PATCH,DELETE")], Problem::wrong_method(&method)).into_response()),
    }
}

/// Read a value
///
/// With `lease`, a 404 that has a `Covey-Lease` header tells this caller to fill the key.
#[utoipa::path(
    get, path = "/v1/kv/{key}", tag = "keys", params(KeyPath, Reading, Fresh, Conditional),
    responses(
        (status = 200, description = "The value, with the type that it was written with", body = shapes::Bytes, content_type = "*/*", headers(
            ("ETag" = String, description = "The version"),
            ("Covey-TTL" = u64, description = "The milliseconds left, if the key expires"),
            ("Covey-Down" = bool, description = "Present if the key's session has missed its heartbeats"),
            ("Covey-Stale" = u64, description = "The milliseconds since the member was in touch with a majority, if over 3,000"),
        )),
        (status = 304, description = "The key is at a version that If-None-Match names"),
        (status = 404, description = "No such key", body = shapes::Problem, content_type = "application/problem+json", headers(
            ("Covey-Lease" = String, description = "The token to pass as `lease` with the fill"),
        )),
    ),
)]
async fn get(
    api: &Api,
    key: Key<'_>,
    uri: &Uri,
    headers: HeaderMap,
    hangup: Option<&Hangup>,
    with_body: bool,
) -> Result<Response, Problem> {
    let [min_version, max_stale, consistent, lease, wait] =
        parameters(uri, ["min_version", "max_stale", "consistent", "lease", "wait"])?;
    let term = lease.duration(Duration::from_millis(1)..=LONGEST_LEASE)?;
    let wait = wait.duration(Duration::ZERO..=LONGEST_WAIT)?;
    if term.is_none() && wait.is_some() {
        return Err(Problem::invalid("wait is how long to wait for another caller's lease; give lease too"));
    }
    let (max_stale, min_version, consistent) =
        (max_stale.max_stale()?, min_version.version()?, consistent.flag()?);
    if !consistent {
        api.cache.check_fresh(max_stale)?;
    }
    if let Some(version) = min_version {
        Box::pin(api.cache.wait_for(key, version)).await?;
    }
    if consistent && !Box::pin(api.cache.catch_up(key)).await? && term.is_none() {
        return Err(missing());
    }
    let Some(term) = term else { return read(api, key, headers, with_body).await?.ok_or_else(missing) };
    let deadline = Instant::now() + wait.unwrap_or(term + TAKEOVER);
    loop {
        if let Some(hit) = read(api, key, headers.clone(), with_body).await? {
            return Ok(hit);
        }
        let leasing = async {
            tokio::select! {
                // Callers who have given up would each take the lease in turn, and none would fill the key.
                biased;
                () = Hangup::abandons(hangup) => Err(cache::Error::LeaseTimeout),
                lease = api.cache.lease(key, term, deadline.saturating_duration_since(Instant::now())) => lease,
            }
        };
        if let Some(lease) =
            Box::pin(api.stopping.run_until_cancelled(leasing)).await.ok_or_else(Problem::stopping)??
        {
            let detail = "no such key, and this caller is to fill it; PUT the value with ?lease= and the Covey-Lease header's token";
            let miss = Problem::new(StatusCode::NOT_FOUND, "not-found", detail);
            return Ok(([(LEASE, lease.to_string())], miss).into_response());
        }
    }
}

/// Read a value's headers
#[utoipa::path(
    head, path = "/v1/kv/{key}", tag = "keys", params(KeyPath, Reading, Fresh, Conditional),
    responses((status = 200, description = "The headers of a GET"), (status = 304, description = "As for a GET")),
)]
async fn head(
    api: &Api,
    key: Key<'_>,
    uri: &Uri,
    headers: HeaderMap,
    hangup: Option<&Hangup>,
) -> Result<Response, Problem> {
    get(api, key, uri, headers, hangup, false).await
}

async fn read(
    api: &Api,
    key: Key<'_>,
    mut headers: HeaderMap,
    with_body: bool,
) -> Result<Option<Response>, Problem> {
    let (required, cached) = (Tags::read(&headers, IF_MATCH), Tags::read(&headers, IF_NONE_MATCH));
    let mut share: Option<Share> = None;
    loop {
        headers.clear();
        let found = api.cache.read(key, |version, value| {
            if required.as_ref().is_some_and(|tags| !tags.cover(version)) {
                let detail = "the key has another version than If-Match names; read it without the condition";
                return Err(Problem::new(StatusCode::PRECONDITION_FAILED, "precondition-failed", detail));
            }
            headers.insert(ETAG, etag::of(version));
            if let Some(deadline) = value.deadline {
                let left = deadline.0.saturating_sub(api.cache.now().0);
                headers.insert(TTL, left.into());
            }
            if api.cache.is_down(key, version) {
                headers.insert(DOWN, const { HeaderValue::from_static("true") });
            }
            if cached.as_ref().is_some_and(|tags| tags.cover(version)) {
                return Ok(Some((StatusCode::NOT_MODIFIED, Body::empty())));
            }
            let document = collection::to_json(value);
            let value = json::readable(value, document.as_deref());
            describe(value, &mut headers);
            let len = value.bytes.len();
            if !with_body {
                headers.insert(CONTENT_LENGTH, len.into());
                return Ok(Some((StatusCode::OK, Body::empty())));
            }
            let fits = len < TRIFLING || share.get_or_insert_with(|| api.share()).try_take(len);
            Ok(fits.then(|| (StatusCode::OK, Bytes::copy_from_slice(value.bytes).into())))
        });
        if let Err(cache::Error::NotHeld) = found {
            Box::pin(api.cache.hold(key)).await?;
            continue;
        }
        match (found?.transpose()?, &mut share) {
            (Some(Some((status, body))), _) => return Ok(Some(respond(status, headers, body))),
            (Some(None), Some(share)) => Box::pin(share.wait()).await?,
            _ => return Ok(None),
        }
    }
}

pub fn missing() -> Problem {
    Problem::new(StatusCode::NOT_FOUND, "not-found", "no such key")
}

/// The type that a read gives anyway is not worth its memory.
pub fn type_to_store(given: Option<&[u8]>) -> Result<Option<&[u8]>, Problem> {
    given
        .filter(|text| !text.is_empty() && *text != UNTYPED.as_bytes())
        .map(json::check_content_type)
        .transpose()
}

fn describe(value: Value, headers: &mut HeaderMap) {
    match value.content_type.and_then(|text| HeaderValue::from_bytes(text).ok()) {
        Some(content_type) => {
            headers.insert(CONTENT_TYPE, content_type);
            // Opened in a browser, a stored page must not run as the cache's own.
            headers.insert(CONTENT_SECURITY_POLICY, const { HeaderValue::from_static("sandbox") })
        }
        None => headers.insert(CONTENT_TYPE, const { HeaderValue::from_static(UNTYPED) }),
    };
}

/// Write a value
///
/// The request's `Content-Type` is stored with it. With a condition or a lease it is an atomic write.
#[utoipa::path(
    put, path = "/v1/kv/{key}", tag = "keys",
    params(
        KeyPath, Lifetime, Acknowledged, InSession, Conditional,
        ("lease" = Option<String>, Query, pattern = "^\"*[0-9a-fA-F]{24}\"*$", description = "The token from `Covey-Lease`"),
    ),
    request_body(content = shapes::Bytes, content_type = "application/octet-stream"),
    responses((status = 204, description = "Written", headers(("ETag" = String, description = "The version")))),
)]
async fn put(
    api: &Api,
    key: Key<'_>,
    uri: &Uri,
    headers: HeaderMap,
    body: Incoming,
) -> Result<Response, Problem> {
    let [ttl, ack, session, lease] = parameters(uri, ["ttl", "ack", "session", "lease"])?;
    let (expiry, ack) = (ttl.parse(query::expiry)?.unwrap_or(Expiry::Default), ack.ack()?);
    let (lease, session, conditions) = (lease.version()?, api.session(session)?, etag::conditions(&headers));
    api.cache.check_ack(ack)?;
    body::require_plain(&headers)?;
    let content_type = type_to_store(headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes))?;
    let is_atomic = lease.is_some() || !conditions.is_empty();
    let value = api.read_value(body, if is_atomic { COPIES } else { 1 }).await?;
    let put = Put { value: &value.bytes, content_type, expiry };

    let version = if is_atomic {
        let write = Atomic::put(put).when(conditions);
        Box::pin(atomic::decide(api, key, write, Terms { lease, session, ack })).await?.1
    } else {
        let version = api.cache.put_in_turn(key, put).await?;
        drop(value);
        session.map(|session| api.cache.attach(&session, key, version)).transpose()?;
        api.after_write(ack, Some(version.stamp)).await?;
        version
    };
    Ok(written(version, headers))
}

/// Delete a key
#[utoipa::path(
    delete, path = "/v1/kv/{key}", tag = "keys", params(KeyPath, Acknowledged, Conditional),
    responses((status = 204, description = "The key is gone, or never existed", headers(("ETag" = String)))),
)]
async fn delete(api: &Api, key: Key<'_>, uri: &Uri, headers: HeaderMap) -> Result<Response, Problem> {
    let [ack] = parameters(uri, ["ack"])?;
    let (ack, conditions) = (ack.ack()?, etag::conditions(&headers));
    api.cache.check_ack(ack)?;
    let version = if conditions.is_empty() {
        let version = api.cache.delete(key)?.version;
        api.after_write(ack, Some(version.stamp)).await?;
        version
    } else {
        let write = Atomic::new(Action::Delete).when(conditions);
        Box::pin(atomic::decide(api, key, write, Terms { ack, ..Terms::default() })).await?.1
    };
    Ok(written(version, headers))
}

/// The answer to a write, in the memory of the request's headers.
pub fn written(version: Version, mut headers: HeaderMap) -> Response {
    headers.clear();
    headers.insert(ETAG, etag::of(version));
    respond(StatusCode::NO_CONTENT, headers, Body::empty())
}

fn respond(status: StatusCode, headers: HeaderMap, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}
