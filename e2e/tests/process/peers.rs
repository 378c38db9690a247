//! Who is let in at the peer port.

use std::time::Duration;

use anyhow::Result;
use covey_e2e::authority::Authority;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::wait::{DEADLINE, throughout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// Many rounds of retries at the default delay.
const WATCH: Duration = Duration::from_secs(3);

#[tokio::test]
async fn garbage_on_the_peer_port_ends_that_connection_only() -> Result<()> {
    let [a, b] = group::start(&[]).await?;
    let _silent = TcpStream::connect(a.peer_address()).await?;
    let noise: Vec<u8> =
        (0..100_000u32).map(|index| (index.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    let after_preface = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &noise[1..]].concat();
    for garbage in
        [&noise[..], &after_preface, b"GET / HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n"]
    {
        let mut stream = TcpStream::connect(a.peer_address()).await?;
        // The member may hang up at any point, with a reset or without.
        let _ = stream.write_all(garbage).await;
        let _ = tokio::time::timeout(DEADLINE, stream.read_to_end(&mut Vec::new())).await?;
    }
    a.put("k", "v").await?;
    b.sees("k", Some("v")).await
}

#[tokio::test]
async fn k3_a_member_of_another_cache_on_a_departed_members_address_is_refused() -> Result<()> {
    let [a, mut b] = group::start(&["--anti-entropy-interval=200ms"]).await?;
    b.stop().await?;
    b.set("cluster", "elsewhere").seeds(&[]).start().await?;
    a.put("ours", "v").await?;
    b.put("theirs", "v").await?;
    a.logs("elsewhere").await?;
    throughout("no key crosses", WATCH, || async { Ok([a.count("").await?, b.count("").await?] == [1, 1]) })
        .await?;
    assert_eq!(b.status().await?["members"].as_array().map(Vec::len), Some(1));
    Ok(())
}

async fn gets_nothing(stranger: &Member) -> Result<bool> {
    let status = stranger.status().await?;
    Ok(status["entries"] == 0 && status["ready"] == false)
}

#[tokio::test]
async fn without_this_caches_certificate_a_peer_gets_nothing() -> Result<()> {
    let (ours, theirs) = (Authority::new("ours")?, Authority::new("theirs")?);
    let [mut a, mut friend, mut plain, mut other_authority, mut other_name] = group::plan(&[])?;
    ours.equip(&mut a, "cache")?;
    a.seeds(&[]).start().await?;
    a.put("secret", "v").await?;

    // Each stranger trusts the cache's authority, so the refusal does not rest on that.
    ours.equip(&mut friend, "cache")?;
    ours.equip(&mut other_name, "other-cache")?;
    theirs.equip(&mut other_authority, "cache")?;
    other_authority.set_file("tls-ca", ours.pem() + &theirs.pem())?;
    for joiner in [&mut friend, &mut plain, &mut other_authority, &mut other_name] {
        joiner.seeds(&[a.peer_address()]).spawn()?;
        joiner.alive().await?;
    }
    friend.sees("secret", Some("v")).await?;
    throughout("strangers get nothing", WATCH, || async {
        Ok(gets_nothing(&plain).await?
            && gets_nothing(&other_authority).await?
            && gets_nothing(&other_name).await?)
    })
    .await?;
    assert_eq!(a.status().await?["members"].as_array().map(Vec::len), Some(2));
    Ok(())
}

#[tokio::test]
async fn a_running_member_takes_up_new_certificates_and_survives_damaged_ones() -> Result<()> {
    let (old, new) = (Authority::new("old")?, Authority::new("new")?);
    let [mut a, mut b] = group::plan(&[])?;
    old.equip(&mut a, "cache")?;
    old.equip(&mut b, "cache")?;
    group::launch([&mut a, &mut b]).await?;
    a.put("k", "v").await?;

    a.set_file("tls-cert", "half a file")?.logs("keeping the previous TLS files").await?;
    b.restart().await?;

    new.equip(&mut a, "cache")?;
    new.equip(&mut b, "cache")?;
    b.restart().await?;
    assert_eq!(b.get("k").await?.as_deref(), Some("v"));
    Ok(())
}
