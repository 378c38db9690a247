//! Simulated time, and the queue of all that is due. One seed gives one run.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use covey_core::Millis;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::clients::Tally;
use crate::dice::Dice;
use crate::history::History;
use crate::ledger::Ledger;
use crate::member::Member;
use crate::network::Network;
use crate::script::{Cluster, Id, Load};

const BEGINNING: Millis = Millis(1_800_000_000_000);
const PATIENCE: Duration = Duration::from_secs(120);
/// A run that takes more actions than this is going round in circles.
const MOST_ACTIONS: u64 = 5_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Action {
    Tick(Id),
    Disk(Id),
    Read(usize),
    Write(usize),
    Client,
}

#[derive(Debug)]
pub struct World {
    pub now: Duration,
    pub dice: Dice,
    pub cluster: Cluster,
    pub members: Vec<Member>,
    pub network: Network,
    pub ledger: Ledger,
    pub history: History,
    /// When a majority last lost its state, unless that is long enough ago.
    pub lost_majority_at: Option<Duration>,
    /// Writes from this time on stay if they are confirmed.
    pub promised_from: Duration,
    pub tally: Tally,
    pub load: Load,
    pub is_acting: bool,
    pub scaled_out_at: Option<Duration>,
    /// When a process last ended. Its frames may still be on their way.
    pub ended_at: Option<Duration>,
    pub addresses_hidden: bool,
    /// The members have agreed, and nothing has gone wrong since.
    pub is_calm: bool,
    /// The one member whose clock has been beyond the tolerance.
    pub wrong_clock: Option<Id>,
    queue: BinaryHeap<Reverse<(Duration, u64, Action)>>,
    scheduled: u64,
    /// A hash of every frame that was sent, and of its time.
    transcript: u64,
    traces: bool,
}

impl World {
    pub fn new(cluster: Cluster, seed: u64) -> Self {
        let mut world = Self {
            now: Duration::ZERO,
            dice: Dice::new(seed),
            members: cluster.members.iter().map(|_| Member::default()).collect(),
            cluster,
            network: Network::new(),
            ledger: Ledger::default(),
            history: History::default(),
            lost_majority_at: None,
            promised_from: Duration::ZERO,
            tally: Tally::default(),
            load: Load::None,
            is_acting: false,
            scaled_out_at: None,
            ended_at: None,
            addresses_hidden: false,
            is_calm: false,
            wrong_clock: None,
            queue: BinaryHeap::new(),
            scheduled: 0,
            transcript: 0,
            traces: std::env::var_os("SIM_TRACE").is_some(),
        };
        world.ledger.exposes_decisions = world.cluster.forgets_the_absent();
        world.history.start_at(0);
        for id in 0..world.members.len() {
            world.schedule_within(Duration::from_millis(200), Action::Tick(id));
        }
        world
    }

    pub fn true_time(&self) -> Millis {
        BEGINNING.after(self.now)
    }

    pub fn trace(&self, line: impl FnOnce(&Self) -> String) {
        if self.traces {
            println!("{:9.4} {}", self.now.as_secs_f64(), line(self));
        }
    }

    pub fn transcribe(&mut self, frame: &[u8]) {
        self.transcript = xxh3_64_with_seed(frame, self.transcript ^ self.now.as_nanos() as u64);
    }

    /// Differs between two runs that differ in a frame, in its time, or in what the members report at the end.
    pub fn fingerprint(&self) -> u64 {
        let reports = self.running().map(|(_, node)| (node.report(), node.counters(), node.peer_counters()));
        let end = format!("{:?}", (self.now, self.scheduled, reports.collect::<Vec<_>>()));
        xxh3_64_with_seed(end.as_bytes(), self.transcript)
    }

    pub fn schedule(&mut self, delay: Duration, action: Action) {
        self.scheduled += 1;
        assert!(self.scheduled < MOST_ACTIONS, "the members never come to rest");
        self.queue.push(Reverse((self.now + delay, self.scheduled, action)));
    }

    pub fn schedule_within(&mut self, most: Duration, action: Action) {
        let delay = self.dice.up_to(most);
        self.schedule(delay, action);
    }

    pub fn run_for(&mut self, span: Duration) {
        let until = self.now + span;
        while let Some(&Reverse((at, _, action))) = self.queue.peek().filter(|next| next.0.0 <= until) {
            self.queue.pop();
            self.now = at;
            match action {
                Action::Tick(id) => self.tick(id),
                Action::Disk(id) => self.step_disk(id),
                Action::Read(socket) => self.read(socket),
                Action::Write(socket) => self.write(socket),
                Action::Client => self.act(),
            }
        }
        self.now = until;
    }

    pub fn run_until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        let deadline = self.now + PATIENCE;
        while !condition(self) {
            if self.now > deadline {
                let states: Vec<_> =
                    self.running().map(|(id, node)| (id, node.state(), node.waiting_for())).collect();
                panic!("waited in vain for {what}: {states:?}");
            }
            self.run_for(Duration::from_millis(2));
        }
    }
}
