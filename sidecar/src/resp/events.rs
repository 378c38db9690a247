//! Keyspace notifications. Each member follows every change, and tells its own subscribers.
//!
//! A change does not carry the command that made it. Its name is chosen by comparing the new value with the old.

use std::sync::Arc;

use bytes::Bytes;
use covey_commands::collection::{self, Kind};
use covey_core::Key;
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::cache::messages::Broker;
use crate::cache::watch::{ChangeKind, Following, Listener, Notice};

/// What `A` stands for.
const ALL: &str = "g$lshzxetd";
const OTHERS: &str = "nKEm";

/// The setting `notify-keyspace-events`.
#[derive(Debug, Default)]
pub struct Events(Mutex<(String, Option<Following>)>);

impl Events {
    pub fn flags(&self) -> String {
        self.0.lock().0.replace(ALL, "A")
    }

    /// See [`Following::onset`].
    pub fn onset(&self) -> Option<impl Future<Output = ()> + use<>> {
        self.0.lock().1.as_ref()?.onset()
    }

    /// False if a letter is unknown.
    pub fn configure(&self, cache: &Cache, letters: &[u8]) -> bool {
        let letters = String::from_utf8_lossy(letters).replace('A', ALL);
        let known = ALL.chars().chain(OTHERS.chars());
        if !letters.chars().all(|letter| known.clone().any(|other| other == letter)) {
            return false;
        }
        let flags: String = known.filter(|letter| letters.contains(*letter)).collect();
        let mut setting = self.0.lock();
        if setting.0 != flags {
            let herald = Arc::new(Herald { flags: flags.clone(), broker: cache.broker().clone() });
            *setting = (flags.clone(), flags.contains(['K', 'E']).then(|| cache.follow(&[], true, herald)));
        }
        true
    }
}

#[derive(Debug)]
struct Herald {
    flags: String,
    broker: Arc<Broker>,
}

impl Herald {
    fn announce(&self, class: char, event: &'static str, key: Key) {
        if !self.flags.contains(class) {
            return;
        }
        let channel = |family, name: &[u8]| {
            Bytes::from([format!("__{family}@{}__:", key.space.0).as_bytes(), name].concat())
        };
        if self.flags.contains('K') {
            self.broker.deliver(&channel("keyspace", key.name), &event.into());
        }
        if self.flags.contains('E') {
            self.broker.deliver(&channel("keyevent", event.as_bytes()), &Bytes::copy_from_slice(key.name));
        }
    }
}

impl Listener for Herald {
    fn changed(&self, notice: &Notice) {
        let announce = |class, event| self.announce(class, event, notice.key);
        let (value, old) = match (notice.kind, notice.value) {
            (ChangeKind::Put, Some(value)) => (value, notice.previous.map(|(_, old)| old)),
            (ChangeKind::Delete, _) => return announce('g', "del"),
            (ChangeKind::Expire, _) => return announce('x', "expired"),
            (ChangeKind::Evict, _) => return announce('e', "evicted"),
            _ => return,
        };
        if old.is_none() {
            announce('n', "new");
        }
        let is_renewed = old.and_then(|old| old.deadline) != value.deadline;
        let is_only_renewed = is_renewed && old.is_some_and(|old| old.bytes == value.bytes);
        let has_shrunk = old.is_some_and(|old| collection::len(value) < collection::len(old));
        let (class, grown, shrunk) = match Kind::of(value) {
            Kind::String | Kind::Unknown => ('$', "set", "set"),
            Kind::Hash => ('h', "hset", "hdel"),
            Kind::Set => ('s', "sadd", "srem"),
            Kind::List => ('l', "rpush", "lrem"),
            Kind::Sorted => ('z', "zadd", "zrem"),
        };
        if !is_only_renewed {
            announce(class, if has_shrunk { shrunk } else { grown });
        }
        match value.deadline {
            Some(_) if is_renewed => announce('g', "expire"),
            None if is_only_renewed => announce('g', "persist"),
            _ => {}
        }
    }
}
