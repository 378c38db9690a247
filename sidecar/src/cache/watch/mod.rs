//! Following changes, whether they were made here, replicated or repaired.
//!
//! A [`Listener`] is called as each change is made. A [`Watch`] is read at its reader's pace, and never has
//! a silent hole: it yields every change in order, or [`Step::Resync`].

mod following;
mod listen;
mod queue;
mod resumable;
mod trie;

use std::sync::Arc;

pub use following::Following;
use listen::Audience;
pub use listen::{ChangeKind, Interest, Listener, Notice, Subscription};
pub use queue::Change;
use queue::Pool;
use resumable::Channels;
pub use resumable::{Step, Watch};

use crate::budget::Budget;

#[derive(Debug)]
pub(super) struct Watches {
    pub audience: Audience,
    pub pool: Arc<Pool>,
    channels: Channels,
}

impl Watches {
    pub fn new(budget: &Budget) -> Self {
        Self {
            audience: Audience::default(),
            pool: Arc::new(Pool::new(budget)),
            channels: Channels::default(),
        }
    }
}

/// What a change carries beside its key and version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Detail {
    pub values: bool,
    pub previous: bool,
}
