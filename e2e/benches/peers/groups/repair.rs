//! What it costs two members to compare their entries, and to mend a small difference.
//!
//! Bytes are those of the frames in both directions, without the headers of gRPC, HTTP/2 and TCP.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::report::Target::AtMost;
use crate::report::{Figure, Report};
use crate::rig::covey::{Covey, total};
use crate::rig::machine::Meter;
use crate::rig::{KEYS, median, poll, script};

/// Rounds run only when asked for, and a burst of writes falls off the log and is left to one.
const FLAGS: &[&str] = &["--anti-entropy-interval=0s", "--replication-log-size=16"];
const DIFFERING: usize = 100;

pub async fn run(report: &mut Report) -> Result<()> {
    let (large, small) = (pair(KEYS).await?, pair(KEYS / 10).await?);
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for _ in 0..201 {
        ours.push(round(&large).await?);
        theirs.push(round(&small).await?);
    }
    let [(bytes, cpu), (small_bytes, small_cpu)] = [ours, theirs].map(|rounds| {
        let (bytes, seconds) = rounds.into_iter().unzip();
        (Figure::new(median(bytes), " B"), Figure::new(median(seconds) * 1e6, " µs"))
    });
    report.state("traffic of a round in agreement", bytes, AtMost(1024.0));
    report.compare("traffic of a round in agreement", bytes, "100,000 keys", small_bytes, AtMost(1.1));
    report.compare("CPU time of a round in agreement", cpu, "100,000 keys", small_cpu, AtMost(1.1));

    let [a, b] = &large;
    let (bytes, rounds) = (total(&large, "repairSentBytes").await?, a.stat("rounds").await?);
    let put = |index| json!({"op": "put", "key": script::key(index * KEYS / DIFFERING), "value": script::value(100)});
    a.batch(&(0..DIFFERING).map(put).collect::<Vec<_>>()).await?;
    a.agreed_with(b).await?;
    settle(&large).await?;
    ensure!(b.stat("repaired").await? == DIFFERING as f64, "the keys did not travel by repair");
    let (bytes, rounds) = (total(&large, "repairSentBytes").await? - bytes, a.stat("rounds").await? - rounds);
    report.state("traffic to repair 100 keys", Figure::new(bytes / 1024.0, " KiB"), AtMost(256.0));
    report.state("rounds to repair 100 keys", Figure::new(rounds, ""), AtMost(1.0));
    Ok(())
}

async fn pair(keys: usize) -> Result<[Covey; 2]> {
    let a = Covey::holding(keys, FLAGS).await?;
    let b = a.peer("b", FLAGS).await?;
    let pair = [a, b];
    settle(&pair).await?;
    Ok(pair)
}

/// Waits until no round has moved a byte for a while.
async fn settle(pair: &[Covey; 2]) -> Result<()> {
    poll("the rounds to end", async || {
        let before = total(pair, "repairSentBytes").await?;
        tokio::time::sleep(Duration::from_millis(300)).await;
        Ok(total(pair, "repairSentBytes").await? == before)
    })
    .await
}

/// The bytes of one round, and the CPU seconds of the member that runs it, with the requests that start and watch it.
async fn round(pair: &[Covey; 2]) -> Result<(f64, f64)> {
    let (a, bytes) = (&pair[0], total(pair, "repairSentBytes").await?);
    let (rounds, meter) = (a.stat("rounds").await?, Meter::start(a.pid())?);
    a.send("POST", "/v1/admin/repair", "").await?.expect(202)?;
    tokio::time::sleep(Duration::from_millis(2)).await;
    poll("a round", async || Ok(a.stat("rounds").await? > rounds)).await?;
    let seconds = meter.cpu_seconds()?;
    Ok((total(pair, "repairSentBytes").await? - bytes, seconds))
}
