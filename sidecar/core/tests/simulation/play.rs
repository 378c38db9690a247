//! Plays a scenario, step by step. A step that makes no sense for a member's state does nothing.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use covey_core::{Ack, Body, Cause, State};

use crate::history::Kind;
use crate::hot::knows;
use crate::ledger::served;
use crate::operations::{self, CREATE, PATCH, RENEW};
use crate::script::{Id, Load, MAX_SKEW, Outcome, Scenario, Step};
use crate::world::World;

/// The world at the end, or the step that failed and why.
pub fn play(scenario: &Scenario, seed: u64) -> Result<World, String> {
    let mut world = World::new(scenario.cluster.clone(), seed);
    for (index, step) in scenario.steps.iter().enumerate() {
        world.trace(|_| format!("step {index}: {step:?}"));
        catch_unwind(AssertUnwindSafe(|| world.perform(*step))).map_err(|panic| {
            let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
            format!("step {index}, {step:?}, at {:?}: {}", world.now, text.unwrap_or("a panic"))
        })?;
    }
    Ok(world)
}

impl World {
    fn perform(&mut self, step: Step) {
        use Step::*;
        self.note_anchors();
        self.is_calm &= matches!(
            step,
            Put(..) | PutFor(..) | PutAcked(..) | Delete(..) | Run(_) | Wait(_) | Expect(_) | Churn { .. }
        );
        let everyone = 0..self.members.len();
        match step {
            Start(id) => self.start(id),
            Read(id, key) => self.read_and_wait(id, vec![key.into()]),
            Displace(id) => self.displace(id),
            FailOver(id) => {
                if let Some(core) = self.upstream(id) {
                    [Cut(id, core), ResetConnections(id, core)]
                        .into_iter()
                        .for_each(|step| self.perform(step));
                }
            }
            StartAll => everyone.for_each(|id| self.start(id)),
            Terminate(id) => self.terminate(id),
            Stop(id) => {
                self.terminate(id);
                self.run_until("an exit", |world| !world.is_running(id));
            }
            Replace(id) => {
                [Stop(id), Start(id), AwaitReady(id)].into_iter().for_each(|step| self.perform(step))
            }
            Crash(id) => self.kill(id, false),
            PowerOff(id) => self.kill(id, true),
            LoseDisk(id) => {
                self.kill(id, false);
                (self.members[id].disk, self.members[id].remains) = (None, None);
                self.note_losses();
            }
            Leave(id) if self.is_running(id) => {
                self.thaw(id);
                self.node(id).leave();
                self.react(id);
            }
            Rejoin(id) if self.is_running(id) && self.process(id).exit_at.is_none() => self.rejoin(id),
            Leave(_) | Rejoin(_) => {}
            Freeze(id) => self.members[id].frozen = self.is_running(id),
            Thaw(id) => self.thaw(id),
            ScaleIn(id) => {
                self.members[id].scaled_in = true;
                [Stop(id), LoseDisk(id)].into_iter().for_each(|step| self.perform(step));
            }
            ScaleOut(id) => {
                (self.members[id].scaled_in, self.scaled_out_at) = (false, Some(self.now));
                self.start(id);
            }
            HideAddresses => self.addresses_hidden = true,
            SetMemory(memory) => self.cluster.memory = memory,

            Block(from, to) => _ = self.network.blocked.insert((from, to)),
            Cut(one, other) => self.network.blocked.extend([(one, other), (other, one)]),
            Isolate(id) => everyone.for_each(|other| self.perform(Cut(id, other))),
            ResetConnections(one, other) => self.reset_connections(one, other),
            Sever(id) => {
                self.perform(Isolate(id));
                everyone.filter(|other| *other != id).for_each(|other| self.reset_connections(other, id));
            }
            Network { delay, loss_percent, window } => {
                let network = &mut self.network;
                (network.delay, network.loss_percent, network.window) =
                    (Duration::from_millis(delay), loss_percent, window);
                self.unstall();
            }
            Bandwidth(rate) => self.network.bandwidth = Some(rate),
            Heal => {
                self.network.blocked.clear();
                self.addresses_hidden = false;
                self.members
                    .iter_mut()
                    .flat_map(|member| &mut member.process)
                    .for_each(|process| process.blind = false);
                self.unstall();
            }
            SetClock(id, offset) => {
                self.members[id].clock_offset = offset;
                if offset.unsigned_abs() > MAX_SKEW {
                    self.wrong_clock = Some(id);
                    self.note_amnesia();
                }
            }

            Put(id, key) => self.put(id, key, 8, None, Ack::Local),
            PutLarge(id, key, len, ack) => self.put(id, key, len, None, ack),
            PutFor(id, key, ttl) => self.put(id, key, 8, Some(ttl), Ack::Local),
            PutAcked(id, key, ack) => {
                self.put(id, key, 8, None, ack);
                self.run_until("an acknowledgement", |world| {
                    world.members[id].process.iter().all(|process| process.calls.is_empty())
                });
            }
            PutAwaited(id, key, ack) => self.put(id, key, 8, None, ack),
            Delete(id, key) => self.change(id, key, Body::Dead(Cause::Deleted), Ack::Local),
            DeletePrefix(id, prefix) if self.takes_writes(id) => {
                self.change(id, prefix, Body::DeadPrefix, Ack::Local)
            }
            DeletePrefix(..) => {}
            Fill { on, prefix, keys, bytes, ttl } => {
                for number in 0..keys {
                    self.put(on, &format!("{prefix}{number}"), bytes, ttl, Ack::Local);
                    self.run_for(Duration::from_micros(200));
                }
            }
            Invalidate { on, keys } => {
                for number in 0..keys {
                    self.change(on, &format!("gone/{on}/{number}"), Body::Dead(Cause::Deleted), Ack::Local);
                    self.run_for(Duration::from_millis(1));
                }
            }
            Churn { on, writes, keys } => {
                for _ in 0..writes {
                    if self.takes_writes(on) {
                        self.write_any(on, keys);
                    }
                    self.run_for(Duration::from_millis(5));
                }
            }
            RaceToCreate(key, clients) => {
                (0..clients).flat_map(|_| everyone.clone()).for_each(|id| self.request(id, key, CREATE));
            }
            Increment(id) => self.take_turn(id, Kind::Increment),
            Create(id, key) => self.request(id, key, CREATE),
            Patch(id, key) => self.request(id, key, PATCH),
            Renew(id, key) => self.request(id, key, RENEW),
            Run(load) => self.run_load(load),
            Appoint(id) => self.appoint(id),

            Wait(millis) => self.run_for(Duration::from_millis(millis)),
            AwaitReady(id) => self.run_until("readiness", |world| world.state(id) == Some(State::Ready)),
            AwaitVoters => self.await_voters(),
            AwaitLoad => self.run_until("the load to end", |world| {
                let is_done =
                    !matches!(world.load, Load::Increments { total, .. } if world.tally.asked < total);
                is_done && world.tally.under_way == 0
            }),
            Settle => {
                let load = std::mem::replace(&mut self.load, Load::None);
                self.settle();
                self.perform(Run(load));
            }
            Expect(outcome) => self.expect(outcome),
        }
    }

    fn decider(&self) -> Option<Id> {
        self.running().find(|(_, node)| node.decider() == Some(&node.config().name)).map(|(id, _)| id)
    }

    fn appoint(&mut self, id: Id) {
        while let Some(other) = self.decider().filter(|decider| *decider != id) {
            for step in [Step::Freeze(other), Step::Wait(2500), Step::Thaw(other), Step::Settle] {
                self.perform(step);
            }
        }
    }

    fn rejoin(&mut self, id: Id) {
        if self.state(id) == Some(State::Leaving) {
            self.node(id).abandon();
            self.react(id);
        }
        if self.state(id) == Some(State::Left) {
            self.note_losses();
            (self.process(id).owed, self.process(id).joining_since) = (self.common_ground(), self.now);
            self.node(id).rejoin();
            self.react(id);
        }
    }

    fn counter(&self) -> u64 {
        let (_, node) = self.running().next().expect("a member runs");
        operations::read(node, false).turn
    }

    fn expect(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Present(id, key) => assert!(served(self.node(id), key).is_some(), "it is absent"),
            Outcome::Absent(id, key) => {
                assert_eq!((served(self.node(id), key), knows(self.node(id), key)), (None, true))
            }
            Outcome::Unknown(id, key) => assert!(!knows(self.node(id), key), "it is known"),
            Outcome::Entries(id, entries) => assert_eq!(self.node(id).gauges().entries, entries),
            Outcome::NotReady(id) => assert_eq!(self.state(id), Some(State::Joining)),
            Outcome::WaitsFor(id, text) => {
                let said = self.node(id).waiting_for();
                assert!(said.as_ref().is_some_and(|said| said.contains(text)), "it says {said:?}");
            }
            Outcome::Unconfirmed(count) => assert_eq!(self.tally.unconfirmed, count),
            Outcome::Stale(id, millis) => {
                let staleness = self.node(id).staleness();
                assert!(staleness >= Some(Duration::from_millis(millis)), "it says {staleness:?}");
            }
            Outcome::Fresh(id) => assert_eq!(self.node(id).staleness(), None),
            Outcome::NothingLost => {
                assert!(self.ledger.losses.is_empty(), "guarantee 4: lost {:?}", self.ledger.losses)
            }
            Outcome::Counted(count) => {
                assert_eq!(
                    (self.counter(), self.tally.increments),
                    (count, count),
                    "undecided: {}, refused: {}",
                    self.tally.undecided,
                    self.tally.refused
                );
            }
            Outcome::Decisions(millis) => self.expect_decisions(Duration::from_millis(millis)),
            Outcome::SentAtMost(limit) => {
                let sent: u64 = self.running().map(|(_, node)| node.counters().bytes_sent).sum();
                assert!(sent <= limit, "they have sent {sent}");
            }
            Outcome::Refusals(count) => assert_eq!(self.tally.refused, count),
            Outcome::Undecided(count) => assert_eq!(self.tally.undecided, count),
            Outcome::Winners(count) => assert_eq!((self.tally.winners, self.tally.undecided), (count, 0)),
            Outcome::Shows(id, condition) => {
                let (counters, gauges) = (self.node(id).counters(), self.node(id).gauges());
                assert!(condition(counters, gauges), "{counters:?} {gauges:?}");
            }
        }
    }
}
