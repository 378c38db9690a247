//! The sender's side of a round: it descends the digests and hands over what the receiver lacks.
//!
//! The receiver keeps no state, and a shard that it holds nothing of is sent without questions, so a
//! bootstrap is just a round with an empty member. A *deep* round also hands over dead entries and floors.

use std::collections::{HashSet, VecDeque};

use super::put_off::PutOff;
use super::stream::Parties;
use crate::digest::{FANOUT, LeafSet, SHARDS, children};
use crate::node::RoundSummary;
use crate::replica::Replica;
use crate::store::Bookmark;
use crate::wire::frame::Body;
use crate::wire::{self, Level, Purpose};
use crate::{Packer, Seq, Stamp};

/// Why a round is run, from the least to the most thorough.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    /// The peer's round has found a difference.
    Reply,
    Routine,
    /// The log cannot be relied on to have told the peer everything.
    Deep,
}

#[derive(Debug)]
enum Task {
    Send(Body),
    Compare(usize),
    Transfer { shard: usize, live: bool, leaves: LeafSet, known: HashSet<u64>, from: Bookmark },
}

impl Task {
    fn transfer(shard: usize, live: bool, leaves: LeafSet, known: HashSet<u64>) -> Self {
        Self::Transfer { shard, live, leaves, known, from: Bookmark::default() }
    }
}

#[derive(Debug)]
enum Phase {
    Working,
    Opened,
    Asked(wire::Ask),
    /// All is handed over, but for the changes made meanwhile, which lie before this position.
    Draining(Seq),
    Ended,
}

#[derive(Debug)]
pub(super) struct Round {
    pub id: u64,
    pub kind: Kind,
    pub summary: RoundSummary,
    whole: bool,
    /// The receiver holds values in a shard whose sums differ, so it may hold one that the sender lacks.
    surplus: bool,
    /// The sender's gate at the start, which holds at the receiver for each shard that has been handed over.
    gate: Stamp,
    /// Its floors when all had been handed over. Later ones may cover entries that follow the End.
    floors: Vec<u64>,
    phase: Phase,
    tasks: VecDeque<Task>,
}

impl Round {
    pub fn open(id: u64, kind: Kind, whole: bool, replica: &Replica) -> (Self, Body) {
        let open =
            Body::Open(wire::Open { round: id, root: replica.digest.root(), deep: kind == Kind::Deep });
        let summary = RoundSummary { bytes: open.encoded_len() as u64, ..RoundSummary::default() };
        let (gate, floors, tasks) = (replica.gate.whole(), Vec::new(), VecDeque::new());
        (Self { id, kind, summary, whole, surplus: false, gate, floors, phase: Phase::Opened, tasks }, open)
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended)
    }

    pub fn draining(&self) -> Option<Seq> {
        match self.phase {
            Phase::Draining(until) => Some(until),
            _ => None,
        }
    }

    pub fn told(&mut self, theirs: Vec<u64>, replica: &Replica) {
        self.summary.bytes += 8 * theirs.len() as u64;
        match std::mem::replace(&mut self.phase, Phase::Working) {
            Phase::Opened => self.plan(&theirs, replica),
            Phase::Asked(ask) => self.descend(&ask, theirs, replica),
            unasked => self.phase = unasked,
        }
    }

    fn plan(&mut self, theirs: &[u64], replica: &Replica) {
        let (live, dead) = theirs.split_at(theirs.len().min(SHARDS));
        if self.kind == Kind::Deep {
            let mut prefixes = replica.dead_prefixes().peekable();
            while prefixes.peek().is_some() {
                let mut packer = Packer::for_peer(replica.config.chunk_size, &replica.config);
                while let Some(prefix) = prefixes.next_if(|_| !packer.is_full()) {
                    packer.push(prefix);
                }
                self.tasks.push_back(Task::Send(Body::Batch(batch(packer))));
            }
        }
        for (shard, theirs) in live.iter().enumerate() {
            self.surplus |= ![0, replica.digest.shards[shard]].contains(theirs);
            match (replica.digest.shards[shard], *theirs) {
                (ours, theirs) if ours == theirs => {}
                (0, _) => self.summary.divergent_buckets += 1,
                (_, 0) => {
                    let leaves = &replica.digest.leaves[shard * FANOUT * FANOUT..][..FANOUT * FANOUT];
                    self.summary.divergent_buckets += leaves.iter().filter(|sum| **sum != 0).count() as u64;
                    self.tasks.push_back(Task::transfer(shard, true, LeafSet::ALL, HashSet::new()));
                }
                _ => self.tasks.push_back(Task::Compare(shard)),
            }
            let from = match dead.get(shard) {
                Some(graves) if *graves != replica.digest.graves[shard] => Bookmark::default(),
                // Expiry is not logged, and a value that expires before it is sent must still hide older ones.
                Some(_) if *theirs != replica.digest.shards[shard] => replica.store.shard(shard).end(false),
                _ => continue,
            };
            self.tasks.push_back(Task::Transfer {
                shard,
                live: false,
                leaves: LeafSet::ALL,
                known: HashSet::new(),
                from,
            });
        }
    }

    fn descend(&mut self, asked: &wire::Ask, theirs: Vec<u64>, replica: &Replica) {
        let (ours, level) = match asked.level() {
            Level::Branches => (&replica.digest.branches, Level::Leaves),
            Level::Leaves => (&replica.digest.leaves, Level::Prints),
            Level::Prints => {
                let shard = asked.nodes[0] as usize / (FANOUT * FANOUT);
                let task =
                    Task::transfer(shard, true, LeafSet::of(&asked.nodes), theirs.into_iter().collect());
                return self.tasks.push_front(task);
            }
        };
        let below = asked.nodes.iter().flat_map(|node| children(*node as usize));
        let differing =
            below.zip(theirs).filter(|(node, theirs)| ours[*node] != *theirs).map(|(node, _)| node);
        // Where this member holds nothing it has nothing to give, and the peer's own round sees to it.
        let (nodes, empty): (Vec<_>, Vec<_>) = differing.partition(|node| ours[*node] != 0);
        self.summary.divergent_buckets +=
            (empty.len() + if level == Level::Prints { nodes.len() } else { 0 }) as u64;
        if !nodes.is_empty() {
            self.tasks.push_front(Task::Send(self.ask(level, nodes)));
        }
    }

    fn ask(&self, level: Level, nodes: Vec<usize>) -> Body {
        let nodes = nodes.into_iter().map(|node| node as u32).collect();
        Body::Ask(wire::Ask { round: self.id, level: level.into(), nodes })
    }

    /// The next question or batch, unless an answer is awaited or all is handed over.
    ///
    /// A deep round holds up every barrier anyway. Any other puts large values off, as of a `position` in the log.
    pub fn poll(
        &mut self,
        replica: &Replica,
        parties: &Parties,
        (put_off, position): (&mut PutOff, Seq),
    ) -> Option<Body> {
        let may_put_off = parties.has_side_lane && self.kind != Kind::Deep;
        while matches!(self.phase, Phase::Working) && !(may_put_off && put_off.is_full()) {
            let frame = match self.tasks.pop_front() {
                None => {
                    self.phase = Phase::Draining(replica.head());
                    if self.kind == Kind::Deep {
                        self.floors = replica.floors.export();
                    }
                    break;
                }
                Some(Task::Send(frame)) => frame,
                Some(Task::Compare(shard)) => self.ask(Level::Branches, vec![shard]),
                Some(Task::Transfer { shard, live, leaves, known, from }) => {
                    let mut packer = parties.packer(replica.config.chunk_size, replica);
                    packer.large.may_put_off = may_put_off;
                    if let Some(from) = replica.read_shard((shard, live), from, &leaves, &known, &mut packer)
                    {
                        self.tasks.push_front(Task::Transfer { shard, live, leaves, known, from });
                    }
                    if !packer.large.put_off.is_empty() {
                        // Shards are no longer handed over in order, so the gate holds for none of the rest.
                        self.gate = Stamp::default();
                        self.summary.entries += packer.large.put_off.len() as u64;
                        put_off.extend(std::mem::take(&mut packer.large.put_off), position, Purpose::Round);
                    }
                    if packer.is_empty() {
                        continue;
                    }
                    Body::Batch(wire::Batch { shards: shard as u32, gate: self.gate.0, ..batch(packer) })
                }
            };
            match &frame {
                Body::Ask(ask) => self.phase = Phase::Asked(ask.clone()),
                Body::Batch(batch) => self.summary.entries += u64::from(batch.count),
                _ => {}
            }
            self.summary.bytes += frame.encoded_len() as u64;
            return Some(frame);
        }
        None
    }

    /// With `gap`, changes were missed during the round, so it does not vouch for them.
    pub fn end(&mut self, gap: bool) -> Body {
        self.phase = Phase::Ended;
        let deep = self.kind == Kind::Deep && !gap;
        let floors = if deep { std::mem::take(&mut self.floors) } else { Vec::new() };
        let end = Body::End(wire::End {
            round: self.id,
            deep,
            whole: deep && self.whole,
            reciprocate: self.surplus && (self.kind == Kind::Routine || !floors.is_empty()),
            floors,
            gate: self.gate.0,
        });
        self.summary.bytes += end.encoded_len() as u64;
        end
    }
}

fn batch(packer: Packer) -> wire::Batch {
    wire::Batch { purpose: Purpose::Round.into(), ..packer.finish() }
}
