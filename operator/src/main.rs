//! `covey-operator`: runs `ReplicatedCache` objects and injects edge members into labelled pods.

mod cache;
mod controller;
mod crd;
mod field;
mod kind;
mod lease;
mod link;
mod link_file;
mod listener;
mod member;
mod mesh;
mod metrics;
mod mirror;
mod objects;
mod ops;
mod pki;
mod pod;
mod reconcile;
mod resources;
mod run;
mod site;
mod telemetry;
mod webhook;

use std::io::Write;

use clap::Parser;

/// The Kubernetes operator of Covey, a replicated cache
#[derive(Debug, Parser)]
#[command(version)]
enum Command {
    /// Reconcile caches and serve the injection webhook
    Run(run::Options),
    /// Print the CustomResourceDefinitions
    Crds {
        /// Only the one with this plural name
        #[arg(value_parser = crd::PLURALS)]
        only: Option<String>,
    },
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Crds { only } => {
            let wanted =
                crd::PLURALS.into_iter().filter(|plural| only.as_ref().is_none_or(|only| only == plural));
            let manifests: Vec<_> = wanted.map(crd::manifest).collect::<Result<_, _>>()?;
            Ok(std::io::stdout().write_all(manifests.join("---\n").as_bytes())?)
        }
        Command::Run(options) => {
            // A task that has panicked would stay dead behind healthy probes, however this was built.
            let report = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                report(panic);
                std::process::abort();
            }));
            // The work is waiting on the API server, so the node's core count is no guide.
            let runtime =
                tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
            let _telemetry = runtime.block_on(async { telemetry::Telemetry::start() });
            runtime.block_on(run::run(options))
        }
    }
}
