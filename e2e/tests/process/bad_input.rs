//! A bad request gets an error that names the cause, and changes nothing.

use anyhow::{Context, Result};
use covey_e2e::member::Member;
use covey_e2e::wait::until;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

#[tokio::test]
async fn a_bad_url_or_header_is_named_and_changes_nothing() -> Result<()> {
    let member = Member::alone(&[]).await?;
    member.put("k", "kept").await?;
    let before = member.entries().await?;
    let long_key = format!("/v1/kv/{}", "k".repeat(4097));
    for (method, path, status, detail) in [
        ("PUT", "/v1/kv/k?tll=5s", 400, "unknown query parameter \"tll\"; this request takes ttl, ack"),
        ("PUT", "/v1/kv/k?ttl=5", 400, "ttl: \"5\" is not a duration"),
        ("PUT", "/v1/kv/k?ttl=-5s", 400, "ttl"),
        ("PUT", "/v1/kv/k?ttl=", 400, "ttl"),
        ("PUT", "/v1/kv/k?ttl=0", 400, "at least 1ms"),
        ("PUT", "/v1/kv/k?ttl=99999999999999999999d", 400, "ttl"),
        ("PUT", "/v1/kv/k?ttl=1s&ttl=2s", 400, "twice"),
        ("PUT", "/v1/kv/k?ack=most", 400, "quorum"),
        ("PUT", "/v1/kv/k?ack=disk", 400, "--data-dir"),
        ("PUT", "/v1/kv/", 400, "empty"),
        ("PUT", "/v1/kv/100%", 400, "%25"),
        ("PUT", &long_key, 413, "4097"),
        ("POST", "/v1/kv/k", 405, "POST"),
        ("PUT", "/v1/kv", 405, "PUT"),
        ("PUT", "/kv/k", 404, "/v1/kv/{key}"),
        ("GET", "/v1/kv/k?min_version=7", 400, "min_version"),
        ("GET", "/v1/kv?limit=0", 400, "from 1 to 10000"),
        ("GET", "/v1/kv?values=yes", 400, "values"),
        ("GET", "/v1/kv?after=~base64~!", 400, "after"),
        ("GET", "/v1/cluster?x", 400, "takes none"),
        ("GET", "/v1/admin/leave", 405, "GET"),
        ("DELETE", "/v1/kv/k?ttl=1s", 400, "ttl"),
        ("DELETE", "/v1/kv", 400, "all=true"),
        ("DELETE", "/v1/kv?prefix=", 400, "all=true"),
        ("DELETE", "/v1/kv?prefix=k&all=true", 400, "either"),
    ] {
        member
            .send(method, path, "")
            .await?
            .expect_problem(status, detail)
            .context(format!("{method} {path}"))?;
    }
    for (header, value, status, detail) in [
        ("content-type", "x".repeat(256), 400, "256"),
        ("content-encoding", "gzip".into(), 415, "Content-Encoding"),
        ("content-range", "bytes 0-0/9".into(), 400, "Content-Range"),
    ] {
        member.with(header, &value).send("PUT", "/v1/kv/k", "").await?.expect_problem(status, detail)?;
    }
    assert_eq!(member.entries().await?, before);
    Ok(())
}

#[tokio::test]
async fn a_condition_on_a_write_is_never_ignored() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let stale = format!("\"{}\"", member.put("k", "old").await?);
    member.put("k", "kept").await?;
    for (header, value) in [("if-match", &*stale), ("if-none-match", "*")] {
        for (method, path) in [("PUT", "/v1/kv/k"), ("DELETE", "/v1/kv/k"), ("DELETE", "/v1/kv?prefix=k")] {
            let reply = member.with(header, value).send(method, path, "").await?;
            assert!(reply.status >= 400, "{method} {path} with {header}: {reply:?}");
        }
    }
    assert_eq!(member.get("k").await?.as_deref(), Some("kept"));
    Ok(())
}

#[tokio::test]
async fn a_batch_with_one_bad_operation_changes_nothing() -> Result<()> {
    let member = Member::alone(&["--max-value-size=8"]).await?;
    let good = json!({"op": "put", "key": "k", "value": "v"});
    for (bad, status, detail) in [
        (json!({"op": "set", "key": "k"}), 400, "operations[1].op"),
        (json!({"op": "put", "key": "k"}), 400, "operations[1]: give exactly one of value"),
        (json!({"op": "put", "key": "k", "value": 7}), 400, "operations[1].value"),
        (json!({"op": "put", "key": "k", "value": "v", "tll": "1s"}), 400, "tll"),
        (json!({"op": "put", "key": "k", "value": "v", "ttl": "soon"}), 400, "operations[1]: ttl"),
        (json!({"op": "put", "key": "k", "value": "v", "contentType": "a\r\nb: c"}), 400, "ASCII"),
        (json!({"op": "put", "key": "k", "value": "123456789"}), 413, "operations[1]"),
        (json!({"op": "get", "key": "k", "ttl": "1s"}), 400, "only a put"),
        (json!({"op": "get", "keyBase64": "?"}), 400, "keyBase64"),
        (json!({"op": "delete", "key": ""}), 400, "empty"),
    ] {
        let body = json!({"operations": [good, bad]}).to_string();
        member.send("POST", "/v1/batch", body).await?.expect_problem(status, detail)?;
    }
    let too_many = json!({"operations": vec![good; 1001]}).to_string();
    member.send("POST", "/v1/batch", too_many).await?.expect_problem(400, "more than 1000")?;
    for garbage in ["", "{", "null", &"[".repeat(100_000)] {
        member.send("POST", "/v1/batch", garbage).await?.expect_problem(400, "not a batch")?;
    }
    assert_eq!(member.count("").await?, 0);
    Ok(())
}

/// Sends all of a request before reading, as simple clients do, and gives the status line.
async fn raw(member: &Member, request: &[u8]) -> Result<String> {
    let mut stream = TcpStream::connect(member.http_address()).await?;
    stream.write_all(request).await?;
    status_line(&mut stream).await
}

async fn status_line(stream: &mut TcpStream) -> Result<String> {
    let mut start = [0; 12];
    tokio::time::timeout(covey_e2e::wait::DEADLINE, stream.read_exact(&mut start)).await??;
    Ok(String::from_utf8_lossy(&start).into())
}

#[tokio::test]
async fn a_value_over_the_limit_is_refused_however_it_is_sent() -> Result<()> {
    let member = Member::alone(&["--max-value-size=1Ki"]).await?;
    member.put("fits", [0; 1024]).await?;
    member.send("PUT", "/v1/kv/k", [0; 1025]).await?.expect_problem(413, "--max-value-size")?;
    let (head, large) = ("PUT /v1/kv/k HTTP/1.1\r\nhost: localhost\r\n", "x".repeat(8 << 20));
    for rest in [
        "content-length: 1000000000000\r\n\r\n".to_owned(),
        format!("content-length: {}\r\n\r\n{large}", large.len()),
        format!("transfer-encoding: chunked\r\n\r\n400\r\n{}\r\n1\r\nx\r\n", &large[..1024]),
    ] {
        assert_eq!(raw(&member, format!("{head}{rest}").as_bytes()).await?, "HTTP/1.1 413");
    }
    assert_eq!(member.get("k").await?, None);
    Ok(())
}

#[tokio::test]
async fn a_broken_request_stores_nothing() -> Result<()> {
    let member = Member::alone(&[]).await?;
    assert_eq!(raw(&member, b"\x00\x01 not HTTP\r\n\r\n").await?, "HTTP/1.1 400");
    let endless = format!("PUT /v1/kv/k HTTP/1.1\r\nx: {}", "x".repeat(1 << 20));
    assert_eq!(raw(&member, endless.as_bytes()).await?, "HTTP/1.1 431");

    let mut stream = TcpStream::connect(member.http_address()).await?;
    stream.write_all(b"PUT /v1/kv/k HTTP/1.1\r\nhost: localhost\r\ncontent-length: 9\r\n\r\nhalf").await?;
    stream.shutdown().await?;
    stream.read_to_end(&mut Vec::new()).await?;
    assert_eq!(member.count("").await?, 0);
    Ok(())
}

#[tokio::test]
async fn a_connection_over_the_limit_is_told_so_and_fits_once_another_closes() -> Result<()> {
    let member = Member::alone(&["--max-connections=2"]).await?;
    let connect = || TcpStream::connect(member.http_address());
    let held = [connect().await?, connect().await?];
    assert_eq!(status_line(&mut connect().await?).await?, "HTTP/1.1 503");
    assert_eq!(member.metric("covey_http_connections_refused_total").await?, 1.0);
    drop(held);
    until("a request to fit", || async { Ok(member.count("").await? == 0) }).await
}

#[tokio::test]
async fn a_full_member_that_rejects_keeps_what_it_has() -> Result<()> {
    let member = Member::alone(&["--max-memory=4Mi", "--when-full=reject"]).await?;
    for stored in 0..100 {
        let reply = member.send("PUT", &format!("/v1/kv/{stored}"), [0; 100_000]).await?;
        if reply.status != 204 {
            reply.expect_problem(507, "--max-memory")?;
            assert!(stored > 10);
            assert_eq!(member.count("").await?, stored);
            return Ok(());
        }
    }
    anyhow::bail!("10 MB fitted into 4Mi")
}
