//! What a core member may ask the API server: the EndpointSlices of its namespace, to find its peers.

use std::collections::BTreeSet;

use serde_json::json;

use super::Object;
use crate::cache::Cache;
use crate::kind::Kind;
use crate::pod::Spec;

pub fn build(cache: &Cache, pod: &Spec) -> Vec<Object> {
    let name = cache.account();
    // The cache's own account keeps its rights when a template names another: pods that have not rolled
    // yet still use it.
    let accounts = BTreeSet::from_iter(pod.service_account_name.iter().chain([&name]));
    let subject = |account| json!({"kind": "ServiceAccount", "name": account, "namespace": cache.namespace});
    // Slices have generated names, so the rule cannot be narrowed to one Service.
    let role = json!({
        "rules": [{"apiGroups": ["discovery.k8s.io"], "resources": ["endpointslices"], "verbs": ["list", "watch"]}],
    });
    let binding = json!({
        "roleRef": {"apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": name},
        "subjects": Vec::from_iter(accounts.into_iter().map(subject)),
    });
    vec![
        Object::new(cache, Kind::ServiceAccount, &name, json!({"automountServiceAccountToken": false})),
        Object::new(cache, Kind::Role, &name, role),
        Object::new(cache, Kind::RoleBinding, &name, binding),
    ]
}
