//! Time and memory for each key in a cache of ten times the usual size. It needs about 6 GiB.

use anyhow::Result;

use super::{bootstrap, memory};
use crate::report::Target::AtMost;
use crate::report::{Figure, Report};
use crate::rig::covey::Covey;
use crate::rig::load::{Load, TURNS, race};
use crate::rig::{KEYS, median};

const MANY: usize = 10 * KEYS;
const ROOMY: &[&str] = &["--max-memory=2560Mi"];

pub async fn run(report: &mut Report) -> Result<()> {
    let mut row = |what: &str, ours, theirs| {
        report.compare(&format!("10M keys: {what}"), ours, "1M keys", theirs, AtMost(1.3));
    };
    let (large, usual) = (Covey::start(ROOMY).await?, Covey::start(&[]).await?);
    let ours = memory::growth_per_key(large.resp(), MANY).await?;
    row("memory per key", ours, memory::growth_per_key(usual.resp(), KEYS).await?);

    for (verb, load) in [("GET", Load::gets as fn(_, _, _) -> _), ("SET", Load::sets)] {
        let loads = [load(large.resp(), MANY, 32)?, load(usual.resp(), KEYS, 32)?];
        let [ours, theirs] = race(TURNS, loads)?.map(|turns| turns.cpu_per_request());
        row(&format!("CPU time of a {verb}, pipeline 32"), ours, theirs);
    }

    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for name in ["b", "c", "d"] {
        ours.push(bootstrap::join(&large, name, MANY, ROOMY).await? / MANY as f64);
        theirs.push(bootstrap::join(&usual, name, KEYS, &[]).await? / KEYS as f64);
    }
    let [ours, theirs] = [ours, theirs].map(|seconds| Figure::new(median(seconds) * 1e6, " µs"));
    row("bootstrap time per key", ours, theirs);
    Ok(())
}
