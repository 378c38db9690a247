//! Hot edges, which hold only what is read on them. docs/protocol.md tells how the frames work together.
//!
//! A core member has a [`Scope`] for each hot edge that follows it. A hot edge has one [`Holder`].

mod fetches;
mod holder;
mod scope;
mod scopes;
mod sieve;

pub(super) use holder::Holder;
pub use scope::Scope;
pub use scopes::Scopes;
