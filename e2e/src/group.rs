//! Members that belong together. Each group has a cluster name of its own, so tests cannot mix.

use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};

use crate::member::Member;
use crate::proxy::Proxy;
use crate::wait::until;

/// Core members `a`, `b` and so on that have each other as seeds. None is running yet.
pub fn plan<const N: usize>(flags: &[&str]) -> Result<[Member; N]> {
    let cluster = format!("test-{:08x}", rand::random::<u32>());
    let members = (b'a'..).take(N).map(|letter| Member::new(&char::from(letter).to_string()));
    let mut members = members.collect::<Result<Vec<_>>>()?;
    let seeds: Vec<_> = members.iter().map(Member::peer_address).collect();
    for member in &mut members {
        member.set("cluster", &cluster).seeds(&seeds).flags(flags);
    }
    members.try_into().ok().context("too many members")
}

/// Members that are Ready and know each other.
pub async fn start<const N: usize>(flags: &[&str]) -> Result<[Member; N]> {
    let mut members = plan(flags)?;
    launch(members.each_mut()).await?;
    Ok(members)
}

/// Starts the members at once, and waits until they are Ready and know each other.
pub async fn launch<const N: usize>(mut members: [&mut Member; N]) -> Result<()> {
    members.iter_mut().try_for_each(|member| member.spawn())?;
    for member in &mut members {
        member.ready().await?;
    }
    connected(&members.each_ref().map(|member| &**member)).await
}

/// Waits until each member knows all the others as Ready.
pub async fn connected(members: &[&Member]) -> Result<()> {
    until("the members to know each other", || async {
        for member in members {
            let status = member.ops.json("/status").await?;
            let known = status["members"].as_array().context("no members")?;
            let knows = |other: &&Member| {
                known
                    .iter()
                    .any(|row| row["name"] == *other.name && row["ready"] == true && row["direct"] == true)
            };
            ensure!(members.iter().all(knows), "{status}");
        }
        Ok(true)
    })
    .await
}

/// Waits until these core members all name one of them as the decider, and gives its index.
pub async fn decider(members: &[&Member]) -> Result<usize> {
    crate::wait::until_some("the members to name one decider", || async {
        let mut named = Vec::new();
        for member in members {
            named.push(member.status().await?["decider"].take());
        }
        let agreed = members.iter().position(|member| named.iter().all(|name| *name == *member.name));
        agreed.with_context(|| format!("they name {named:?}")).map(Some)
    })
    .await
}

/// Waits until all hold the same keys, versions and values, and gives the number of keys.
pub async fn converged(members: &[&Member]) -> Result<usize> {
    let (first, others) = members.split_first().context("no members")?;
    crate::wait::until_some("the members to hold the same entries", || async {
        // Digests are cheap to poll, but only the entries are proof.
        let ours = first.status().await?;
        for other in others {
            let theirs = other.status().await?;
            ensure!(ours["digest"] == theirs["digest"], "{ours}\n{theirs}");
        }
        let entries = first.entries().await?;
        for other in others {
            ensure!(other.entries().await? == entries, "{} and {} differ", first.name, other.name);
        }
        Ok(Some(entries.len()))
    })
    .await
}

/// Makes planned members reach each other only through proxies, one in front of each.
pub async fn behind_proxies<const N: usize>(members: &mut [Member; N]) -> Result<[Proxy; N]> {
    let mut proxies = Vec::new();
    for member in members.iter() {
        proxies.push(Proxy::start(member.peer_address()).await?);
    }
    let seeds: Vec<SocketAddr> = proxies.iter().map(Proxy::address).collect();
    for (member, address) in members.iter_mut().zip(&seeds) {
        member.seeds(&seeds).set("advertise", address);
    }
    proxies.try_into().ok().context("one proxy for each member")
}
