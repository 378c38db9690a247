//! Makes a scenario out of a seed: a cluster, a load and a run of faults, after which everything is mended.

use crate::dice::Dice;
use crate::script::Outcome::*;
use crate::script::Step::*;
use crate::script::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Any fault but a wrong clock. Dead entries outlive the run.
    Faults,
    /// The same, and dead entries are forgotten once all have them.
    ShortGrace,
    /// The same, and dead entries are forgotten within seconds whoever is away.
    ShortRetention,
    /// The same, at the memory limit.
    Full,
    /// The same, and one clock is a year off now and then.
    WrongClock,
    /// Rolling restarts and scaling alone, which must lose nothing.
    Operations,
    /// Increments through rolling restarts and broken connections, each of which must be answered.
    Counting,
    /// Atomic operations through any trouble with the network, while one member at a time is restarted.
    Deciding,
    /// The same trouble and restarts, at the memory limit, so that confirmed writes must stay.
    Confirming,
    /// Hot edges go from one core member to the next, while those are cut off from each other and lag.
    FailingOver,
}

pub fn generate(seed: u64) -> (Family, Scenario) {
    use Family::*;
    let families = [
        Faults,
        ShortGrace,
        ShortRetention,
        Full,
        WrongClock,
        Operations,
        Counting,
        Deciding,
        Confirming,
        FailingOver,
    ];
    let (family, mut dice) = (families[seed as usize % families.len()], Dice::new(!seed));
    let variant = seed / families.len() as u64;
    let mut cluster = Cluster {
        lasting_prefixes: (variant % 3) as usize * 2,
        large_value: (variant / 3 % 2 == 1).then_some(800),
        ..cluster(family, &mut dice)
    };
    if family == FailingOver || variant % 5 == 4 {
        cluster.hot_memory = dice.pick(&[16 << 10, 24 << 10, 48 << 10]);
        cluster.members.push(Role::HotEdge);
        cluster.members.extend(dice.pick(&[None, Some(Role::HotEdge), Some(Role::ReadOnlyHotEdge)]));
    }
    let mut author = Author { family, dice, cluster, steps: Vec::new() };
    match family {
        Operations => author.operate(),
        Counting => author.count(),
        Deciding | Confirming => author.keep_a_majority(),
        FailingOver => author.fail_over(),
        _ => author.torment(),
    }
    (family, Scenario { cluster: author.cluster, steps: author.steps })
}

fn cluster(family: Family, dice: &mut Dice) -> Cluster {
    let needs_three =
        !matches!(family, Family::Faults | Family::ShortGrace | Family::ShortRetention | Family::Full);
    let mut members =
        vec![Role::Core; dice.pick(if needs_three { &[3, 3, 4, 5] } else { &[2, 3, 3, 3, 4, 5] })];
    for _ in 0..dice.below(3) {
        members.push(dice.pick(&[
            Role::Edge,
            Role::Edge,
            Role::Edge,
            Role::ReadOnlyEdge,
            Role::ReadOnlyCore,
        ]));
    }
    let usual = Cluster::of(&members);
    Cluster {
        disks: dice.percent(60),
        kubernetes: family == Family::Operations || dice.percent(60),
        memory: match family {
            Family::Full => {
                dice.pick(&[Memory::Evict(48 << 10), Memory::Evict(96 << 10), Memory::Reject(96 << 10)])
            }
            Family::Confirming => Memory::Evict(dice.pick(&[48 << 10, 96 << 10])),
            Family::FailingOver => dice.pick(&[Memory::Ample, Memory::Ample, Memory::Evict(96 << 10)]),
            _ => Memory::Ample,
        },
        log_size: dice.pick(&[16, 64, 4096]),
        batch_size: dice.pick(&[1, 4, 100]),
        batch_interval: dice.pick(&[0, 0, 50]),
        repair_interval: dice.pick(&[0, 0, 2 * SECOND]),
        grace: match family {
            Family::ShortGrace | Family::Operations => 2 * MAX_SKEW,
            Family::ShortRetention | Family::Deciding => SECOND,
            Family::FailingOver => dice.pick(&[2 * MAX_SKEW, usual.grace]),
            _ => usual.grace,
        },
        retention: if matches!(family, Family::ShortRetention | Family::Deciding) {
            dice.pick(&[SECOND, 4 * SECOND])
        } else {
            usual.retention
        },
        ..usual
    }
}

struct Author {
    family: Family,
    dice: Dice,
    cluster: Cluster,
    steps: Vec<Step>,
}

impl Author {
    fn anyone(&mut self) -> Id {
        self.dice.below(self.cluster.members.len())
    }

    fn pause(&mut self) -> Step {
        // A full cache forgets without waiting, and its runs are the dearest.
        let longest = if self.cluster.memory == Memory::Ample { 8 * SECOND } else { 5 * SECOND };
        let most = self.dice.pick(&[5, 50, 500, 2 * SECOND, longest]);
        Wait(self.dice.within(0..=most))
    }

    fn weather(&mut self) -> Step {
        let (delay, loss_percent) = (self.dice.pick(&[1, 5, 20, 20, 60]), self.dice.pick(&[0, 0, 2]));
        Network { delay, loss_percent, window: self.dice.pick(&[256, 4 << 10, 64 << 10]) }
    }

    fn skew(&mut self, id: Id) -> Step {
        SetClock(id, self.dice.within(0..=MAX_SKEW / 2) as i64 - MAX_SKEW as i64 / 4)
    }

    fn mixed_load(&mut self) -> Step {
        let is_full = self.cluster.memory != Memory::Ample;
        let keys = if is_full { 150 } else { self.dice.pick(&[4, 24, 60]) };
        Run(Load::Mixed {
            keys,
            pause: self.dice.pick(if is_full { &[10, 40, 40, 80, 130] } else { &[30, 100, 400] }),
        })
    }

    /// A member is cut off, and its application goes on with keys of its own and of the others.
    fn busy_and_alone(&mut self, id: Id) -> Vec<Step> {
        let churn =
            Churn { on: id, writes: self.dice.pick(&[20, 100, 400]), keys: self.dice.pick(&[60, 2000]) };
        vec![self.dice.pick(&[Isolate(id), Sever(id)]), churn, self.pause(), Heal]
    }

    fn torment(&mut self) {
        let (everyone, victim) = (0..self.cluster.members.len(), self.anyone());
        let opening = [self.weather(), self.mixed_load(), StartAll, Wait(self.dice.within(0..=3 * SECOND))];
        self.steps.extend(opening);
        for _ in 0..self.dice.within(4..=20) {
            let (one, other, pause) = (self.anyone(), self.anyone(), self.pause());
            let fault = match self.dice.below(27) {
                0 => vec![Crash(one)],
                1 => vec![Crash(one), pause, Start(one)],
                2 => vec![PowerOff(one), pause, Start(one)],
                3 => vec![LoseDisk(one), pause, Start(one)],
                4 => vec![Terminate(one)],
                5 => vec![Stop(one), Start(one)],
                6 => vec![Leave(one), pause, Rejoin(one)],
                7 => vec![Freeze(one), pause, Thaw(one)],
                8 => vec![Block(one, other)],
                9 | 10 => vec![Cut(one, other)],
                11 => vec![Isolate(one)],
                12 | 13 => vec![ResetConnections(one, other)],
                14 => vec![self.weather()],
                15 => vec![self.skew(one)],
                16 => everyone.clone().map(Crash).chain([pause, StartAll]).collect(),
                17 | 18 => vec![StartAll],
                19..22 if self.family == Family::WrongClock => {
                    vec![SetClock(victim, self.dice.pick(&[YEAR, YEAR, -YEAR, 0]))]
                }
                24 => vec![Sever(one)],
                25 => self.busy_and_alone(one),
                26 => vec![Expect(Decisions(30 * SECOND))],
                _ => vec![Heal],
            };
            let pause = self.pause();
            self.steps.extend(fault.into_iter().chain([pause]));
        }
        // Members that are full agree again only when there is room for all that they hold together.
        if matches!(self.cluster.memory, Memory::Reject(_)) {
            self.steps.extend([Run(Load::None), SetMemory(Memory::Reject(1 << 20))]);
            self.steps.extend(everyone.clone().flat_map(|id| [Stop(id), Start(id), Wait(SECOND)]));
        }
        self.steps.extend([Heal, Run(Load::None), SetClock(victim, 0)]);
        self.steps.extend(
            everyone
                .map(Stop)
                .filter(|stop| matches!(stop, Stop(id) if is_terminated(&self.steps, *id)))
                .collect::<Vec<_>>(),
        );
        let load = self.mixed_load();
        self.steps.extend([StartAll, Settle, load, Wait(SECOND), Settle]);
    }

    fn operate(&mut self) {
        let spare =
            self.cluster.members.iter().rposition(|role| *role == Role::Core).expect("there are cores");
        let opening = [self.weather(), StartAll, Settle, self.mixed_load(), Wait(SECOND)];
        self.steps.extend(opening);
        let mut scaled_in = false;
        for _ in 0..self.dice.within(3..=10) {
            let (one, pause) = (self.anyone(), self.pause());
            let change = match (one == spare, scaled_in) {
                (true, true) => vec![ScaleOut(one), AwaitReady(one)],
                (true, false) => vec![ScaleIn(one)],
                _ => vec![Replace(one)],
            };
            scaled_in ^= one == spare;
            self.steps.extend(change.into_iter().chain(self.dice.percent(50).then_some(pause)));
        }
        self.steps.extend([Settle, Expect(NothingLost)]);
    }

    fn count(&mut self) {
        let total = 400;
        let load = Run(Load::Increments { clients: self.dice.pick(&[1, 4, 30]), total });
        let opening = [self.weather(), StartAll, Settle, load];
        self.steps.extend(opening);
        for _ in 0..self.dice.within(2..=8) {
            let (one, other, pause) = (self.anyone(), self.anyone(), Wait(self.dice.within(0..=300)));
            let change = self.dice.pick(&[Replace(one), Replace(one), ResetConnections(one, other)]);
            self.steps.extend([pause, change]);
        }
        self.steps.extend([AwaitLoad, Settle, Expect(Counted(total))]);
    }

    fn fail_over(&mut self) {
        let (roles, load) = (self.cluster.members.clone(), self.mixed_load());
        let having = |has: fn(Role) -> bool| Vec::from_iter((0..roles.len()).filter(|id| has(roles[*id])));
        let (edges, cores) = (having(Role::is_hot), having(|role| role == Role::Core));
        let opening = [self.weather(), StartAll, AwaitVoters, load, Wait(self.dice.within(0..=2 * SECOND))];
        self.steps.extend(opening);
        for _ in 0..self.dice.within(6..=20) {
            let (edge, one, other) = (self.dice.pick(&edges), self.dice.pick(&cores), self.dice.pick(&cores));
            let pause = self.pause();
            let fault = match self.dice.below(16) {
                0..4 => vec![FailOver(edge)],
                4 | 5 => vec![Displace(edge), FailOver(edge)],
                6 | 7 => cores.iter().map(|core| Cut(one, *core)).collect(),
                8 => vec![self.dice.pick(&[
                    Block(one, other),
                    Cut(one, other),
                    Block(one, edge),
                    Block(edge, one),
                ])],
                9 => vec![Freeze(one), pause, Thaw(one)],
                10 => vec![Heal, AwaitVoters, Crash(one), pause, Start(one), AwaitVoters],
                11 => self.busy_and_alone(edge),
                12 => vec![self.skew(edge)],
                _ => vec![Heal],
            };
            let pause = Wait(self.dice.pick(&[0, 20, 300, 1500]));
            self.steps.extend(fault.into_iter().chain([pause]));
        }
        self.steps.extend([Heal, Run(Load::None), Settle, load, Wait(SECOND), Settle]);
    }

    fn keep_a_majority(&mut self) {
        let load = match self.family {
            Family::Deciding => Run(Load::Turns { pause: self.dice.pick(&[15, 50, 200]) }),
            _ => self.mixed_load(),
        };
        let opening = [self.weather(), StartAll, AwaitVoters, load, Wait(self.dice.within(0..=2 * SECOND))];
        self.steps.extend(opening);
        for _ in 0..self.dice.within(3..=10) {
            let (one, other, pause) = (self.anyone(), self.anyone(), self.pause());
            let back = [Start(one), self.pause(), Heal, AwaitVoters];
            let fault = match self.dice.below(16) {
                0 | 1 => [Crash(one), pause].into_iter().chain(back).collect(),
                2 => [PowerOff(one), pause].into_iter().chain(back).collect(),
                3 => [LoseDisk(one)].into_iter().chain(back).collect(),
                4 => [Stop(one)].into_iter().chain(back).collect(),
                5 => vec![Freeze(one), pause, Expect(Decisions(30 * SECOND)), Thaw(one)],
                6 => vec![Freeze(one), pause, Thaw(one)],
                7 => vec![Block(one, other)],
                8 | 9 => vec![Cut(one, other), self.dice.pick(&[pause, Expect(Decisions(30 * SECOND))])],
                10 => vec![self.dice.pick(&[Isolate(one), Sever(one)])],
                11 => vec![ResetConnections(one, other)],
                12 => vec![self.skew(one)],
                13 | 14 if self.family == Family::Confirming => self.busy_and_alone(one),
                _ => vec![Heal],
            };
            let pause = self.pause();
            self.steps.extend(fault.into_iter().chain([pause]));
        }
        self.steps.extend([Heal, Run(Load::None), Settle, load, Wait(SECOND), Settle]);
    }
}

fn is_terminated(steps: &[Step], id: Id) -> bool {
    steps.iter().any(|step| matches!(step, Terminate(other) if *other == id))
}
