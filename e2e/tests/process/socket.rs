//! The HTTP API on a Unix socket.

use std::path::Path;

use anyhow::Result;
use covey_e2e::member::Member;
use covey_e2e::wait::until;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use crate::commands::{fails, succeeds};

/// Two requests on one connection, so that both the direct path and the general server answer.
async fn put_and_get(socket: &Path, headers: &str) -> Result<String> {
    let mut stream = UnixStream::connect(socket).await?;
    let head = format!("/v1/kv/k HTTP/1.1\r\nHost: localhost\r\n{headers}");
    let requests = format!("PUT {head}Content-Length: 5\r\n\r\nhelloGET {head}Connection: close\r\n\r\n");
    stream.write_all(requests.as_bytes()).await?;
    let mut answers = String::new();
    stream.read_to_string(&mut answers).await?;
    Ok(answers)
}

#[tokio::test]
async fn the_socket_serves_the_api_behind_the_same_token_and_returns_after_a_crash() -> Result<()> {
    let mut member = Member::new("local")?;
    let socket = member.directory().join("covey.sock");
    member.set("http-socket", socket.display()).set_file("token-file", "secret")?.start().await?;
    assert!(put_and_get(&socket, "").await?.starts_with("HTTP/1.1 401"));

    member.kill();
    member.start().await?;
    let answers = put_and_get(&socket, "Authorization: Bearer secret\r\n").await?;
    assert!(answers.starts_with("HTTP/1.1 204") && answers.ends_with("hello"), "{answers}");
    member.stop().await?;
    assert!(!socket.exists());
    Ok(())
}

#[tokio::test]
async fn neither_a_file_nor_a_socket_in_use_is_replaced() -> Result<()> {
    let mut first = Member::new("first")?;
    let [socket, file] = ["covey.sock", "notes"].map(|name| first.directory().join(name));
    first.set("http-socket", socket.display()).start().await?;
    std::fs::write(&file, "mine")?;
    for path in [&socket, &file] {
        let mut second = Member::new("second")?;
        second.set("http-socket", path.display()).spawn()?;
        assert_eq!(second.wait().await?.code(), Some(1));
        assert!(second.log().contains("--http-socket"));
    }
    assert_eq!(std::fs::read(file)?, b"mine");
    assert!(put_and_get(&socket, "").await?.ends_with("hello"));
    Ok(())
}

#[tokio::test]
async fn commands_reach_a_member_through_its_socket() -> Result<()> {
    let mut member = Member::new("local")?;
    let socket = member.directory().join("covey.sock");
    member.set("http-socket", socket.display()).start().await?;
    succeeds(&member, &["put", "k", "v", "--url", &format!("unix:{}", socket.display())]).await?;
    assert_eq!(succeeds(&member, &["get", "k", "--url", "unix:covey.sock"]).await?, "v");
    fails(&member, &["get", "k", "--url", "unix:other.sock"], 1, "cannot talk to unix:other.sock").await
}

#[tokio::test]
async fn a_removed_socket_is_made_again_and_one_that_took_its_place_is_left() -> Result<()> {
    let mut member = Member::new("local")?;
    let socket = member.directory().join("covey.sock");
    member.set("http-socket", socket.display()).start().await?;
    std::fs::remove_file(&socket)?;
    until("the socket to return", || async { Ok(put_and_get(&socket, "").await?.ends_with("hello")) })
        .await?;

    let other = member.directory().join("other.sock");
    let _listener = tokio::net::UnixListener::bind(&other)?;
    std::fs::rename(other, &socket)?;
    member.stop().await?;
    assert!(socket.exists());
    Ok(())
}
