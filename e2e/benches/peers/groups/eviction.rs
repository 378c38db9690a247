//! The hit ratio of a cache that is too small, when a client writes each key that it misses.

use anyhow::{Result, ensure};

use crate::report::Target::{self, AtLeast};
use crate::report::{Figure, Report};
use crate::rig::Endpoint;
use crate::rig::connection::Connection;
use crate::rig::covey::Covey;
use crate::rig::peers::Peer;
use crate::rig::script::{self, VALUE_SIZE};
use crate::rig::zipf::{self, READS, READS_AT_ONCE, exact_lru};

const SMALL: &[&str] = &["--max-memory=16Mi"];

pub async fn run(report: &mut Report) -> Result<()> {
    let trace = zipf::trace();
    let covey = Covey::start(SMALL).await?;
    let _peers = [covey.peer("b", SMALL).await?, covey.peer("c", SMALL).await?];
    let ours = replay(covey.resp(), &trace)?;
    let held = covey.stat("entries").await? as usize;

    let (theirs, by_frequency) =
        (in_redis("allkeys-lru", held, &trace).await?, in_redis("allkeys-lfu", held, &trace).await?);

    let (name, percent) = ("hit ratio on a Zipf trace", |ratio: f64| Figure::new(ratio * 100.0, "%"));
    report.compare(name, percent(ours), "Redis allkeys-lru", percent(theirs), Target::None);
    report.compare(name, percent(ours), "Redis allkeys-lfu", percent(by_frequency), Target::None);
    // Redis's clock for recency ticks once a second, which is coarse for so quick a trace.
    report.compare(name, percent(ours), "exact LRU", percent(exact_lru(&trace, held)), Target::None);
    report.state("hit ratio above Redis's", Figure::new((ours - theirs) * 100.0, " points"), AtLeast(-3.0));
    Ok(())
}

/// The hit ratio of a Redis with room for `held` keys.
async fn in_redis(policy: &str, held: usize, trace: &[usize]) -> Result<f64> {
    let redis = Peer::redis_holding(held).await?;
    let mut connection = Connection::open(redis.endpoint)?;
    let room = redis.info("memory", "used_memory")?;
    connection.command("FLUSHALL")?;
    connection.command(&format!("CONFIG SET maxmemory-policy {policy} maxmemory {room}"))?;
    let ratio = replay(redis.endpoint, trace)?;
    let redis_held: usize = connection.command("DBSIZE")?[1..].trim().parse()?;
    ensure!(redis_held.abs_diff(held) < held / 20, "Redis holds {redis_held} keys, and Covey {held}");
    Ok(ratio)
}

fn replay(server: Endpoint, trace: &[usize]) -> Result<f64> {
    let (mut connection, value, mut hits) = (Connection::open(server)?, script::value(VALUE_SIZE), 0);
    for (step, numbers) in trace.chunks(READS_AT_ONCE).enumerate() {
        let keys: Vec<_> = numbers.iter().map(|number| script::key(*number)).collect();
        connection.send(keys.iter().map(|key| server.protocol.get(key)).collect::<String>().as_bytes())?;
        let mut fills = Vec::new();
        for key in &keys {
            if connection.reply()?.len() < VALUE_SIZE {
                fills.push(server.protocol.set(key, &value));
            }
        }
        connection.send(fills.concat().as_bytes())?;
        fills.iter().try_for_each(|_| connection.reply().map(drop))?;
        if step * READS_AT_ONCE >= READS / 2 {
            hits += keys.len() - fills.len();
        }
    }
    Ok(hits as f64 / (READS / 2) as f64)
}
