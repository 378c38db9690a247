//! The caches, their links and the time.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use covey_core::link::{Filter, LinkState, Order};
use covey_core::{Body, Cause, Config, Key, Millis, Now, Value, Version, WriterId};

use crate::cache::Cache;
use crate::dice::Dice;
use crate::link::Link;

const STEP: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(120);
pub const GRACE: Duration = Duration::from_secs(2);

pub struct World {
    pub now: Now,
    pub dice: Dice,
    pub caches: Vec<Cache>,
    pub links: Vec<Link>,
}

pub fn value(bytes: &[u8]) -> Body<'_> {
    Body::Live(Value { bytes, ..Value::default() })
}

impl World {
    pub fn new(seed: u64) -> Self {
        let now = Now { wall: Millis(1_800_000_000_000), uptime: Duration::ZERO };
        Self { now, dice: Dice::new(seed), caches: Vec::new(), links: Vec::new() }
    }

    /// Gives the index of a cache that is Ready.
    pub fn cache(&mut self, size: usize, change: impl FnOnce(&mut Config)) -> usize {
        let mut config = Config::new("", WriterId(1), ([0, 0, 0, 0], 0).into());
        (config.max_memory, config.tombstone_grace) = (16 << 20, GRACE);
        change(&mut config);
        self.caches.push(Cache::new(size, config, self.now, &mut self.dice));
        let index = self.caches.len() - 1;
        self.until("a cache to be Ready", |world| {
            (0..size).all(|member| world.caches[index].is_ready(member))
        });
        self.pass(Duration::from_secs(1));
        index
    }

    pub fn link(&mut self, source: usize, sink: usize, prefix: &'static str) -> usize {
        let (name, now) = (format!("{source}-{sink}"), self.now.wall);
        self.caches[source].configure(|board| _ = board.feeds.insert(name.clone(), Default::default()));
        self.caches[sink].configure(|board| _ = board.links.insert(name.clone(), LinkState::new(now)));
        self.links.push(Link::new(name, source, sink, Filter::new([Bytes::from(prefix)])));
        self.links.len() - 1
    }

    pub fn backfill(&mut self, link: usize, prefix: &'static str) {
        let Link { name, sink, .. } = &self.links[link];
        let order = Order { backfill: true, prefix: prefix.into(), ..Order::default() };
        let mut board = self.caches[*sink].members[0].board.borrow_mut();
        assert!(board.links.get_mut(name).expect("its link").order(order, self.now.wall));
    }

    pub fn pass(&mut self, span: Duration) {
        for _ in 0..span.as_millis() / STEP.as_millis() {
            self.now = Now { wall: self.now.wall.after(STEP), uptime: self.now.uptime + STEP };
            self.caches.iter_mut().for_each(|cache| cache.step(self.now, &mut self.dice));
            for link in &mut self.links {
                link.step(&self.caches[link.source], &self.caches[link.sink], &mut self.dice);
            }
        }
    }

    #[track_caller]
    pub fn until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        let deadline = self.now.uptime + PATIENCE;
        while !condition(self) {
            let counts =
                || self.caches.iter().map(|cache| cache.entries().map(|all| all.len())).collect::<Vec<_>>();
            assert!(self.now.uptime < deadline, "waited in vain for {what}; the caches hold {:?}", counts());
            self.pass(5 * STEP);
        }
    }

    /// Waits until every link has synced all that was written so far.
    #[track_caller]
    pub fn sync(&mut self) {
        let now = Some(self.now.wall);
        let is_synced = |world: &Self, link: &Link| {
            let states = world.caches[link.sink]
                .members
                .iter()
                .map(|member| member.board.borrow().links[&link.name].clone());
            states.into_iter().all(|state| state.mark() > now && state.pending().count() == 0)
        };
        self.until("a sync", |world| world.links.iter().all(|link| link.is_cut || is_synced(world, link)));
    }

    #[track_caller]
    pub fn forget(&mut self, cache: usize) {
        let remembers = |world: &Self| {
            world.caches[cache].members.iter().any(|member| {
                let node = member.node.borrow();
                node.gauges().dead_entries > 0 || node.dead_prefixes().next().is_some()
            })
        };
        self.pass(5 * STEP);
        self.until("the dead to be forgotten", |world| !remembers(world));
    }

    pub fn write(&self, cache: usize, member: usize, key: &str, body: Body) -> Version {
        self.caches[cache].members[member]
            .node
            .borrow_mut()
            .write(Key::new(key.as_bytes()), body)
            .expect("room")
    }

    pub fn delete(&self, cache: usize, key: &str) {
        self.write(cache, 0, key, Body::Dead(Cause::Deleted));
    }

    pub fn fill(&mut self, cache: usize, prefix: &str, count: usize, size: usize) {
        for index in 0..count {
            self.write(cache, 0, &format!("{prefix}{index}"), value(&vec![7; size]));
            if index % 100 == 99 {
                self.pass(STEP);
            }
        }
        self.pass(5 * STEP);
    }

    /// Makes a cache doubt every version that was written so far.
    pub fn raise_floors(&mut self, cache: usize) {
        self.write(cache, 0, "unrelated/", Body::DeadPrefix);
        self.forget(cache);
    }

    #[track_caller]
    pub fn entries(&self, cache: usize) -> BTreeMap<String, Version> {
        self.caches[cache].entries().expect("the members agree")
    }
}
