//! A seed that is a DNS name, resolved again and again to all of its addresses.

use std::time::Duration;

use super::{Discovered, Reporter};
use crate::telemetry::Fault;

const REFRESH: Duration = Duration::from_secs(5);
/// A member with no answer yet is not Ready, so it asks more often.
const FIRST_RETRY: Duration = Duration::from_millis(250);

pub(super) async fn follow(seed: String, reporter: Reporter) {
    let mut fault = Fault::default();
    let mut pause = FIRST_RETRY;
    loop {
        match tokio::net::lookup_host(&seed).await {
            Ok(addresses) => {
                reporter.report(Discovered::seed(addresses.collect()));
                if fault.ends() {
                    tracing::info!(seed, "the seed resolves now");
                }
                pause = REFRESH;
            }
            Err(error) if fault.begins() => {
                tracing::warn!(seed, %error, "cannot resolve a seed; keeping its last addresses and trying again");
            }
            Err(_) => pause = REFRESH.min(pause * 2),
        }
        tokio::time::sleep(pause).await;
    }
}
