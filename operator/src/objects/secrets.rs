//! The Secrets with certificates. Each keeps what is already in it for as long as that is good.

use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Map, Value, json};

use super::Object;
use crate::cache::Cache;
use crate::kind::Kind;
use crate::link_file::{self, LinkFile};
use crate::pki::{self, Files};

/// The peers' certificates, and when they next need attention.
pub fn tls(cache: &Cache, current: &Files, now: SystemTime) -> Result<(Object, SystemTime), pki::Error> {
    let renewal = pki::renew(current, &cache.peers_host(), cache.certificate_lifetime, now)?;
    let manifest = json!({"data": encode(&renewal.files)});
    Ok((Object::new(cache, Kind::Secret, &cache.issued_tls_secret(), manifest), renewal.due))
}

/// The credential for a feed, from the authorities in the peers' Secret, and when it next needs attention.
pub fn feed(
    cache: &Cache,
    feed: &str,
    peers: &Files,
    current: &Files,
    now: SystemTime,
) -> Result<(Object, SystemTime), pki::Error> {
    let name = format!("{feed}.feeds.{}", cache.peers_host());
    let renewal = pki::renew_beside(peers, current, &name, cache.certificate_lifetime, now)?;
    let manifest = json!({"data": encode(&renewal.files)});
    Ok((Object::new(cache, Kind::Secret, &cache.feed_secret(feed), manifest), renewal.due))
}

/// The members' file of feeds and links, and the links' credentials.
pub fn links(cache: &Cache) -> Object {
    links_beside(cache, [(link_file::NAME.into(), LinkFile::of(cache).text())].into())
}

/// The same Secret with these files, and the credentials laid over them.
pub fn links_beside(cache: &Cache, mut files: Files) -> Object {
    files.extend(link_file::credentials(cache));
    Object::new(cache, Kind::Secret, &cache.links_secret(), json!({"data": encode(&files)}))
}

/// A Secret's `data`.
pub fn encode(files: &Files) -> Map<String, Value> {
    files.iter().map(|(name, text)| (name.clone(), BASE64_STANDARD.encode(text).into())).collect()
}

/// The entries of a Secret's `data` that are text.
pub fn decode(data: &Value) -> Files {
    let text = |value: &Value| String::from_utf8(BASE64_STANDARD.decode(value.as_str()?).ok()?).ok();
    data.as_object()
        .into_iter()
        .flatten()
        .filter_map(|(name, value)| Some((name.clone(), text(value)?)))
        .collect()
}

/// The first of `keys` that has no content.
pub fn missing<'a>(files: &Files, keys: &[&'a str]) -> Option<&'a str> {
    keys.iter().copied().find(|key| files.get(*key).is_none_or(|text| text.trim().is_empty()))
}
