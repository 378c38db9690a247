//! Waiting on conditions. The deadline is generous, because it only matters when a test fails.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use tokio::time::{Instant, sleep, timeout_at};

pub const DEADLINE: Duration = Duration::from_secs(90);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Asks until `probe` gives a value. An error means "not yet", and the last one explains a timeout.
pub async fn until_some<T, F>(what: &str, mut probe: impl FnMut() -> F) -> Result<T>
where
    F: Future<Output = Result<Option<T>>>,
{
    let deadline = Instant::now() + DEADLINE;
    let mut pause = FIRST_PAUSE;
    let mut last = anyhow!("it never happened");
    while Instant::now() < deadline {
        match timeout_at(deadline, probe()).await {
            Ok(Ok(Some(value))) => return Ok(value),
            Ok(Err(error)) => last = error,
            Ok(Ok(None)) | Err(_) => {}
        }
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(pause * 2);
    }
    Err(last.context(format!("gave up waiting for {what}")))
}

/// Asks until `probe` says yes.
pub async fn until<F>(what: &str, mut probe: impl FnMut() -> F) -> Result<()>
where
    F: Future<Output = Result<bool>>,
{
    until_some(what, || {
        let answer = probe();
        async { Ok(answer.await?.then_some(())) }
    })
    .await
}

/// Fails if `probe` says no at any time during `span`. This is how a test shows that something does not happen.
pub async fn throughout<F>(what: &str, span: Duration, mut probe: impl FnMut() -> F) -> Result<()>
where
    F: Future<Output = Result<bool>>,
{
    let start = Instant::now();
    loop {
        ensure!(probe().await?, "after {:?} it was no longer true that {what}", start.elapsed());
        if start.elapsed() >= span {
            return Ok(());
        }
        sleep(LONGEST_PAUSE).await;
    }
}
