//! Measures a release build beside Redis, Valkey, nginx and memcached, and prints a Markdown table.
//!
//! Everything runs on loopback and ends by itself. docs/performance.md describes the method.

mod groups;
mod report;
mod rig;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use covey_e2e::checkout::in_repository;

use groups::{GROUPS, Group};
use report::Report;
use rig::machine::Core;

/// Set in the process that measures.
const MEASURING: &str = "BENCHMARK_MEASURING";

/// Measures Covey beside Redis, Valkey, nginx and memcached. COVEY_BIN names a binary to use instead of a new build.
#[derive(Debug, Parser)]
struct Options {
    /// Run only these groups. Without any, all run but hot-fleet and ten-million
    #[arg(value_parser = clap::builder::PossibleValuesParser::new(GROUPS.iter().map(|group| group.name)))]
    groups: Vec<String>,
    /// Put the figures in their rows of docs/performance.md
    #[arg(long)]
    record: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<ExitCode> {
    let options = Options::parse();
    let succeeded = match std::env::var_os(MEASURING) {
        Some(_) => measure(&options)?,
        // `cargo test --all-targets` starts this program too.
        None => !options.bench || launch()?,
    };
    Ok(if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Starts this program again: on the load's core, with the binary named, and with the members' logs in a file.
fn launch() -> Result<bool> {
    let binary = std::env::var_os("COVEY_BIN").map_or_else(build, |path| Ok(path.into()))?;
    let log = Path::new(env!("CARGO_TARGET_TMPDIR")).join("benchmark.log");
    let status = Command::new("taskset")
        .args(["--cpu-list", Core::Load.number()])
        .args(std::env::args_os())
        .envs([("COVEY_BIN", binary), (MEASURING, "1".into())])
        .stderr(File::create(&log)?)
        .status()
        .context("the benchmark needs Linux and taskset")?;
    if !status.success() {
        eprintln!("see {}", log.display());
    }
    Ok(status.success())
}

fn build() -> Result<PathBuf> {
    let mut cargo = Command::new(env!("CARGO"));
    // These describe this package, and a build script that watches them would run again.
    for (name, _) in std::env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            cargo.env_remove(name);
        }
    }
    let built = cargo
        .args(["build", "--release", "--bin", "covey", "--message-format=json-render-diagnostics"])
        .current_dir(in_repository(""))
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(built.status.success(), "covey does not build");
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter::<serde_json::Value>();
    let binary = messages.flatten().find_map(|message| message["executable"].as_str().map(PathBuf::from));
    binary.context("cargo named no executable")
}

/// False if a measurement could not be taken. A missed target is a result, not a failure.
fn measure(options: &Options) -> Result<bool> {
    let is_wanted = |group: &&Group| match &options.groups[..] {
        [] => group.by_default,
        names => names.iter().any(|name| name == group.name),
    };
    // The groups block this thread, so pooled connections and the OTLP receiver need another.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let (mut report, mut complete) = (Report::begin(), true);
    for group in GROUPS.iter().filter(is_wanted) {
        if let Err(error) = runtime.block_on((group.run)(&mut report)) {
            println!("{} FAILED: {error:#}", group.name);
            complete = false;
        }
    }
    report.end();
    if options.record {
        report.record(&in_repository("docs/performance.md"))?;
    }
    Ok(complete)
}
