//! What exporting spans costs a member that takes writes and replicates them.

use anyhow::Result;
use covey_e2e::otlp::Receiver;
use covey_e2e::port::Port;

use crate::report::Report;
use crate::report::Target::AtLeast;
use crate::rig::KEYS;
use crate::rig::covey::Covey;
use crate::rig::load::{self, Load, TURNS, race};
use crate::rig::machine::Core;
use crate::rig::script::VALUE_SIZE;

pub async fn run(report: &mut Report) -> Result<()> {
    let (collector, nobody) = (Receiver::bind(([127, 0, 0, 1], 0).into()).await?, Port::reserve()?);
    let up = pair(Some(collector.endpoint())).await?;
    let down = pair(Some(format!("http://{}", nobody.address()))).await?;
    let off = pair(None).await?;
    let writes = |[covey, _]: &[Covey; 2]| Load::sets(covey.http(), KEYS, 1);
    // A difference of 3% takes many turns to see.
    let results = race(4 * TURNS, [writes(&up)?, writes(&down)?, writes(&off)?])?;
    let [up, down, off] = results.map(|turns| turns.per_cpu_second());
    collector.wait_for("covey.replication").await?;
    report.compare("HTTP PUT with a peer, exporting spans", up, "no export", off, AtLeast(0.97));
    report.compare("HTTP PUT with a peer, the collector down", down, "no export", off, AtLeast(0.97));
    Ok(())
}

async fn pair(collector: Option<String>) -> Result<[Covey; 2]> {
    let mut covey = Covey::plan("a", &[])?;
    if let Some(endpoint) = collector {
        covey.env("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint);
    }
    let covey = covey.start_on(Core::Server).await?;
    load::fill(covey.resp(), 0..KEYS, VALUE_SIZE)?;
    let peer = covey.peer("b", &[]).await?;
    Ok([covey, peer])
}
