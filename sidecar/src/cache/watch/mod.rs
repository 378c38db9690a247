//! Following changes, whether they were made here, replicated or repaired.
//!
//! A [`Listener`] is called as each change is made. A [`Watch`] is read at its owner's pace, and never has
//! a silent hole: it yields every change in order, or [`Event::Resync`].

mod listen;
mod queue;
mod trie;

use std::sync::Arc;

use listen::Audience;
pub use listen::{ChangeKind, Interest, Listener, Notice, Subscription};
pub use queue::Change;
use queue::{Pool, Queue};

use super::{Cache, Error, check_key, check_prefix};

#[derive(Debug, Default)]
pub(super) struct Watches {
    pub audience: Audience,
    pub pool: Arc<Pool>,
}

/// What a change carries beside its key and version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Detail {
    pub values: bool,
    pub previous: bool,
}

#[derive(Debug)]
pub enum Event {
    Change(Arc<Change>),
    /// Changes were lost. Whatever was learned before may be stale.
    Resync,
}

#[derive(Debug)]
pub struct Watch {
    queue: Arc<Queue>,
    _subscription: Subscription,
}

impl Cache {
    /// Queues every change from now on.
    pub fn watch(&self, interest: Interest, detail: Detail) -> Result<Watch, Error> {
        self.check_ready()?;
        match &interest {
            Interest::Key(key) => check_key(key.as_key())?,
            Interest::Prefix(prefix) => check_prefix(prefix.as_key())?,
        }
        let queue = Queue::new(detail, self.0.watches.pool.clone());
        Ok(Watch { _subscription: self.listen(interest, queue.clone()), queue })
    }
}

impl Watch {
    pub fn try_next(&mut self) -> Option<Event> {
        self.queue.pop().map_or(Some(Event::Resync), |next| next.map(|(change, _)| Event::Change(change)))
    }

    /// Cancelling it loses nothing.
    pub async fn next(&mut self) -> Event {
        let queue = self.queue.clone();
        loop {
            let news = queue.news.notified();
            if let Some(event) = self.try_next() {
                return event;
            }
            news.await;
        }
    }
}
