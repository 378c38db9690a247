//! What an edge member holds: the cache's choice in `spec.edges`, which a pod's annotations may replace.

use covey_config::{AllSettings, CopyKind, Prefixes, Settings, WhenFull, parse_size};

use crate::crd::{self, Edges};
use crate::field::Invalid;

/// The complaint about a hot edge for a cache whose members are of the first release.
pub const TOO_OLD: &str =
    "the members' image is too old for hot edges; name a newer spec.image, or use a full copy";

/// The limit and the prefixes are kept for a full copy too, since a pod may ask for a hot one.
#[derive(Clone, Debug)]
pub struct Holding {
    pub copy: CopyKind,
    pub max_memory: u64,
    pub pin_prefixes: Prefixes,
}

impl Holding {
    pub fn of(edges: &Edges) -> Result<Self, Invalid> {
        Ok(Self {
            copy: match edges.copy {
                crd::CopyKind::Full => CopyKind::Full,
                crd::CopyKind::Hot => CopyKind::Hot,
            },
            max_memory: parse_limit(&edges.max_memory.0)
                .map_err(|complaint| Invalid::new("spec.edges.maxMemory", complaint))?,
            pin_prefixes: Prefixes::new(edges.pin_prefixes.clone())
                .map_err(|error| Invalid::new("spec.edges.pinPrefixes", error))?,
        })
    }

    pub fn is_hot(&self) -> bool {
        self.copy == CopyKind::Hot
    }

    /// `shared` has the limit of the whole cache, and what a write does at that limit.
    pub fn laid_over(&self, shared: Settings) -> AllSettings {
        if !self.is_hot() {
            return shared.into();
        }
        let mut settings =
            AllSettings::from(Settings { max_memory: self.max_memory, when_full: WhenFull::Evict, ..shared });
        (settings.copy, settings.pin_prefixes) = (self.copy, self.pin_prefixes.clone());
        settings
    }
}

/// A hot edge's own limit, judged by the member's rules.
pub fn parse_limit(text: &str) -> Result<u64, String> {
    let max_memory = parse_size(text).map_err(|error| error.to_string())?;
    Settings { max_memory, ..Settings::default() }.validate().map_err(|conflict| conflict.complaint)?;
    Ok(max_memory)
}
