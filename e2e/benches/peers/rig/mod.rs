//! What the measurements are made with.

pub mod awake;
pub mod connection;
pub mod covey;
pub mod latency;
pub mod load;
pub mod machine;
pub mod peers;
pub mod script;
pub mod zipf;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use covey_e2e::wait::DEADLINE;

pub const KEYS: usize = 1_000_000;

/// A server's listener, and the process that pays for it.
#[derive(Clone, Copy, Debug)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub protocol: connection::Protocol,
    pub process: machine::Pid,
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Asks at a short and even pace, so that the wait itself can be timed.
pub async fn poll(what: &str, mut probe: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    loop {
        match probe().await {
            Ok(true) => return Ok(()),
            last => ensure!(start.elapsed() < DEADLINE, "gave up waiting for {what}: {last:?}"),
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}
