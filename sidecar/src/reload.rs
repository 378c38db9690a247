//! Takes changes to feeds and links from the file of settings while the member runs.
//!
//! The file is compared by content, which works however it is replaced. It is taken whole or not at all, and
//! only when two looks in a row have found the same text, so that a file which is being written removes nothing.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use covey_config::{AllSettings, Conflict, Flags, LoadError, Settings};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use xxhash_rust::xxh3::xxh3_64;

use crate::link::{ConfigStatus, Credentials, Runner};
use crate::serve::{ServeError, listen};
use crate::tls::reload::SecretError;

const POLL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error(transparent)]
    Conflict(#[from] Conflict),
    #[error(transparent)]
    Credential(#[from] SecretError),
    #[error(transparent)]
    Listen(#[from] ServeError),
}

pub struct Reloader {
    flags: Flags,
    /// The settings in force.
    settings: AllSettings,
    hangup: Signal,
}

impl Reloader {
    /// From now on SIGHUP does not end the process.
    pub fn new(flags: &Flags, settings: &AllSettings) -> io::Result<Self> {
        Ok(Self { flags: flags.clone(), settings: settings.clone(), hangup: signal(SignalKind::hangup())? })
    }

    pub async fn run(mut self, runner: &mut Runner) -> Infallible {
        // A pipe can be read only once.
        let Some(path) = self.flags.file().filter(|path| path.is_file()) else {
            loop {
                self.hangup.recv().await;
                tracing::info!("SIGHUP changes nothing, since no regular file is named by --config");
            }
        };
        let (mut seen, mut taken, mut complaint) = (digest(&path).await, None, None);
        let mut is_asked = false;
        loop {
            let found = digest(&path).await;
            if is_asked || (found == seen && (found != taken || complaint.is_some())) {
                let refusal = self.reload(runner).await.err().map(|refusal| refusal.to_string());
                match &refusal {
                    None if is_asked || taken.is_some() => tracing::info!("reloaded the feeds and links"),
                    Some(error) if is_asked || refusal != complaint => {
                        tracing::warn!(error, "keeping the previous feeds and links");
                    }
                    _ => {}
                }
                if refusal.is_none() {
                    taken.clone_from(&found);
                }
                complaint = refusal;
                runner.note_config(ConfigStatus { digest: taken.clone(), refused: complaint.is_some() });
            }
            seen = found;
            is_asked = tokio::time::timeout(POLL, self.hangup.recv()).await.is_ok();
        }
    }

    async fn reload(&mut self, runner: &mut Runner) -> Result<(), Refusal> {
        let (wanted, _warnings) = self.flags.load_with_warnings()?;
        let Settings { feeds, links, feed_listen, feed_advertise, .. } = wanted.base.clone();
        let mut next = self.settings.clone();
        next.base = Settings { feeds, links, feed_listen, feed_advertise, ..next.base };
        // They must suit the settings in force. An `insecure` that only the file has does not count yet.
        next.validate()?;
        let credentials = Credentials::load(&next)?;
        let listener = match (next.feed_listen, runner.listens_on()) {
            (Some(address), open) if open != Some(address) => Some(move_port(runner, open, address).await?),
            _ => None,
        };
        runner.apply(&next, listener, credentials).await;
        let waiting = differences(&next, &wanted);
        if !waiting.is_empty() {
            tracing::warn!(settings = waiting, "these have changed in the file, and need a restart");
        }
        self.settings = next;
        Ok(())
    }
}

/// Opens the new feed port. The one that is `open` may be in its way, and is back if that has not helped.
async fn move_port(
    runner: &mut Runner,
    open: Option<SocketAddr>,
    address: SocketAddr,
) -> Result<(TcpListener, SocketAddr), ServeError> {
    let bind = |address| listen("feed-listen", address);
    match (bind(address), open.filter(|open| open.port() == address.port())) {
        (Err(ServeError::Listen { cause, .. }), Some(open)) if cause.kind() == io::ErrorKind::AddrInUse => {
            runner.close_port().await;
            bind(address).or_else(|error| {
                runner.open_port(Some(open), bind(open)?);
                Err(error)
            })
        }
        (bound, _) => bound,
    }
}

/// `None` if the file cannot be read. Loading it then says why.
async fn digest(path: &Path) -> Option<String> {
    let path = PathBuf::from(path);
    let text = tokio::task::spawn_blocking(move || covey_config::text::read(&path)).await.ok()?.ok()?;
    Some(format!("{:016x}", xxh3_64(text.as_bytes())))
}

/// The flags whose values differ.
fn differences(one: &AllSettings, other: &AllSettings) -> String {
    let [one, other] = [one, other].map(|settings| BTreeSet::from_iter(settings.variables()));
    let flag = |variable: &str| format!("-{}", variable.trim_start_matches("COVEY").replace('_', "-"));
    let flags: BTreeSet<_> =
        one.symmetric_difference(&other).map(|(name, _)| flag(name).to_lowercase()).collect();
    Vec::from_iter(flags).join(", ")
}
