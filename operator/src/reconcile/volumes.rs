//! Grows the claims, which a StatefulSet does not. A claim that cannot grow holds nothing else back.

use covey_config::{format_size, parse_size};
use serde_json::{Value, json};

use super::owner::Owner;
use crate::kind::Kind;
use crate::member::DATA_VOLUME;

#[derive(Debug, Default, PartialEq)]
pub enum Volumes {
    #[default]
    Settled,
    Growing(String),
    Refused(String),
}

pub async fn grow(owner: &Owner<'_>) -> Volumes {
    let cache = owner.cache;
    let Some(wanted) = cache.volume_size else { return Volumes::Settled };
    let too_small = |quantity: &Value| bytes(quantity).is_some_and(|size| size < wanted);
    let (kind, stem) = (Kind::PersistentVolumeClaim, format!("{DATA_VOLUME}-{}", cache.name));
    let claims = owner.context.mirror.numbered(kind, &cache.namespace, &stem);

    let (mut growing, mut refused) = (None, None);
    // Only a bound claim may change, and one that no member uses can wait until one does.
    for (ordinal, claim) in claims.range(..cache.spec.replicas.max(0)) {
        let name = format!("{stem}-{ordinal}");
        if claim["status"]["phase"] == "Bound"
            && too_small(&claim["spec"]["resources"]["requests"]["storage"])
        {
            let change = json!({"spec": {"resources": {"requests": {"storage": format_size(wanted)}}}});
            if let Err(problem) = owner.merge(kind, &name, &change).await {
                refused.get_or_insert(format!("{problem}; set allowVolumeExpansion in its storage class"));
            }
        }
        if too_small(&claim["status"]["capacity"]["storage"]) {
            growing.get_or_insert(format!(
                "the claim {name} has not grown yet; `kubectl describe pvc` says why"
            ));
        }
    }
    refused.map(Volumes::Refused).or(growing.map(Volumes::Growing)).unwrap_or_default()
}

/// Whether two StatefulSets ask for different claims. That part of one cannot be changed in place.
pub fn claims_differ(one: &Value, other: &Value) -> bool {
    let claim = |stateful_set: &Value| {
        let spec = &stateful_set["spec"]["volumeClaimTemplates"][0]["spec"];
        (bytes(&spec["resources"]["requests"]["storage"]), spec["storageClassName"].clone())
    };
    claim(one) != claim(other)
}

fn bytes(quantity: &Value) -> Option<u64> {
    parse_size(quantity.as_str()?).ok()
}
