//! Finds out what a port speaks, after a connection to it has failed in a way that does not say.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// Each of the protocols answers this, if only to refuse it. It asks for nothing that a server holds.
const GREETING: &[u8] = b"OPTIONS * HTTP/1.0\r\nAccept: */*\r\n\r\n";
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Tls,
    Http1,
    /// Without TLS, and without HTTP/1 beside it.
    Http2,
    Redis,
}

impl Dialect {
    /// `None` if nothing at `host:port` gives a known answer soon.
    pub async fn at(address: &str) -> Option<Self> {
        let listen = async {
            let (mut tcp, mut start) = (TcpStream::connect(address).await.ok()?, [0; 4]);
            tcp.write_all(GREETING).await.ok()?;
            tcp.read_exact(&mut start).await.ok().map(|_| start)
        };
        match tokio::time::timeout(PATIENCE, listen).await.ok()?? {
            // An alert, in a record of version 3.
            [0x15, 3, ..] => Some(Self::Tls),
            [b'H', b'T', b'T', b'P'] => Some(Self::Http1),
            // A short frame of the type SETTINGS.
            [0, 0, _, 4] => Some(Self::Http2),
            [b'-', b'A'..=b'Z', ..] => Some(Self::Redis),
            _ => None,
        }
    }
}
