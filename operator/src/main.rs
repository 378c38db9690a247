//! `covey-operator`: runs `ReplicatedCache` objects and injects edge members into labelled pods.

mod cache;
mod controller;
mod crd;
mod edge;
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
mod webhook;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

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

fn main() -> ExitCode {
    covey_process::prepare();
    let outcome = match Command::parse() {
        Command::Crds { only } => print_crds(only.as_deref()),
        Command::Run(options) => run::main(&options),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    covey_process::stderr::last_words(&format!("error: {error:#}"));
    ExitCode::FAILURE
}

fn print_crds(only: Option<&str>) -> anyhow::Result<()> {
    let wanted = crd::PLURALS.into_iter().filter(|plural| only.is_none_or(|only| only == *plural));
    let manifests: Vec<_> = wanted.map(crd::manifest).collect::<Result<_, _>>()?;
    match std::io::stdout().write_all(manifests.join("---\n").as_bytes()) {
        // The reader has what it wants, as in `covey-operator crds | head`.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}
