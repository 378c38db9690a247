//! `covey lock`: runs a command while nobody else does.
//!
//! The lock is renewed after a quarter of its lifetime. If three quarters pass without a renewal, the command is
//! asked to end, and it is killed before the lifetime is over and another can take the lock.

mod child;
mod claim;

use std::ffi::OsString;
use std::io::{self, Write};
use std::time::Duration;

use rustix::process::Signal;
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::client::{ClientError, Target};
use super::{Failure, progress};
use crate::serve::ServeError;
use child::{Child, Signals, ended_by};
use claim::{Claim, Standing};

const SHORTEST_TTL: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);

#[derive(Debug, clap::Args)]
pub struct Lock {
    /// The key, as it is: without percent-encoding
    key: OsString,
    /// The program and its arguments. It finds a fencing token in COVEY_LOCK_TOKEN
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
    /// How long the lock outlives a holder that has died
    #[arg(long, default_value = "30s", value_name = "DURATION", value_parser = lifetime)]
    ttl: Duration,
    /// Give up if the lock is not free within this time; 0 tries once. No limit unless given
    #[arg(long, value_name = "DURATION", value_parser = covey_config::parse_duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    target: Target,
}

fn lifetime(text: &str) -> Result<Duration, String> {
    let ttl = covey_config::parse_duration(text).map_err(|error| error.to_string())?;
    if ttl < SHORTEST_TTL { Err(format!("write at least {SHORTEST_TTL:?}")) } else { Ok(ttl) }
}

impl Lock {
    pub async fn run(self) -> Result<(), Failure> {
        let mut claim = Claim::new(self.target.clone().client()?, &self.key, self.ttl);
        let mut signals = Signals::catch().map_err(ServeError::Process)?;
        let acquired = tokio::select! {
            since = progress::waiting("Waiting for the lock", self.acquire(&mut claim)) => since,
            signal = signals.next() => Err(Failure::Exit(ended_by(signal.as_raw()))),
        };
        let outcome = match acquired {
            Ok(since) => self.supervise(&mut claim, since, &mut signals).await,
            Err(refused @ Failure::Client(_)) => return Err(refused),
            // A write that got no answer may have taken the lock all the same.
            Err(stopped) => Err(stopped),
        };
        let is_released = matches!(timeout(self.ttl / 4, claim.release()).await, Ok(Ok(())));
        if !is_released && !matches!(outcome, Err(Failure::Lock(_))) {
            let _ =
                writeln!(io::stderr(), "The lock could not be released. It is free within {:?}.", self.ttl);
        }
        outcome
    }

    /// Gives the time from which the lock's lifetime runs.
    async fn acquire(&self, claim: &mut Claim) -> Result<Instant, Failure> {
        let (began, mut has_answered) = (Instant::now(), false);
        loop {
            let obstacle = match claim.assert().await {
                Ok(Standing::Held { since }) if since.elapsed() < self.ttl / 2 => return Ok(since),
                Ok(Standing::Held { .. }) => "the cache took over half of --ttl to grant it".into(),
                Ok(Standing::Denied { holder }) => {
                    format!("it is held by {}", holder.as_deref().unwrap_or("another"))
                }
                // A wrong address must not look like a long wait.
                Err(error)
                    if error.may_pass() && (has_answered || matches!(error, ClientError::Refused { .. })) =>
                {
                    error.to_string()
                }
                Err(error) => return Err(error.into()),
            };
            if self.wait.is_some_and(|wait| began.elapsed() >= wait) {
                return Err(Failure::Lock(format!("cannot take the lock: {obstacle}")));
            }
            if !std::mem::replace(&mut has_answered, true) {
                let _ = writeln!(io::stderr(), "Waiting for the lock: {obstacle}.");
            }
            sleep(RETRY.mul_f64(rand::random_range(0.5..1.5))).await;
        }
    }

    async fn supervise(
        &self,
        claim: &mut Claim,
        since: Instant,
        signals: &mut Signals,
    ) -> Result<(), Failure> {
        let (program, arguments) = self.command.split_first().expect("the command is required");
        let mut child = Child::spawn(program, arguments, claim.token())
            .map_err(|cause| Failure::Program { path: program.into(), cause })?;
        let mut lost = std::pin::pin!(self.keep(claim, since));
        let cause = loop {
            tokio::select! {
                // After a freeze both may be due, and then the command has run without the lock.
                biased;
                cause = &mut lost => break cause,
                code = child.wait() => return if code == 0 { Ok(()) } else { Err(Failure::Exit(code)) },
                signal = signals.next() => child.forward(signal),
            }
        };
        child.signal(Signal::TERM);
        let _ = timeout(self.ttl / 5, child.wait()).await;
        child.signal(Signal::KILL);
        child.wait().await;
        Err(Failure::Lock(format!("the lock was lost, and the command was stopped: {cause}")))
    }

    /// Renews the lock, and says why once it cannot.
    async fn keep(&self, claim: &mut Claim, mut since: Instant) -> String {
        let (mut due, mut fault) = (since + self.ttl / 4, None);
        loop {
            let last_chance = since + self.ttl * 3 / 4;
            let renewal = async {
                sleep_until(due).await;
                claim.assert().await
            };
            match timeout_at(last_chance, renewal).await {
                Ok(Ok(Standing::Held { since: renewed })) => {
                    (since, due, fault) = (renewed, renewed + self.ttl / 4, None);
                }
                Ok(Ok(Standing::Denied { holder: Some(holder) })) => {
                    return format!("it is held by {holder}");
                }
                Ok(Ok(Standing::Denied { holder: None })) => return "its key is gone".into(),
                Ok(Err(error)) => {
                    (due, fault) = (Instant::now() + RETRY.min(self.ttl / 10), Some(error.to_string()));
                }
                Err(_) => return fault.unwrap_or_else(|| "it could not be renewed in time".into()),
            }
        }
    }
}
