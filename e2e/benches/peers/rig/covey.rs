//! Members with their default settings, on a chosen core and with both protocols on.

use std::ops::{Deref, DerefMut};

use anyhow::{Context, Result};
use covey_e2e::member::Member;
use covey_e2e::port::Port;

use super::connection::Protocol;
use super::machine::{Core, Pid};
use super::script::VALUE_SIZE;
use super::{Endpoint, load, poll};

#[derive(Debug)]
pub struct Covey {
    member: Member,
    resp: Port,
    process: Pid,
}

impl Covey {
    /// A member that is not running yet.
    pub fn plan(name: &str, flags: &[&str]) -> Result<Self> {
        let (mut member, resp) = (Member::new(name)?, Port::reserve()?);
        member.set("cluster", "benchmark").set("resp-listen", resp.address()).flags(flags);
        Ok(Self { member, resp, process: Pid(0) })
    }

    /// Waits for nothing.
    pub fn spawn_on(&mut self, core: Core) -> Result<()> {
        core.host(|| self.member.spawn())?;
        self.process = Pid(self.member.process()?.id());
        Ok(())
    }

    pub async fn start_on(mut self, core: Core) -> Result<Self> {
        self.spawn_on(core)?;
        self.member.ready().await?;
        Ok(self)
    }

    /// An empty member on the server's core.
    pub async fn start(flags: &[&str]) -> Result<Self> {
        Self::plan("a", flags)?.start_on(Core::Server).await
    }

    /// A member on the server's core that holds the first `keys`.
    pub async fn holding(keys: usize, flags: &[&str]) -> Result<Self> {
        let covey = Self::start(flags).await?;
        load::fill(covey.resp(), 0..keys, VALUE_SIZE)?;
        Ok(covey)
    }

    /// A member that will join this one.
    pub fn plan_peer(&self, name: &str, flags: &[&str]) -> Result<Self> {
        let mut peer = Self::plan(name, flags)?;
        peer.seeds(&[self.peer_address()]);
        Ok(peer)
    }

    /// A Ready peer on the load's core.
    pub async fn peer(&self, name: &str, flags: &[&str]) -> Result<Self> {
        self.plan_peer(name, flags)?.start_on(Core::Load).await
    }

    pub fn pid(&self) -> Pid {
        self.process
    }

    pub fn http(&self) -> Endpoint {
        Endpoint { address: self.http_address(), protocol: Protocol::Http, process: self.process }
    }

    pub fn resp(&self) -> Endpoint {
        Endpoint { address: self.resp.address(), protocol: Protocol::Redis, process: self.process }
    }

    /// A figure of `/v1/stats`.
    pub async fn stat(&self, name: &str) -> Result<f64> {
        self.json("/v1/stats").await?[name].as_f64().with_context(|| format!("no figure named {name}"))
    }

    /// Waits until `other` holds the same versions of the same keys. No writes may be under way.
    pub async fn agreed_with(&self, other: &Self) -> Result<()> {
        let digest = self.status().await?["digest"].take();
        poll("equal digests", async || Ok(other.status().await?["digest"] == digest)).await
    }
}

/// The sum of a figure over members.
pub async fn total<'a>(members: impl IntoIterator<Item = &'a Covey>, name: &str) -> Result<f64> {
    let mut sum = 0.0;
    for member in members {
        sum += member.stat(name).await?;
    }
    Ok(sum)
}

impl Deref for Covey {
    type Target = Member;

    fn deref(&self) -> &Member {
        &self.member
    }
}

impl DerefMut for Covey {
    fn deref_mut(&mut self) -> &mut Member {
        &mut self.member
    }
}
