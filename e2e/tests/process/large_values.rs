//! Values that take long to cross a link, or that some member cannot hold.

use std::time::Duration;

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::proxy::Proxy;
use covey_e2e::released::in_release;

const MIB: usize = 1 << 20;
/// With this the proxy carries at most 640 KiB a second.
const SLOW: Duration = Duration::from_millis(25);

async fn has(member: &Member, key: &str) -> Result<bool> {
    Ok(member.send("HEAD", &format!("/v1/kv/{key}"), "").await?.status == 200)
}

#[tokio::test]
async fn writes_and_decisions_pass_a_value_that_outlasts_the_timeout_in_either_direction() -> Result<()> {
    let [mut core, mut edge] = group::plan(&["--replication-timeout=3s"])?;
    let link = Proxy::start(core.peer_address()).await?;
    core.seeds(&[]).set("advertise", link.address()).start().await?;
    edge.seeds(&[link.address()]).set("role", "edge").start().await?;
    link.delay(SLOW);

    let (down, up) = ("d".repeat(3 * MIB), "u".repeat(3 * MIB));
    core.put("down", &down).await?;
    edge.put("up", &up).await?;
    core.put("small", "v").await?;
    edge.send("POST", "/v1/incr/counter", "").await?.expect(200)?;
    edge.sees("small", Some("v")).await?;
    assert_eq!([has(&edge, "down").await?, has(&core, "up").await?], [false, false]);

    covey_e2e::wait::until("both to arrive", || async {
        Ok(has(&edge, "down").await? && has(&core, "up").await?)
    })
    .await?;
    assert!(edge.get("down").await? == Some(down) && core.get("up").await? == Some(up));
    assert!(!core.log().contains("peer lost") && !edge.log().contains("peer lost"));
    Ok(())
}

#[tokio::test]
async fn a_member_that_cannot_hold_a_value_joins_and_confirms_all_others() -> Result<()> {
    let [mut large, mut small] = group::plan(&["--ack-timeout=2s"])?;
    large.seeds(&[]).start().await?;
    large.put("before", vec![0; 7 * MIB]).await?;
    small.set("max-memory", "2Mi").set("max-value-size", "64Ki").start().await?;

    large.put("k?ack=all", "old").await?;
    let unconfirmed = large.send("PUT", "/v1/kv/k?ack=all", vec![0; 7 * MIB]).await?;
    assert!(unconfirmed.status >= 500, "{}", unconfirmed.text());
    assert_eq!(small.get("k").await?, None);

    large.put("fits?ack=all", vec![0; MIB / 2]).await?;
    assert!(has(&small, "fits").await? && has(&large, "k").await?);
    small.send("POST", "/v1/incr/counter", "").await?.expect(200)?;
    assert!(!large.log().contains("peer lost"));
    Ok(())
}

#[tokio::test]
#[ignore = "builds the last release"]
async fn the_bytes_of_a_released_members_large_value_are_a_sign_of_life() -> Result<()> {
    let [mut core, mut edge] = group::plan(&["--replication-timeout=3s"])?;
    let link = Proxy::start(core.peer_address()).await?;
    core.seeds(&[]).set("advertise", link.address()).program(Some(&in_release("bin/covey")?)).start().await?;
    edge.seeds(&[link.address()]).set("role", "edge").start().await?;
    link.delay(SLOW);
    core.put("large", vec![0; 3 * MIB]).await?;
    covey_e2e::wait::until("it to arrive", || has(&edge, "large")).await
}
