//! Networks that drop packets without a word.

use anyhow::{Result, ensure};
use covey_e2e::group;
use covey_e2e::network::Network;
use covey_e2e::wait::{until, until_some};

const IMPATIENT: &str = "--replication-timeout=3s";

#[tokio::test]
#[ignore = "needs root and nft"]
async fn d10_another_member_takes_over_a_bootstrap_whose_packets_are_dropped() -> Result<()> {
    let mut members = group::plan(&[IMPATIENT, "--bootstrap-chunk-size=20"])?;
    let network = Network::of(&mut members).await?;
    network.launch(&mut members[..2]).await?;
    let [a, b, mut c] = members;
    a.fill("key/", 2000, 500).await?;
    group::converged(&[&a, &b]).await?;

    // Half of the cache gets through from a, and b is out of reach until the push has begun.
    network.drop_after(500_000, &a, &c)?;
    network.drop_after(0, &c, &b)?;
    network.spawn(&mut c)?;
    until("a part of the bootstrap", || async { Ok(c.status().await?["entries"].as_u64() > Some(0)) })
        .await?;
    ensure!(!c.is_ready().await?, "Ready with a part of the cache");
    network.heal(&b)?;

    let first_ready = until_some("c to be Ready", || async {
        let status = c.status().await?;
        Ok((status["ready"] == true).then_some(status))
    });
    assert_eq!(first_ready.await?["entries"], 2000);
    for pusher in [&a, &b] {
        assert!(
            pusher
                .log()
                .lines()
                .any(|line| line.contains("pushing the cache") && line.contains(r#"peer="c""#))
        );
    }
    assert_eq!(group::converged(&[&a, &b, &c]).await?, 2000);
    Ok(())
}

#[tokio::test]
#[ignore = "needs root and nft"]
async fn d13_writes_go_around_a_broken_link() -> Result<()> {
    let mut members = group::plan(&[IMPATIENT, "--anti-entropy-interval=0", "--ack-timeout=1m"])?;
    let network = Network::of(&mut members).await?;
    network.launch(&mut members).await?;
    let [a, b, c] = members;
    a.put("doomed?ack=all", "v").await?;

    // These fall into the link before anybody knows that it is broken.
    network.cut(&a, &b)?;
    a.put("early", "v").await?;
    b.delete("doomed").await?;
    b.sees("early", Some("v")).await?;
    a.sees("doomed", None).await?;

    for member in [&a, &b] {
        member.stat_is("peers", |peers| peers == 1).await?;
    }
    a.put("late", "v").await?;
    b.sees("late", Some("v")).await?;
    assert_eq!(group::converged(&[&a, &b, &c]).await?, 2);
    Ok(())
}
