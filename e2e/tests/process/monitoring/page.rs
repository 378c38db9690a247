//! The status page in Chromium. `e2e/browser/page.js` does the looking.

use anyhow::Result;
use covey_e2e::checkout::in_repository;
use covey_e2e::group;
use covey_e2e::member::Member;
use covey_e2e::port::Port;
use covey_e2e::toolchain::run;
use tokio::process::Command;

const HOSTILE: &str = "<img/src=x/onerror=alert(1)></text><script>alert(2)</script>\u{202e}evil";

#[tokio::test]
#[ignore = "needs chromium-headless-shell, and npm ci in e2e/browser"]
async fn the_status_page_is_live_accessible_and_shows_any_name_as_text() -> Result<()> {
    let [mut a, mut b, mut c, mut edge] = group::plan(&[])?;
    let cores = [&a, &b, &c].map(|member| member.peer_address());
    b.name = format!("b{HOSTILE}{}", "w".repeat(150));
    let name = b.name.clone();
    group::launch([a.seeds(&cores), b.seeds(&cores).set("name", &name), c.seeds(&cores)]).await?;
    edge.seeds(&cores[..1]).set("role", "edge").start().await?;

    assert_eq!(edge.status().await?["coresExpected"], 3, "an edge with one seed counts all core members");

    let (nowhere, mut sink) = (Port::reserve()?, Member::new("sink")?);
    sink.set("links", format!("[{{name: east, feed: all, endpoints: ['{}']}}]", nowhere.address()));
    sink.start().await?;

    let mut node = Command::new("node");
    node.arg(in_repository("e2e/browser/page.js"));
    node.args([a.ops.url(), a.url(), c.url(), name, sink.ops.url()]);
    run(&mut node).await?;
    Ok(())
}
