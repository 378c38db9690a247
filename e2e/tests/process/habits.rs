//! Every whole request gets its answer, however its client frames it and handles its socket.

use anyhow::{Context, Result};
use covey_e2e::member::Member;
use covey_e2e::wait::{DEADLINE, until};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

/// Without and with a header that the direct path leaves to hyper.
const PATHS: [&str; 2] = ["", "x-unusual: 1\r\n"];

struct Raw(BufReader<TcpStream>);

impl Raw {
    async fn send(member: &Member, bytes: &str) -> Result<Self> {
        let mut raw = Self(BufReader::new(TcpStream::connect(member.http_address()).await?));
        raw.0.get_ref().set_nodelay(true)?;
        raw.more(bytes).await.map(|()| raw)
    }

    async fn more(&mut self, bytes: &str) -> Result<()> {
        Ok(self.0.write_all(bytes.as_bytes()).await?)
    }

    async fn line_with(&mut self, text: &str) -> Result<String> {
        loop {
            let mut line = String::new();
            anyhow::ensure!(
                timeout(DEADLINE, self.0.read_line(&mut line)).await?? > 0,
                "it ended before {text:?}"
            );
            if let Some(start) = line.find(text) {
                return Ok(line[start..].into());
            }
        }
    }

    async fn status(&mut self) -> Result<u16> {
        Ok(self.line_with("HTTP/1.").await?[9..12].parse()?)
    }

    /// Closes the sending side, and gives the status of each answer up to the end.
    async fn finish(mut self) -> Result<Vec<u16>> {
        self.0.shutdown().await?;
        let mut text = String::new();
        timeout(DEADLINE, self.0.read_to_string(&mut text)).await??;
        Ok(text
            .match_indices("HTTP/1.")
            .filter_map(|(at, _)| text.get(at + 9..at + 12)?.parse().ok())
            .collect())
    }
}

fn put(target: &str, headers: &str, body: &str) -> String {
    format!("PUT /v1/kv/{target} HTTP/1.1\r\n{headers}content-length: {}\r\n\r\n{body}", body.len())
}

#[tokio::test]
async fn a_client_that_has_closed_its_side_gets_every_answer() -> Result<()> {
    let mut member = Member::new("habits")?;
    member.with_disk().set("ack-timeout", "1m").start().await?;
    for headers in PATHS {
        let get = |path| format!("GET {path} HTTP/1.1\r\n{headers}\r\n");
        let requests = [
            (put("k", headers, "v"), 204),
            (put("k?ack=disk", headers, "v"), 204),
            (get("/v1/kv/k"), 200),
            (put("large", headers, &"x".repeat(300_000)), 204),
            (get("/v1/kv/large"), 200),
            (format!("POST /v1/incr/n?ack=disk HTTP/1.1\r\n{headers}\r\n"), 200),
            (get("/v1/kv?prefix=k"), 200),
            (get("/v1/export"), 200),
        ];
        for (request, status) in &requests {
            assert_eq!(Raw::send(&member, request).await?.finish().await?, [*status], "{request:.60}");
        }
        let (pipeline, statuses): (String, Vec<_>) = requests.into_iter().unzip();
        assert_eq!(Raw::send(&member, &pipeline).await?.finish().await?, statuses);
    }
    Ok(())
}

#[tokio::test]
async fn a_write_is_made_though_its_client_leaves_at_once() -> Result<()> {
    let member = Member::alone(&[]).await?;
    for (index, headers) in PATHS.into_iter().chain(["if-none-match: *\r\n"]).enumerate() {
        drop(Raw::send(&member, &put(&index.to_string(), headers, "v")).await?);
        member.sees(&index.to_string(), Some("v")).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_watch_goes_on_for_a_client_that_still_reads_and_ends_for_one_that_has_left() -> Result<()> {
    let member = Member::alone(&[]).await?;
    member.get("k").await?;
    let mut watch = Raw::send(&member, "GET /v1/watch HTTP/1.1\r\n\r\n").await?;
    watch.0.shutdown().await?;
    watch.line_with("event: synced").await?;
    member.put("k", "v").await?;
    watch.line_with("event: put").await?;
    drop(watch);

    // No event comes for this one, and the usual comments would take 30 s to find it.
    let mut quiet = Raw::send(&member, "GET /v1/watch HTTP/1.1\r\n\r\n").await?;
    quiet.line_with("data: ").await?;
    drop(quiet);
    let ended =
        until("the watches to end", || async { Ok(member.metric("covey_http_connections").await? == 1.0) });
    timeout(DEADLINE / 9, ended).await?
}

#[tokio::test]
async fn a_caller_who_hangs_up_stops_waiting_for_anothers_lease() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let ask = || Raw::send(&member, "GET /v1/kv/k?lease=1m&wait=5m HTTP/1.1\r\n\r\n");
    assert_eq!(ask().await?.status().await?, 404);
    assert_eq!(ask().await?.finish().await?, [504]);
    Ok(())
}

#[tokio::test]
async fn a_body_that_is_not_needed_and_comes_late_does_not_cost_the_next_request() -> Result<()> {
    let member = Member::alone(&[]).await?;
    for (line, status) in [("GET /v1/kv/k", 404), ("PUT /v1/kv/k?ttl=soon", 400), ("DELETE /v1/kv/k", 204)] {
        for (framing, body) in [
            ("content-length: 4\r\n", ["bo", "dy"]),
            ("content-length: 4\r\nx-unusual: 1\r\n", ["bo", "dy"]),
            ("transfer-encoding: chunked\r\n", ["4\r\nbody\r\n", "0\r\n\r\n"]),
        ] {
            let mut raw = Raw::send(&member, &format!("{line} HTTP/1.1\r\n{framing}\r\n")).await?;
            for part in body {
                // The member has seen what came before.
                member.get("other").await?;
                raw.more(part).await?;
            }
            raw.more(&put("next", "", "v")).await?;
            assert_eq!(raw.finish().await?, [status, 204], "{line} {framing}");
        }
    }
    // A long one is not waited for, and the client is told so.
    let mut raw =
        Raw::send(&member, "PUT /v1/kv/k?ttl=soon HTTP/1.1\r\ncontent-length: 999999\r\n\r\n").await?;
    raw.line_with("connection: close").await.map(drop)
}

#[tokio::test]
async fn a_body_is_stored_as_it_was_meant_or_not_at_all() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let chunks = "\r\n2;note=x\r\nab\r\n1\r\nc\r\n0\r\ntrailer: x\r\n\r\n";
    let chunked = |headers| format!("HTTP/1.1\r\n{headers}\r\n{chunks}");
    for (rest, status) in [
        (chunked("transfer-encoding: Chunked"), 204),
        ("HTTP/1.0\r\ncontent-length: 3\r\n\r\nabc".into(), 204),
        ("HTTP/1.1\r\ncontent-length: 3\r\n\r\nabc\r\n".into(), 204),
        ("HTTP/1.1\r\nconnection: upgrade\r\nupgrade: h2c\r\ncontent-length: 3\r\n\r\nabc".into(), 204),
        ("HTTP/1.0\r\n\r\nabc".into(), 411),
        (chunked("transfer-encoding: gzip, chunked"), 501),
        (chunked("transfer-encoding: gzip\r\ntransfer-encoding: chunked"), 501),
        (chunked("transfer-encoding: chunked, chunked"), 501),
        (chunked("transfer-encoding: gzip"), 400),
        (chunked("transfer-encoding: chunked\r\ncontent-encoding: identity\r\ncontent-encoding: gzip"), 415),
        ("HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n3\r\nabc\r\n".into(), 400),
        ("HTTP/1.1\r\ncontent-length: 3\r\ncontent-length: 2\r\n\r\nabc".into(), 400),
    ] {
        member.delete("k").await?;
        let statuses = Raw::send(&member, &format!("PUT /v1/kv/k {rest}")).await?.finish().await?;
        let stored = member.get("k").await?;
        assert_eq!((statuses, stored.as_deref()), (vec![status], (status == 204).then_some("abc")), "{rest}");
    }
    // A request that needs no body needs no length.
    assert_eq!(Raw::send(&member, "POST /v1/incr/n HTTP/1.0\r\n\r\n").await?.finish().await?, [200]);
    Ok(())
}

#[tokio::test]
async fn uploads_that_stand_still_hold_only_what_has_arrived() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let mut uploads = Vec::new();
    for framing in ["content-length: 8000000\r\n\r\n", "transfer-encoding: chunked\r\n\r\n7a1200\r\n"] {
        for _ in 0..50 {
            uploads.push(Raw::send(&member, &format!("PUT /v1/kv/slow HTTP/1.1\r\n{framing}start")).await?);
        }
    }
    member.put("large", vec![0; 8_000_000]).await?;
    let held = || member.metric(r#"covey_buffer_bytes{use="http"}"#);
    until("the uploads to hold little", || async { Ok(held().await? < 2e6) }).await?;
    // None of them was given up for that.
    uploads[0].more(&"x".repeat(8_000_000 - "start".len())).await?;
    assert_eq!(uploads[0].status().await?, 204);
    Ok(())
}

#[tokio::test]
async fn a_refused_client_that_sends_in_pieces_still_reads_why() -> Result<()> {
    let member = Member::alone(&["--max-connections=1"]).await?;
    member.put("k", "v").await?;
    let mut raw = Raw::send(&member, "PUT /v1/kv/k HTTP/1.1\r\ncontent-length: 3\r\n\r\n").await?;
    for part in ["a", "b", "c"] {
        member.get("k").await?;
        raw.more(part).await.context("it was reset")?;
    }
    assert_eq!(raw.status().await?, 503);
    Ok(())
}
