//! What the system denies a member, and the signals that it sends.

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use covey_e2e::cgroup::Cgroup;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::pipe::FullPipe;
use covey_e2e::port::Port;
use covey_e2e::program::Signal;
use covey_e2e::wait::until;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const DROPPED: &str = "covey_log_lines_dropped_total";

#[tokio::test]
async fn a_log_that_nobody_reads_costs_lines_and_nothing_else() -> Result<()> {
    let mut member = Member::new("unread")?;
    let pipe = FullPipe::new(member.directory())?;
    // Each line of its state carries the name.
    member.set("name", "n".repeat(250)).after_shell(&pipe.redirection()).start().await?;
    member.put("k", "v").await?;
    for _ in 0..300 {
        member.send("POST", "/v1/admin/leave", "").await?.expect(204)?;
        member.send("POST", "/v1/admin/rejoin", "").await?.expect(202)?;
    }
    assert!(member.metric(DROPPED).await? > 0.0);
    let log = pipe.read_until("dropped log lines").await?;
    assert!(log.lines().all(|line| line.is_empty() || line.starts_with("20")), "a line is cut");

    pipe.fill()?;
    member.stop().await
}

#[tokio::test]
async fn a_member_that_cannot_start_ends_though_nobody_reads_why() -> Result<()> {
    let mut member = Member::new("unread")?;
    let pipe = FullPipe::new(member.directory())?;
    member.set("token-file", "/nonexistent").after_shell(&pipe.redirection()).spawn()?;
    assert_eq!(member.wait().await?.code(), Some(1));
    Ok(())
}

#[tokio::test]
async fn a_member_serves_whatever_has_become_of_its_standard_streams() -> Result<()> {
    for (streams, loses_lines) in [
        ("exec <&- >&- 2>&-", false),
        ("exec >/dev/full 2>&1", true),
        ("ulimit -f 0", true),
        // The reader of the pipe is gone.
        ("mkfifo pipe; exec 3<>pipe 2>pipe 3<&-", true),
    ] {
        let mut member = Member::new("mute")?;
        member.after_shell(streams).start().await.context(streams)?;
        member.put("k", "v").await?;
        until(streams, || async { Ok((member.metric(DROPPED).await? > 0.0) == loses_lines) }).await?;
        member.stop().await.context(streams)?;
    }
    Ok(())
}

#[tokio::test]
async fn signals_without_a_meaning_are_ignored_and_each_request_to_stop_saves_the_last_write() -> Result<()> {
    let mut member = Member::new("signalled")?;
    member.with_disk().start().await?;
    for (signal, name) in [(Signal::USR1, "SIGUSR1"), (Signal::USR2, "SIGUSR2"), (Signal::ALARM, "SIGALRM")] {
        member.signal(signal)?;
        member.logs(name).await?;
    }
    for signal in [Signal::PIPE, Signal::XFSZ, Signal::WINCH, Signal::STOP, Signal::CONT] {
        member.signal(signal)?;
    }
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT, Signal::XCPU] {
        let value = format!("{signal:?}");
        member.put("last", &value).await?;
        member.signal(signal)?;
        assert_eq!(member.wait().await?.code(), Some(0), "{value}");
        member.start().await?;
        assert_eq!(member.get("last").await?, Some(value));
    }
    Ok(())
}

#[tokio::test]
async fn signals_that_come_together_count_as_one_and_a_later_one_ends_the_handover() -> Result<()> {
    let [mut a, mut b] = group::start(&["--shutdown-timeout=5m", "--replication-timeout=5m"]).await?;
    b.signal(Signal::STOP)?;
    a.put("k", "v").await?;
    for signal in [Signal::STOP, Signal::INT, Signal::TERM, Signal::CONT] {
        a.signal(signal)?;
    }
    a.logs("handing over").await?;
    covey_e2e::wait::throughout("it hands over", Duration::from_millis(500), || async {
        Ok(a.ops.send("GET", "/livez", "").await?.status == 200)
    })
    .await?;
    a.signal(Signal::INT)?;
    assert_eq!(a.wait().await?.code(), Some(1));
    a.logs("stopped by a second signal").await
}

/// Connections that have each sent this, and then stay.
async fn crowd(address: SocketAddr, count: usize, request: &str) -> Result<Vec<TcpStream>> {
    let mut streams = Vec::new();
    for _ in 0..count {
        let mut stream = TcpStream::connect(address).await?;
        // One that is refused may be closed already.
        if stream.write_all(request.as_bytes()).await.is_ok() {
            let _ = stream.read(&mut [0; 512]).await;
        }
        streams.push(stream);
    }
    Ok(streams)
}

#[tokio::test]
async fn clients_that_take_every_descriptor_they_can_leave_some_for_probes_peers_and_the_disk() -> Result<()>
{
    let ([mut a, mut b], redis) = (group::plan(&["--ack-timeout=1m"])?, Port::reserve()?);
    a.seeds(&[]).with_disk().set("resp-listen", redis.address()).after_shell("ulimit -n 128").start().await?;
    a.put("k", "v").await?;
    let probe = "GET /livez HTTP/1.1\r\n\r\n";
    let _crowds = [
        crowd(redis.address(), 40, "PING\r\n").await?,
        crowd(a.http_address(), 130, "GET /v1/kv/k HTTP/1.1\r\n\r\n").await?,
        crowd(redis.address(), 130, "PING\r\n").await?,
        crowd(a.ops_address(), 130, probe).await?,
    ];
    let newcomer = covey_e2e::client::Client::new(a.http_address());
    newcomer.send("GET", "/v1/kv/k", "").await?.expect_problem(503, "limit on open files")?;

    assert!(a.is_ready().await?);
    b.set("role", "edge").start().await?;
    std::fs::remove_dir_all(a.data_dir())?;
    b.put("later?ack=disk", "v").await?;
    a.kill();
    a.start().await?;
    assert_eq!(a.count("").await?, 2);
    assert!(!a.log().contains("cannot accept"));
    Ok(())
}

#[tokio::test]
async fn a_limit_under_which_no_member_can_work_is_named() -> Result<()> {
    for (limit, complaint) in [("ulimit -n 32", "ulimit -n"), ("ulimit -v 350000", "ulimit -v")] {
        let mut member = Member::new("confined")?;
        member.after_shell(limit).spawn()?;
        assert_eq!(member.wait().await?.code(), Some(1));
        member.logs(complaint).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_limit_on_the_size_of_files_fails_the_disk_until_the_cache_fits() -> Result<()> {
    let mut member = Member::new("confined")?;
    // 8 MiB, in the blocks that POSIX counts in.
    member.with_disk().after_shell("ulimit -f 16384").start().await?;
    member.fill("big/", 100, 100_000).await?;
    member.stat_is("diskFailing", |failing| failing == 1).await?;
    member.send("PUT", "/v1/kv/k?ack=disk", "v").await?.expect_problem(507, "ulimit -f")?;
    member.send("DELETE", "/v1/kv?prefix=big/", "").await?.expect(204)?;
    member.stop().await
}

#[tokio::test]
async fn a_cache_that_is_larger_than_the_address_space_evicts() -> Result<()> {
    let mut member = Member::new("confined")?;
    member.set("max-memory", "4Gi").after_shell("ulimit -v 700000").start().await?;
    member.logs("address_space").await?;
    // More than the address space, in sizes that keep changing.
    let value = vec![0; 3 << 20];
    for index in 0..450 {
        member.put(&index.to_string(), &value[..(1 << 20) + index * 4096]).await?;
    }
    assert!((1..450).contains(&member.count("").await?));
    member.stop().await
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_member_names_a_lack_of_threads_at_its_start_and_does_without_more_afterwards() -> Result<()> {
    let (cgroup, mut member) = (Cgroup::of_tasks(4)?, Member::new("confined")?);
    member.with_disk().set("threads", 1).set_file("token-file", "secret")?.set("trust-loopback", true);
    cgroup.confine(|| member.spawn())?;
    assert_eq!(member.wait().await?.code(), Some(1));
    member.logs("raise the limit on processes").await?;

    cgroup.limit_tasks(100)?;
    cgroup.confine(|| member.spawn())?;
    member.ready().await?;
    cgroup.limit_tasks(1)?;
    ensure!(cgroup.confine(|| Ok(Command::new("true").status()))?.is_err(), "the limit does not hold");
    let import = "POST /v1/import HTTP/1.1\r\ncontent-length: 99\r\nexpect: 100-continue\r\n\r\n";
    let stalled = crowd(member.http_address(), 2, import).await?;
    member.put("k?ack=disk", "v").await?;
    let counts = futures::future::try_join_all((0..20).map(|_| member.count(""))).await?;
    assert_eq!(counts, [1; 20]);
    drop(stalled);
    member.stop().await
}
