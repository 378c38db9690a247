//! What time does to entries: they expire, and the dead are forgotten.

use std::time::Duration;

use super::{Replica, Strain};
use crate::digest::SHARDS;
use crate::store::{Bookmark, Place, Shard};
use crate::{Body, Cause, Entry, Millis, Seq, Stamp};

/// Work of one sweep in one shard, which bounds how long the node is held up.
const SWEEP_LIMIT: usize = 256;

impl Replica {
    /// A shard has only so many addresses, whatever the gate says. It moves no live record.
    pub(super) fn forget_while_crowded(&mut self, shard: &mut Shard) {
        while shard.is_crowded(false)
            && let Some(oldest) = shard.longest_dead()
        {
            self.forget(shard, oldest);
        }
    }

    /// Forgets ahead of time. Shards take turns, which is close to the order of death. False if the gate
    /// lets nothing go.
    pub(super) fn forget_oldest(&mut self) -> bool {
        if self.gate.is_stuck_at(self.dead_bytes()) {
            return false;
        }
        let before = self.counters.forgotten;
        if self.prefixes.bytes() > self.memory.dead() {
            if self.may_forget_prefix() {
                self.forget_prefix();
            }
        } else {
            let (store, index) = (self.store.clone(), self.memory.next_to_forget());
            let mut shard = store.shard(index);
            if let Some(place) = shard.longest_dead().filter(|place| self.may_forget(&shard, index, *place)) {
                self.forget(&mut shard, place);
            }
        }
        if self.counters.forgotten == before {
            self.gate.stick(self.dead_bytes());
            self.sift();
            self.gate.stick(self.dead_bytes());
        }
        self.counters.forgotten > before
    }

    /// Forgets entries that wait behind one which must stay, such as evictions behind a recent delete.
    fn sift(&mut self) {
        let is_pressed = self.strain() >= Strain::Pressed || self.used() > self.limit(false);
        if self.dead_bytes() < 2 * self.share_of_the_dead() && !is_pressed {
            return;
        }
        let store = self.store.clone();
        for index in 0..SHARDS {
            let mut shard = store.shard(index);
            let mut dead: Vec<_> = shard.scan(false, Bookmark::default()).map(|(place, _)| place).collect();
            // The streams may have yet to send the later ones.
            dead.truncate(if is_pressed { dead.len() } else { dead.len().div_ceil(2) });
            for place in dead {
                if self.needed_gate(&shard, place) <= self.gate.of(index) {
                    self.forget(&mut shard, place);
                }
            }
        }
        self.look_ahead();
    }

    /// The memory limit comes first. A floor that rises this way may bury a confirmed write.
    pub(super) fn forget_in_spite_of_the_gate(&mut self) {
        if self.prefixes.bytes() > self.memory.dead() {
            return self.forget_prefix();
        }
        let store = self.store.clone();
        let mut shard = store.shard(self.memory.next_to_forget());
        if let Some(place) = shard.longest_dead() {
            self.forget(&mut shard, place);
        }
    }

    /// A nearly full cache keeps its gate a timeout or two behind. Members that return from behind a cut bring
    /// many dead entries, which can then be forgotten as they arrive and take no room from the living.
    fn keep_the_gate_near(&mut self) {
        if self.is_nearly_full() {
            let lag = 2 * self.config.ack_timeout.as_millis() as u64;
            self.gate.foresee(
                Stamp::at(Millis(self.clock.time().0.saturating_sub(lag))),
                self.clock.latest(),
                false,
            );
        }
    }

    /// Asks for the gate that a cache needs when it is nearly full.
    pub(super) fn look_ahead(&mut self) {
        if self.is_nearly_full() && self.dead_bytes() > self.share_of_the_dead() / 2 {
            let store = self.store.clone();
            for (index, shard) in (0..SHARDS).map(|index| (index, store.shard(index))) {
                shard.longest_dead().map(|place| self.may_forget(&shard, index, place));
            }
            if self.prefixes.bytes() > self.memory.dead() {
                self.may_forget_prefix();
            }
        }
    }

    /// How far the gate must be for a dead entry to be forgotten.
    fn needed_gate(&self, shard: &Shard, place: Place) -> Stamp {
        let (Entry { version, body, .. }, died) = (shard.entry(place), shard.record(place).died());
        if body != Body::Dead(Cause::Expired) || died == 0 {
            return version.stamp;
        }
        // Up to its deadline the value may have been renewed, and a renewal keeps the stamp.
        let start = self.clock.time().0.saturating_sub(self.clock.uptime().as_millis() as u64);
        version.stamp.max(Stamp::at(Millis(start + 1000 * u64::from(died))))
    }

    /// It asks for a higher gate if that is or will soon be needed.
    fn may_forget(&mut self, shard: &Shard, index: usize, place: Place) -> bool {
        let needed = self.needed_gate(shard, place);
        self.gate.foresee(needed, self.clock.latest(), self.is_short_of_room());
        needed <= self.gate.of(index)
    }

    /// Whether dead entries that must stay have taken more than their share from the living.
    fn is_short_of_room(&self) -> bool {
        let is_over_share = self.dead_bytes() >= self.share_of_the_dead() / 4 * 5;
        self.gate.is_stuck() && is_over_share || self.strain() >= Strain::Pressed
    }

    fn may_forget_prefix(&mut self) -> bool {
        let Some(needed) = self.prefixes.iter().next().map(|oldest| oldest.version.stamp) else {
            return false;
        };
        self.gate.foresee(needed, self.clock.latest(), self.is_short_of_room());
        needed <= self.gate.whole()
    }

    fn forget(&mut self, shard: &mut Shard, place: Place) {
        let (Entry { version, body, .. }, marks) = (shard.entry(place), shard.record(place).marks());
        self.link_retention.note_forgotten(shard.entry(place), self.log.widen(marks.seq));
        let may_yet_arrive = body == Body::Dead(Cause::Withheld);
        self.floors.raise(marks.leaf, Stamp(version.stamp.0.saturating_sub(may_yet_arrive.into())));
        self.gate.close(version.stamp);
        self.log.lose(self.log.widen(marks.seq));
        self.erase(shard, place, version);
        self.counters.forgotten += 1;
    }

    fn forget_prefix(&mut self) {
        let Some(oldest) = self.prefixes.iter().next() else { return };
        let (prefix, version, seq) = (oldest.prefix.clone(), oldest.version, oldest.seq);
        self.link_retention.note_forgotten(oldest.entry(), seq);
        self.floors.raise_all(version.stamp);
        self.gate.close(version.stamp);
        self.log.lose(seq);
        self.prefixes.remove(prefix.as_key());
        self.counters.forgotten += 1;
    }

    /// Expires, forgets and compacts. Every core member has the log up to `acknowledged`; with `None`
    /// nothing is forgotten. A `silence` of any of them does not count toward the grace, since writes may be
    /// waiting behind it. Returns true if more is due.
    pub fn sweep(&mut self, acknowledged: Option<Seq>, silence: Duration) -> bool {
        let (grace, retention, uptime) =
            (self.config.tombstone_grace, self.config.tombstone_retention, self.clock.uptime());
        // A hot edge has no floors to forget under. It drops the dead when it needs their room.
        let acknowledged = acknowledged.filter(|_| self.shedding.is_none());
        let grace = grace + silence + self.renew_retention(acknowledged);
        let is_due = |died: Duration, seq: Seq| {
            let age = uptime.saturating_sub(died);
            acknowledged.is_some_and(|acknowledged| age >= retention || (age >= grace && seq < acknowledged))
        };
        let (store, mut more) = (self.store.clone(), false);
        for index in 0..SHARDS {
            let mut shard = store.shard(index);
            let expired = shard.take_expired(self.clock.time(), SWEEP_LIMIT);
            self.counters.expired += expired.len() as u64;
            more |= expired.len() >= SWEEP_LIMIT;
            expired.into_iter().for_each(|place| self.kill(&mut shard, place, Cause::Expired, None));
            for done in 1..=SWEEP_LIMIT {
                let Some(place) = shard.longest_dead() else { break };
                let record = shard.record(place);
                let died = Duration::from_secs(record.died().into());
                if !is_due(died, self.log.widen(record.marks().seq)) || !self.may_forget(&shard, index, place)
                {
                    break;
                }
                self.forget(&mut shard, place);
                more |= done == SWEEP_LIMIT;
            }
            shard.sweep();
            self.memory.measure(index, &shard);
        }
        while self.prefixes.iter().next().is_some_and(|oldest| {
            let are_many = self.prefixes.len() > self.lasting_prefixes;
            is_due(oldest.since, if are_many { oldest.seq } else { Seq(u64::MAX) })
        }) && self.may_forget_prefix()
        {
            self.forget_prefix();
        }
        if self.shedding.is_some() {
            self.sweep_partially();
        } else {
            self.look_ahead();
            self.keep_the_gate_near();
            store.set_hinting(!self.config.reject_when_full && self.used() > self.limit(false) / 2);
        }
        self.log.suit(self.used());
        // A scan may have built the index.
        self.make_room(false);
        store.trim(self.used());
        more
    }
}
