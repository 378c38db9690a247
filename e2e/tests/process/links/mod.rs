//! Replication between caches.

mod api;
mod control;
mod following;
mod reloading;
mod settings;
mod trouble;

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::port::Port;
use covey_e2e::proxy::Proxy;
use covey_e2e::wait::until_some;
use serde_json::{Value, json};

/// A planned cache that offers `feed` under the name `out`. Each member's feed port is behind a proxy.
pub struct Site<const N: usize> {
    pub members: [Member; N],
    pub proxies: Vec<Proxy>,
    ports: Vec<Port>,
}

impl<const N: usize> Site<N> {
    pub async fn plan(mut feed: Value, flags: &[&str]) -> Result<Self> {
        let (mut members, ports) = (group::plan::<N>(flags)?, Port::reserve_run(N as u16)?);
        feed["name"] = "out".into();
        let mut proxies = Vec::new();
        for (member, port) in members.iter_mut().zip(&ports) {
            member.set("feeds", json!([feed])).set("feed-listen", port.address());
            proxies.push(Proxy::start(port.address()).await?);
        }
        Ok(Self { members, proxies, ports })
    }

    /// Gives this cache the link `in`, with the other's proxies as its endpoints unless it names some.
    pub fn follow<const M: usize>(&mut self, source: &Site<M>, mut link: Value) {
        (link["name"], link["feed"]) = ("in".into(), "out".into());
        if link["endpoints"].is_null() {
            link["endpoints"] = json!(source.proxies.iter().map(Proxy::address).collect::<Vec<SocketAddr>>());
        }
        self.members.iter_mut().for_each(|member| _ = member.set("links", json!([link])));
    }

    pub async fn launch(&mut self) -> Result<()> {
        group::launch(self.members.each_mut()).await
    }

    pub fn forwarded(&self) -> u64 {
        self.proxies.iter().map(Proxy::forwarded).sum()
    }
}

/// Waits for a status of the member's link that meets the condition.
pub async fn link_is(member: &Member, what: &str, condition: impl Fn(&Value) -> bool) -> Result<Value> {
    until_some(&format!("the link to be {what}"), || async {
        let link = member.json("/v1/links").await?["links"][0].clone();
        ensure!(condition(&link), "{link}");
        Ok(Some(link))
    })
    .await
}

/// Every member has its share and has synced it.
pub async fn following<const N: usize>(sink: &Site<N>) -> Result<()> {
    for member in &sink.members {
        link_is(member, "following", |link| {
            let shares =
                link["members"].as_array().into_iter().flatten().filter_map(|share| share["shards"].as_u64());
            link["state"] == "following" && shares.clone().count() == N && shares.sum::<u64>() == 64
        })
        .await?;
    }
    Ok(())
}

/// Waits until the members of all caches hold the same keys, versions and values, and gives their number.
pub async fn alike(members: &[&[Member]]) -> Result<usize> {
    until_some("the caches to hold the same entries", || async {
        let entries = members[0][0].entries().await?;
        for member in members.iter().copied().flatten().filter(|member| member.is_running()) {
            let theirs = member.entries().await?;
            ensure!(
                theirs == entries,
                "{} holds {} entries, the first {}",
                member.name,
                theirs.len(),
                entries.len()
            );
        }
        Ok(Some(entries.len()))
    })
    .await
}

pub async fn order(member: &Member, path: &str) -> Result<()> {
    let reply = member.send("POST", &format!("/v1/admin/{path}"), "").await?;
    ensure!(matches!(reply.status, 202 | 204), "{path}: {}", reply.text());
    Ok(())
}
