//! Members on hosts of their own, with nftables between them. It needs root, `ip` and `nft`.
//!
//! Each host is a network namespace, and so is the switch that joins them: the machine's own network is not
//! touched. A member's HTTP and ops ports are forwarded from the test's loopback, past every partition.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::net::{TcpListener, TcpSocket};
use tokio::task::JoinSet;

use crate::group;
use crate::member::Member;
use crate::namespace::Namespace;

const PEER_PORT: u16 = 7071;

#[derive(Debug)]
struct Host {
    member: String,
    ip: Ipv4Addr,
    namespace: Arc<Namespace>,
}

#[derive(Debug)]
pub struct Network {
    hosts: Vec<Host>,
    _switch: Namespace,
    _forwarding: JoinSet<Result<()>>,
}

impl Network {
    /// Gives each planned member a host. Only [`Network::spawn`] starts a member there.
    pub async fn of(members: &mut [Member]) -> Result<Self> {
        let (switch, mut hosts, mut forwarding) = (Namespace::network()?, Vec::new(), JoinSet::new());
        switch.run("ip link add switch up type bridge")?;
        for (number, member) in (1..).zip(&*members) {
            // These addresses are set aside for documentation.
            let (namespace, ip) = (Arc::new(Namespace::network()?), Ipv4Addr::new(192, 0, 2, number));
            let host = namespace.id();
            switch.run(&format!(
                "ip link add port{number} up master switch type veth peer eth0 netns {host}"
            ))?;
            namespace.run(&format!("ip address add {ip}/24 dev eth0"))?;
            namespace.run("ip link set eth0 up")?;
            namespace.run("nft add table ip faults")?;
            namespace.run("nft add chain ip faults input { type filter hook input priority 0 ; }")?;
            for client in [&**member, &member.ops] {
                let address: SocketAddr = client.url().trim_start_matches("http://").parse()?;
                forwarding.spawn(forward(TcpListener::bind(address).await?, namespace.clone()));
            }
            hosts.push(Host { member: member.name.clone(), ip, namespace });
        }
        let seeds: Vec<_> = hosts.iter().map(|host| SocketAddr::from((host.ip, PEER_PORT))).collect();
        for (member, address) in members.iter_mut().zip(&seeds) {
            member.seeds(&seeds).set("peer-listen", address).flags(&["--insecure"]);
        }
        Ok(Self { hosts, _switch: switch, _forwarding: forwarding })
    }

    fn host(&self, member: &Member) -> Result<&Host> {
        self.hosts.iter().find(|host| host.member == member.name).context("the member has no host")
    }

    pub fn spawn(&self, member: &mut Member) -> Result<()> {
        self.host(member)?.namespace.within(|| member.spawn())?
    }

    /// Starts those members that are not running, and waits until all are Ready and know each other.
    pub async fn launch(&self, members: &mut [Member]) -> Result<()> {
        members.iter_mut().filter(|member| !member.is_running()).try_for_each(|member| self.spawn(member))?;
        for member in &mut *members {
            member.ready().await?;
        }
        group::connected(&members.iter().collect::<Vec<_>>()).await
    }

    /// Silently drops what one member sends to another, once this many more bytes have passed.
    pub fn drop_after(&self, bytes: u64, from: &Member, to: &Member) -> Result<()> {
        let from = self.host(from)?.ip;
        let rule = format!("nft add rule ip faults input ip saddr {from} quota over {bytes} bytes drop");
        self.host(to)?.namespace.run(&rule)
    }

    /// Silently drops all packets between two members.
    pub fn cut(&self, one: &Member, other: &Member) -> Result<()> {
        self.drop_after(0, one, other)?;
        self.drop_after(0, other, one)
    }

    /// Lets a member receive everything again.
    pub fn heal(&self, member: &Member) -> Result<()> {
        self.host(member)?.namespace.run("nft flush chain ip faults input")
    }
}

/// Carries connections to the same loopback address inside a host.
async fn forward(listener: TcpListener, host: Arc<Namespace>) -> Result<()> {
    let (address, mut connections) = (listener.local_addr()?, JoinSet::new());
    loop {
        let ((mut near, _), socket) = (listener.accept().await?, host.within(TcpSocket::new_v4)??);
        while connections.try_join_next().is_some() {}
        connections.spawn(async move {
            let mut far = socket.connect(address).await?;
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            tokio::io::copy_bidirectional(&mut near, &mut far).await
        });
    }
}
