//! One hot edge on the server's core, and its core member on the other.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{FEW_KEYS, SMALL_EDGE, read};
use crate::report::Target::{self, AtLeast, AtMost};
use crate::report::{Figure, Report};
use crate::rig::awake::Awake;
use crate::rig::connection::{Connection, Protocol};
use crate::rig::covey::Covey;
use crate::rig::latency::Latencies;
use crate::rig::load::{self, Load, TURNS, race};
use crate::rig::machine::{Core, MIB, Meter};
use crate::rig::script::{self, VALUE_SIZE};
use crate::rig::zipf::{self, READS};
use crate::rig::{KEYS, median, poll};

const PACE: Duration = Duration::from_micros(500);
const SAMPLES_IN_A_TURN: usize = 400;

pub async fn before_a_large_cache(report: &mut Report) -> Result<()> {
    let core = Covey::plan("a", &["--max-memory=2Gi"])?.start_on(Core::Load).await?;
    let mut keys = 0;
    while keys < KEYS || core.stat("memoryBytes").await? < 1024.0 * MIB {
        load::fill(core.resp(), keys..keys + FEW_KEYS, VALUE_SIZE)?;
        keys += FEW_KEYS;
    }
    let mut starts = Vec::new();
    for attempt in 0..5 {
        let mut edge = core.plan_peer(&format!("edge-{attempt}"), SMALL_EDGE)?;
        let start = Instant::now();
        edge.spawn_on(Core::Server)?;
        poll("a hot edge", async || edge.is_ready().await).await?;
        read(&edge, [keys - 1])?;
        starts.push(start.elapsed().as_secs_f64() * 1e3);
        edge.stop().await?;
    }
    report.state(
        "16Mi edge before 1 GiB: time until it serves",
        Figure::new(median(starts), " ms"),
        AtMost(1000.0),
    );

    let (edge, trace) = (core.plan_peer("edge", SMALL_EDGE)?.start_on(Core::Server).await?, zipf::trace());
    let (warming, counted) = trace.split_at(READS / 2);
    read(&edge, warming.iter().copied())?;
    let misses_before = edge.stat("fetched").await?;
    read(&edge, counted.iter().copied())?;
    let ours = 1.0 - (edge.stat("fetched").await? - misses_before) / counted.len() as f64;
    let held = edge.stat("entries").await?;
    let theirs = zipf::exact_lru(&trace, held as usize);

    read(&edge, 0..KEYS)?;
    let peak = Figure::new(edge.pid().peak_resident_bytes()? / MIB, " MiB");
    report.state("16Mi edge before 1 GiB: peak resident memory", peak, AtMost(36.0));
    report.state("16Mi edge before 1 GiB: keys held", Figure::new(held, ""), Target::None);
    let [ours, theirs] = [ours, theirs].map(|ratio| Figure::new(ratio * 100.0, "%"));
    report.compare("a hot edge's hit ratio on a Zipf trace", ours, "exact LRU", theirs, AtLeast(1.0));
    Ok(())
}

pub async fn beside_a_full_edge(report: &mut Report) -> Result<()> {
    let core = Covey::plan("a", &[])?.start_on(Core::Load).await?;
    load::fill(core.resp(), 0..FEW_KEYS, VALUE_SIZE)?;
    let start = async |copy: &str| {
        let flags = ["--role=edge", "--max-memory=32Mi", &format!("--copy={copy}")];
        core.plan_peer(copy, &flags)?.start_on(Core::Server).await
    };
    let (hot, full) = (start("hot").await?, start("full").await?);
    misses(report, &core, &hot).await?;

    read(&hot, 0..FEW_KEYS)?;
    let fetches = hot.stat("fetched").await?;
    for (name, endpoint, pipeline) in
        [("a hit, HTTP GET", Covey::http as fn(&Covey) -> _, 1), ("a hit, GET, pipeline 32", Covey::resp, 32)]
    {
        let gets = |edge| Load::gets(endpoint(edge), FEW_KEYS, pipeline);
        let [ours, theirs] = race(TURNS, [gets(&hot)?, gets(&full)?])?.map(|turns| turns.per_cpu_second());
        ensure!(hot.stat("fetched").await? == fetches, "the edge did not keep {FEW_KEYS} keys");
        report.compare(name, ours, "a full edge", theirs, AtLeast(0.95));
    }
    Ok(())
}

/// Each turn reads new keys one by one, and then the same keys again.
async fn misses(report: &mut Report, core: &Covey, edge: &Covey) -> Result<()> {
    let (mut connection, _awake) = (Connection::open(edge.http())?, Awake::keep()?);
    let (mut first_reads, mut second_reads, meter) = (Vec::new(), Vec::new(), Meter::start(core.pid())?);
    for turn in 0..TURNS {
        for turns in [&mut first_reads, &mut second_reads] {
            let latencies = turns.push_mut(Latencies::default());
            for key in turn * SAMPLES_IN_A_TURN..(turn + 1) * SAMPLES_IN_A_TURN {
                let request = Protocol::Http.get(&script::key(key));
                latencies.sample(PACE, || connection.ask(request.as_bytes()).map(drop))?;
            }
        }
    }
    let (cost, missed) = (meter.cpu_seconds()?, edge.stat("fetched").await?);
    ensure!(
        missed as usize == TURNS * SAMPLES_IN_A_TURN,
        "{missed} reads missed, and not just the first of each key"
    );
    for (percent, target) in [(50.0, AtMost(2.5)), (99.0, Target::None)] {
        let [miss, hit] =
            [&mut first_reads, &mut second_reads].map(|turns| Latencies::typical(turns, percent));
        report.compare(&format!("time of a miss, p{percent}"), miss, "a hit", hit, target);
    }
    report.state("core CPU time for a lone miss", Figure::new(cost * 1e6 / missed, " µs"), Target::None);
    Ok(())
}
