//! Publishing and subscribing, and keyspace notifications.

use anyhow::Result;
use covey_e2e::group;
use futures::future::try_join_all;

use super::Server;
use super::wire::word;

#[tokio::test]
async fn a_message_reaches_the_subscribers_of_every_member_once_and_in_order() -> Result<()> {
    let [a, b, c, d] = group::plan(&[])?;
    let mut servers = [Server::of(a)?, Server::of(b)?, Server::of(c)?, Server::of(d)?];
    let [a, b, edges @ ..] = &mut servers;
    let seeds = [a.member.peer_address(), b.member.peer_address()];
    group::launch([a.member.seeds(&seeds), b.member.seeds(&seeds)]).await?;
    for edge in edges {
        edge.member.seeds(&seeds).set("role", "edge").start().await?;
    }
    let mut listeners = try_join_all(servers.iter().map(Server::connect)).await?;
    for listener in &mut listeners {
        listener.play("SUBSCRIBE news => [subscribe news :1]").await?;
    }
    for server in &servers {
        server.gives("PUBSUB NUMSUB news none", "[news :4 none :0]").await?;
        let mut commands: Vec<_> = (0..200).map(|n| format!("PUBLISH news {n}")).collect();
        commands.push(format!("EVAL {} 0", word("return redis.call('publish', 'news', 200)")));
        let replies = server.connect().await?.pipeline(&commands).await?;
        assert_eq!(replies[0].to_string(), ":1");
        for listener in &mut listeners {
            for n in 0..=200 {
                listener.expect(&format!("[message news {n}]")).await?;
            }
        }
    }
    for listener in &mut listeners {
        listener.play("PING => [pong ]").await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_subscriber_is_answered_as_in_redis() -> Result<()> {
    let server = Server::alone(&[]).await?;
    let (mut old, mut new, mut other) =
        (server.connect().await?, server.connect().await?, server.connect().await?);
    old.play("UNSUBSCRIBE => [unsubscribe nil :0]\nSUBSCRIBE news => [subscribe news :1]\nGET k => -ERR Can't execute 'get'…").await?;
    new.play("HELLO 3 => %[…\nPSUBSCRIBE n* => >[psubscribe n* :1]\nGET k => nil\nPING => +PONG").await?;
    other
        .play("PUBSUB CHANNELS => [news]\nPUBSUB NUMSUB news x => [news :1 x :0]\nPUBSUB NUMPAT => :1")
        .await?;
    other.play("PUBLISH news rain => :2\nPUBLISH other rain => :0").await?;
    old.expect("[message news rain]").await?;
    new.expect(">[pmessage n* news rain]").await?;
    old.play("UNSUBSCRIBE => [unsubscribe news :0]\nGET k => nil").await?;
    new.play("RESET => +RESET").await?;
    other.play("PUBLISH news rain => :0\nPUBSUB CHANNELS => []").await
}

#[tokio::test]
async fn a_subscriber_that_does_not_read_is_cut_off_and_never_has_a_gap() -> Result<()> {
    let server = Server::alone(&[]).await?;
    let (mut listener, mut publisher) = (server.connect().await?, server.connect().await?);
    listener.play("SUBSCRIBE news => [subscribe news :1]").await?;
    let text = "x".repeat(1 << 19);
    for n in 0..80 {
        publisher.play(&format!("PUBLISH news {n}:{text} => :…")).await?;
    }
    let mut heard = 0;
    while let Ok(message) = listener.reply().await {
        assert!(message.items()[2].to_string().starts_with(&format!("{heard}:")));
        heard += 1;
    }
    assert!((1..80).contains(&heard), "{heard}");
    assert_eq!(server.member.metric("covey_resp_connections_dropped_total").await?, 1.0);
    Ok(())
}

#[tokio::test]
async fn keyspace_notifications_tell_of_changes_through_any_member() -> Result<()> {
    let [a, b] = Server::pair(&[]).await?;
    let (mut listener, mut writer) = (a.connect().await?, b.connect().await?);
    listener
        .play(
            "CONFIG SET notify-keyspace-events Q => -ERR Invalid…
            CONFIG SET notify-keyspace-events EA => +OK
            CONFIG GET notify-* => [notify-keyspace-events AE]
            PSUBSCRIBE __key*@0__:* => [psubscribe …",
        )
        .await?;
    for (command, event) in [
        ("SET k 1", "set"),
        ("DEL k", "del"),
        ("HSET k a 1 b 2", "hset"),
        ("HDEL k a", "hdel"),
        ("EXPIRE k 1000", "expire"),
        ("PERSIST k", "persist"),
    ] {
        writer.ask(command).await?;
        listener.expect(&format!("[pmessage … __keyevent@0__:{event} k]")).await?;
    }
    a.connect().await?.play("CONFIG SET notify-keyspace-events Kx => +OK\nSET k 1 PX 200 => +OK").await?;
    listener.expect("[pmessage … __keyspace@0__:k expired]").await
}
