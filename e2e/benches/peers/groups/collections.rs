//! Hashes, sorted sets and scripts, for each second of the server's CPU time.

use anyhow::{Context, Result};

use crate::report::Target::{AtLeast, AtMost};
use crate::report::{Figure, Report};
use crate::rig::Endpoint;
use crate::rig::connection::Connection;
use crate::rig::covey::{self, Covey};
use crate::rig::load::{Load, TURNS, Turn, Turns, race};
use crate::rig::machine::Meter;
use crate::rig::peers::Peer;
use crate::rig::script::{self, KEY, Script};

const COLLECTIONS: usize = 10_000;
const SMALL: usize = 10;
const LARGE: usize = 10_000;
/// Counts within a window, and gives whether the caller is within its limit.
const LIMITER: &str = "local count = redis.call('INCR', KEYS[1])
    if count == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
    return count <= tonumber(ARGV[2]) and 1 or 0";

/// Makes `NAME:h` a hash and `NAME:z` a sorted set, whose elements are named like keys.
fn fill(server: &mut Connection, name: &str, len: usize) -> Result<()> {
    let pairs = |pair: fn(usize) -> String| (0..len).map(pair).collect::<String>();
    server
        .command(&format!("HSET {name}:h{}", pairs(|n| format!(" {} {}", script::key(n), script::key(n)))))?;
    server.command(&format!("ZADD {name}:z{}", pairs(|n| format!(" {n} {}", script::key(n))))).map(drop)
}

fn load(endpoint: Endpoint, command: &str, keys: usize) -> Result<Load> {
    Load::new(endpoint, Script::random(&script::command(command.split(' ')), keys), 1)
}

pub async fn reads(report: &mut Report) -> Result<()> {
    let (covey, valkey) = (Covey::start(&[]).await?, Peer::valkey().await?);
    for endpoint in [covey.resp(), valkey.endpoint] {
        let mut server = Connection::open(endpoint)?;
        (0..COLLECTIONS).try_for_each(|n| fill(&mut server, &script::key(n), SMALL))?;
    }
    let element = script::key(SMALL / 2);
    for (name, command, reply) in [
        ("HGET", format!("HGET {KEY}:h {element}"), "$16"),
        ("HGETALL", format!("HGETALL {KEY}:h"), "*20"),
        ("ZSCORE", format!("ZSCORE {KEY}:z {element}"), "$1\r\n5"),
    ] {
        let load = |endpoint| load(endpoint, &command, COLLECTIONS)?.expecting(reply, 1);
        let [ours, theirs] =
            race(TURNS, [load(covey.resp())?, load(valkey.endpoint)?])?.map(|turns| turns.per_cpu_second());
        report.compare(&format!("{name}, 10 elements"), ours, "Valkey", theirs, AtLeast(1.0));
    }
    Ok(())
}

/// The CPU time of a request of each load, on both members together, since either may be the decider.
fn costs(members: [&Covey; 2], mut loads: [Load; 2]) -> Result<[Figure; 2]> {
    let mut results = [Turns::default(), Turns::default()];
    for _ in 0..TURNS {
        for (load, turns) in loads.iter_mut().zip(&mut results) {
            let meters = [Meter::start(members[0].pid())?, Meter::start(members[1].pid())?];
            turns.0.push(Turn::end_for_all(&meters, load.saturate()?)?);
        }
    }
    Ok(results.map(|turns| turns.cpu_per_request()))
}

/// Each request gives an element another value.
pub async fn writes(report: &mut Report) -> Result<()> {
    let covey = Covey::start(&[]).await?;
    let peer = covey.peer("b", &[]).await?;
    let mut server = Connection::open(covey.resp())?;
    fill(&mut server, "small", SMALL).and_then(|()| fill(&mut server, "large", LARGE))?;
    for (verb, command) in
        [("HSET", ["HSET", "NAME:h", KEY, KEY]), ("ZADD", ["ZADD", "NAME:z", script::NUMBER, KEY])]
    {
        let load = |name, len| {
            let template = script::command(command.join(" ").replace("NAME", name).split(' '));
            Load::new(covey.resp(), Script::changing(&template, len), 1)
        };
        let [large, small] = costs([&covey, &peer], [load("large", LARGE)?, load("small", SMALL)?])?;
        report.compare(
            &format!("CPU time of {verb}, 10,000 elements"),
            large,
            "10 elements",
            small,
            AtMost(3.0),
        );

        let sent =
            async || covey.agreed_with(&peer).await.and(covey::total([&covey, &peer], "sentBytes").await);
        let (before, requests) = (sent().await?, load("large", LARGE)?.saturate()?);
        let each = Figure::new((sent().await? - before) / requests as f64, " B");
        report.state(&format!("bytes between members for {verb}, 10,000 elements"), each, AtMost(1024.0));
    }

    let loaded = server.ask(script::command(["SCRIPT", "LOAD", LIMITER]).as_bytes())?;
    let sha = loaded.lines().nth(1).context("no digest")?;
    // The replies of a load must keep their length.
    (0..COLLECTIONS)
        .try_for_each(|n| server.command(&format!("SET {} 1000000000", script::key(n))).map(drop))?;
    let limiter = load(covey.resp(), &format!("EVALSHA {sha} 1 {KEY}:hits 60 1000000"), COLLECTIONS)?
        .expecting(":1", 1)?;
    let counter = load(covey.resp(), &format!("INCR {KEY}"), COLLECTIONS)?;
    let [limiter, counter] = costs([&covey, &peer], [limiter, counter])?;
    report.compare("CPU time of a rate limiter's script", limiter, "INCR", counter, AtMost(1.5));
    Ok(())
}
