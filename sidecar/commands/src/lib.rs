//! Redis's data types, commands and Lua scripts, free of I/O.
//!
//! A command takes three separate steps: `covey-resp` parses it, [`Context::execute`] runs it against a
//! [`Keyspace`], and its [`Reply`] is then encoded for a client or handed to a script. So one definition serves
//! a local read, the decider, a transaction and `redis.call`.

pub mod arguments;
pub mod collection;
mod commands;
mod context;
mod error;
pub mod number;
mod reply;
mod script;

pub use commands::{COMMANDS, Command, Effect, Keys, find};
pub use context::{Context, Keyspace, Limits};
pub use error::Error;
pub use reply::{Layout, Reply, Strings};
pub use script::{Allowance, Engine, Resource, SCRIPTS};
