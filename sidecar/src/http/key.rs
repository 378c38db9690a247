//! `/v1/kv/{key}` in full. `direct` gives the same answers to the plainest of these requests.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use covey_core::{Key, Value, Version};
use http::header::{
    ALLOW, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_MATCH, IF_NONE_MATCH,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri};
use hyper::body::Incoming;

use super::query::{self, parameters};
use super::{Api, Problem, body, json};
use crate::cache::{self, Expiry, Put};

pub const ROUTE: &str = "/v1/kv/";
pub const UNTYPED: &str = "application/octet-stream";

pub async fn answer(api: &Api, request: Request<Incoming>) -> Result<Response, Problem> {
    let (http::request::Parts { method, uri, headers, .. }, body) = request.into_parts();
    let name = query::unescape(&uri.path()[ROUTE.len()..])?;
    json::check_key(&name)?;
    let key = Key::new(&name);
    match method {
        Method::GET | Method::HEAD => {
            let [min_version] = parameters(&uri, ["min_version"])?;
            // With or without the quotes of the ETag that it was copied from.
            if let Some(version) = min_version.parse(|text| text.trim_matches('"').parse::<Version>())? {
                Box::pin(api.cache.wait_for(key, version)).await?;
            }
            get(api, key, headers, method == Method::GET)
        }
        Method::PUT => put(api, key, &uri, headers, body).await,
        Method::DELETE => {
            let [ack] = parameters(&uri, ["ack"])?;
            let ack = ack.ack()?;
            api.before_write(&headers, ack)?;
            let version = api.cache.delete(key)?.version;
            api.after_write(ack).await?;
            Ok(written(version, headers))
        }
        _ => Ok(([(ALLOW, "GET,HEAD,PUT,DELETE")], Problem::wrong_method(&method)).into_response()),
    }
}

fn get(api: &Api, key: Key, mut headers: HeaderMap, with_body: bool) -> Result<Response, Problem> {
    let (required, cached) = (tags(&headers, IF_MATCH), tags(&headers, IF_NONE_MATCH));
    headers.clear();
    let found = api.cache.read(key, |version, value| {
        let hex = version.hex();
        if !required.is_empty() && !lists(&required, &hex) {
            let detail = "the key has another version than If-Match names; read it without the condition";
            return Err(Problem::new(StatusCode::PRECONDITION_FAILED, "precondition-failed", detail));
        }
        headers.insert(ETAG, etag(&hex));
        if let Some(deadline) = value.deadline {
            let left = deadline.0.saturating_sub(api.cache.now().0);
            headers.insert(const { HeaderName::from_static("covey-ttl") }, left.into());
        }
        if lists(&cached, &hex) {
            return Ok((StatusCode::NOT_MODIFIED, Body::empty()));
        }
        describe(value, &mut headers);
        if !with_body {
            headers.insert(CONTENT_LENGTH, value.bytes.len().into());
            return Ok((StatusCode::OK, Body::empty()));
        }
        Ok((StatusCode::OK, Bytes::copy_from_slice(value.bytes).into()))
    })?;
    let (status, body) = found.ok_or_else(missing)??;
    Ok(respond(status, headers, body))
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

async fn put(
    api: &Api,
    key: Key<'_>,
    uri: &Uri,
    headers: HeaderMap,
    body: Incoming,
) -> Result<Response, Problem> {
    let [ttl, ack] = parameters(uri, ["ttl", "ack"])?;
    let (expiry, ack) = (ttl.parse(query::expiry)?.unwrap_or(Expiry::Default), ack.ack()?);
    api.before_write(&headers, ack)?;
    body::require_plain(&headers)?;
    let content_type = type_to_store(headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes))?;
    let version = {
        let limit = api.cache.max_value_size();
        let value =
            api.bodies.read(body, limit, |len| cache::Error::ValueTooLarge { len, limit }.into()).await?;
        api.cache.put(key, Put { value: &value.bytes, content_type, expiry })?
    };
    api.after_write(ack).await?;
    Ok(written(version, headers))
}

/// The answer to a write, in the memory of the request's headers.
pub fn written(version: Version, mut headers: HeaderMap) -> Response {
    headers.clear();
    headers.insert(ETAG, etag(&version.hex()));
    respond(StatusCode::NO_CONTENT, headers, Body::empty())
}

fn respond(status: StatusCode, headers: HeaderMap, body: Body) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

fn etag(hex: &[u8; 24]) -> HeaderValue {
    let mut quoted = [b'"'; 26];
    quoted[1..25].copy_from_slice(hex);
    HeaderValue::from_bytes(&quoted).expect("hex digits are valid in a header")
}

fn tags(headers: &HeaderMap, name: HeaderName) -> Vec<HeaderValue> {
    headers.get_all(name).iter().cloned().collect()
}

/// Whether a list of entity tags covers this version. Proxies weaken tags and people drop the quotes.
fn lists(tags: &[HeaderValue], hex: &[u8]) -> bool {
    let mut tags = tags.iter().filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(','));
    tags.any(|tag| {
        tag.trim() == "*" || tag.trim().trim_start_matches("W/").trim_matches('"').as_bytes() == hex
    })
}
