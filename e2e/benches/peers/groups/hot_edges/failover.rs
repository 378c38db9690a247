//! The core member that decides atomic writes is killed under a fleet of hot edges, and is started again.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use covey_e2e::group;
use covey_e2e::json::items;

use super::fleet::{Cores, PROBE, row};
use crate::report::Target::{self, AtMost};
use crate::report::{Figure, Report};
use crate::rig::connection::Connection;
use crate::rig::covey::Covey;
use crate::rig::machine::Core;
use crate::rig::script::VALUE_SIZE;

/// Edges choose by chance, so a member may have this many times its share.
const EVEN: f64 = 1.2;
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn run(report: &mut Report, cores: &mut Cores, edges: &[Covey]) -> Result<()> {
    let decider = group::decider(&cores.each_ref().map(|core| &**core)).await?;
    cores.swap(0, decider);

    let mut readers = edges.iter().map(|edge| Connection::open(edge.resp())).collect::<Result<Vec<_>>>()?;
    let mut next = 0;
    let reads = Probe::start(Duration::from_millis(1), move || {
        next = (next + 1) % readers.len();
        readers[next].command(&format!("GET {PROBE}")).is_ok_and(|reply| reply.len() > VALUE_SIZE)
    });
    let mut writer = Connection::open(cores[1].resp())?;
    let increments = Probe::start(Duration::from_millis(10), move || writer.command("INCR counter").is_ok());

    cores[0].kill();
    let (attached, moving) = watch(&cores[1..], |counts| counts.iter().sum::<usize>() >= edges.len()).await?;
    ensure!(attached.iter().sum::<usize>() >= edges.len(), "the other core members have {attached:?} edges");

    cores[0].spawn_on(Core::Server)?;
    cores[0].ready().await?;
    let share = edges.len() as f64 / cores.len() as f64;
    let most = |counts: &[usize]| counts.iter().copied().max().unwrap_or(0) as f64;
    let is_even =
        |counts: &[usize]| counts.iter().sum::<usize>() == edges.len() && most(counts) <= EVEN * share;
    let (attached, spreading) = watch(cores, is_even).await?;
    let (reads, increments) = (reads.end(), increments.end());

    let seconds = |span: Duration| Figure::new(span.as_secs_f64(), " s");
    report.state(
        &row("failover, failed reads of a held key"),
        Figure::new(reads.failures.into(), ""),
        AtMost(0.0),
    );
    report.state(
        &row("failover, longest pause of atomic writes"),
        seconds(increments.longest_pause),
        AtMost(3.0),
    );
    report.state(&row("failover, until all are attached again"), seconds(moving), Target::None);
    report.state(&row("return, until they are spread"), seconds(spreading), Target::None);
    let [most, share] = [most(&attached), share].map(|count| Figure::new(count, ""));
    report.compare(&row("return, most on one core member"), most, "an even share", share, AtMost(EVEN));
    Ok(())
}

/// Counts each member's Ready edges until the counts are `wanted` or patience ends. Gives them, and the time taken.
async fn watch(cores: &[Covey], wanted: impl Fn(&[usize]) -> bool) -> Result<(Vec<usize>, Duration)> {
    let start = Instant::now();
    loop {
        let mut counts = Vec::new();
        for core in cores {
            let status = core.status().await?;
            let edges = items(&status["members"]).filter(|member| member["role"] == "edge");
            counts.push(edges.filter(|edge| edge["direct"] == true && edge["ready"] == true).count());
        }
        if wanted(&counts) || start.elapsed() > PATIENCE {
            return Ok((counts, start.elapsed()));
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// A thread that repeats a request until this is ended or dropped.
struct Probe {
    wanted: Sender<()>,
    thread: JoinHandle<Outcome>,
}

#[derive(Default)]
struct Outcome {
    failures: u32,
    /// The longest time without a success.
    longest_pause: Duration,
}

impl Probe {
    fn start(pause: Duration, mut succeeds: impl FnMut() -> bool + Send + 'static) -> Self {
        let (wanted, ended) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            let (mut outcome, mut last_success) = (Outcome::default(), Instant::now());
            while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let succeeded = succeeds();
                outcome.longest_pause = outcome.longest_pause.max(last_success.elapsed());
                match succeeded {
                    true => last_success = Instant::now(),
                    false => outcome.failures += 1,
                }
            }
            outcome
        });
        Self { wanted, thread }
    }

    fn end(self) -> Outcome {
        drop(self.wanted);
        self.thread.join().expect("the probe does not panic")
    }
}
