//! What the commands of this front share in reading their arguments. The rest is in `covey_commands::arguments`.

pub use covey_commands::arguments::{Keyword, Time, integer};
use covey_commands::arguments::{Lifetime, quote};
use covey_resp::Request;

use super::refusal::Refusal;
use crate::cache::Expiry;

/// The refusal of a subcommand that is unknown, or is `known` but has the wrong number of arguments.
pub fn misfit(command: &'static str, known: &[&str], request: Request) -> Refusal {
    match known.iter().find(|known| known.as_bytes().eq_ignore_ascii_case(&request[1])) {
        Some(known) => Refusal::Arity(format!("{command}|{known}")),
        None => Refusal::Subcommand(command, quote(&request[1])),
    }
}

impl From<Lifetime> for Expiry {
    fn from(lifetime: Lifetime) -> Self {
        match lifetime {
            Lifetime::Default => Self::Default,
            Lifetime::Never => Self::Never,
            Lifetime::After(ttl) => Self::After(ttl),
            Lifetime::At(deadline) => Self::At(deadline),
        }
    }
}
