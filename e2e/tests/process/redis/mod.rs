//! The Redis protocol.

mod clients;
mod collections;
mod commands;
mod connections;
mod differential;
mod hot_edges;
mod messages;
mod scripts;
mod spans;
mod tracking;
mod transactions;
pub mod wire;

use std::net::SocketAddr;

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::port::Port;
use covey_e2e::wait::until;

use wire::Connection;

/// A member that listens for Redis clients.
struct Server {
    member: Member,
    port: Port,
}

impl Server {
    fn of(mut member: Member) -> Result<Self> {
        let port = Port::reserve()?;
        member.set("resp-listen", port.address());
        Ok(Self { member, port })
    }

    /// A core member, and a hot edge that follows it.
    async fn with_hot_edge() -> Result<[Self; 2]> {
        let (core, mut edge) = (Self::alone(&[]).await?, Self::of(Member::new("edge")?)?);
        edge.member.flags(crate::hot_edges::HOT).seeds(&[core.member.peer_address()]).start().await?;
        Ok([core, edge])
    }

    async fn alone(flags: &[&str]) -> Result<Self> {
        let mut server = Self::of(Member::new("alone")?)?;
        server.member.flags(flags).start().await?;
        Ok(server)
    }

    async fn pair(flags: &[&str]) -> Result<[Self; 2]> {
        let [a, b] = group::plan(flags)?;
        let (mut a, mut b) = (Self::of(a)?, Self::of(b)?);
        group::launch([&mut a.member, &mut b.member]).await?;
        Ok([a, b])
    }

    fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Waits until a command gets this reply.
    async fn gives(&self, command: &str, reply: &str) -> Result<()> {
        let script = format!("{command} => {reply}");
        until(&script, || async { self.connect().await?.play(&script).await.map(|()| true) }).await
    }

    async fn connect(&self) -> Result<Connection> {
        Connection::open(self.address()).await
    }
}
