//! Edges that hold only what they are asked for: one at a time, and then a fleet of them.

mod failover;
mod fleet;
mod single;

use anyhow::{Result, ensure};

use crate::report::Report;
use crate::rig::connection::{Connection, Protocol};
use crate::rig::covey::Covey;
use crate::rig::script::{self, VALUE_SIZE};
use crate::rig::zipf::READS_AT_ONCE;

const SMALL_EDGE: &[&str] = &["--role=edge", "--copy=hot", "--max-memory=16Mi"];
/// A cache of this many keys fits an edge of 32Mi.
const FEW_KEYS: usize = 100_000;

pub use fleet::run as fleet;

pub async fn single(report: &mut Report) -> Result<()> {
    single::before_a_large_cache(report).await?;
    single::beside_a_full_edge(report).await
}

/// Reads these keys in pipelines, and requires a value for each.
fn read(edge: &Covey, keys: impl IntoIterator<Item = usize>) -> Result<()> {
    let mut connection = Connection::open(edge.resp())?;
    for keys in Vec::from_iter(keys).chunks(READS_AT_ONCE) {
        let requests: String = keys.iter().map(|key| Protocol::Redis.get(&script::key(*key))).collect();
        connection.send(requests.as_bytes())?;
        for key in keys {
            ensure!(connection.reply()?.len() > VALUE_SIZE, "{} lacks the key {key}", edge.name);
        }
    }
    Ok(())
}
