//! The shapes of the JSON that is written field by field, for speed or because a field's name depends on
//! its bytes. Schemathesis checks real answers against them.

#![expect(dead_code, reason = "these types only describe")]

use utoipa::ToSchema;

/// Bytes of any kind
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
pub struct Bytes(Vec<u8>);

/// A refusal (RFC 9457)
#[derive(ToSchema)]
pub struct Problem {
    status: u16,
    title: String,
    /// For programs; it stays the same from release to release
    code: String,
    /// For people: the cause and the cure
    detail: String,
}

/// A key, as text if it is text and otherwise in base64
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub enum Key {
    Key(String),
    KeyBase64(String),
}

/// An entry. Bytes that are not text are in `keyBase64` and `valueBase64`
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub struct Item {
    #[schema(nullable = false)]
    key: Option<String>,
    #[schema(nullable = false)]
    key_base64: Option<String>,
    #[schema(pattern = "^[0-9a-f]{24}$")]
    version: String,
    #[serde(flatten)]
    contents: Contents,
}

/// A value, and what is known of it
#[derive(ToSchema)]
#[schema(rename_all = "camelCase")]
pub struct Contents {
    /// Present for a collection, whose value is then a JSON document: `hash`, `set`, `list` or `zset`
    #[schema(nullable = false)]
    r#type: Option<String>,
    #[schema(nullable = false)]
    content_type: Option<String>,
    /// The milliseconds left, if the key expires
    #[schema(nullable = false)]
    ttl_ms: Option<u64>,
    #[schema(nullable = false)]
    value: Option<String>,
    #[schema(nullable = false)]
    value_base64: Option<String>,
    /// Present if the key's session has missed its heartbeats
    #[schema(nullable = false)]
    down: Option<bool>,
}

/// The data of a watch's event
#[derive(ToSchema)]
pub struct Change {
    #[serde(flatten)]
    item: Item,
    #[schema(nullable = false)]
    previous: Option<Item>,
}

#[derive(ToSchema)]
pub struct Page {
    items: Vec<Item>,
    /// The `after` of the next page, or null at the end
    #[schema(required)]
    next: Option<String>,
}

#[derive(ToSchema)]
pub struct Count {
    count: u64,
}

#[derive(ToSchema)]
pub struct Results {
    results: Vec<OperationResult>,
}

/// With 200 or 204 it has the fields of an item, and with an error those of a problem. A miss is a bare 404
#[derive(ToSchema)]
pub struct OperationResult {
    status: u16,
    #[schema(nullable = false, pattern = "^[0-9a-f]{24}$")]
    version: Option<String>,
    #[serde(flatten)]
    contents: Contents,
    #[schema(nullable = false)]
    title: Option<String>,
    #[schema(nullable = false)]
    code: Option<String>,
    #[schema(nullable = false)]
    detail: Option<String>,
}
