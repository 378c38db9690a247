//! The settings of a Covey member, and how they are read from flags, variables and a YAML file.
//!
//! The operator shares this crate, so that both sides agree on names, units and limits.

mod expand;
mod file;
mod layers;
mod links;
mod memory;
mod prefixes;
mod rules;
mod scope;
mod service_type;
mod settings;
mod strays;
pub mod text;
mod units;
mod value;

pub use layers::{Flags, LoadError};
pub use links::{Feed, FullSync, Link, LinkTls, check_limits, is_loopback};
pub use memory::PROGRAM_MEMORY;
pub use prefixes::Prefixes;
pub use rules::{Conflict, LARGEST_VALUE};
pub use scope::{SyncScope, format_time};
pub use service_type::ServiceType;
pub use settings::{AllSettings, CopyKind, Durability, LogFormat, Role, Settings, WhenFull};
pub use strays::stray_variables;
pub use units::{ParseError, format_duration, format_size, parse_duration, parse_size};
