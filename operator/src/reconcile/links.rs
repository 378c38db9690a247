//! A cache's `CacheLink`s: which of them its members get, and the status of each.
//!
//! A link that cannot work is left out and says why. It never stops the cache or another link.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use serde::Deserialize;
use serde_json::{Value, json};

use super::Context;
use super::condition::{Conditions, Finding, READY};
use super::members::{LinkReport, Report};
use super::problem::Problem;
use crate::cache::Cache;
use crate::crd::{LinkStatus, Reason};
use crate::kind::Kind;
use crate::link::Inbound;
use crate::objects::secrets;
use crate::pki;

/// As many as a member takes.
const MOST_LINKS: usize = 64;

#[derive(Debug)]
pub struct Judged {
    object: Value,
    pub link: Result<Inbound, Finding>,
}

/// Fails if a Secret cannot be asked for, as taking its link away would make the members forget how far it has come.
pub async fn judge(context: &Context, cache: &Cache) -> Result<Vec<Judged>, Problem> {
    let mut all = Vec::new();
    for object in context.mirror.of_cache(Kind::CacheLink, &cache.namespace, &cache.name) {
        let link = match Inbound::new(&object) {
            _ if all.len() >= MOST_LINKS => {
                Err((Reason::InvalidSpec, format!("a cache may have at most {MOST_LINKS} links; remove one")))
            }
            Err(invalid) => Err((Reason::InvalidSpec, invalid.to_string())),
            Ok(link) => {
                let api = Kind::Secret.api(&context.client, &cache.namespace);
                let secret =
                    api.get_opt(&link.secret).await.map_err(Problem::api(Kind::Secret, &link.secret))?;
                let files = secret.map(|secret| secrets::decode(&secret.data["data"])).unwrap_or_default();
                check_credential(&link, &files)
                    .map(|()| Inbound { credential: files, ..link })
                    .map_err(|message| (Reason::SecretUnusable, message))
            }
        };
        all.push(Judged { object, link });
    }
    Ok(all)
}

fn check_credential(link: &Inbound, files: &pki::Files) -> Result<(), String> {
    let (secret, feed) = (&link.secret, &link.settings.feed);
    let opens =
        |name: &String| name.split_once(".feeds.").is_some_and(|(first, _)| first == feed || first == "*");
    let complaint = match (secrets::missing(files, &pki::FILES), pki::damaged(files)) {
        (Some(key), _) => format!("is missing or has no {key}"),
        (None, Some(key)) => format!("has a {key} that is damaged or belongs to another certificate"),
        _ if !pki::names(files).iter().any(opens) => format!("holds no credential for the feed {feed}"),
        _ => return Ok(()),
    };
    Err(format!("the Secret {secret} {complaint}; copy it from the source's Secret NAME-feed-{feed}"))
}

/// `is_current` says whether every member runs with the latest settings.
pub async fn publish(
    context: &Context,
    cache: &Cache,
    links: &[Judged],
    reports: &[Option<Report>],
    is_current: bool,
) {
    for Judged { object, link } in links {
        let name = object["metadata"]["name"].as_str().unwrap_or_default();
        let ready = reports.iter().flatten().filter(|report| report.state == "ready");
        let report = ready.flat_map(|report| &report.links).find(|link| link.name == name);
        let verdict = match (link, report.filter(|_| is_current)) {
            (Err(verdict), _) => verdict.clone(),
            (Ok(_), None) => {
                (Reason::RollingUpdate, format!("waiting for the members of {} to have the link", cache.name))
            }
            (Ok(_), Some(report)) => verdict(report),
        };
        let previous = LinkStatus::deserialize(&object["status"]).unwrap_or_default();
        let status = build(object["metadata"]["generation"].as_i64(), verdict, report, &previous);
        if status != previous {
            let (api, change) =
                (Kind::CacheLink.api(&context.client, &cache.namespace), json!({"status": status}));
            match api.patch_status(name, &PatchParams::default(), &Patch::Merge(change)).await {
                Ok(_) => context.metrics.wrote(Kind::CacheLink),
                Err(error) => tracing::warn!(link = name, %error, "cannot write the status"),
            }
        }
    }
}

fn verdict(report: &LinkReport) -> Finding {
    match (report.state.as_str(), &report.error) {
        ("suspended", _) => {
            (Reason::Suspended, format!("resume it with `covey link resume {}`", report.name))
        }
        ("connecting", Some(error)) => (Reason::Connecting, format!("cannot follow {error}")),
        ("connecting", None) => (Reason::Connecting, "the members are connecting to the source".into()),
        _ if report.synced_until.is_none() => (Reason::Syncing, "the first sync is under way".into()),
        _ => (Reason::Following, "the members follow the feed".into()),
    }
}

fn build(
    generation: Option<i64>,
    finding: Finding,
    report: Option<&LinkReport>,
    previous: &LinkStatus,
) -> LinkStatus {
    let conditions = Conditions { previous: &previous.conditions, generation, now: &Time(Timestamp::now()) };
    LinkStatus {
        observed_generation: generation,
        lag_seconds: report.map(|report| report.lag_ms / 1000),
        backlog: report.filter(|report| report.backlog_known != Some(false)).map(|report| report.backlog),
        last_sync: report.and_then(|report| report.last_sync.clone()),
        conditions: vec![conditions.build(READY, finding.0 == Reason::Following, finding)],
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;

    fn credential(feed: &str) -> pki::Files {
        let name = format!("{feed}.feeds.users-peers.east.svc");
        pki::renew(&pki::Files::new(), &name, Duration::from_hours(1), SystemTime::now()).unwrap().files
    }

    fn check(files: &pki::Files) -> Result<(), String> {
        let spec = json!({"cache": "a", "feed": "users", "endpoints": ["east:7073"], "secretName": "east"});
        let link = Inbound::new(&json!({"metadata": {"name": "east"}, "spec": spec})).unwrap();
        check_credential(&link, files)
    }

    #[test]
    fn a_credential_that_would_stop_a_member_at_its_start_is_refused() {
        let with = |file: &str, content: &str| {
            let mut files = credential("users");
            files.insert(file.into(), content.into());
            files
        };
        for (files, complaint) in [
            (with(pki::KEY, ""), "has no tls.key"),
            (with(pki::KEY, &credential("users")[pki::KEY]), "has a tls.key that"),
            (with(pki::KEY, "a key"), "has a tls.key that"),
            (with(pki::CERTIFICATE, "a certificate"), "has a tls.crt that"),
            (with(pki::AUTHORITIES, "an authority"), "has a ca.crt that"),
            (credential("orders"), "holds no credential for the feed users"),
        ] {
            let message = check(&files).unwrap_err();
            assert!(message.contains(complaint), "{message}");
        }
    }

    #[test]
    fn a_sound_credential_is_taken_however_an_editor_saved_it() {
        let mut files = credential("users");
        assert_eq!(check(&files), Ok(()));
        files.values_mut().for_each(|text| *text = format!("\u{feff}{}", text.replace('\n', "\r\n  ")));
        assert_eq!(check(&files), Ok(()));
    }

    #[test]
    fn a_backlog_that_the_members_cannot_count_is_left_out() {
        for (known, backlog) in [(json!(true), Some(7)), (Value::Null, Some(7)), (json!(false), None)] {
            let report = LinkReport::deserialize(json!({"backlog": 7, "backlogKnown": known})).unwrap();
            assert_eq!(build(None, verdict(&report), Some(&report), &LinkStatus::default()).backlog, backlog);
        }
    }

    #[test]
    fn a_link_is_ready_only_once_it_is_connected_and_has_synced() {
        for (report, expected) in [
            (json!({"state": "connecting", "syncedUntil": "then"}), "False/Connecting"),
            (json!({"state": "syncing"}), "False/Syncing"),
            (json!({"state": "syncing", "syncedUntil": "then"}), "True/Following"),
            (json!({"state": "suspended", "syncedUntil": "then"}), "False/Suspended"),
        ] {
            let report = LinkReport::deserialize(report).unwrap();
            let status = build(Some(1), verdict(&report), Some(&report), &LinkStatus::default());
            assert_eq!(format!("{}/{}", status.conditions[0].status, status.conditions[0].reason), expected);
            assert_eq!(build(Some(1), verdict(&report), Some(&report), &status), status);
        }
    }
}
