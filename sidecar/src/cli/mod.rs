//! The command line. Results go to standard output; progress and errors go to standard error.

mod address;
mod backup;
mod client;
mod dev;
mod keys;
mod links;
mod list;
mod lock;
mod progress;
mod session;
mod status;
mod watch;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use covey_config::{Flags, LoadError};
use http::{Method, StatusCode};
use tracing::Level;

use crate::http::archive::Damage;
use crate::serve::{self, ServeError};
use crate::telemetry::Telemetry;
use client::{ClientError, Target};

/// A replicated cache: every member holds a full copy, and any member takes writes
#[derive(Debug, Parser)]
#[command(name = "covey", version, after_help = "Try it: covey dev")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a member
    Serve(Flags),
    /// Run three members on loopback, to try things out
    Dev(dev::Dev),
    /// Print a key's value
    Get(keys::Get),
    /// Store a value
    #[command(visible_alias = "set")]
    Put(keys::Put),
    /// Add to a counter atomically, and print the sum
    Incr(keys::Incr),
    /// Change fields of a JSON value atomically, and print the result
    Patch(keys::Patch),
    /// Delete a key, or all keys under a prefix
    Del(keys::Del),
    /// List keys in order
    Ls(list::List),
    /// Count keys
    Count(list::Count),
    /// Tie keys to a client that sends heartbeats
    #[command(subcommand)]
    Session(session::Session),
    /// Run a command while holding a lock
    Lock(lock::Lock),
    /// Print changes as they happen
    Watch(watch::Watch),
    /// Show the members and whether they agree
    Status(status::Status),
    /// Save the cache's entries as JSON Lines
    Export(backup::Export),
    /// Load the entries of an export
    Import(backup::Import),
    /// Take a member out of its cluster, after it has handed over its writes
    Leave(Target),
    /// Bring back a member that left
    Rejoin(Target),
    /// Make a member compare its entries with its peers' now
    Repair(Target),
    /// Watch and steer the links that follow other caches
    #[command(subcommand)]
    Link(links::Link),
    /// Watch and steer the feeds that other caches follow
    #[command(subcommand)]
    Feed(links::Feed),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Settings(#[from] LoadError),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Client(#[from] ClientError),
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },
    #[error("{}: {damage}. Nothing was imported", path.display())]
    Damaged { path: PathBuf, damage: Damage },
    #[error("stopped by a signal; the file is as it was")]
    Interrupted,
    #[error("{0}")]
    Unfinished(String),
    #[error("{0}")]
    Lock(String),
    #[error("cannot run {}: {cause}", path.display())]
    Program { path: PathBuf, cause: io::Error },
    /// The exit code of a program, which has spoken for itself.
    #[error("the command ended with {0}")]
    Exit(u8),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

pub fn main() -> ExitCode {
    let Err(failure) = Arguments::parse().command.run() else { return ExitCode::SUCCESS };
    let code = match &failure {
        // The reader has what it wants, as in `covey ls | head`.
        Failure::Output(error) if error.kind() == io::ErrorKind::BrokenPipe => return ExitCode::SUCCESS,
        Failure::Exit(code) => return ExitCode::from(*code),
        Failure::Settings(_) => 2,
        Failure::Lock(_) => 4,
        Failure::Program { cause, .. } if cause.kind() == io::ErrorKind::NotFound => 127,
        Failure::Program { .. } => 126,
        Failure::Client(ClientError::Refused { status: StatusCode::NOT_FOUND, code, .. })
            if code == "not-found" || code == "no-session" =>
        {
            3
        }
        _ => 1,
    };
    covey_process::stderr::last_words(&format!("error: {failure}"));
    ExitCode::from(code)
}

impl Command {
    fn run(self) -> Result<(), Failure> {
        match self {
            Self::Serve(flags) => {
                let (settings, warnings) = flags.load_with_warnings()?;
                let _telemetry = Telemetry::start(&settings, Level::INFO);
                warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                Ok(serve::serve(&flags, &settings)?)
            }
            Self::Dev(dev) => dev.run(),
            Self::Get(get) => block_on(get.run()),
            Self::Put(put) => block_on(put.run()),
            Self::Incr(incr) => block_on(incr.run()),
            Self::Patch(patch) => block_on(patch.run()),
            Self::Count(count) => block_on(count.run()),
            Self::Session(session) => block_on(session.run()),
            Self::Lock(lock) => block_on(lock.run()),
            Self::Del(del) => block_on(del.run()),
            Self::Ls(list) => block_on(list.run()),
            Self::Watch(watch) => block_on(watch.run()),
            Self::Status(status) => block_on(status.run()),
            Self::Export(export) => block_on(export.run()),
            Self::Import(import) => block_on(import.run()),
            Self::Leave(target) => {
                block_on(order(target, "leave", "The member has left. `covey rejoin` brings it back."))
            }
            Self::Rejoin(target) => {
                block_on(order(target, "rejoin", "The member is rejoining. See `covey status`."))
            }
            Self::Repair(target) => {
                block_on(order(target, "repair", "The repair has begun. See `covey status`."))
            }
            Self::Link(link) => block_on(link.run()),
            Self::Feed(feed) => block_on(feed.run()),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Arguments::command(), "covey", &mut script);
                Ok(io::stdout().write_all(&script)?)
            }
        }
    }
}

fn block_on(command: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(ServeError::Process)?;
    let outcome = runtime.block_on(command);
    // A read of standard input cannot be cancelled.
    runtime.shutdown_background();
    outcome
}

async fn order(target: Target, route: &str, confirmation: &str) -> Result<(), Failure> {
    let client = target.client()?;
    let _empty =
        client.send(client.request(Method::POST, &format!("/v1/admin/{route}"), &[]), ().into()).await?;
    Ok(writeln!(io::stderr(), "{confirmation}")?)
}

fn note_down(key: &str) {
    let _ = writeln!(io::stderr(), "{key} is down: its session has missed its heartbeats.");
}

/// Lines of aligned columns.
fn table<const N: usize>(heads: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows = rows.map(|row| row.map(|cell| printable(cell.as_bytes())));
    let rows: Vec<_> = [heads.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0) + 2
    });
    let line = |row: &[String; N]| {
        let cells: String = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.trim_end())
    };
    rows.iter().map(line).collect()
}

/// Bytes from the cache as one line of text that cannot steer a terminal.
fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character.is_control() || character == '\\' {
                true => text.extend(character.escape_default()),
                false => text.push(character),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_are_well_formed() {
        Arguments::command().debug_assert();
    }

    #[test]
    fn control_characters_and_stray_bytes_are_spelled_out() {
        assert_eq!(printable(b"caf\xc3\xa9\n\x1b[2J\xff"), r"café\n\u{1b}[2J\xff");
    }
}
