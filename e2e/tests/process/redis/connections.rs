//! Who is let in, how much a connection may ask for, and how it ends.

use anyhow::Result;
use covey_e2e::member::Member;
use covey_e2e::program::Signal;
use covey_e2e::wait::until;
use futures::future::try_join_all;

use super::Server;
use super::wire::{Reply, encode};

async fn reaches(server: &Server, series: &str, value: f64) -> Result<()> {
    until(series, || async { Ok(server.member.metric(series).await? == value) }).await
}

#[tokio::test]
async fn the_token_of_http_is_the_password() -> Result<()> {
    let mut server = Server::of(Member::new("guarded")?)?;
    server.member.set_file("token-file", "secret\n")?.start().await?;
    let script = format!(
        "GET k => -NOAUTH …
        HELLO 3 => -NOAUTH …
        AUTH secre => -WRONGPASS …
        AUTH admin secret => -WRONGPASS …
        HELLO 3 AUTH default wrong => -WRONGPASS …
        SET k v => -NOAUTH …
        AUTH secret => +OK
        SET k {} => +OK
        RESET => +RESET
        STRLEN k => -NOAUTH …
        HELLO 3 AUTH default secret => %[server redis …
        STRLEN k => :100000",
        "v".repeat(100_000)
    );
    server.connect().await?.play(&script).await?;

    let mut stranger = server.connect().await?;
    stranger.write("*2\r\n$4\r\nAUTH\r\n$100000\r\n").await?;
    stranger.expect("-NOAUTH …").await?;
    stranger.ends().await?;

    server.member.flags(&["--trust-loopback"]).restart().await?;
    server.connect().await?.play("SET k v => +OK").await
}

#[tokio::test]
async fn inline_commands_work_but_not_in_the_body_of_a_web_request() -> Result<()> {
    let server = Server::alone(&[]).await?;
    for head in ["POST / HTTP/1.1\r\n", "PUT / HTTP/1.1\r\nHost: localhost\r\n"] {
        let mut page = server.connect().await?;
        page.write(format!("{head}\r\nSET k page\r\n")).await?;
        for _ in head.lines() {
            page.expect("-UNSUPPORTED unknown command…").await?;
        }
        page.ends().await?;
    }
    server.member.logs("sent HTTP to --resp-listen").await?;

    let mut person = server.connect().await?;
    person.write("setnx k \"two words\"\r\nget k\nquit\r\nping\r\n").await?;
    for reply in [":1", "two words", "+OK"] {
        person.expect(reply).await?;
    }
    person.ends().await
}

#[tokio::test]
async fn a_bad_frame_is_named_after_the_replies_that_were_due() -> Result<()> {
    let server = Server::alone(&["--max-value-size=1Mi"]).await?;
    for (frame, complaint) in [
        ("*2000000000\r\n".into(), "invalid multibulk length…"),
        ("*1\r\n$9000000000\r\n".into(), "invalid bulk length…"),
        ("*1\r\n+PING\r\n".into(), "expected '$', got '+'"),
        ("x".repeat(70_000), "too big inline request"),
        (encode(&format!("SET k {}", "v".repeat(4 << 20))), "invalid bulk length…--max-value-size"),
    ] {
        let mut client = server.connect().await?;
        client.write(encode("SET k v") + &frame).await?;
        client.expect("+OK").await?;
        client.expect(&format!("-ERR Protocol error: {complaint}")).await?;
        client.ends().await?;
    }
    reaches(&server, "covey_resp_connections_dropped_total", 5.0).await
}

#[tokio::test]
async fn a_pipeline_may_be_sent_whole_before_any_of_it_is_read() -> Result<()> {
    let server = Server::alone(&[]).await?;
    // Each direction carries more than the sockets hold.
    let word = "x".repeat(1000);
    let replies = server.connect().await?.pipeline(&vec![format!("ECHO {word}"); 25_000]).await?;
    assert!(replies.iter().all(|reply| matches!(reply, Reply::Text(text) if *text == word)));
    reaches(&server, "covey_resp_buffered_bytes", 0.0).await
}

#[tokio::test]
async fn large_values_take_turns_when_together_they_exceed_the_budget() -> Result<()> {
    let server = Server::alone(&["--max-buffer-memory=44Mi"]).await?;
    let value = "v".repeat(7 << 20);
    let clients = (0..12).map(async |_| {
        let mut client = server.connect().await?;
        assert_eq!(client.ask(&format!("SET k {value} EX 1000")).await?.to_string(), "+OK");
        assert!(client.ask("GET k").await? == Reply::Text(value.clone()));
        anyhow::Ok(client)
    });
    let mut clients = try_join_all(clients).await?;
    reaches(&server, "covey_resp_buffered_bytes", 0.0).await?;
    clients[0].play("MGET k k k k k k => -ERR the reply would be longer…\nSTRLEN k => :7340032").await
}

#[tokio::test]
async fn commands_that_outgrow_the_budget_side_by_side_all_finish() -> Result<()> {
    let server = Server::alone(&["--max-buffer-memory=44Mi"]).await?;
    let value = "v".repeat(100_000);
    let mset = encode(&format!("MSET{}", format!(" k {value}").repeat(80)));
    let transaction = ["MULTI\r\n", &encode(&format!("SET k {value}")).repeat(80), "DISCARD\r\n"].concat();
    let clients = [(&mset, 0), (&transaction, 81)].repeat(8).into_iter().map(async |(commands, earlier)| {
        let mut client = server.connect().await?;
        for piece in commands.as_bytes().chunks(50_000) {
            client.write(piece).await?;
            tokio::task::yield_now().await;
        }
        for _ in 0..earlier {
            client.expect("+…").await?;
        }
        client.expect("+OK").await
    });
    try_join_all(clients).await?;
    reaches(&server, "covey_resp_buffered_bytes", 0.0).await
}

#[tokio::test]
async fn a_client_that_never_reads_is_bounded_and_then_dropped() -> Result<()> {
    let server = Server::alone(&["--max-buffer-memory=44Mi"]).await?;
    let (mut deaf, mut other) = (server.connect().await?, server.connect().await?);
    other.ask(&format!("SET k {}", "v".repeat(100_000))).await?;
    let requests = encode("GET k").repeat(10_000);
    let flood = tokio::spawn(async move { while deaf.write(&requests).await.is_ok() {} });
    until("the client to be dropped", || async {
        let held = server.member.metric("covey_resp_buffered_bytes").await?;
        assert!(held < f64::from(100 << 20), "{held} bytes");
        server.connect().await?.play("STRLEN k => :100000").await.unwrap();
        Ok(flood.is_finished())
    })
    .await?;
    reaches(&server, "covey_resp_connections_dropped_total", 1.0).await?;
    reaches(&server, "covey_resp_buffered_bytes", 0.0).await
}

#[tokio::test]
async fn a_transaction_past_the_limit_runs_none_of_its_commands() -> Result<()> {
    let server = Server::alone(&["--max-buffer-memory=44Mi"]).await?;
    let set = format!("SET k {}", "v".repeat(6 << 20));
    let script = format!(
        "MULTI => +OK
        {set} => +QUEUED
        {set} => +QUEUED
        {set} => -ERR the transaction would be longer…
        EXEC => -EXECABORT …
        EXISTS k => :0"
    );
    server.connect().await?.play(&script).await
}

#[tokio::test]
async fn connections_past_the_limit_are_refused_until_one_closes() -> Result<()> {
    let server = Server::alone(&["--max-connections=1"]).await?;
    let mut first = server.connect().await?;
    first.play("PING => +PONG").await?;
    server.connect().await?.expect("-ERR max number of clients reached").await?;
    assert_eq!(server.member.metric("covey_resp_connections_refused_total").await?, 1.0);
    drop(first);
    reaches(&server, "covey_resp_connections", 0.0).await?;
    server.connect().await?.play("PING => +PONG").await
}

#[tokio::test]
async fn every_write_that_was_confirmed_survives_a_stop_under_load() -> Result<()> {
    let [mut a, b] = Server::pair(&["--replication-interval=1s"]).await?;
    let (mut client, mut idle) = (a.connect().await?, a.connect().await?);
    idle.play("PING => +PONG").await?;
    let load = tokio::spawn(async move {
        let mut confirmed = 0;
        while client.play(&format!("SET k{confirmed} v => +OK")).await.is_ok() {
            confirmed += 1;
        }
        confirmed
    });
    a.member.sees("k100", Some("v")).await?;
    a.member.stop().await?;
    idle.ends().await?;
    let confirmed = load.await?;
    let keys: String = (0..confirmed).map(|n| format!(" k{n}")).collect();
    b.connect().await?.play(&format!("EXISTS{keys} => :{confirmed}")).await
}

#[tokio::test]
async fn a_stop_is_noticed_while_a_client_never_pauses() -> Result<()> {
    let [mut a, b] = Server::pair(&["--threads=1"]).await?;
    let flood = encode(&format!("SET k {}", "v".repeat(300))).repeat(5000);
    let mut client = a.connect().await?;
    for _ in 0..10 {
        client.write(&flood).await?;
    }
    a.member.signal(Signal::TERM)?;
    let _ = async {
        while !a.member.log().contains("stopping") {
            client.write(&flood).await?;
        }
        client.write(flood.clone() + &encode("SET late v") + &flood).await
    }
    .await;
    assert!(a.member.wait().await?.success());
    assert_eq!(b.member.get("late").await?, None);
    Ok(())
}
