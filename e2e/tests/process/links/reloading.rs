//! Feeds and links that change while their members run.

use anyhow::Result;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::port::Port;
use covey_e2e::program::Signal;
use covey_e2e::wait::until;
use serde_json::{Value, json};

use super::{link_is, order};
use crate::commands::succeeds;

fn offering(port: &Port, prefixes: &[&str]) -> String {
    json!({"feedListen": port.address(), "feeds": [{"name": "out", "prefixes": prefixes}]}).to_string()
}

fn following(port: &Port, workers: u8) -> String {
    let sync = json!({"interval": "1d"});
    let link =
        json!({"name": "in", "feed": "out", "endpoints": [port.address()], "workers": workers, "sync": sync});
    json!({"links": [link]}).to_string()
}

fn reload(member: &mut Member, file: impl AsRef<[u8]>) -> Result<()> {
    member.set_file("config", file)?.signal(Signal::HUP)
}

fn has_shares(link: &Value, count: usize) -> bool {
    link["state"] == "following" && link["members"].as_array().is_some_and(|members| members.len() == count)
}

#[tokio::test]
async fn a_feed_and_a_link_are_added_changed_and_removed_without_a_restart() -> Result<()> {
    let (port, next_port) = (Port::reserve()?, Port::reserve()?);
    let (mut source, mut sink) = (Member::new("source")?, Member::new("sink")?);
    for member in [&mut source, &mut sink] {
        member.set_file("config", "maxMemory: 64Mi")?.start().await?;
    }
    for key in ["a/old", "b/old"] {
        source.put(key, "v").await?;
    }

    // The file alone is enough, however it was saved.
    source.set_file("config", offering(&port, &["a/"]))?;
    let file = format!("\u{feff}{}\r\n", following(&port, 1));
    sink.set_file("config", Vec::from_iter(file.encode_utf16().flat_map(u16::to_le_bytes)))?;
    sink.sees("a/old", Some("v")).await?;
    sink.logs("--max-memory").await?;
    assert_eq!(sink.get("b/old").await?, None);
    assert!(sink.metric(r#"covey_link_received_bytes_total{link="in"}"#).await? > 0.0);

    // No sync is due for a day, so the wider feed itself must call for one.
    reload(&mut source, offering(&port, &["b/"]))?;
    sink.sees("b/old", Some("v")).await?;
    for key in ["a/new", "b/new"] {
        source.put(key, "v").await?;
    }
    sink.sees("b/new", Some("v")).await?;
    assert_eq!(sink.get("a/new").await?, None);

    order(&sink, "links/in/suspend").await?;
    reload(&mut source, offering(&next_port, &["b/"]))?;
    reload(&mut sink, following(&next_port, 2))?;
    assert_eq!(link_is(&sink, "changed", |link| link["workers"] == 2).await?["state"], "suspended");
    order(&sink, "links/in/resume").await?;
    source.put("b/moved", "v").await?;
    sink.sees("b/moved", Some("v")).await?;

    reload(&mut source, "{}")?;
    link_is(&sink, "refused", |link| link["error"].as_str().is_some_and(|error| error.contains("refused")))
        .await?;
    reload(&mut sink, "{}")?;
    link_is(&sink, "gone", Value::is_null).await?;
    assert_eq!(source.json("/v1/links").await?, json!({"links": [], "feeds": []}));
    assert_eq!(sink.count("").await?, 4);
    Ok(())
}

#[tokio::test]
async fn a_member_that_drops_a_link_leaves_its_shards_to_the_others() -> Result<()> {
    let (port, mut source) = (Port::reserve()?, Member::new("source")?);
    source.set_file("config", offering(&port, &["key/"]))?.start().await?;
    let [mut a, mut b] = group::plan(&[])?;
    group::launch([a.set_file("config", following(&port, 4))?, b.set_file("config", following(&port, 4))?])
        .await?;
    link_is(&a, "shared", |link| has_shares(link, 2)).await?;

    reload(&mut b, "{}")?;
    link_is(&a, "a's alone", |link| has_shares(link, 1)).await?;
    reload(&mut b, following(&port, 4))?;
    link_is(&a, "shared again", |link| has_shares(link, 2)).await?;
    b.unset("config").restart().await?;
    group::connected(&[&a, &b]).await?;
    source.fill("key/", 200, 1).await?;
    until("every shard to arrive", || async { Ok(b.count("key/").await? == 200) }).await?;

    b.signal(Signal::HUP)?;
    b.logs("SIGHUP changes nothing").await
}

#[tokio::test]
async fn a_file_that_cannot_be_used_changes_nothing_and_is_reported() -> Result<()> {
    let (port, mut source, mut sink) = (Port::reserve()?, Member::new("source")?, Member::new("sink")?);
    let good = following(&port, 4);
    source.set_file("config", offering(&port, &["key"]))?.start().await?;
    sink.set_file("config", &good)?.start().await?;
    let tls = r#""tls":{"cert":"absent.crt","key":"absent.key","ca":"absent.ca"},"workers""#;
    for (file, complaint) in [
        (good[..good.len() - 3].to_owned(), "line 1".to_owned()),
        (following(&port, 0), "between 1 and 32".into()),
        (good.replace(r#""workers""#, tls), "absent.crt".into()),
        (offering(&port, &["key"]), format!("cannot listen on {}", port.address())),
        // The member has not started with this switch.
        (
            "{insecure: true, links: [{name: in, feed: out, endpoints: ['east.invalid:1']}]}".into(),
            "give it tls".into(),
        ),
    ] {
        reload(&mut sink, file)?;
        sink.logs(&complaint).await?;
        source.put("key", &complaint).await?;
        sink.sees("key", Some(&complaint)).await?;
    }
    assert_eq!(sink.metric("covey_config_refused").await?, 1.0);
    assert!(succeeds(&sink, &["status"]).await?.contains("cannot be used"));
    assert_eq!(sink.log().matches("link is up").count(), 1);

    reload(&mut sink, &good)?;
    until("the file to be taken", || async { Ok(sink.metric("covey_config_refused").await? == 0.0) }).await
}
