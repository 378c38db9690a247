//! The command line against running members.

use std::process::{Output, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use covey_e2e::client::Client;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::port::Port;
use covey_e2e::program::{self, Process, Signal};
use covey_e2e::proxy::Proxy;
use covey_e2e::wait::{DEADLINE, throughout, until, until_some};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;

/// Runs a command against the member, with `input` piped to it.
pub async fn covey(member: &Member, arguments: &[&str], input: &[u8]) -> Result<Output> {
    let mut command = tokio::process::Command::from(program::command()?);
    command.args(arguments).env("COVEY_URL", member.url()).current_dir(member.directory()).kill_on_drop(true);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let mut stdin = child.stdin.take().expect("it is piped");
    let feed = async move { stdin.write_all(input).await };
    let (_, output) = tokio::join!(feed, tokio::time::timeout(DEADLINE, child.wait_with_output()));
    Ok(output??)
}

/// The output of a command that must succeed.
pub async fn succeeds(member: &Member, arguments: &[&str]) -> Result<String> {
    let output = covey(member, arguments, b"").await?;
    ensure!(output.status.success(), "{arguments:?}: {output:?}");
    Ok(String::from_utf8(output.stdout)?)
}

pub async fn fails(member: &Member, arguments: &[&str], code: i32, complaint: &str) -> Result<()> {
    let output = covey(member, arguments, b"").await?;
    let complains = String::from_utf8_lossy(&output.stderr).contains(complaint);
    ensure!(
        output.status.code() == Some(code) && complains && output.stdout.is_empty(),
        "{arguments:?}: {output:?}"
    );
    Ok(())
}

#[tokio::test]
async fn put_get_ls_and_del_keep_keys_and_values_as_given() -> Result<()> {
    let member = Member::alone(&["--max-value-size=1Mi"]).await?;
    let key = "odd/100% ?#+é\n";
    succeeds(&member, &["put", key, "-5", "--ttl", "1h", "--content-type", "text/plain"]).await?;
    assert_eq!(succeeds(&member, &["get", key]).await?, "-5");
    let binary = (0..=255).collect::<Vec<u8>>().repeat(1000);
    assert!(covey(&member, &["put", "binary"], &binary).await?.status.success());
    assert!(covey(&member, &["get", "binary"], b"").await?.stdout == binary);

    assert_eq!(succeeds(&member, &["ls", "odd", "--values"]).await?, "odd/100% ?#+é\\n\t-5\n");
    let item: serde_json::Value = serde_json::from_str(&succeeds(&member, &["ls", "odd", "--json"]).await?)?;
    assert!(item["key"] == key && item["contentType"] == "text/plain" && item["ttlMs"].is_u64());
    member.fill("many/", 2500, 1).await?;
    assert_eq!(succeeds(&member, &["ls"]).await?.lines().count(), 2502);
    assert_eq!(succeeds(&member, &["ls", "--limit", "1200"]).await?.lines().count(), 1200);

    succeeds(&member, &["del", key]).await?;
    fails(&member, &["get", key], 3, "no such key").await?;
    fails(&member, &["put", "k", "v", "--ttl", "soon"], 1, "is not a duration").await?;
    fails(&member, &["del", "--prefix", ""], 1, "not empty").await?;
    let refused = covey(&member, &["put", "k"], &vec![0; 20 << 20]).await?;
    assert!(String::from_utf8(refused.stderr)?.contains("--max-value-size"));
    succeeds(&member, &["del", "--prefix", "many/"]).await?;
    assert_eq!(succeeds(&member, &["ls"]).await?, "binary\n");
    Ok(())
}

#[tokio::test]
async fn set_incr_patch_and_count_print_their_results() -> Result<()> {
    let member = Member::alone(&[]).await?;
    succeeds(&member, &["set", "n/1 ?", "40"]).await?;
    for (arguments, result) in [
        (&["incr", "n/1 ?"][..], "41"),
        (&["incr", "n/1 ?", "-1.5"], "39.5"),
        (&["incr", "n/2", "5", "--ttl", "1h"], "5"),
        (&["patch", "user", r#"{"name":"Ada","trial":true}"#], r#"{"name":"Ada","trial":true}"#),
        (&["count"], "3"),
        (&["count", "n/"], "2"),
    ] {
        assert_eq!(succeeds(&member, arguments).await?, format!("{result}\n"));
    }
    assert!(member.send("GET", "/v1/kv/n/2", "").await?.header("covey-ttl").is_some());
    let patched = covey(&member, &["patch", "user"], "\u{feff}{\"trial\":null}\r\n".as_bytes()).await?;
    assert_eq!(String::from_utf8(patched.stdout)?, "{\"name\":\"Ada\"}\n");
    fails(&member, &["incr", "user"], 1, "integer").await?;
    fails(&member, &["incr", "n/2", "many"], 1, "neither a 64-bit integer").await?;
    fails(&member, &["patch", "user", "{"], 1, "JSON").await?;
    for shell in ["bash", "fish", "zsh"] {
        let script = succeeds(&member, &["completions", shell]).await?;
        assert!(["incr", "heartbeat", "backfill"].iter().all(|command| script.contains(command)), "{shell}");
    }
    Ok(())
}

#[tokio::test]
async fn keys_of_a_silent_session_are_marked_or_left_out_until_it_is_kept_again() -> Result<()> {
    let member = Member::alone(&[]).await?;
    assert_eq!(
        succeeds(&member, &["session", "open", "web", "--ttl", "1s", "--grace", "1h"]).await?,
        "web\n"
    );
    for key in ["web/0", "web/1", "other"] {
        succeeds(&member, &["put", key, "v", "--session", "web"]).await?;
    }
    member.put("web/2", "v").await?;
    until("the keys to be down", || async { Ok(member.metric("covey_keys_down").await? == 3.0) }).await?;

    for (arguments, result) in [(["get", "web/1"], "v"), (["ls", "web/"], "web/0\nweb/1\nweb/2\n")] {
        let Output { stdout, stderr, .. } = covey(&member, &arguments, b"").await?;
        let (stdout, stderr) = (String::from_utf8(stdout)?, String::from_utf8(stderr)?);
        assert!(
            stdout == result && stderr.contains("web/1 is down") && !stderr.contains("web/2"),
            "{stderr}"
        );
    }
    assert_eq!(succeeds(&member, &["ls", "--up", "--limit", "1"]).await?, "web/2\n");
    assert_eq!(succeeds(&member, &["count", "web/", "--up"]).await?, "1\n");
    assert!(succeeds(&member, &["session", "ls"]).await?.contains("\nweb      down "));
    assert!(succeeds(&member, &["session", "show", "web"]).await?.ends_with("\n  other\n  web/0\n  web/1\n"));

    let mut command = program::command()?;
    command.args(["session", "keep", "web", "--url", &member.url()]);
    let mut keeper = Process::spawn(command, &member.directory().join("keeper"))?;
    until("the keys to be up", || async { Ok(succeeds(&member, &["count", "--up"]).await? == "4\n") })
        .await?;
    succeeds(&member, &["session", "close", "web"]).await?;
    assert_eq!(keeper.wait().await?.code(), Some(3));
    assert_eq!(succeeds(&member, &["ls"]).await?, "web/2\n");
    fails(&member, &["session", "heartbeat", "web"], 3, "session").await?;
    assert_eq!(succeeds(&member, &["session", "open"]).await?.trim().len(), 32);
    Ok(())
}

#[tokio::test]
async fn status_names_a_lost_member_until_it_is_back() -> Result<()> {
    let [a, _b, mut c] = group::start(&[]).await?;
    c.kill();
    let note = format!("The core member c ({}) has been missing for", c.peer_address());
    until("c to be missed", || async { Ok(succeeds(&a, &["status"]).await?.contains(&note)) }).await?;
    c.start().await?;
    until("c to be back", || async { Ok(!succeeds(&a, &["status"]).await?.contains("missing")) }).await
}

#[tokio::test]
async fn a_command_says_when_it_lacks_the_token_or_the_right_address() -> Result<()> {
    let mut member = Member::new("guarded")?;
    fails(&member, &["status"], 1, "Is a member running there?").await?;
    member.set_file("token-file", "secret\n")?.start().await?;
    fails(&member, &["ls"], 1, "with --token-file or COVEY_TOKEN").await?;
    fails(&member, &["get", "k", "--url", &member.ops.url()], 1, "no route").await?;
    succeeds(&member, &["ls", "--token-file", "token-file"]).await?;
    Ok(())
}

#[tokio::test]
async fn a_member_leaves_with_its_writes_handed_over_and_rejoins_with_everything() -> Result<()> {
    let [a, mut b] = group::start(&[]).await?;
    let decider = ["a ", "b "][group::decider(&[&a, &b]).await?];
    let table = succeeds(&b, &["status"]).await?;
    let row = |name| table.lines().skip(2).find(|line| line.starts_with(name)).unwrap_or_default();
    assert!(row(decider).contains(",decider") && table.matches("decider").count() == 1, "{table}");
    assert!(row("a ").contains("core,leader") && row("b ").contains("ready"), "{table}");

    b.put("before", "v").await?;
    succeeds(&b, &["leave"]).await?;
    assert_eq!(a.get("before").await?.as_deref(), Some("v"));
    assert!(!b.is_ready().await?);
    fails(&b, &["get", "before"], 1, "bring it back with `covey rejoin`").await?;
    a.put("meanwhile", "v").await?;
    a.delete("before").await?;

    succeeds(&b, &["rejoin"]).await?;
    b.ready().await?;
    assert_eq!(succeeds(&b, &["ls"]).await?, "meanwhile\n");
    Ok(())
}

#[tokio::test]
async fn repair_compares_members_at_once() -> Result<()> {
    let [a, b] = group::start(&["--replication-interval=1h", "--anti-entropy-interval=0"]).await?;
    // The first batch leaves at once, and so does whatever the rounds of the start still find.
    let attempts = std::cell::Cell::new(0);
    let waiting = until_some("a write that waits for the interval", || async {
        let key = format!("key/{}", attempts.replace(attempts.get() + 1));
        a.put(&key, "v").await?;
        let is_missing = || async { Ok(b.get(&key).await?.is_none()) };
        throughout("the write waits", Duration::from_secs(1), is_missing).await?;
        Ok(Some(key))
    });
    let key = waiting.await?;
    succeeds(&b, &["repair"]).await?;
    b.sees(&key, Some("v")).await
}

async fn start_dev(ports: &[Port], directory: &TempDir) -> Result<Process> {
    let mut command = program::command()?;
    command.args(["dev", "--port", &ports[0].address().port().to_string()]);
    let dev = Process::spawn(command, &directory.path().join("log"))?;
    until("the welcome", || async { Ok(dev.log().contains("curl -X PUT")) }).await?;
    Ok(dev)
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_first_steps_of_the_readme_work() -> Result<()> {
    let (ports, directory) = (Port::reserve_run(23)?, tempfile::tempdir()?);
    let _dev = start_dev(&ports, &directory).await?;
    let lines = include_str!("../../../README.md").lines().filter(|line| line.starts_with("curl "));
    let script = (lines.collect::<Vec<_>>().join(" && "))
        .replace("127.0.0.1:7070", &ports[0].address().to_string())
        .replace("127.0.0.1:7080", &ports[10].address().to_string());
    let output = tokio::process::Command::new("sh").args(["-c", &script]).output().await?;
    assert_eq!(String::from_utf8(output.stdout)?, "hello");
    Ok(())
}

#[tokio::test]
async fn dev_serves_three_members_and_ends_on_ctrl_c() -> Result<()> {
    let (ports, directory) = (Port::reserve_run(23)?, tempfile::tempdir()?);
    let mut dev = start_dev(&ports, &directory).await?;
    let members = [0, 10, 20].map(|index| Client::new(ports[index].address()));
    members[0].put("greeting?ttl=10m", "hello").await?;
    for member in &members {
        assert!(dev.log().contains(&member.url()));
        member.sees("greeting", Some("hello")).await?;
    }
    dev.signal(Signal::INT)?;
    assert!(dev.wait().await?.success());
    assert!(!dev.log().contains("WARN"), "{}", dev.log());
    Ok(())
}

/// The first word of each entry in a command's help: its subcommands, arguments and flags.
fn help_entries(command: &[&str]) -> Result<Vec<String>> {
    let help = String::from_utf8(program::command()?.args(command).arg("--help").output()?.stdout)?;
    let entries = help.lines().filter_map(|line| line.strip_prefix("      ").or(line.strip_prefix("  ")));
    let words = entries.filter_map(|entry| entry.split([' ', '[']).next());
    Ok(words.filter(|word| !["", "help"].contains(word)).map(String::from).collect())
}

#[test]
fn the_manual_has_every_command_and_flag() -> Result<()> {
    let commands = include_str!("../../../docs/cli.md");
    let settings = include_str!("../../../docs/configuration.md");
    let mut flags = 0;
    for command in help_entries(&[])?.iter().filter(|entry| !entry.starts_with('-')) {
        assert!(commands.contains(&format!("covey {command}")), "{command}");
        let page = if command == "serve" { settings } else { commands };
        for flag in help_entries(&[command])?.iter().filter(|entry| entry.starts_with("--")) {
            assert!(
                [' ', '`', ']'].iter().any(|end| page.contains(&format!("{flag}{end}"))),
                "{command} {flag}"
            );
            flags += 1;
        }
    }
    assert!(flags > 80, "{flags}");
    Ok(())
}

#[tokio::test]
async fn put_sends_nothing_until_its_input_has_ended() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let proxy = Proxy::start(member.http_address()).await?;
    let mut command = tokio::process::Command::from(program::command()?);
    command.args(["put", "k", "--url", &proxy.address().to_string()]).kill_on_drop(true);
    let mut put = command.stdin(Stdio::piped()).spawn()?;
    let (mut pipe, value) = (put.stdin.take().expect("it is piped"), "v".repeat(2 << 20));
    // This is more than a pipe holds, so the command has read most of it when the write returns.
    pipe.write_all(value.as_bytes()).await?;
    assert_eq!(proxy.forwarded(), 0);
    drop(pipe);
    assert!(tokio::time::timeout(DEADLINE, put.wait()).await??.success());
    assert!(member.get("k").await? == Some(value));
    Ok(())
}
