//! Reading and writing one key over HTTP.

use anyhow::{Context, Result};
use covey_e2e::client::{Client, encode};
use covey_e2e::member::Member;
use covey_e2e::wait::DEADLINE;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

#[tokio::test]
async fn a_value_comes_back_with_its_type_and_version_until_it_is_deleted() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let version = member.with("content-type", "text/html").put("pages/home", "<p>hi").await?;

    let found = member.send("GET", "/v1/kv/pages/home", "").await?.expect(200)?;
    assert_eq!((found.text(), found.version()?), ("<p>hi".into(), version.clone()));
    assert_eq!(found.header("content-type"), Some("text/html"));
    assert_eq!(found.header("content-security-policy"), Some("sandbox"));
    assert_eq!(found.header("covey-ttl"), None);

    let head = member.send("HEAD", "/v1/kv/pages/home", "").await?.expect(200)?;
    assert_eq!((head.header("content-length"), head.body.len()), (Some("5"), 0));

    let deleted = member.delete("pages/home").await?;
    assert!(deleted > version);
    member.send("GET", "/v1/kv/pages/home", "").await?.expect_problem(404, "no such key")?;
    assert!(member.delete("pages/home").await? > deleted, "deleting a missing key is a write too");
    Ok(())
}

#[tokio::test]
async fn keys_and_values_are_any_bytes() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let every_byte: Vec<u8> = (0..=255).collect();
    for (key, value) in
        [(&every_byte[..], every_byte.repeat(4096)), (b"empty", vec![]), (&[0xff; 4096], vec![0])]
    {
        member.put(&encode(key), &value).await?;
        let found = member.send("GET", &format!("/v1/kv/{}", encode(key)), "").await?.expect(200)?;
        assert!(found.body == value);
        assert_eq!(found.header("content-type"), Some("application/octet-stream"));
    }
    member.put("a+b//c/../", "literal").await?;
    assert_eq!(member.get(&encode(b"a+b//c/../")).await?.as_deref(), Some("literal"));
    Ok(())
}

#[tokio::test]
async fn a_read_is_conditional_on_the_version() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let (old, new) = (member.put("k", "1").await?, member.put("k", "2").await?);
    for (header, tags, status) in [
        ("if-none-match", format!("\"{new}\""), 304),
        ("if-none-match", format!("\"{old}\", W/\"{new}\""), 304),
        ("if-none-match", "*".into(), 304),
        ("if-none-match", format!("\"{old}\""), 200),
        ("if-match", format!("\"{new}\""), 200),
        ("if-match", format!("\"{old}\""), 412),
    ] {
        member.with(header, &tags).send("GET", "/v1/kv/k", "").await?.expect(status).context(tags)?;
    }
    Ok(())
}

#[tokio::test]
async fn a_key_lives_for_its_ttl_or_the_default() -> Result<()> {
    let member = Member::alone(&["--default-ttl=1h"]).await?;
    for (query, expected) in [("", Some(3_600_000)), ("?ttl=1h30m", Some(5_400_000)), ("?ttl=never", None)] {
        member.put(&format!("k{query}"), "v").await?;
        let found = member.send("GET", "/v1/kv/k", "").await?.expect(200)?;
        let left = found.header("covey-ttl").map(str::parse::<u64>).transpose()?;
        assert_eq!(left.map(|millis| millis.next_multiple_of(600_000)), expected, "{query}");
    }
    member.put("k?ttl=50ms", "v").await?;
    member.sees("k", None).await
}

#[tokio::test]
async fn large_values_written_at_once_all_arrive() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let write = async |index: u8| member.put(&format!("big/{index}"), vec![index; 8 << 20]).await;
    futures::future::try_join_all((0..6).map(write)).await?;
    for index in 0..6 {
        assert!(member.send("GET", &format!("/v1/kv/big/{index}"), "").await?.body == vec![index; 8 << 20]);
    }
    Ok(())
}

#[tokio::test]
async fn plain_requests_get_the_same_answers_as_unusual_ones() -> Result<()> {
    let member = Member::alone(&[]).await?;
    // A header that the member does not know takes a connection off the direct path.
    let clients =
        [Client::new(member.http_address()), Client::new(member.http_address()).with("x-unusual", "1")];
    for writer in &clients {
        writer.put("bare", "").await?;
        writer.with("content-type", "text/plain").put("typed%2F?ttl=1h", "text").await?;
        for key in ["bare", "typed/", "missing"] {
            let mut answers = Vec::new();
            for reader in &clients {
                let mut reply = reader.send("GET", &format!("/v1/kv/{key}"), "").await?;
                assert_eq!(reply.headers.remove("covey-ttl").is_some(), key == "typed/");
                answers.push((reply.status, reply.headers, reply.body));
            }
            assert_eq!(answers[0], answers[1]);
        }
    }
    Ok(())
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order_however_they_are_split() -> Result<()> {
    let member = Member::alone(&[]).await?;
    let requests = "PUT /v1/kv/k HTTP/1.1\r\ncontent-length: 5\r\n\r\nfirst\
                    GET /v1/kv/k HTTP/1.1\r\n\r\n\
                    PUT /v1/kv/k HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n6\r\nsecond\r\n0\r\n\r\n\
                    GET /v1/kv/k HTTP/1.1\r\nconnection: close\r\n\r\n";
    for piece in [1, 7, 50, requests.len()] {
        let mut stream = TcpStream::connect(member.http_address()).await?;
        stream.set_nodelay(true)?;
        for bytes in requests.as_bytes().chunks(piece) {
            stream.write_all(bytes).await?;
            // A round trip, during which the member reads the piece.
            member.get("other").await?;
        }
        let mut answers = String::new();
        tokio::time::timeout(DEADLINE, stream.read_to_string(&mut answers)).await??;
        let answers = answers.split("HTTP/1.1 ").skip(1).filter_map(|answer| answer.split_once("\r\n\r\n"));
        let answers: Vec<_> = answers.map(|(head, body)| (&head[..3], body)).collect();
        assert_eq!(answers, [("204", ""), ("200", "first"), ("204", ""), ("200", "second")]);
    }
    Ok(())
}
