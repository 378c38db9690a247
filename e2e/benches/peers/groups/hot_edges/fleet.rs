//! Three core members on the server's core, and hundreds of hot edges on the other, all with TLS.

use std::time::Duration;

use anyhow::Result;
use covey_e2e::authority::Authority;

use super::{FEW_KEYS, SMALL_EDGE, failover, read};
use crate::report::Target::{self, AtMost};
use crate::report::{Figure, Report};
use crate::rig::connection::Connection;
use crate::rig::covey::Covey;
use crate::rig::latency::Latencies;
use crate::rig::machine::{self, Core, Meter};
use crate::rig::script::{self, VALUE_SIZE};
use crate::rig::{load, median};

const EDGES: usize = 500;
const STARTED_AT_ONCE: usize = 25;
const KEYS_HELD: usize = 1000;
const TLS_NAME: &str = "benchmark.example";
/// Every edge holds this key.
pub const PROBE: &str = "probe";

pub type Cores = [Covey; 3];

pub fn row(what: &str) -> String {
    format!("{EDGES} hot edges: {what}")
}

pub async fn run(report: &mut Report) -> Result<()> {
    machine::allow_all_files()?;
    let authority = Authority::new("benchmark")?;
    let (mut cores, without_edges) = (start_cores(&authority).await?, start_cores(&authority).await?);
    let resident = |cores: &Cores| cores.iter().map(|core| core.pid().resident_bytes()).sum::<Result<f64>>();
    let before = resident(&cores)?;
    let edges = start_edges(&authority, &cores).await?;

    let for_each = Figure::new((resident(&cores)? - before) / 1024.0 / EDGES as f64, " KiB");
    report.state(&row("core memory for each"), for_each, Target::None);
    write_what_none_holds(report, [&cores, &without_edges]).await?;
    drop(without_edges);
    write_what_all_hold(report, &cores, &edges)?;
    failover::run(report, &mut cores, &edges).await
}

async fn start_cores(authority: &Authority) -> Result<Cores> {
    let mut cores = [Covey::plan("a", &[])?, Covey::plan("b", &[])?, Covey::plan("c", &[])?];
    let seeds = cores.each_ref().map(|core| core.peer_address());
    for core in &mut cores {
        authority.equip(core.seeds(&seeds), TLS_NAME)?;
        core.spawn_on(Core::Server)?;
    }
    for core in &mut cores {
        core.ready().await?;
    }
    cores[0].put(PROBE, "first").await?;
    fill(&cores, 0).await?;
    Ok(cores)
}

/// Writes [`FEW_KEYS`] keys, and waits until all core members have them.
async fn fill([first, second, third]: &Cores, from: usize) -> Result<()> {
    load::fill(first.resp(), from..from + FEW_KEYS, VALUE_SIZE)?;
    first.agreed_with(second).await?;
    first.agreed_with(third).await
}

async fn start_edges(authority: &Authority, cores: &Cores) -> Result<Vec<Covey>> {
    let (seeds, mut edges) = (cores.each_ref().map(|core| core.peer_address()), Vec::new());
    for index in 0..EDGES {
        let edge = edges.push_mut(Covey::plan(&format!("edge-{index}"), SMALL_EDGE)?);
        authority.equip(edge.seeds(&seeds), TLS_NAME)?;
    }
    for batch in edges.chunks_mut(STARTED_AT_ONCE) {
        batch.iter_mut().try_for_each(|edge| edge.spawn_on(Core::Load))?;
        for edge in batch {
            edge.ready().await?;
        }
    }
    for (index, edge) in edges.iter().enumerate() {
        read(edge, (0..KEYS_HELD).map(|key| (index * FEW_KEYS / EDGES + key) % FEW_KEYS))?;
        edge.get(PROBE).await?;
    }
    Ok(edges)
}

/// The CPU time of three core members together.
struct Meters(Vec<Meter>);

impl Meters {
    fn start(cores: &Cores) -> Result<Self> {
        cores.iter().map(|core| Meter::start(core.pid())).collect::<Result<_>>().map(Self)
    }

    fn busy(&self) -> Result<f64> {
        self.0.iter().map(Meter::busy).sum()
    }

    /// In microseconds, less `upkeep`, the share of a core that the members use at rest.
    fn for_each_of(&self, writes: usize, upkeep: f64) -> Result<f64> {
        Ok((self.busy()? - upkeep) * self.0[0].seconds() * 1e6 / writes as f64)
    }
}

async fn write_what_none_holds(report: &mut Report, caches: [&Cores; 2]) -> Result<()> {
    const TURNS: usize = 5;
    const LONE_WRITES: usize = 500;
    const PACE: Duration = Duration::from_millis(2);

    let resting = [Meters::start(caches[0])?, Meters::start(caches[1])?];
    // Long enough for a round of anti-entropy.
    tokio::time::sleep(Duration::from_secs(10)).await;
    let upkeep = [resting[0].busy()?, resting[1].busy()?];
    let for_each_edge = Figure::new((upkeep[0] - upkeep[1]) * 1e6 / EDGES as f64, " µs/s");
    report.state(&row("core CPU time for each, at rest"), for_each_edge, Target::None);

    let (mut lone, mut burst) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
    for _ in 0..TURNS {
        for (side, cores) in caches.into_iter().enumerate() {
            let (mut writer, meters) = (Connection::open(cores[0].resp())?, Meters::start(cores)?);
            for key in FEW_KEYS..FEW_KEYS + LONE_WRITES {
                let write = format!("SET {} {}", script::key(key), script::value(VALUE_SIZE));
                Latencies::default().sample(PACE, || writer.command(&write).map(drop))?;
            }
            lone[side].push(meters.for_each_of(LONE_WRITES, upkeep[side])?);

            let meters = Meters::start(cores)?;
            fill(cores, FEW_KEYS).await?;
            burst[side].push(meters.for_each_of(FEW_KEYS, upkeep[side])?);
        }
    }
    for (how, costs) in [("lone", lone), ("in a burst", burst)] {
        let [ours, theirs] = costs.map(|turns| Figure::new(median(turns), " µs"));
        report.compare(
            &row(&format!("core CPU, a write none holds, {how}")),
            ours,
            "no edges",
            theirs,
            AtMost(1.5),
        );
    }
    Ok(())
}

fn write_what_all_hold(report: &mut Report, cores: &Cores, edges: &[Covey]) -> Result<()> {
    const WRITES: usize = 100;

    let mut readers = edges.iter().map(|edge| Connection::open(edge.resp())).collect::<Result<Vec<_>>>()?;
    let mut writer = Connection::open(cores[0].http())?;
    let (mut latencies, mut costs, mut outdated) = (Latencies::default(), Vec::new(), 0_u32);
    for number in 0..WRITES {
        let (value, meters) = (format!("{number:0VALUE_SIZE$}"), Meters::start(cores)?);
        let write = script::http("PUT", &format!("/v1/kv/{PROBE}?ack=all"), &value);
        latencies.sample(Duration::ZERO, || writer.ask(write.as_bytes()).map(drop))?;
        costs.push(meters.for_each_of(1, 0.0)? / EDGES as f64);
        for reader in &mut readers {
            outdated += u32::from(!reader.command(&format!("GET {PROBE}"))?.contains(&value));
        }
    }
    let p99 = Figure::new(latencies.percentile(99.0).value / 1e3, " ms");
    report.state(&row("a write all hold, until all confirm it, p99"), p99, Target::None);
    report.state(&row("core CPU time to tell each of it"), Figure::new(median(costs), " µs"), Target::None);
    report.state(&row("old values read after that"), Figure::new(outdated.into(), ""), AtMost(0.0));
    Ok(())
}
