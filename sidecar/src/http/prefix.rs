//! Requests about all keys under a prefix: scan, count and delete.
//!
//! A scan or a count may have to visit millions of keys first, so it leaves the threads that serve reads.

use std::borrow::Cow;
use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use covey_core::Key;
use http::{HeaderMap, Uri};
use serde::Serialize;

use super::json::{self, Shown};
use super::openapi::parameters::{Acknowledged, Fresh, OnlyUp, Prefix};
use super::openapi::shapes;
use super::query::parameters;
use super::{Api, Problem, key, relay};
use crate::budget::Share;
use crate::cache::{Cache, Listing};

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 10_000;
/// Marks a cursor that is not simply the last key, because JSON could not carry that key as text.
const ENCODED: &str = "~base64~";

/// List keys in order
#[utoipa::path(
    get, path = "/v1/kv", tag = "many keys",
    params(
        Prefix, OnlyUp, Fresh,
        ("after" = Option<String>, Query, description = "The `next` of the page before"),
        ("limit" = Option<u32>, Query, minimum = 1, maximum = 10000, description = "100 unless set"),
        ("values" = Option<bool>, Query, description = "Include the values"),
    ),
    responses((status = 200, description = "A page", body = shapes::Page)),
)]
pub async fn scan(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    #[derive(Serialize)]
    struct Page<'a> {
        items: Vec<Shown<'a>>,
        next: Option<String>,
    }

    let [prefix, after, limit, values, up, max_stale] =
        parameters(&uri, ["prefix", "after", "limit", "values", "up", "max_stale"])?;
    api.cache.check_fresh(max_stale.max_stale()?)?;
    let (prefix, with_bytes) = (prefix.bytes()?.unwrap_or_default(), values.flag()?);
    let listing = Listing { values: with_bytes, only_up: up.flag()? };
    let after = after.bytes()?.filter(|cursor| !cursor.is_empty()).map(key_of_cursor).transpose()?;
    let limit = limit.parse(|text| {
        let limit = text.parse().ok().filter(|limit| (1..=LARGEST_PAGE).contains(limit));
        limit.ok_or_else(|| format!("{text:?} is not a number from 1 to {LARGEST_PAGE}"))
    })?;
    let limit = limit.unwrap_or(DEFAULT_PAGE);
    if !api.cache.holds_all_under(Key::new(&prefix)) {
        return relay::pass(&api, &uri).await;
    }
    let (prefix, after) = (prefix.into_owned(), after.map(Cow::into_owned));
    let scan = move |cache: &Cache, share: &mut Share| {
        cache.scan(Key::new(&prefix), after.as_deref(), limit, listing, share)
    };
    let (page, _share) = api.cache.copy_in_background(api.share(), scan).await?;

    let now = api.cache.now();
    let items = page.items.iter().map(|(key, item)| {
        let value = Some(json::borrow(item));
        let down = !listing.only_up && api.cache.is_down(Key::new(key), item.version);
        Shown { status: None, key: Some(key), version: item.version, value, with_bytes, down, now }
    });
    let next = page.items.last().filter(|_| page.more).map(|(key, _)| cursor_of_key(key));
    Ok(json::respond(&Page { items: items.collect(), next }))
}

fn cursor_of_key(key: &[u8]) -> String {
    match json::as_text(key) {
        Some(text) if !text.starts_with(ENCODED) => text.into(),
        _ => format!("{ENCODED}{}", BASE64_URL_SAFE_NO_PAD.encode(key)),
    }
}

fn key_of_cursor(cursor: Cow<[u8]>) -> Result<Cow<[u8]>, Problem> {
    let Some(encoded) = cursor.strip_prefix(ENCODED.as_bytes()) else { return Ok(cursor) };
    let key = BASE64_URL_SAFE_NO_PAD.decode(encoded).map(Cow::Owned);
    key.map_err(|_| Problem::invalid("after: the cursor is damaged; pass the last page's `next` unchanged"))
}

/// Count keys
#[utoipa::path(
    get, path = "/v1/count", tag = "many keys", params(Prefix, OnlyUp, Fresh),
    responses((status = 200, description = "The number of keys", body = shapes::Count)),
)]
pub async fn count(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    let [prefix, up, max_stale] = parameters(&uri, ["prefix", "up", "max_stale"])?;
    api.cache.check_fresh(max_stale.max_stale()?)?;
    let prefix = prefix.bytes()?.unwrap_or_default().into_owned();
    let count = if up.flag()? { Cache::count_up } else { Cache::count };
    if !api.cache.holds_all_under(Key::new(&prefix)) {
        return relay::pass(&api, &uri).await;
    }
    let count = api.cache.in_background(move |cache| count(cache, Key::new(&prefix))).await?;
    Ok(json::respond(&serde_json::json!({ "count": count })))
}

/// Delete the keys under a prefix
#[utoipa::path(
    delete, path = "/v1/kv", tag = "many keys", operation_id = "delete_prefix",
    params(Prefix, ("all" = Option<bool>, Query, description = "Delete every key, in place of a prefix"), Acknowledged),
    responses((status = 204, description = "Every older key under the prefix is gone", headers(("ETag" = String)))),
)]
pub async fn delete(State(api): State<Arc<Api>>, uri: Uri, headers: HeaderMap) -> Result<Response, Problem> {
    let [prefix, all, ack] = parameters(&uri, ["prefix", "all", "ack"])?;
    let (prefix, ack) = (prefix.bytes()?.unwrap_or_default(), ack.ack()?);
    // An unset variable in a script must not empty the cache.
    if prefix.is_empty() != all.flag()? {
        return Err(Problem::invalid(
            "give either a prefix that is not empty, or all=true to delete every key",
        ));
    }
    api.before_write(&headers, ack)?;
    let version = api.cache.delete_prefix(Key::new(&prefix))?;
    api.after_write(ack, Some(version.stamp)).await?;
    Ok(key::written(version, headers))
}
