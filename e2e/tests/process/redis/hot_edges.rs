//! Edges that hold only what is read on them, through the Redis protocol.

use anyhow::Result;

use super::Server;
use super::wire::word;

#[tokio::test]
async fn commands_work_on_keys_that_are_not_held() -> Result<()> {
    let [core, edge] = Server::with_hot_edge().await?;
    let (mut far, mut near) = (core.connect().await?, edge.connect().await?);
    far.play(
        "MSET a 1 b 2 c 3 d 4 e 5 f g g 7 => +OK\nHSET h x y => :1\nSELECT 2 => +OK\nSET a other => +OK",
    )
    .await?;
    near.play(
        "MGET a none b => [1 nil 2]\nHGET h x => y\nDEL c none => :1\nDBSIZE => :7\nKEYS h* => [h]\n\
         MULTI => +OK\nGET d => +QUEUED\nTTL d => +QUEUED\nEXEC => [4 :-1]\n\
         WATCH e => +OK\nMULTI => +OK\nINCR e => +QUEUED\nEXEC => [:6]\nGET e => 6\n\
         EVAL_RO return(redis.call('GET',redis.call('GET','f'))) 0 => 7\nSELECT 2 => +OK\nGET a => other",
    )
    .await?;
    let slow = word("for i = 1, 3000000 do end return redis.call('INCR', 'slow')");
    near.play(&format!("EVAL {slow} 0 => :1\nGET slow => 1")).await
}

#[tokio::test]
async fn a_pipeline_shares_one_fetch_and_a_read_beyond_the_limit_is_answered() -> Result<()> {
    let [core, edge] = Server::with_hot_edge().await?;
    let (mut far, mut near) = (core.connect().await?, edge.connect().await?);
    let (keys, value) = (Vec::from_iter((0..200).map(|number| format!("k{number}"))), "v".repeat(10_000));
    far.pipeline(&Vec::from_iter(keys.iter().map(|key| format!("SET {key} {value}")))).await?;

    let sent = async || core.member.stat("sentBytes").await;
    let before = sent().await?;
    let misses = near.pipeline(&Vec::from_iter((0..200).map(|number| format!("GET none{number}")))).await?;
    // An answer of its own would take over 50 bytes for each key.
    assert!(misses.len() == 200 && sent().await? - before < 200 * 35);

    let all = near.ask(&format!("MGET {}", keys.join(" "))).await?;
    assert!(all == far.ask(&format!("MGET {}", keys.join(" "))).await? && all.items().len() == 200);
    Ok(())
}

#[tokio::test]
async fn a_client_is_told_to_forget_what_the_edge_drops_or_never_held() -> Result<()> {
    let [core, edge] = Server::with_hot_edge().await?;
    let (mut far, mut near, mut reader) =
        (core.connect().await?, edge.connect().await?, edge.connect().await?);
    far.play("MSET changed 1 dropped 1 elsewhere 1 => +OK").await?;
    reader.play("HELLO 3 => %[…\nCLIENT TRACKING ON => +OK\nGET changed => 1\nPING => +PONG").await?;
    far.play("SET changed 2 => +OK").await?;
    reader.expect(">[invalidate [changed]]").await?;

    reader.play("MULTI => +OK\nGET elsewhere => +QUEUED\nINCR n => +QUEUED\nEXEC => [1 :1]").await?;
    reader.expect(">[invalidate [elsewhere]]").await?;

    reader.play("MULTI => +OK\nGET dropped => +QUEUED\nEXEC => [1]\nPING => +PONG").await?;
    let value = "v".repeat(10_000);
    for number in 0..600 {
        near.play(&format!("SET filler{number} {value} => +OK")).await?;
    }
    reader.expect(">[invalidate [dropped]]").await
}

#[tokio::test]
async fn broadcasts_and_keyspace_events_cover_keys_that_are_not_held() -> Result<()> {
    let [mut core, edge] = Server::with_hot_edge().await?;
    let (mut far, mut reader, mut listener) =
        (core.connect().await?, edge.connect().await?, edge.connect().await?);
    reader.play("HELLO 3 => %[…\nCLIENT TRACKING ON BCAST PREFIX user: NOLOOP => +OK").await?;
    listener
        .play("CONFIG SET notify-keyspace-events EA => +OK\nPSUBSCRIBE __keyevent@0__:* => [psubscribe …")
        .await?;
    far.play("HSET user:1 a b => :1").await?;
    reader.expect(">[invalidate [user:1]]").await?;
    listener.expect("[pmessage __keyevent@0__:* __keyevent@0__:hset user:1]").await?;
    reader.play("SET user:2 own => +OK").await?;
    listener.expect("[pmessage __keyevent@0__:* __keyevent@0__:set user:2]").await?;
    far.play("DEL user:1 => :1").await?;
    reader.expect(">[invalidate [user:1]]").await?;

    core.member.kill();
    reader.expect(">[invalidate nil]").await?;
    let mut client = edge.connect().await?;
    client
        .play("GET unread => -MASTERDOWN …\nDBSIZE => -MASTERDOWN …\nSET plain 1 => +OK\nDEL unread => :0")
        .await
}

#[tokio::test]
async fn writers_who_outrun_the_edge_wait_and_are_not_refused() -> Result<()> {
    let [core, edge] = Server::with_hot_edge().await?;
    let write = async |client: usize| {
        let (mut connection, large) = (edge.connect().await?, "v".repeat(200_000));
        for number in 0..3 {
            connection.play(&format!("SET redis/{client}/{number} {large} => +OK")).await?;
            edge.member.put(&format!("http/{client}/{number}"), &large).await?;
        }
        let small =
            Vec::from_iter((0..2000).map(|number| format!("SET small/{client}/{number} {}", &large[..100])));
        assert!(connection.pipeline(&small).await?.iter().all(|reply| reply.to_string() == "+OK"));
        anyhow::Ok(())
    };
    futures::future::try_join_all((0..16).map(write)).await?;
    assert_eq!(edge.member.stat("rejected").await?, 0);
    core.gives("DBSIZE", &format!(":{}", 16 * 2006)).await
}
