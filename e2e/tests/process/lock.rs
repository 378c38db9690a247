//! `covey lock`.

use std::time::Duration;

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::program::{self, Process, Signal};
use covey_e2e::proxy::Proxy;
use covey_e2e::wait::{throughout, until};
use futures::future::try_join_all;

use crate::commands::{fails, succeeds};

/// Holds the lock `job` through this address, with a command that says when it is asked to end.
async fn hold(member: &Member, url: &str, ttl: &str) -> Result<Process> {
    let (mut command, log) = (program::command()?, member.directory().join("holder"));
    let script = "trap 'echo asked; exit 9' TERM; echo running; for n in $(seq 900); do sleep 0.1; done";
    command.args(["lock", "job", "--url", url, "--ttl", ttl, "--", "sh", "-c", script]);
    std::fs::write(&log, "")?;
    let holder = Process::spawn(command, &log)?;
    until("the command to run", || async { Ok(holder.log().contains("running")) }).await?;
    Ok(holder)
}

#[tokio::test]
async fn commands_under_one_lock_run_one_at_a_time_with_rising_tokens() -> Result<()> {
    let members: [Member; 3] = group::start(&["--ack-timeout=1m"]).await?;
    let journal = members[0].directory().join("journal").display().to_string();
    let script = r#"echo $COVEY_LOCK_TOKEN >> "$0"; sleep 0.1; echo end >> "$0""#;
    let arguments = ["lock", "job", "--", "sh", "-c", script, &journal];
    try_join_all(members.iter().cycle().take(6).map(|member| succeeds(member, &arguments))).await?;

    let journal = std::fs::read_to_string(&journal)?;
    let lines: Vec<_> = journal.lines().collect();
    assert!(
        lines.len() == 12 && lines.chunks(2).all(|turn| turn[0].len() == 24 && turn[1] == "end"),
        "{journal}"
    );
    assert!(lines.iter().step_by(2).is_sorted_by(|earlier, later| earlier < later), "{journal}");

    fails(&members[0], &["lock", "job", "--", "sh", "-c", "exit 7"], 7, "").await?;
    fails(&members[0], &["lock", "job", "--wait", "0", "--", "./absent"], 127, "cannot run ./absent").await?;
    assert_eq!(members[0].get("job").await?, None);
    Ok(())
}

#[tokio::test]
async fn a_lock_outlasts_its_ttl_and_is_released_when_a_signal_ends_its_command() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let mut holder = hold(&member, &member.url(), "3s").await?;
    let is_held = || async { Ok(member.get("job").await?.is_some()) };
    throughout("the lock is held", Duration::from_millis(3500), is_held).await?;
    let complaint = format!("held by process {} on", holder.id());
    fails(&member, &["lock", "job", "--wait", "0", "--", "echo", "ran"], 4, &complaint).await?;

    holder.signal(Signal::TERM)?;
    assert_eq!(holder.wait().await?.code(), Some(9));
    assert_eq!(member.get("job").await?, None);
    Ok(())
}

#[tokio::test]
async fn a_holder_that_loses_its_lock_stops_its_command() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let proxy = Proxy::start(member.http_address()).await?;
    let mut holder = hold(&member, &proxy.address().to_string(), "3s").await?;
    proxy.stall();
    // The next command finds that the one before was told to end.
    let log = member.directory().join("holder").display().to_string();
    succeeds(&member, &["lock", "job", "--", "grep", "asked", &log]).await?;
    assert_eq!(holder.wait().await?.code(), Some(4));

    let mut holder = hold(&member, &member.url(), "3s").await?;
    member.put("job", "an intruder").await?;
    assert_eq!(holder.wait().await?.code(), Some(4));
    assert!(holder.log().contains("it is held by an intruder"), "{}", holder.log());
    assert_eq!(member.get("job").await?.as_deref(), Some("an intruder"));
    Ok(())
}
