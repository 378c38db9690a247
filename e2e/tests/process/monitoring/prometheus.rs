//! The chart's dashboard and alerts, against a Prometheus that scrapes real members.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use covey_e2e::authority::Authority;
use covey_e2e::checkout::in_repository;
use covey_e2e::client::{Client, encode};
use covey_e2e::group;
use covey_e2e::json::{items, text};
use covey_e2e::member::Member;
use covey_e2e::port::Port;
use covey_e2e::program::Process;
use covey_e2e::toolchain::run;
use covey_e2e::wait::until;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::links::Site;

const ALERTS: &str = "charts/covey/monitoring/alerts.yaml";

fn read(path: &str) -> Result<Value> {
    Ok(serde_yaml::from_str(&fs::read_to_string(in_repository(path))?)?)
}

/// The dashboard's queries, with the values that Grafana would put in.
fn dashboard_queries() -> Result<Vec<String>> {
    let dashboard = read("charts/covey/monitoring/dashboard.json")?;
    let targets = items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"]));
    let values =
        [("$namespace", "shop"), ("$cache", "sessions"), ("$instance", ".*"), ("$__rate_interval", "5m")];
    let fill =
        |query: &str| values.iter().fold(query.to_owned(), |query, (name, value)| query.replace(name, value));
    targets.map(|target| target["expr"].as_str().map(fill).context("a target has no query")).collect()
}

/// Scrapes with the labels that the chart's PodMonitors set.
fn start_prometheus(members: &[&Member], port: &Port) -> Result<Process> {
    let directory = members[0].directory();
    let target = |member: &&Member| {
        let labels = json!({"namespace": "shop", "cache": "sessions", "instance": member.name});
        json!({"targets": [member.ops.url().trim_start_matches("http://")], "labels": labels})
    };
    let config = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [in_repository(ALERTS)],
        "scrape_configs": [{"job_name": "covey", "static_configs": Vec::from_iter(members.iter().map(target))}],
    });
    fs::write(directory.join("prometheus.yml"), config.to_string())?;
    let mut command = Command::new("prometheus");
    command.current_dir(directory).args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
    command.arg(format!("--web.listen-address={}", port.address()));
    Process::spawn(command, &directory.join("prometheus.log")).context("prometheus is not on the PATH")
}

async fn values(prometheus: &Client, query: &str) -> Result<Vec<f64>> {
    let answer = prometheus.json(&format!("/api/v1/query?query={}", encode(query.as_bytes()))).await?;
    items(&answer["data"]["result"])
        .map(|series| Ok(series["value"][1].as_str().context("no value")?.parse()?))
        .collect()
}

async fn alerts_are(prometheus: &Client, wanted: &[&str]) -> Result<()> {
    until("the alerts", || async {
        let rules = prometheus.json("/api/v1/rules").await?["data"]["groups"][0]["rules"].take();
        ensure!(rules.is_array() && items(&rules).all(|rule| rule["health"] == "ok"), "{rules}");
        let active: Vec<_> =
            items(&rules).filter(|rule| rule["state"] != "inactive").map(|rule| &rule["name"]).collect();
        ensure!(active == wanted, "{active:?}");
        Ok(true)
    })
    .await
}

#[tokio::test]
#[ignore = "needs prometheus"]
async fn every_dashboard_query_has_data_and_only_a_fault_raises_alerts() -> Result<()> {
    let (mut source, mut site) =
        (Site::<1>::plan(json!({}), &[]).await?, Site::<3>::plan(json!({}), &[]).await?);
    site.follow(&source, json!({}));
    source.launch().await?;
    let (mut members, authority) = (site.members, Authority::new("authority")?);
    let (redis, port) = (Port::reserve()?, Port::reserve()?);
    for member in &mut members {
        authority.equip(member.with_disk(), "cache.example")?;
    }
    members[0].set("resp-listen", redis.address());
    // A name that would end its label, if it were not escaped.
    members[2].name = r#"c"}\{x="#.into();
    members[2].set("name", r#"c"}\{x="#);
    group::launch(members.each_mut()).await?;
    let ([a, b, mut c], mut edge) = (members, Member::new("edge")?);
    edge.flags(crate::hot_edges::HOT)
        .seeds(&[a.peer_address()])
        .set("cluster", text(&a.status().await?["cluster"]));
    authority.equip(&mut edge, "cache.example")?;
    edge.start().await?;
    let (_prometheus, prometheus) =
        (start_prometheus(&[&a, &b, &c, &edge], &port)?, Client::new(port.address()));

    let queries = dashboard_queries()?;
    assert!(queries.len() > 30);
    for query in &queries {
        until(query, || async {
            if values(&prometheus, query)
                .await
                .is_ok_and(|values| values.iter().any(|value| value.is_finite()))
            {
                return Ok(true);
            }
            let mut redis = TcpStream::connect(redis.address()).await?;
            redis.write_all(b"PING\r\n").await?;
            redis.read_exact(&mut [0; 7]).await?;
            a.put("k", "v").await?;
            b.get("k").await?;
            edge.get("k").await?;
            values(&prometheus, query).await.map(|_| false)
        })
        .await?;
    }
    alerts_are(&prometheus, &[]).await?;
    c.kill();
    alerts_are(&prometheus, &["CoveyMemberDown", "CoveyPeerLost"]).await
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn each_alert_fires_for_its_fault_and_not_for_what_resembles_it() -> Result<()> {
    let cases = in_repository("e2e/monitoring/alerts.yaml");
    run(tokio::process::Command::new("promtool").args(["test", "rules"]).arg(&cases)).await?;
    let (cases, rules) = (fs::read_to_string(cases)?, read(ALERTS)?);
    for rule in items(&rules["groups"][0]["rules"]) {
        assert!(cases.contains(&format!("alertname={}", rule["alert"])), "{} has no case", rule["alert"]);
    }
    Ok(())
}

#[test]
fn each_alert_points_to_a_section_that_names_it() -> Result<()> {
    let (manual, rules) = (fs::read_to_string(in_repository("docs/troubleshooting.md"))?, read(ALERTS)?);
    for rule in rules["groups"][0]["rules"].as_array().context("no rules")? {
        let anchor =
            |section: &str| section.lines().next().unwrap_or_default().to_lowercase().replace(' ', "-");
        let link = |section: &str| format!("docs/troubleshooting.md#{}", anchor(section));
        let section =
            manual.split("\n## ").find(|section| rule["annotations"]["runbook_url"] == link(section));
        let name = rule["alert"].as_str().context("no name")?;
        assert!(section.is_some_and(|section| section.contains(name)), "{name}");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs helm and promtool"]
async fn the_chart_renders_sound_rules_monitors_and_the_dashboard() -> Result<()> {
    let render = async |values: &str| {
        let mut helm = tokio::process::Command::new("helm");
        helm.args(["template", "covey", "--show-only=templates/monitoring.yaml", "--set", values]);
        run(helm.arg(in_repository("charts/covey"))).await
    };
    let text = render(
        "monitoring.podMonitor.enabled=true,monitoring.dashboard.enabled=true,monitoring.rules.enabled=true,\
         monitoring.rules.docsUrl=https://example.com/docs/,monitoring.rules.disabled={CoveyMemberDown},\
         monitoring.labels.release=stack,watchNamespaces={shop}",
    );
    let objects = serde_yaml::Deserializer::from_str(&text.await?)
        .map(Value::deserialize)
        .collect::<Result<Vec<_>, _>>()?;
    let named = |name| objects.iter().find(|object| object["metadata"]["name"] == name).context(name);
    for (name, label) in [("covey-core", "part_of"), ("covey-edge", "cache")] {
        let monitor = named(name)?;
        assert_eq!(monitor["metadata"]["labels"]["release"], "stack");
        assert_eq!(monitor["spec"]["namespaceSelector"], json!({"matchNames": ["shop"]}));
        assert!(monitor.to_string().contains(&format!("\"__meta_kubernetes_pod_label_covey_dev_{label}\"")));
    }
    let dashboard = named("covey-dashboard")?["data"]["covey.json"].as_str().context("no dashboard")?;
    assert_eq!(serde_json::from_str::<Value>(dashboard)?, read("charts/covey/monitoring/dashboard.json")?);

    let (rules, file) = (&named("covey-alerts")?["spec"], tempfile::NamedTempFile::new()?);
    let link = &rules["groups"][0]["rules"][0]["annotations"]["runbook_url"];
    assert_eq!(link, "https://example.com/docs/troubleshooting.md#a-member-does-not-become-ready");
    fs::write(&file, rules.to_string())?;
    run(tokio::process::Command::new("promtool").args(["check", "rules"]).arg(file.path())).await?;

    let misspelt = render("monitoring.rules.enabled=true,monitoring.rules.disabled={CoveyLag}").await;
    assert!(misspelt.is_err_and(|error| error.to_string().contains("CoveyReplicationLag")));
    Ok(())
}
