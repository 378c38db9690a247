//! A test's own namespace, at the `restricted` Pod Security level. It explains a failure before it goes.

use std::cell::Cell;

use anyhow::Result;
use serde_json::{Value, json};

use super::{Cache, Cluster, SYSTEM, Tool, application, condition, eventually, items, kubectl, text};

pub struct Namespace {
    pub name: String,
    passed: Cell<bool>,
    _cluster: Cluster,
}

impl Namespace {
    pub(super) fn create(cluster: Cluster, stem: &str) -> Result<Self> {
        let labels = json!({"pod-security.kubernetes.io/enforce": "restricted"});
        let metadata = json!({"generateName": format!("test-{stem}-"), "labels": labels});
        let namespace = json!({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata});
        let name = text(&kubectl("create --filename -").input(namespace).json()?["metadata"]["name"]).into();
        let namespace = Self { name, passed: Cell::new(false), _cluster: cluster };
        eventually("pods can be created", || namespace.get("serviceaccount/default").map(|_| true));
        Ok(namespace)
    }

    /// The last line of a test.
    pub fn pass(&self) -> Result<()> {
        self.passed.set(true);
        Ok(())
    }

    pub fn kubectl(&self, words: &str) -> Tool {
        kubectl(&format!("--namespace {} {words}", self.name))
    }

    pub fn get(&self, object: &str) -> Result<Value> {
        self.kubectl("get").words(object).json()
    }

    pub fn lacks(&self, objects: &str) -> Result<bool> {
        Ok(self.kubectl("get --ignore-not-found --output name").words(objects).run()?.is_empty())
    }

    pub fn applying(&self, object: &Value) -> Tool {
        self.kubectl("apply --filename -").input(object)
    }

    /// Applies a cache whose pods hold an application too, unless `spec` has a template.
    pub fn cache(&self, name: &str, mut spec: Value) -> Result<Cache<'_>> {
        if spec.get("template").is_none() {
            spec["template"] = json!({"spec": {"containers": [application()]}});
        }
        self.applying(&Cache::manifest(name, &spec)).run()?;
        Ok(self.existing_cache(name))
    }

    pub fn existing_cache(&self, name: &str) -> Cache<'_> {
        Cache { namespace: self, name: name.into() }
    }

    pub fn labelled_pod(name: &str, cache: &str) -> Value {
        let metadata = json!({"name": name, "labels": {"covey.dev/cache": cache}});
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": {"containers": [application()]}})
    }

    /// Creates a pod and waits until it is Ready.
    pub fn start(&self, pod: &Value) -> Result<()> {
        eventually("the pod is admitted", || self.applying(pod).run().map(|_| true));
        let name = format!("pod/{}", text(&pod["metadata"]["name"]));
        eventually(&format!("{name} is Ready"), || {
            Ok(condition(&self.get(&name)?, "Ready")["status"] == "True")
        });
        Ok(())
    }

    /// Runs a script in a pod's application container.
    pub fn shell(&self, pod: &str, script: &str) -> Tool {
        self.kubectl(&format!("exec {pod} --container app -- sh -ec")).arg(script)
    }

    /// Waits until `pod` reads `value` from its own localhost.
    #[track_caller]
    pub fn expect_value(&self, pod: &str, key: &str, value: &str) {
        let read = || self.shell(pod, &format!("wget -qO- $COVEY_URL/v1/kv/{key}")).run();
        eventually(&format!("{pod} reads {key}"), || Ok(read()? == value));
    }

    fn explain(&self) {
        let show = |tool: Tool| eprintln!("{}", tool.run().unwrap_or_else(|error| error.to_string()));
        show(self.kubectl("get replicatedcaches --output jsonpath={.items[*].status}"));
        show(self.kubectl("get pods,statefulsets,persistentvolumeclaims,events"));
        for pod in items(&self.get("pods").unwrap_or_default()["items"]) {
            show(
                self.kubectl("logs --all-containers --prefix --tail 30").arg(text(&pod["metadata"]["name"])),
            );
        }
        show(kubectl(&format!(
            "logs --namespace {SYSTEM} --selector app.kubernetes.io/name --prefix --tail 30"
        )));
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if !self.passed.get() {
            self.explain();
        }
        if let Err(error) =
            kubectl(&format!("delete namespace {} --wait=false --ignore-not-found", self.name)).run()
        {
            eprintln!("{error}");
        }
    }
}
