//! What must hold within and between settings before a member starts.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::settings::{AllSettings, CopyKind, Durability, Role, Settings, WhenFull};
use crate::units::format_size;

/// The lowest `max_memory`.
const SMALLEST_MEMORY: u64 = 1 << 20;
/// The highest `max_value_size`.
pub const LARGEST_VALUE: u64 = 512 << 20;

/// A setting that cannot work, alone or with the others.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("--{flag} {complaint}")]
pub struct Conflict {
    /// The setting at fault, in kebab-case.
    pub flag: &'static str,
    pub complaint: String,
}

pub(crate) fn require(holds: bool, flag: &'static str, complaint: impl Into<String>) -> Result<(), Conflict> {
    if holds { Ok(()) } else { Err(Conflict { flag, complaint: complaint.into() }) }
}

impl Settings {
    /// See [`AllSettings::validate`].
    pub fn validate(&self) -> Result<(), Conflict> {
        AllSettings::from(self.clone()).validate()
    }
}

impl AllSettings {
    /// Finds the first setting that cannot work. It opens no file and resolves no name.
    pub fn validate(&self) -> Result<(), Conflict> {
        self.validate_names()?;
        self.validate_quantities()?;
        self.validate_copy()?;
        self.validate_role()?;
        self.validate_links()?;
        self.validate_listeners()
    }

    fn validate_names(&self) -> Result<(), Conflict> {
        for (flag, name) in [("name", &self.name), ("cluster", &self.cluster)] {
            let printable = !name.contains(|c: char| c.is_control() || c.is_whitespace());
            let complaint = "must be 1 to 253 bytes long, without spaces or control characters";
            require(printable && (1..=253).contains(&name.len()), flag, complaint)?;
        }
        for seed in &self.seeds {
            let complaint =
                format!("has {seed:?}; write a host and its peer port, such as cache-0:7071 or [::1]:7071");
            require(is_host_and_port(seed), "seeds", complaint)?;
        }
        if let Some(address) = &self.advertise {
            let ip = address.parse::<IpAddr>().or_else(|_| address.parse().map(|both: SocketAddr| both.ip()));
            let reachable = ip.map_or_else(|_| is_host_and_port(address), |ip| !ip.is_unspecified());
            let complaint =
                format!("is {address:?}; write an IP address or a host:port that peers can reach");
            require(reachable, "advertise", complaint)?;
        }
        if let Some(service) = &self.discovery_service {
            let whole = service.split_once('/').is_some_and(|(space, name)| is_host(space) && is_host(name));
            require(whole, "discovery-service", format!("is {service:?}; write namespace/name"))?;
        }
        Ok(())
    }

    fn validate_quantities(&self) -> Result<(), Conflict> {
        let complaint =
            format!("must be at least {}; did you leave out the unit?", format_size(SMALLEST_MEMORY));
        require(self.max_memory >= SMALLEST_MEMORY, "max-memory", complaint)?;
        let complaint = format!("must be between 1 and {}", format_size(LARGEST_VALUE));
        require((1..=LARGEST_VALUE).contains(&self.max_value_size), "max-value-size", complaint)?;
        let least = self.least_buffer_memory();
        let complaint =
            format!("must be at least {}; raise it, or lower --max-value-size", format_size(least));
        require(self.buffer_memory() >= least, "max-buffer-memory", complaint)?;

        let counts: [(_, _, RangeInclusive<usize>); 6] = [
            ("max-connections", Some(self.max_connections), 1..=1_000_000),
            ("expected-members", self.expected_members, 1..=10_000),
            ("replication-batch-size", Some(self.replication_batch_size), 1..=1_000_000),
            ("bootstrap-chunk-size", Some(self.bootstrap_chunk_size), 1..=1_000_000),
            ("replication-log-size", self.replication_log_size, 1..=1_000_000_000),
            ("threads", self.threads, 1..=256),
        ];
        for (flag, count, range) in counts {
            let complaint = format!("must be between {} and {}", range.start(), range.end());
            require(count.is_none_or(|count| range.contains(&count)), flag, complaint)?;
        }

        let durations = [
            ("default-ttl", self.default_ttl),
            ("tombstone-retention", Some(self.tombstone_retention)),
            ("max-clock-skew", Some(self.max_clock_skew)),
            ("replication-timeout", Some(self.replication_timeout)),
            ("replication-retry-delay", Some(self.replication_retry_delay)),
            ("ack-timeout", Some(self.ack_timeout)),
            ("shutdown-timeout", Some(self.shutdown_timeout)),
        ];
        for (flag, duration) in durations {
            let long_enough = duration.is_none_or(|duration| duration >= Duration::from_millis(1));
            require(long_enough, flag, "must be at least 1ms")?;
        }
        Ok(())
    }

    /// The rules for every edge keep a disk, feeds and links from a hot one.
    fn validate_copy(&self) -> Result<(), Conflict> {
        if self.copy == CopyKind::Full {
            let complaint =
                "is for hot edges, since a full copy holds every prefix; remove it or give --copy hot";
            return require(self.pin_prefixes.is_empty(), "pin-prefixes", complaint);
        }
        let complaint = "hot is for edges, since core members hold every key; remove it or give --role edge";
        require(self.role == Role::Edge, "copy", complaint)?;
        let complaint = "reject is not for --copy hot, which drops its own copies for room and takes no key \
                         from the cache; give this member --when-full evict";
        require(self.when_full == WhenFull::Evict, "when-full", complaint)
    }

    fn validate_role(&self) -> Result<(), Conflict> {
        if self.role == Role::Edge {
            let finds_cores = !self.seeds.is_empty() || self.discovery_service.is_some() || self.mdns;
            require(finds_cores, "role", "edge needs a core member to attach to; give --seeds")?;
            require(
                self.data_dir.is_none(),
                "data-dir",
                "is for core members; remove it or use --role core",
            )?;
        }
        let unreachable = self.mdns && self.role == Role::Core && self.peer_listen.ip().is_loopback();
        require(
            !unreachable,
            "mdns",
            "needs a --peer-listen address that the network can reach, such as 0.0.0.0:7071",
        )?;
        let can_flush = self.durability == Durability::Async || self.data_dir.is_some();
        require(can_flush, "durability", "sync needs a disk; give --data-dir")
    }

    fn validate_listeners(&self) -> Result<(), Conflict> {
        let files = [("tls-cert", &self.tls_cert), ("tls-key", &self.tls_key), ("tls-ca", &self.tls_ca)];
        let tls = files.iter().any(|(_, file)| file.is_some());
        for (flag, file) in files {
            require(file.is_some() == tls, flag, "is missing; TLS needs --tls-cert, --tls-key and --tls-ca")?;
        }

        let token = (self.token_file.is_some(), "--token-file");
        let listeners = [
            ("http-listen", Some(self.http_listen), token),
            ("resp-listen", self.resp_listen, token),
            ("peer-listen", Some(self.peer_listen), (tls, "--tls-cert, --tls-key and --tls-ca")),
            ("feed-listen", self.feed_listen, (tls, "--tls-cert, --tls-key and --tls-ca")),
            ("ops-listen", Some(self.ops_listen), (true, "")),
        ];
        let mut taken: Vec<(&str, SocketAddr)> = Vec::new();
        for (flag, address, (guarded, guard)) in listeners {
            let Some(address) = address else { continue };
            let complaint = format!(
                "{address} would open the cache to the network; give {guard}, or --insecure if you trust the network"
            );
            require(guarded || self.insecure || address.ip().to_canonical().is_loopback(), flag, complaint)?;
            for (other, its_address) in &taken {
                let complaint = format!("and --{other} are both {address}; give each its own port");
                require(address.port() == 0 || address != *its_address, flag, complaint)?;
            }
            taken.push((flag, address));
        }
        Ok(())
    }
}

fn is_host(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

pub(crate) fn is_host_and_port(text: &str) -> bool {
    let Some((host, port)) = text.rsplit_once(':') else { return false };
    let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    port.parse::<u16>().is_ok_and(|port| port != 0)
        && bracketed.map_or_else(|| is_host(host), |ip| ip.parse::<Ipv6Addr>().is_ok())
}
