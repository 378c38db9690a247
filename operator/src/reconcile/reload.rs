//! How a change to the file of feeds and links reaches the members: most read it as they run, and members of the
//! first release must be replaced.

use serde_json::Value;

use super::members::{Census, Report};
use crate::cache::Cache;
use crate::link_file::{self, LinkFile};
use crate::objects::Object;

/// On the pod template: the file's digest when pods last had to be replaced for it.
const ROLLED_FOR: &str = "covey.dev/links-at-last-roll";

/// Makes the file part of the template while some member cannot reload it. Otherwise the template keeps the
/// mark that it has, since dropping it would roll the cache too.
pub fn mark(cache: &Cache, census: &Census, current: Option<&Value>, wanted: &mut Object) {
    let template = current.map(|set| &set["spec"]["template"]).or_else(|| census.objects().next());
    if let Some(digest) = next_mark(cache, &census.reports, template) {
        wanted.manifest["spec"]["template"]["metadata"]["annotations"][ROLLED_FOR] = digest.into();
    }
}

fn next_mark(cache: &Cache, reports: &[Option<Report>], template: Option<&Value>) -> Option<String> {
    let all_reload = reports.iter().flatten().all(|report| !report.is_of_first_release());
    match template.filter(|_| all_reload) {
        Some(template) => template["metadata"]["annotations"][ROLLED_FOR].as_str().map(Into::into),
        None => Some(LinkFile::of(cache)).filter(|file| !file.is_empty()).map(|file| file.digest()),
    }
}

/// What is waited for while a member runs with an earlier file.
pub fn waiting_for(cache: &Cache, reports: &[Option<Report>]) -> Option<String> {
    let digest = link_file::is_read(cache).then(|| LinkFile::of(cache).digest())?;
    reports.iter().flatten().find_map(|Report { name, config, .. }| {
        let config = config.as_ref().filter(|config| config.digest.as_ref() != Some(&digest))?;
        let hint = if config.refused { ", which it refuses; see its log" } else { "" };
        Some(format!("{name} to read the new feeds and links{hint}"))
    })
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;
    use serde_json::json;

    use super::*;
    use crate::cache::tests::cache;

    fn offering(feed: &str) -> Cache {
        cache(json!({"feeds": [{"name": feed}]}))
    }

    fn report(config: Value) -> Option<Report> {
        Some(Report::deserialize(json!({"name": "sessions-0", "config": config})).unwrap())
    }

    #[test]
    fn only_members_that_cannot_reload_are_rolled_for_a_change() {
        let (released, new) = (report(Value::Null), report(json!({})));
        let first = next_mark(&offering("a"), &[], None);
        let template = json!({"metadata": {"annotations": {ROLLED_FOR: first}}});
        let mark = |cache: Cache, reports: &[Option<Report>]| next_mark(&cache, reports, Some(&template));

        assert_eq!(mark(offering("a"), std::slice::from_ref(&released)), first);
        assert_eq!(mark(offering("b"), &[new.clone(), None]), first);
        assert_eq!(mark(cache(json!({})), std::slice::from_ref(&new)), first);
        assert_ne!(mark(offering("b"), &[new, released.clone()]), first);
        assert_ne!(mark(cache(json!({})), &[released]), first);
    }

    #[test]
    fn a_change_is_waited_for_until_every_member_has_read_it() {
        let read = |feed| report(json!({"digest": LinkFile::of(&offering(feed)).digest()}));
        assert_eq!(waiting_for(&offering("b"), &[read("b"), None]), None);
        let waiting = waiting_for(&offering("b"), &[read("b"), read("a")]);
        assert_eq!(waiting.unwrap(), "sessions-0 to read the new feeds and links");
    }
}
