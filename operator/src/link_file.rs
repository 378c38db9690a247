//! The file of settings from which core members take their feeds and links, also while they run.
//!
//! It lies in a Secret beside the links' credentials, so that the kubelet replaces both in one step. The pod's
//! template says nothing of either, and so a change rolls no pod.

use std::net::SocketAddr;

use covey_config::{Feed, Link, Settings};
use serde::Serialize;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64;

use crate::cache::Cache;
use crate::member::{CONTAINER, FEED_PORT, everywhere};
use crate::pki::{self, Files};

pub const DIRECTORY: &str = "/etc/covey/links";
pub const NAME: &str = "config.yaml";
pub const VARIABLE: &str = "COVEY_CONFIG";

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LinkFile {
    #[serde(skip_serializing_if = "Option::is_none")]
    feed_listen: Option<SocketAddr>,
    feeds: Vec<Feed>,
    links: Vec<Link>,
}

impl LinkFile {
    pub fn of(cache: &Cache) -> Self {
        Self {
            feed_listen: (!cache.feeds.is_empty()).then(|| everywhere(FEED_PORT)),
            feeds: cache.feeds.clone(),
            links: cache.links.iter().map(|link| link.settings.clone()).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.feeds.is_empty() && self.links.is_empty()
    }

    pub fn text(&self) -> String {
        serde_yaml::to_string(self).expect("feeds and links are plain data")
    }

    /// What a member reports as `config.digest` once it has taken this file.
    pub fn digest(&self) -> String {
        format!("{:016x}", xxh3_64(self.text().as_bytes()))
    }

    /// For members that do not read the file.
    pub fn laid_over(self, settings: Settings) -> Settings {
        Settings { feed_listen: self.feed_listen, feeds: self.feeds, links: self.links, ..settings }
    }
}

/// The name in the Secret of one file of a link's credential.
pub fn credential_name(link: &str, file: &str) -> String {
    format!("{link}.{file}")
}

/// The credentials of all links, under their names in the Secret.
pub fn credentials(cache: &Cache) -> Files {
    let files = cache.links.iter().flat_map(|link| pki::FILES.map(|file| (link, file)));
    let copies = files.filter_map(|(link, file)| {
        Some((credential_name(&link.settings.name, file), link.credential.get(file)?.clone()))
    });
    copies.collect()
}

/// A member has one file of settings. Where the template may name its own, feeds and links go in variables.
pub fn is_read(cache: &Cache) -> bool {
    fn items(list: &Value) -> impl Iterator<Item = &Value> {
        list.as_array().into_iter().flatten()
    }
    let names_a_file = |container: &Value| {
        let mut words =
            items(&container["command"]).chain(items(&container["args"])).filter_map(Value::as_str);
        words.any(|word| word.contains("--config"))
            || items(&container["env"]).any(|variable| variable["name"] == VARIABLE)
            || items(&container["envFrom"]).next().is_some()
    };
    let pod = &cache.spec.template.as_ref().unwrap_or(&Value::Null)["spec"];
    let mut containers = items(&pod["initContainers"]).chain(items(&pod["containers"]));
    !containers.any(|container| container["name"] == CONTAINER && names_a_file(container))
}
