//! The table of settings. A row gives the field, its flag, its variable, its key and its help.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Deref;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::expand::Variables;
use crate::links::{Feed, Link};
use crate::prefixes::Prefixes;
use crate::service_type::ServiceType;
use crate::units::ParseError;
use crate::value::{Shape, Value};

/// One row of the table, for code that treats all settings alike.
pub(crate) struct Row {
    pub field: &'static str,
    pub heading: &'static str,
    pub help: &'static str,
    pub placeholder: &'static str,
    pub shape: Shape,
    pub expand: fn(&str, Variables) -> Result<String, ParseError>,
    pub get: fn(&AllSettings) -> String,
    pub set: fn(&mut AllSettings, &str) -> Result<(), ParseError>,
}

macro_rules! row {
    ($heading:literal, $help:expr, $field:ident: $kind:ty $(, within $base:ident)?) => {
        Row {
            field: stringify!($field),
            heading: $heading,
            help: $help,
            placeholder: <$kind as Value>::PLACEHOLDER,
            shape: <$kind as Value>::SHAPE,
            expand: <$kind as Value>::expand,
            get: |settings| settings$(.$base)?.$field.text(),
            set: |settings, text| Value::parse(text).map(|value| settings$(.$base)?.$field = value),
        }
    };
}

macro_rules! settings {
    (
        $($heading:literal { $($(#[doc = $help:literal])+ $field:ident: $kind:ty = $default:expr,)+ })+
        added {
            $($(#[doc = $new_help:literal])+ $new_heading:literal $new:ident: $new_kind:ty = $new_default:expr,)+
        }
    ) => {
        /// Everything that can be set on a member.
        ///
        /// Programs may build [`Settings`] field by field, so a new setting is a field of this struct instead.
        #[derive(Clone, Debug, PartialEq)]
        #[non_exhaustive]
        pub struct AllSettings {
            pub base: Settings,
            $($(#[doc = $new_help])+ pub $new: $new_kind,)+
        }

        impl From<Settings> for AllSettings {
            fn from(base: Settings) -> Self {
                Self { base, $($new: $new_default,)+ }
            }
        }

        /// A member's settings, apart from those that only [`AllSettings`] has.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, rename_all = "camelCase", expecting = "lines of `key: value`")]
        pub struct Settings {
            $($(
                $(#[doc = $help])+
                #[serde(serialize_with = "Value::serialize", deserialize_with = "Value::deserialize")]
                pub $field: $kind,
            )+)+
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($($field: $default,)+)+ }
            }
        }

        pub(crate) const ROWS: &[Row] = &[
            $($(row!($heading, concat!($($help),+), $field: $kind, within base),)+)+
            $(row!($new_heading, concat!($($new_help),+), $new: $new_kind),)+
        ];
    };
}

impl Deref for AllSettings {
    type Target = Settings;

    fn deref(&self) -> &Settings {
        &self.base
    }
}

settings! {
    "Identity" {
        /// This member's name, unique in its cluster
        name: String = host_name(),
        /// The cache's name. Members of another cluster are refused
        cluster: String = "covey".into(),
        /// Core members form a full mesh; an edge member attaches to one of them
        role: Role = Role::Core,
        /// Refuse writes from applications
        read_only: bool = false,
    }
    "Listeners" {
        /// Where applications reach the HTTP API
        http_listen: SocketAddr = loopback(7070),
        /// A Unix socket on which the HTTP API is served as well. Off unless set
        http_socket: Option<PathBuf> = None,
        /// Where other members connect
        peer_listen: SocketAddr = loopback(7071),
        /// Where probes, metrics and status are served. It shows no key or value
        ops_listen: SocketAddr = loopback(7072),
        /// Where applications reach the Redis protocol. Off unless set
        resp_listen: Option<SocketAddr> = None,
        /// The host:port, or bare IP address, by which peers reach this member, if not the one it listens on
        advertise: Option<String> = None,
        /// How many connections applications may hold open to a listener
        max_connections: usize = 10_000,
    }
    "Discovery" {
        /// Peer addresses, which may include this member's. A name stands for all of its addresses
        seeds: Vec<String> = Vec::new(),
        /// Find peers in the EndpointSlices of this Kubernetes Service, given as namespace/name
        discovery_service: Option<String> = None,
        /// Find members of the same cluster on the local network, by multicast DNS
        mdns: bool = false,
        /// How many core members there should be. A cold start waits for a majority of them
        expected_members: Option<usize> = None,
    }
    "Storage" {
        /// Keep a copy on disk in this directory. Memory only unless set
        data_dir: Option<PathBuf> = None,
        /// Flush the disk about once a second, or on every group commit
        durability: Durability = Durability::Async,
        /// The limit for entries, indexes and the log together
        max_memory: u64 = 256 << 20,
        /// The largest value that a write may carry
        max_value_size: u64 = 8 << 20,
        /// The budget for all buffers, beside the memory limit. Follows that and the largest value unless set
        max_buffer_memory: Option<u64> = None,
        /// At the memory limit, evict cold keys or reject writes
        when_full: WhenFull = WhenFull::Evict,
        /// The lifetime of a key written without one. Unlimited unless set
        default_ttl: Option<Duration> = None,
        /// Refuse reads after this long out of touch with a majority. Never unless set
        max_stale: Option<Duration> = None,
    }
    "Replication" {
        /// How long to gather changes before sending a batch
        replication_interval: Duration = Duration::ZERO,
        /// How long a peer may take to answer
        replication_timeout: Duration = Duration::from_secs(10),
        /// The first wait before a peer is tried again; later waits are longer
        replication_retry_delay: Duration = Duration::from_millis(100),
        /// The most entries in one batch
        replication_batch_size: usize = 1000,
        /// How many changes a peer may fall behind before it needs a repair. Follows the memory limit unless set
        replication_log_size: Option<usize> = None,
        /// Compress traffic between members
        replication_compression: bool = false,
        /// The most entries in one chunk of a bootstrap
        bootstrap_chunk_size: usize = 1000,
        /// How often members compare digests; 0 turns that off
        anti_entropy_interval: Duration = Duration::from_secs(10),
        /// The longest that a delete is remembered for an absent member
        tombstone_retention: Duration = Duration::from_hours(7 * 24),
        /// How long a delete is remembered even though every core member has it
        tombstone_grace: Duration = Duration::from_mins(5),
        /// Versions further ahead of this member's clock are refused
        max_clock_skew: Duration = Duration::from_mins(1),
        /// How long a request waits for its ack or min_version
        ack_timeout: Duration = Duration::from_secs(5),
    }
    "Links" {
        /// Where other caches read this one's feeds. Off unless set
        feed_listen: Option<SocketAddr> = None,
        /// The host:port by which other caches reach this member's feeds, if not the one it listens on
        feed_advertise: Option<String> = None,
        /// What other caches may follow, such as [{name: users, prefixes: [user/]}]
        feeds: Vec<Feed> = Vec::new(),
        /// What this cache follows, such as [{name: east, feed: users, endpoints: ["east:7073"]}]
        links: Vec<Link> = Vec::new(),
    }
    "Security" {
        /// This member's certificate chain (PEM), for mutual TLS between members
        tls_cert: Option<PathBuf> = None,
        /// The certificate's private key (PEM)
        tls_key: Option<PathBuf> = None,
        /// The authorities (PEM) that sign members' certificates
        tls_ca: Option<PathBuf> = None,
        /// The DNS name that every member's certificate must be valid for. The cluster's name unless set
        tls_name: Option<String> = None,
        /// A file with the bearer token that applications must send
        token_file: Option<PathBuf> = None,
        /// Let applications on loopback in without the token
        trust_loopback: bool = false,
        /// Allow listening beyond loopback without a token or TLS
        insecure: bool = false,
    }
    "Process" {
        /// Threads that serve requests. One for each CPU, at most 4, unless set
        threads: Option<usize> = None,
        /// How logs are written: auto is text on a terminal and JSON elsewhere
        log_format: LogFormat = LogFormat::Auto,
        /// How long a stopping member may take to hand over its last writes
        shutdown_timeout: Duration = Duration::from_secs(20),
    }
    added {
        /// The DNS-SD service type under which --mdns announces and looks for members
        "Discovery" mdns_service_type: ServiceType = ServiceType::default(),
        /// What an edge holds: every key, or those that its applications have read lately
        "Storage" copy: CopyKind = CopyKind::Full,
        /// Prefixes whose keys a hot edge holds in full, and before it is Ready
        "Storage" pin_prefixes: Prefixes = Prefixes::default(),
    }
}

impl Settings {
    /// The DNS name that both sides of a peer connection must prove.
    pub fn peer_tls_name(&self) -> &str {
        self.tls_name.as_deref().unwrap_or(&self.cluster)
    }
}

pub(crate) fn host_name() -> String {
    hostname::get().ok().and_then(|name| name.into_string().ok()).unwrap_or_else(|| "localhost".into())
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $first:ident = $first_word:literal $(, $variant:ident = $word:literal)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(rename_all = "lowercase")]
        pub enum $name {
            #[default]
            $first,
            $($variant,)+
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.pad(match self { Self::$first => $first_word, $(Self::$variant => $word,)+ })
            }
        }

        impl Value for $name {
            const PLACEHOLDER: &str = concat!($first_word $(, "|", $word)+);

            fn parse(text: &str) -> Result<Self, ParseError> {
                match text.trim().to_ascii_lowercase().as_str() {
                    $first_word => Ok(Self::$first),
                    $($word => Ok(Self::$variant),)+
                    _ => Err(ParseError::new(text, concat!("is not a choice; write ", $first_word $(, " or ", $word)+))),
                }
            }

            fn text(&self) -> String {
                self.to_string()
            }
        }
    };
}

choice! {
    /// A member's place in the cluster.
    Role { Core = "core", Edge = "edge" }
}

choice! {
    /// How much of the cache a member holds.
    CopyKind { Full = "full", Hot = "hot" }
}

choice! {
    /// When the disk is flushed.
    Durability { Async = "async", Sync = "sync" }
}

choice! {
    /// What a write does at the memory limit.
    WhenFull { Evict = "evict", Reject = "reject" }
}

choice! {
    /// How logs are written.
    LogFormat { Auto = "auto", Text = "text", Json = "json" }
}
