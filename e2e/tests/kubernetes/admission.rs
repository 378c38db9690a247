//! Members' pods under the API server's own rules for resources, and in the namespaces of meshes.

use anyhow::Result;
use serde_json::{Value, json};

use crate::rig::{Cluster, Namespace, application, eventually};

/// A namespace with the cache `sessions`, which has no pods.
fn namespace(stem: &str) -> Result<Namespace> {
    let namespace = Cluster::shared()?.namespace(stem)?;
    namespace.cache("sessions", json!({"replicas": 0}))?;
    Ok(namespace)
}

fn pod(own: &Value, containers: &Value) -> Value {
    let mut pod = Namespace::labelled_pod("web", "sessions");
    pod["spec"]["resources"] = own.clone();
    pod["spec"]["containers"][0]["resources"] = containers.clone();
    pod
}

fn admitted(namespace: &Namespace, pod: &Value) -> Result<Value> {
    namespace.kubectl("create --dry-run=server --filename -").input(pod).json()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn injection_keeps_a_pods_class_and_makes_room_in_its_own_resources() -> Result<()> {
    let namespace = namespace("class")?;
    let (small, large) =
        (json!({"cpu": "100m", "memory": "64Mi"}), json!({"cpu": "200m", "memory": "128Mi"}));
    let (fixed, loose) = (json!({"limits": small}), json!({"requests": small, "limits": large}));
    for (own, containers, class) in [
        (&Value::Null, &fixed, "Guaranteed"),
        (&Value::Null, &loose, "Burstable"),
        (&fixed, &Value::Null, "Guaranteed"),
        (&fixed, &fixed, "Guaranteed"),
        (&json!({"requests": large, "limits": large}), &loose, "Guaranteed"),
        (&loose, &Value::Null, "Burstable"),
        (&json!({"limits": large}), &fixed, "Burstable"),
        (&json!({"requests": small}), &Value::Null, "Burstable"),
    ] {
        let mut pod = pod(own, containers);
        let injected = admitted(&namespace, &pod)?;
        assert_eq!(injected["spec"]["initContainers"][0]["name"], "covey");
        pod["metadata"]["labels"].take();
        let classes = [injected, admitted(&namespace, &pod)?].map(|mut pod| pod["status"]["qosClass"].take());
        assert_eq!(classes, [class, class], "{own} around {containers}");
    }
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn members_are_admitted_under_a_quota_and_under_a_limit_range() -> Result<()> {
    let namespace = namespace("limits")?;
    let resources =
        json!({"requests": {"cpu": "100m", "memory": "64Mi"}, "limits": {"cpu": "200m", "memory": "64Mi"}});
    let edge = pod(&Value::Null, &resources);
    let cpu = |pod: &Value| {
        let member = &pod["spec"]["initContainers"][0]["resources"];
        json!([member["requests"]["cpu"], member["limits"]["cpu"]])
    };
    namespace.kubectl("create quota cpu --hard limits.cpu=8").run()?;
    eventually("the quota is counted", || Ok(namespace.get("quota/cpu")?["status"]["used"].is_object()));
    assert_eq!(cpu(&admitted(&namespace, &edge)?), json!(["10m", "500m"]));

    let limits = json!([{"type": "Container", "min": {"cpu": "60m"}, "max": {"cpu": "400m"}, "maxLimitRequestRatio": {"cpu": 4}}]);
    let range = json!({"apiVersion": "v1", "kind": "LimitRange", "metadata": {"name": "cpu"}, "spec": {"limits": limits}});
    namespace.applying(&range).run()?;
    eventually("the range applies", || Ok(cpu(&admitted(&namespace, &edge)?) == json!(["100m", "400m"])));

    let mut app = application();
    app["resources"] = json!({"limits": {"cpu": "100m", "memory": "64Mi"}});
    namespace.cache("fixed", json!({"replicas": 1, "template": {"spec": {"containers": [app]}}}))?.ready();
    let core = namespace.get("pod/fixed-0")?;
    assert_eq!((cpu(&core), &core["status"]["qosClass"]), (json!(["400m", "400m"]), &json!("Guaranteed")));
    namespace.pass()
}

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_labels_of_a_namespace_tell_which_mesh_its_pods_meet() -> Result<()> {
    const OUTBOUND: &str = "traffic.sidecar.istio.io/excludeOutboundPorts";
    let namespace = namespace("mesh")?;
    let label = |label: &str| namespace.kubectl(&format!("label namespace {} {label}", namespace.name)).run();
    let edge = Namespace::labelled_pod("web", "sessions");
    assert!(admitted(&namespace, &edge)?["metadata"]["annotations"].is_null());

    label("istio.io/dataplane-mode=ambient")?;
    let cache = namespace.cache("sessions", json!({"replicas": 0, "networkPolicy": {"enabled": true}}))?;
    cache.expect("Ready", "ScaledToZero");
    assert!(namespace.get("networkpolicy/sessions")?["spec"].to_string().contains("15008"));

    label("istio-injection=enabled")?;
    assert_eq!(admitted(&namespace, &edge)?["metadata"]["annotations"][OUTBOUND], "7071");
    cache.changing(json!({"networkPolicy": null})).run()?;
    cache.expect("Ready", "ScaledToZero");
    let set = namespace.get("statefulset/sessions")?;
    assert_eq!(set["spec"]["template"]["metadata"]["annotations"][OUTBOUND], "7071,7073");
    namespace.pass()
}
