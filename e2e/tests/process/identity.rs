//! Who is who: members with several addresses, and processes that share a name.

use anyhow::Result;
use covey_e2e::authority::Authority;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::wait::until;

async fn waits_for(member: &Member, text: &str) -> Result<()> {
    until(&format!("{} to wait for {text:?}", member.name), || async {
        let reply = member.ops.send("GET", "/readyz", "").await?;
        Ok(reply.status == 503 && reply.text().contains(text))
    })
    .await
}

#[tokio::test]
async fn seeds_that_name_one_member_in_several_ways_count_it_once() -> Result<()> {
    let mut members: [Member; 3] = group::plan(&[])?;
    let ports = members.each_ref().map(|member| member.peer_address().port());
    let seeds = ports.map(|port| format!("localhost:{port},127.0.0.1:{port}")).join(",");
    let [a, b, _] = &mut members;
    group::launch([a.set("seeds", &seeds), b.set("seeds", &seeds)]).await?;
    a.put("k?ack=quorum", "v").await.map(drop)
}

#[tokio::test]
async fn the_later_of_two_namesakes_says_why_it_is_not_ready_until_the_name_is_free() -> Result<()> {
    for role in ["core", "edge"] {
        let [mut a, mut first, mut second] = group::plan(&[])?;
        a.seeds(&[]).start().await?;
        for member in [&mut first, &mut second] {
            member.seeds(&[a.peer_address()]).set("name", "twin").set("role", role);
        }
        first.start().await?;
        second.spawn()?;
        waits_for(&second, &format!("the member at {} is called", first.peer_address())).await?;
        a.put("k?ack=all", "v").await?;
        assert_eq!(first.get("k").await?.as_deref(), Some("v"));
        assert!(!first.log().contains("peer lost"));

        first.kill();
        second.ready().await?;
        assert_eq!(second.get("k").await?.as_deref(), Some("v"));
    }
    Ok(())
}

#[tokio::test]
async fn a_member_that_dials_with_or_without_tls_by_mistake_says_so() -> Result<()> {
    let [mut secure, mut plain] = group::plan(&[])?;
    Authority::new("ours")?.equip(&mut secure, "cache")?;
    secure.spawn()?;
    plain.spawn()?;
    plain.logs("it expects TLS").await?;
    secure.logs("it does not use TLS").await
}
