//! Feeds and links in the configuration file.

use anyhow::Result;
use covey_e2e::member::Member;
use covey_e2e::port::Port;

#[tokio::test]
async fn a_file_on_each_side_makes_a_link() -> Result<()> {
    let (port, mut source, mut sink) = (Port::reserve()?, Member::new("source")?, Member::new("sink")?);
    let address = port.address();
    source.set_file(
        "config",
        format!("feedListen: {address}\nfeeds: [{{name: users, prefixes: [user/]}}]\n"),
    )?;
    let file = format!(
        "\u{feff}links:\r\n- name: east\r\n  feed: users\r\n  endpoints: ['{address}']\r\n  bandwidth: 1000000\r\n"
    );
    sink.set_file("config", file)?.start().await?;
    source.start().await?;
    source.put("user/1", "v").await?;
    sink.sees("user/1", Some("v")).await
}

#[tokio::test]
async fn a_setting_that_cannot_work_stops_the_start_and_names_its_cure() -> Result<()> {
    let link =
        |more: &str| format!("links: [{{name: east, feed: all, endpoints: ['localhost:7073'], {more}}}]");
    let feed = |more: &str| format!("feedListen: 127.0.0.1:0\nfeeds: [{{name: all, {more}}}]");
    for (file, complaint) in [
        (link("worker: 2"), "unknown field `worker`"),
        (link("workers: 0"), "between 1 and 32"),
        (link("bandwidth: 10"), "the unit"),
        (link("sync: {interval: 0s}"), "at least 100ms"),
        (link("sync: {over: lately}"), "such as 1h"),
        (link("") + "\nreadOnly: true", "core members that take writes"),
        (link("").replace("localhost:7073", "east"), "a host and a port"),
        (link("").replace("localhost", "east.invalid"), "give it tls"),
        (link("").replace("east", "East"), "is no name"),
        (feed("prefixes: []"), "leave it out to offer every key"),
        (feed("prefixes: "), "leave it out to offer every key"),
        (feed("}, {name: all"), "twice"),
        (feed("").replace("127.0.0.1", "0.0.0.0"), "--tls-cert"),
        ("feeds: [{name: all}]".into(), "--feed-listen"),
    ] {
        let mut member = Member::new("wrong")?;
        member.set_file("config", &file)?.spawn()?;
        assert_eq!(member.wait().await?.code(), Some(2), "{file}");
        assert!(member.log().contains(complaint), "{file}: {}", member.log());
    }
    Ok(())
}
