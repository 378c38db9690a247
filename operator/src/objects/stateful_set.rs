//! The core members.

use covey_config::format_size;
use serde_json::json;

use super::{Object, selector};
use crate::cache::Cache;
use crate::kind::Kind;
use crate::member::DATA_VOLUME;
use crate::pod::Template;

pub fn build(cache: &Cache, template: &Template) -> Object {
    let mut spec = json!({
        "replicas": cache.spec.replicas,
        "serviceName": cache.peers_service(),
        // A cold start needs a majority running, so pods cannot wait for each other to be Ready.
        "podManagementPolicy": "Parallel",
        "updateStrategy": {"type": "RollingUpdate"},
        "selector": {"matchLabels": selector(cache)},
        "template": template,
    });
    if let Some((disk, size)) = cache.spec.persistence.as_ref().zip(cache.volume_size) {
        let mut claim = json!({
            "accessModes": ["ReadWriteOnce"],
            "resources": {"requests": {"storage": format_size(size)}},
        });
        if let Some(class) = &disk.storage_class_name {
            claim["storageClassName"] = class.as_str().into();
        }
        spec["volumeClaimTemplates"] = json!([{"metadata": {"name": DATA_VOLUME}, "spec": claim}]);
        spec["persistentVolumeClaimRetentionPolicy"] =
            json!({"whenDeleted": disk.when_deleted, "whenScaled": disk.when_scaled});
    }
    Object::new(cache, Kind::StatefulSet, &cache.name, json!({"spec": spec}))
}
