//! A cache's feeds and links, as the settings of its core members.
//!
//! The member's own rules judge them, so none that passes here can make a member exit at start.

use std::fmt;
use std::path::Path;

use covey_config::{Feed, FullSync, Link, LinkTls};
use serde::Deserialize;
use serde_json::Value;

use crate::crd::{self, LinkSpec, Size};
use crate::field::{self, Invalid};
use crate::{link_file, pki};

/// A `CacheLink` that members can run.
#[derive(Clone)]
pub struct Inbound {
    pub settings: Link,
    pub secret: String,
    /// What that Secret holds, once it has been read.
    pub credential: pki::Files,
}

/// Leaves the private key out.
impl fmt::Debug for Inbound {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Inbound").field("settings", &self.settings).finish_non_exhaustive()
    }
}

impl Inbound {
    pub fn new(object: &Value) -> Result<Self, Invalid> {
        let name = object["metadata"]["name"].as_str().unwrap_or_default();
        let spec = LinkSpec::deserialize(&object["spec"]).map_err(|error| Invalid::new("spec", error))?;
        let [cert, key, ca] = pki::FILES
            .map(|file| Path::new(link_file::DIRECTORY).join(link_file::credential_name(name, file)));
        let settings = Link {
            name: name.into(),
            feed: spec.feed,
            endpoints: spec.endpoints,
            discover: spec.discover,
            tls: Some(LinkTls { cert, key, ca }),
            workers: spec.workers,
            bandwidth: bandwidth("spec.bandwidth", spec.bandwidth.as_ref())?,
            sync: FullSync {
                interval: field::duration("spec.sync.interval", &spec.sync.interval.0)?,
                over: spec.sync.over.parse().map_err(|error| Invalid::new("spec.sync.over", error))?,
                log_repairs: spec.sync.log_repairs,
            },
        };
        settings.check().map_err(|complaint| Invalid::new("spec", complaint))?;
        Ok(Self { settings, secret: spec.secret_name, credential: pki::Files::new() })
    }
}

pub fn feeds(spec: &[crd::Feed]) -> Result<Vec<Feed>, Invalid> {
    let read = |(index, feed): (usize, &crd::Feed)| {
        let field = format!("spec.feeds[{index}]");
        let feed = Feed {
            name: feed.name.clone(),
            prefixes: feed.prefixes.clone(),
            repair_only: feed.repair_only,
            bandwidth: bandwidth(&format!("{field}.bandwidth"), feed.bandwidth.as_ref())?,
        };
        feed.check().map(|()| feed).map_err(|complaint| Invalid::new(field, complaint))
    };
    spec.iter().enumerate().map(read).collect()
}

fn bandwidth(field: &str, size: Option<&Size>) -> Result<Option<u64>, Invalid> {
    size.map(|size| field::size(field, &size.0)).transpose()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::cache::Cache;
    use crate::cache::tests::cache;
    use crate::member::tests::{settings_in, settings_with};
    use crate::member::{Member, Ports};
    use crate::objects::{self, secrets};

    fn link(change: &Value) -> Result<Inbound, Invalid> {
        let mut spec =
            json!({"cache": "sessions", "feed": "users", "endpoints": ["east:7073"], "secretName": "east"});
        json_patch::merge(&mut spec, change);
        Inbound::new(&json!({"metadata": {"name": "east"}, "spec": spec}))
    }

    fn linked(mut spec: Value) -> Cache {
        spec["feeds"] =
            json!([{"name": "odd", "prefixes": ["a: [b]\n", "007", "~/${HOME}"], "bandwidth": "1Mi"}]);
        let mut link = link(&json!({"sync": {"over": "1d"}})).unwrap();
        link.credential = pki::FILES.map(|file| (file.into(), format!("the {file}"))).into();
        Cache { links: vec![link], ..cache(spec) }
    }

    fn pod(cache: &Cache) -> Value {
        objects::build(cache, &Default::default()).unwrap().stateful_set.manifest["spec"]["template"].take()
    }

    #[test]
    fn core_members_get_the_feeds_and_the_links_from_a_secret_and_edges_do_not() {
        let cache = linked(json!({}));
        let files = secrets::decode(&secrets::links(&cache).manifest["data"]);
        let core = settings_with(&pod(&cache)["spec"]["containers"][0], &files[link_file::NAME]);
        assert_eq!((&core.feeds, &core.links[0]), (&cache.feeds, &cache.links[0].settings));
        assert_eq!(core.feed_listen.unwrap().port(), 7073);
        let key = core.links[0].tls.as_ref().unwrap().key.strip_prefix(link_file::DIRECTORY).unwrap();
        assert_eq!(files[key.to_str().unwrap()], "the tls.key");

        let edge = settings_in(&json!(
            Member::edge(
                &cache,
                &Default::default(),
                Ports::of(&cache),
                false,
                &crate::edge::Holding::of(&Default::default()).unwrap()
            )
            .container
        ));
        assert_eq!((edge.feed_listen, edge.feeds.len(), edge.links.len()), (None, 0, 0));
    }

    #[test]
    fn feeds_and_links_leave_the_pod_as_it_is_also_in_a_mesh() {
        for spec in [json!({}), json!({"template": {"metadata": {"labels": {"istio.io/rev": "stable"}}}})] {
            assert_eq!(pod(&linked(spec.clone())), pod(&cache(spec)));
        }
    }

    #[test]
    fn a_template_with_its_own_file_of_settings_keeps_it_and_gets_variables() {
        for mut own in [
            json!({"env": [{"name": "COVEY_CONFIG", "value": "/mine.yaml"}]}),
            json!({"args": ["--config=/mine.yaml"]}),
            json!({"envFrom": [{"configMapRef": {"name": "mine"}}]}),
        ] {
            own["name"] = "covey".into();
            let cache = linked(json!({"template": {"spec": {"containers": [own]}}}));
            let container = &pod(&cache)["spec"]["containers"][0];
            assert!(!container["env"].to_string().contains(link_file::NAME), "{container}");
            assert_eq!(settings_in(container).links, [cache.links[0].settings.clone()]);
        }
    }

    #[test]
    fn a_bad_value_is_named_by_its_field() {
        for (change, start) in [
            (json!({"bandwidth": "10"}), "spec: bandwidth must be at least"),
            (json!({"endpoints": ["east:70000"]}), "spec: \"east:70000\" is no endpoint"),
            (json!({"sync": {"over": "2026-13-01T00:00:00Z.."}}), "spec.sync.over: "),
        ] {
            let message = link(&change).unwrap_err().to_string();
            assert!(message.starts_with(start), "{message}");
        }
    }
}
