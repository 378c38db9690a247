//! The EndpointSlices of the headless Service.
//!
//! Slices overlap while Kubernetes rebalances them, and a dual-stack pod is in one slice for each
//! family, so membership is computed from all slices together, with one address for each pod.
//! Endpoints that are not ready count too: a joiner needs its peers in order to become ready.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use futures::StreamExt;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, ResourceExt};

use super::{Discovered, Reporter};
use crate::telemetry::Fault;

const PORT_NAME: &str = "peer";
/// Set on the Service by the operator; Kubernetes copies it to the slices.
const REPLICAS_LABEL: &str = "covey.dev/replicas";

pub(super) async fn follow(api: Api<EndpointSlice>, service: String, prefer_ipv6: bool, reporter: Reporter) {
    let config = watcher::Config::default().labels(&format!("kubernetes.io/service-name={service}"));
    let mut events = watcher::watcher(api, config).default_backoff().boxed();
    let mut slices = Slices::default();
    let mut fault = Fault::default();
    while let Some(event) = events.next().await {
        match event {
            Ok(event) => {
                if slices.apply(event) {
                    reporter.report(slices.members(prefer_ipv6));
                    if fault.ends() {
                        tracing::info!(service, "watching EndpointSlices again");
                    }
                }
            }
            // The watch fell behind and starts over with a list, which is routine.
            Err(watcher::Error::WatchError(status)) if status.code == 410 => {}
            Err(error) if fault.begins() => tracing::warn!(
                service,
                %error,
                "cannot watch EndpointSlices; keeping the last peers. The service account needs list and watch on them"
            ),
            Err(_) => {}
        }
    }
}

#[derive(Default)]
struct Slices {
    current: BTreeMap<String, EndpointSlice>,
    /// A list in progress. It replaces `current` only when it is whole.
    listing: BTreeMap<String, EndpointSlice>,
}

impl Slices {
    /// Returns whether the membership may have changed.
    fn apply(&mut self, event: Event<EndpointSlice>) -> bool {
        let listing = matches!(event, Event::Init | Event::InitApply(_));
        match event {
            Event::Init => self.listing.clear(),
            Event::InitApply(slice) => _ = self.listing.insert(slice.name_any(), slice),
            Event::InitDone => self.current = std::mem::take(&mut self.listing),
            Event::Apply(slice) => _ = self.current.insert(slice.name_any(), slice),
            Event::Delete(slice) => _ = self.current.remove(&slice.name_any()),
        }
        !listing
    }

    fn members(&self, prefer_ipv6: bool) -> Discovered {
        let mut pods = BTreeMap::new();
        for (pod, address) in self.current.values().flat_map(endpoints) {
            let chosen = pods.entry(pod).or_insert(address);
            if address.is_ipv6() == prefer_ipv6 {
                *chosen = address;
            }
        }
        // Slices take a new label one by one. The higher count is the cautious one for a cold start.
        let expected =
            self.current.values().filter_map(|slice| slice.labels().get(REPLICAS_LABEL)?.parse().ok());
        Discovered { addresses: pods.into_values().collect(), expected: expected.max(), seeds: Vec::new() }
    }
}

/// Each endpoint's identity and peer address.
fn endpoints(slice: &EndpointSlice) -> impl Iterator<Item = (&str, SocketAddr)> {
    let port = slice.ports.iter().flatten().find(|port| port.name.as_deref() == Some(PORT_NAME));
    let port = port.and_then(|port| u16::try_from(port.port?).ok());
    slice.endpoints.iter().flatten().filter_map(move |endpoint| {
        // Kubernetes gives no meaning to the addresses after the first.
        let ip = endpoint.addresses.first()?;
        let pod = endpoint.target_ref.as_ref().and_then(|pod| pod.uid.as_ref().or(pod.name.as_ref()));
        Some((pod.unwrap_or(ip).as_str(), (ip.parse::<IpAddr>().ok()?, port?).into()))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn slice(name: &str, pods: &[(&str, &str)]) -> EndpointSlice {
        let endpoint = |(pod, ip): &(&str, &str)| json!({"addresses": [ip], "conditions": {"ready": false}, "targetRef": {"uid": pod}});
        serde_json::from_value(json!({
            "metadata": {"name": name, "labels": {REPLICAS_LABEL: "3"}},
            "addressType": if pods.iter().any(|(_, ip)| ip.contains(':')) { "IPv6" } else { "IPv4" },
            "ports": [{"name": "ops", "port": 7072}, {"name": "peer", "port": 7071}],
            "endpoints": pods.iter().map(endpoint).collect::<Vec<_>>(),
        }))
        .unwrap()
    }

    fn addresses(slices: &Slices, prefer_ipv6: bool) -> Vec<String> {
        slices.members(prefer_ipv6).addresses.iter().map(SocketAddr::to_string).collect()
    }

    #[test]
    fn deleting_one_of_two_overlapping_slices_leaves_the_other() {
        let mut slices = Slices::default();
        slices.apply(Event::Apply(slice("one", &[("a", "10.0.0.1"), ("b", "10.0.0.2")])));
        slices.apply(Event::Apply(slice("two", &[("b", "10.0.0.2"), ("c", "10.0.0.3")])));
        assert_eq!(addresses(&slices, false), ["10.0.0.1:7071", "10.0.0.2:7071", "10.0.0.3:7071"]);
        slices.apply(Event::Delete(slice("one", &[])));
        assert_eq!(addresses(&slices, false), ["10.0.0.2:7071", "10.0.0.3:7071"]);
        assert_eq!(slices.members(false).expected, Some(3));
    }

    #[test]
    fn a_dual_stack_pod_counts_once() {
        let mut slices = Slices::default();
        slices.apply(Event::Apply(slice("four", &[("a", "10.0.0.1")])));
        slices.apply(Event::Apply(slice("six", &[("a", "fd00::1"), ("b", "fd00::2")])));
        assert_eq!(addresses(&slices, false), ["10.0.0.1:7071", "[fd00::2]:7071"]);
        assert_eq!(addresses(&slices, true), ["[fd00::1]:7071", "[fd00::2]:7071"]);
    }

    #[test]
    fn a_new_list_takes_effect_only_when_it_is_whole() {
        let mut slices = Slices::default();
        slices.apply(Event::Apply(slice("old", &[("a", "10.0.0.1")])));
        slices.apply(Event::Init);
        slices.apply(Event::InitApply(slice("new", &[("b", "10.0.0.2")])));
        assert_eq!(addresses(&slices, false), ["10.0.0.1:7071"]);
        assert!(slices.apply(Event::InitDone));
        assert_eq!(addresses(&slices, false), ["10.0.0.2:7071"]);
    }
}
