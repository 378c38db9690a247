//! Lets a drain take one core member at a time.

use serde_json::json;

use super::{Object, selector};
use crate::cache::Cache;
use crate::kind::Kind;

pub fn build(cache: &Cache) -> Object {
    // Unready pods keep the default policy: the member beside an unready application still holds the cache.
    let spec = json!({"maxUnavailable": 1, "selector": {"matchLabels": selector(cache)}});
    Object::new(cache, Kind::PodDisruptionBudget, &cache.name, json!({"spec": spec}))
}
