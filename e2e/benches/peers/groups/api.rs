//! Scans, watches, batches and patches.

use anyhow::{Result, ensure};
use serde_json::json;

use crate::report::Target::{self, AtLeast, AtMost};
use crate::report::{Figure, Report};
use crate::rig::KEYS;
use crate::rig::connection::Connection;
use crate::rig::covey::{Covey, total};
use crate::rig::load::{self, Load, TURNS, race};
use crate::rig::machine::Meter;
use crate::rig::peers::Peer;
use crate::rig::script::{self, KEY, Script, VALUE_SIZE};

pub async fn scan(report: &mut Report) -> Result<()> {
    let (large, small) = (Covey::holding(KEYS, &[]).await?, Covey::holding(10_000, &[]).await?);
    let page = script::http("GET", &format!("/v1/kv?after={}&limit=100&values=true", script::key(5000)), "");
    let pages =
        |covey: &Covey| Load::new(covey.http(), Script::random(&page, 1), 1)?.expecting("\"value\"", 100);
    let [ours, theirs] = race(TURNS, [pages(&large)?, pages(&small)?])?.map(|turns| turns.cpu_per_request());
    report.compare("CPU time of a page of 100 keys", ours, "10,000 keys", theirs, AtMost(2.0));

    // The scans have left the ordered index behind, which every new key must enter.
    let without = Covey::holding(KEYS, &[]).await?;
    let mut costs = Vec::new();
    for covey in [&large, &without] {
        let meter = Meter::start(covey.pid())?;
        load::fill(covey.resp(), KEYS..KEYS + KEYS / 4, VALUE_SIZE)?;
        costs.push(Figure::new(meter.cpu_seconds()? * 1e6 / (KEYS / 4) as f64, " µs"));
    }
    report.compare("CPU time of a new key after a scan", costs[0], "no scan", costs[1], Target::None);
    Ok(())
}

pub async fn watchers(report: &mut Report) -> Result<()> {
    let (watched, unwatched) = (Covey::holding(KEYS, &[]).await?, Covey::holding(KEYS, &[]).await?);
    let watch = |number| {
        let mut connection = Connection::open(watched.http())?;
        connection.ask(script::http("GET", &format!("/v1/watch?prefix=key:{number}/"), "").as_bytes())?;
        Ok(connection)
    };
    let _watchers = (0..1000).map(watch).collect::<Result<Vec<_>>>()?;
    let writes = |covey: &Covey| Load::sets(covey.http(), KEYS, 1);
    let [ours, theirs] =
        race(2 * TURNS, [writes(&watched)?, writes(&unwatched)?])?.map(|turns| turns.per_cpu_second());
    report.compare("HTTP PUT with 1,000 idle watchers", ours, "no watchers", theirs, AtLeast(0.9));
    Ok(())
}

pub async fn batch(report: &mut Report) -> Result<()> {
    let (covey, redis) = (Covey::holding(KEYS, &[]).await?, Peer::redis_holding(KEYS).await?);
    let gets = json!({ "operations": vec![json!({"op": "get", "key": KEY}); 100] });
    let batch = script::http("POST", "/v1/batch", &gets.to_string());
    let mget = script::command(["MGET"].into_iter().chain([KEY; 100]));
    let load = |endpoint, template| {
        Load::new(endpoint, Script::random(template, KEYS), 1)?.expecting(&script::value(VALUE_SIZE), 100)
    };
    let loads = [load(covey.http(), &batch)?, load(covey.resp(), &mget)?, load(redis.endpoint, &mget)?];
    let [batch, mget, theirs] = race(TURNS, loads)?.map(|turns| {
        let requests = turns.per_cpu_second();
        Figure { value: requests.value * 100.0, ..requests }
    });
    report.compare("keys read in HTTP batches of 100", batch, "Redis MGET", theirs, AtLeast(1.0));
    report.compare("keys read by MGET of 100", mget, "Redis MGET", theirs, Target::None);
    Ok(())
}

pub async fn patch(report: &mut Report) -> Result<()> {
    const PATCHES: usize = 20;
    let a = Covey::start(&[]).await?;
    let members = [a.peer("b", &[]).await?, a.peer("c", &[]).await?, a];
    let [b, c, a] = &members;
    let document = json!({"count": 0, "text": script::value(100 << 10)}).to_string();
    // Several documents, so that each member is the owner of some.
    for number in 0..PATCHES {
        a.with("content-type", "application/json")
            .put(&format!("document/{number}?ack=all"), &document)
            .await?;
    }
    let (patcher, before) =
        (a.with("content-type", "application/merge-patch+json"), total(&members, "sentBytes").await?);
    for number in 0..PATCHES {
        let patched =
            patcher.send("PATCH", &format!("/v1/kv/document/{number}?ack=all"), r#"{"count":1}"#).await?;
        ensure!(patched.expect(200)?.json()?["count"] == 1, "the patch had no effect");
    }
    a.agreed_with(b).await?;
    a.agreed_with(c).await?;
    let bytes = (total(&members, "sentBytes").await? - before) / (2 * PATCHES) as f64;
    report.state(
        "traffic for each peer, one field of 100 KiB patched",
        Figure::new(bytes, " B"),
        AtMost(1024.0),
    );
    Ok(())
}
