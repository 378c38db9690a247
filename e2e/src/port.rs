//! Loopback ports that stay a test's own, also while its member is down.
//!
//! They lie below the range that the kernel gives to outgoing connections. Holding the UDP port of the
//! same number keeps other tests off, in this process and in others, and ends with the process.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Context, Result};
use tokio::net::TcpSocket;

#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    _claim: UdpSocket,
}

impl Port {
    pub fn reserve() -> Result<Self> {
        Ok(Self::reserve_run(1)?.remove(0))
    }

    /// Consecutive ports.
    pub fn reserve_run(count: u16) -> Result<Vec<Self>> {
        let attempt = |_| {
            let first = rand::random_range(12_000..30_000);
            (first..first + count).map(Self::claim).collect::<std::io::Result<_>>().ok()
        };
        (0..1000).find_map(attempt).context("no free port on loopback")
    }

    fn claim(port: u16) -> std::io::Result<Self> {
        let address = (Ipv4Addr::LOCALHOST, port).into();
        let claim = UdpSocket::bind(address)?;
        let probe = TcpSocket::new_v4()?;
        probe.set_reuseaddr(true)?;
        probe.bind(address)?;
        Ok(Self { address, _claim: claim })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
