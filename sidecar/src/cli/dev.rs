//! `covey dev`: three members in one process. They replicate over real sockets, as they would apart.

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};

use covey_config::{AllSettings, LogFormat, Settings};
use futures::future::{join_all, try_join_all};
use tracing::Level;

use super::Failure;
use crate::serve::{self, Running};
use crate::telemetry::Telemetry;

const MEMBERS: u16 = 3;
const PORTS_APART: u16 = 10;

#[derive(Debug, clap::Args)]
pub struct Dev {
    /// The first member's HTTP port. Its peer and ops ports follow, and each other member is 10 higher
    #[arg(long, default_value_t = 7070, value_parser = clap::value_parser!(u16).range(1..=65_500))]
    port: u16,
}

impl Dev {
    pub fn run(self) -> Result<(), Failure> {
        let members: Vec<AllSettings> = (0..MEMBERS).map(|index| self.settings(index).into()).collect();
        let _telemetry = Telemetry::start(&members[0], Level::WARN);
        Ok(serve::run(None, async |mut signals| {
            let running = try_join_all(members.iter().map(Running::start)).await.map_err(with_dev_cure)?;
            let greet = async {
                join_all(running.iter().map(async |member| member.cache().ready().await)).await;
                // The members are of use even when nobody reads this.
                let _ = io::stdout().write_all(welcome(&members).as_bytes());
                std::future::pending().await
            };
            tokio::select! {
                () = greet => {}
                () = signals.next() => {}
            }
            tokio::select! {
                _ = join_all(running.into_iter().map(Running::stop)) => {}
                () = signals.next() => {}
            }
            Ok(())
        })?)
    }

    fn settings(&self, index: u16) -> Settings {
        let address =
            |index, offset| SocketAddr::from((Ipv4Addr::LOCALHOST, self.port + index * PORTS_APART + offset));
        Settings {
            name: format!("dev-{index}"),
            cluster: "dev".into(),
            http_listen: address(index, 0),
            peer_listen: address(index, 1),
            ops_listen: address(index, 2),
            seeds: (0..MEMBERS).map(|peer| address(peer, 1).to_string()).collect(),
            expected_members: Some(MEMBERS.into()),
            log_format: LogFormat::Text,
            ..Settings::default()
        }
    }
}

fn with_dev_cure(error: serve::ServeError) -> serve::ServeError {
    match error {
        serve::ServeError::Listen { address, cause, .. } => {
            serve::ServeError::Listen { flag: "port", address, cause }
        }
        other => other,
    }
}

fn welcome(members: &[AllSettings]) -> String {
    let [first, second, third] = [0, 1, 2].map(|index| format!("http://{}", members[index].http_listen));
    let ops = members[0].ops_listen;
    format!(
        "Three members are Ready: {first}, {second} and {third}

Write to one, and read from the others:

  curl -X PUT -d hello '{first}/v1/kv/greeting?ttl=10m'
  curl {second}/v1/kv/greeting
  curl '{third}/v1/kv?values=true'

Look inside:

  Status page  http://{ops}/
  Metrics      http://{ops}/metrics
  Terminal     covey status --url {first}

Ctrl-C stops them. Nothing is kept.
"
    )
}
