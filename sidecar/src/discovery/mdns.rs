//! Members of the same cluster on the local network, found by multicast DNS.
//!
//! A core member announces itself under `--mdns-service-type`; an edge only listens.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use covey_config::{AllSettings, Role};
use mdns_sd::{IfKind, ResolvedService, ServiceDaemon, ServiceEvent, ServiceInfo};
use xxhash_rust::xxh3::xxh3_64;

use super::{Discovered, Reporter};

/// Nothing is reported before the network has had this long to answer, lest the member think itself alone.
const LISTENING: Duration = Duration::from_secs(4);

/// Stops the daemon's thread, which says goodbye on the network, when it is dropped.
struct Daemon(ServiceDaemon);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

/// DNS labels are shorter than the names of members and clusters, and allow fewer characters.
fn label(name: &str) -> String {
    format!("{:016x}", xxh3_64(name.as_bytes()))
}

/// Announces this member, and gives the lookup to run.
pub(super) fn start(
    settings: &AllSettings,
    reporter: Reporter,
) -> mdns_sd::Result<impl Future<Output = ()> + use<>> {
    let (daemon, cluster, listening) =
        (Daemon(ServiceDaemon::new()?), label(&settings.cluster), settings.peer_listen);
    daemon.0.disable_interface(vec![IfKind::LoopbackV4, IfKind::LoopbackV6])?;
    let service_type = format!("{}.local.", settings.mdns_service_type);
    let is_core = settings.role == Role::Core;
    if is_core {
        let name = format!("{cluster}-{}", label(&settings.name));
        let ips: Vec<_> = Some(listening.ip()).into_iter().filter(|ip| !ip.is_unspecified()).collect();
        let text = [("cluster", cluster.as_str())];
        let service = ServiceInfo::new(
            &service_type,
            &name,
            &format!("{name}.local."),
            &ips[..],
            listening.port(),
            &text[..],
        )?;
        daemon.0.register(if ips.is_empty() { service.enable_addr_auto() } else { service })?;
    }
    let events = daemon.0.browse(&service_type)?;

    Ok(async move {
        let (_daemon, mut members) = (daemon, BTreeMap::new());
        tokio::time::sleep(LISTENING).await;
        loop {
            for event in events.try_iter() {
                note(&mut members, &cluster, event);
            }
            let addresses = members.values().copied().chain(is_core.then_some(listening)).collect();
            reporter.report(Discovered { addresses, ..Discovered::default() });
            let Ok(event) = events.recv_async().await else { return };
            note(&mut members, &cluster, event);
        }
    })
}

fn note(members: &mut BTreeMap<String, SocketAddr>, cluster: &str, event: ServiceEvent) {
    match event {
        ServiceEvent::ServiceResolved(service)
            if service.get_property_val_str("cluster") == Some(cluster) =>
        {
            members.extend(address(&service).map(|address| (service.fullname, address)));
        }
        ServiceEvent::ServiceRemoved(_, name) => _ = members.remove(&name),
        _ => {}
    }
}

/// One address for each member, so that each counts once. IPv4 sorts first.
fn address(service: &ResolvedService) -> Option<SocketAddr> {
    let is_routable =
        |ip: &IpAddr| !ip.is_loopback() && !matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local());
    let ip = service.addresses.iter().map(|ip| ip.to_ip_addr()).filter(is_routable).min()?;
    Some(SocketAddr::new(ip, service.port))
}
