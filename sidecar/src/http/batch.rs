//! `POST /v1/batch`: many gets, puts and deletes in one request.
//!
//! A batch with a malformed operation changes nothing. A sound one runs in order, but is not a
//! transaction: others may see a part of it, and each operation has its own result.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::Response;
use covey_config::format_size;
use covey_core::{Key, Millis, Value, Version};
use serde::Deserialize;
use utoipa::ToSchema;

use super::body::{self, Bounds, Received};
use super::json::{self, KEY, Shown, VALUE};
use super::openapi::parameters::{Acknowledged, Fresh};
use super::openapi::shapes;
use super::query::{self, parameters};
use super::{Api, Problem};
use crate::budget::{SMALL, Share};
use crate::cache::{self, Cache, Expiry, Put};
use crate::turns;

const MOST_OPERATIONS: usize = 1000;
/// About the bytes of a get, by which a batch's work is judged before it is parsed.
const SHORT_OPERATION: usize = 32;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields, expecting = r#"an object such as {"operations":[{"op":"get","key":"a"}]}"#)]
struct Batch {
    #[serde(deserialize_with = "at_most_the_limit")]
    #[schema(max_items = 1000)]
    operations: Vec<Given>,
}

#[derive(Deserialize, ToSchema)]
#[serde(
    deny_unknown_fields,
    rename_all = "camelCase",
    expecting = r#"an object such as {"op":"get","key":"a"}"#
)]
#[schema(as = Operation)]
struct Given {
    op: Verb,
    key: Option<String>,
    key_base64: Option<String>,
    value: Option<String>,
    value_base64: Option<String>,
    content_type: Option<String>,
    ttl: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Verb {
    Get,
    Put,
    Delete,
}

enum Action {
    Get,
    Put { value: Vec<u8>, content_type: Option<String>, expiry: Expiry },
    Delete,
}

/// Get, put and delete many keys
///
/// The operations run in order, but not as a transaction. Each has its own result.
#[utoipa::path(
    post, path = "/v1/batch", tag = "many keys", operation_id = "batch", params(Acknowledged, Fresh),
    request_body(content = Batch, example = json!({"operations": [{"op": "put", "key": "a", "value": "1", "ttl": "1m"}, {"op": "get", "key": "a"}]})),
    responses((status = 200, description = "A result for each operation", body = shapes::Results)),
)]
pub async fn run(State(api): State<Arc<Api>>, request: Request) -> Result<Response, Problem> {
    let (head, body) = request.into_parts();
    let [ack, max_stale] = parameters(&head.uri, ["ack", "max_stale"])?;
    let (ack, max_stale) = (ack.ack()?, max_stale.max_stale()?);
    api.before_write(&head.headers, ack)?;
    body::require_plain(&head.headers)?;
    let limit = json::largest_document(api.cache.max_value_size()).min(api.cache.budget().largest() / 2);
    let too_large =
        |_| Problem::too_large(format!("a batch may take {}; split it", format_size(limit as u64)));
    let Received { bytes, share } =
        body::read(api.cache.budget(), body, Bounds { limit, copies: 2 }, too_large).await?;
    let (mut share, parsed) = (share.unwrap_or_else(|| api.share()), bytes.len());
    share.take(2 * parsed).await?;
    turns::before(parsed / SHORT_OPERATION).await;
    let operations = parse(&bytes, api.cache.max_value_size())?;
    drop(bytes);
    if operations.iter().any(|(_, action)| matches!(action, Action::Get)) {
        api.cache.check_fresh(max_stale)?;
    }
    share.hold(parsed);
    api.cache.prefetch(operations.iter().map(|(key, _)| Key::new(key)));

    let gets = operations.iter().filter(|(_, action)| matches!(action, Action::Get));
    // If this fails, each get that needed it says so without another wait.
    let fetched = Box::pin(api.cache.fetch(gets.map(|(key, _)| Key::new(key)).collect::<Vec<_>>())).await;

    let document = Vec::with_capacity(operations.len() * 192 + 16);
    let mut results = Results { document, share, parsed, most: parsed + 2 * limit, now: api.cache.now() };
    results.document.extend_from_slice(br#"{"results":["#);
    let (mut wrote, since) = (false, covey_core::Stamp::at(api.cache.now()));
    for (index, (key, action)) in operations.into_iter().enumerate() {
        let document = &mut results.document;
        if index > 0 {
            document.push(b',');
        }
        if matches!(action, Action::Get) && document.len() > limit {
            json::append(document, &Problem::too_large("the answer is full; get this key in another batch"));
            continue;
        }
        let executed = match &fetched {
            Err(error) if matches!(action, Action::Get) && !api.cache.knows(Key::new(&key)) => {
                Err(error.clone())
            }
            _ => results.execute(&api.cache, Key::new(&key), action).await,
        };
        match executed {
            Ok(written) => wrote |= written,
            Err(error @ (cache::Error::NotReady(_) | cache::Error::Busy(_))) if !wrote => {
                return Err(error.into());
            }
            Err(error) => json::append(&mut results.document, &Problem::from(error)),
        }
    }
    results.document.extend_from_slice(b"]}");
    results.share.hold(results.document.len());
    if wrote {
        api.after_write(ack, Some(since)).await?;
    }
    Ok(json::respond_with(results.document))
}

/// The answer as far as it is written, and the share that pays for it.
struct Results {
    document: Vec<u8>,
    share: Share,
    /// The memory of the operations, and the most that they and the answer can come to.
    parsed: usize,
    most: usize,
    now: Millis,
}

impl Results {
    /// Appends the result, and returns whether it was a write.
    async fn execute(&mut self, cache: &Cache, key: Key<'_>, action: Action) -> Result<bool, cache::Error> {
        let version = match action {
            Action::Get => loop {
                match cache.read(key, |version, value| self.show_value(cache, key, version, value)) {
                    Ok(Some(true)) => return Ok(false),
                    Ok(Some(false)) => Box::pin(self.share.wait()).await?,
                    Err(cache::Error::NotHeld) => Box::pin(cache.hold(key)).await?,
                    Err(error) => return Err(error),
                    Ok(None) => {
                        self.document.extend_from_slice(br#"{"status":404}"#);
                        return Ok(false);
                    }
                }
            },
            Action::Put { value, content_type, expiry } => {
                let content_type = content_type.as_deref().map(str::as_bytes);
                cache.put_in_turn(key, Put { value: &value, content_type, expiry }).await?
            }
            Action::Delete => cache.delete(key)?.version,
        };
        self.show(204, version, None, cache.is_down(key, version));
        Ok(true)
    }

    /// False if the budget has no room for it.
    fn show_value(&mut self, cache: &Cache, key: Key, version: Version, value: Value) -> bool {
        let needed = self.parsed + self.document.len() + json::EXPANSION * value.bytes.len();
        let fits = self.share.try_grow(needed, if needed > SMALL { self.most } else { 0 });
        if fits {
            self.show(200, version, Some(value), cache.is_down(key, version));
        }
        fits
    }

    fn show(&mut self, status: u16, version: Version, value: Option<Value>, down: bool) {
        let shown =
            Shown { status: Some(status), key: None, version, value, with_bytes: true, down, now: self.now };
        json::append(&mut self.document, &shown);
    }
}

fn parse(body: &[u8], max_value_size: usize) -> Result<Vec<(Vec<u8>, Action)>, Problem> {
    let body = &*json::in_utf8(body);
    let batch: Batch = serde_json::from_slice(body).map_err(|error| {
        // Tracking the path slows parsing, so only a second attempt does it.
        let located =
            serde_path_to_error::deserialize::<_, Batch>(&mut serde_json::Deserializer::from_slice(body));
        let cause = located.err().map_or_else(|| error.to_string(), |located| located.to_string());
        Problem::invalid(format!("the body is not a batch in JSON: {cause}"))
    })?;
    let check = |(index, given): (usize, Given)| {
        given
            .check(max_value_size)
            .map_err(|problem| problem.explain(|cause| format!("operations[{index}]: {cause}")))
    };
    batch.operations.into_iter().enumerate().map(check).collect()
}

impl Given {
    fn check(self, limit: usize) -> Result<(Vec<u8>, Action), Problem> {
        let key = KEY.read(self.key, self.key_base64).map_err(Problem::invalid)?;
        cache::check_key(Key::new(&key))?;
        let bare = [&self.value, &self.value_base64, &self.content_type, &self.ttl]
            .iter()
            .all(|field| field.is_none());
        let action = match self.op {
            Verb::Get if bare => Action::Get,
            Verb::Delete if bare => Action::Delete,
            Verb::Get | Verb::Delete => {
                return Err(Problem::invalid("only a put takes a value, contentType or ttl"));
            }
            Verb::Put => {
                let value = VALUE.read(self.value, self.value_base64).map_err(Problem::invalid)?;
                if value.len() > limit {
                    return Err(cache::Error::ValueTooLarge { len: value.len(), limit }.into());
                }
                json::check_content_type(self.content_type.as_deref().unwrap_or_default().as_bytes())?;
                let expiry = self.ttl.as_deref().map_or(Ok(Expiry::Default), query::expiry);
                let expiry = expiry.map_err(|cause| Problem::invalid(format!("ttl: {cause}")))?;
                Action::Put { value, content_type: self.content_type.filter(|text| !text.is_empty()), expiry }
            }
        };
        Ok((key, action))
    }
}

/// Stops at the limit, because a parsed operation takes many times the memory of its text.
fn at_most_the_limit<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<Given>, D::Error> {
    struct Operations;

    impl<'de> serde::de::Visitor<'de> for Operations {
        type Value = Vec<Given>;

        fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
            f.write_str("a list of operations")
        }

        fn visit_seq<A: serde::de::SeqAccess<'de>>(self, mut list: A) -> Result<Vec<Given>, A::Error> {
            let mut operations = Vec::new();
            while let Some(operation) = list.next_element()? {
                if operations.len() == MOST_OPERATIONS {
                    return Err(serde::de::Error::custom(format!(
                        "more than {MOST_OPERATIONS}; split the batch"
                    )));
                }
                operations.push(operation);
            }
            Ok(operations)
        }
    }

    deserializer.deserialize_seq(Operations)
}
