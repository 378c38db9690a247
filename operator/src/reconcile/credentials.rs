//! The Secrets that members mount: those that the operator fills, and the user's own.

use std::time::SystemTime;

use serde_json::Value;

use super::owner::Owner;
use super::problem::Problem;
use crate::kind::Kind;
use crate::member::TOKEN_KEY;
use crate::objects::secrets;
use crate::pki::{self, Files};

/// Returns when the certificates next need attention.
pub async fn renew_certificates(owner: &mut Owner<'_>) -> Result<SystemTime, Problem> {
    let current = owner.current(Kind::Secret, &owner.cache.issued_tls_secret()).await?;
    let (cache, now) = (owner.cache, SystemTime::now());
    let (secret, mut due) = secrets::tls(cache, &files(current.as_ref()), now)?;
    let peers = files(Some(&owner.apply(secret, current).await?));
    for feed in &cache.feeds {
        let current = owner.current(Kind::Secret, &cache.feed_secret(&feed.name)).await?;
        let (secret, its_due) = secrets::feed(cache, &feed.name, &peers, &files(current.as_ref()), now)?;
        owner.apply(secret, current).await?;
        due = due.min(its_due);
    }
    Ok(due)
}

/// The Secrets that the operator filled for feeds which are gone, or whose authority is.
pub fn leftovers(owner: &Owner<'_>) -> Vec<(Kind, String)> {
    let cache = owner.cache;
    let is_wanted =
        |feed: &str| cache.spec.tls.secret_name.is_none() && cache.feeds.iter().any(|it| it.name == feed);
    let secrets = owner.context.mirror.of_cache(Kind::Secret, &cache.namespace, &cache.name);
    let names = secrets.iter().filter_map(|secret| secret["metadata"]["name"].as_str());
    let unwanted =
        names.filter(|name| name.strip_prefix(&cache.feed_secret("")).is_some_and(|feed| !is_wanted(feed)));
    unwanted.map(|name| (Kind::Secret, name.into())).collect()
}

/// Makes sure that every Secret is usable before a pod is told to mount it.
pub async fn provide(owner: &mut Owner<'_>) -> Result<Option<SystemTime>, Problem> {
    let spec = &owner.cache.spec;
    let due = match &spec.tls.secret_name {
        Some(secret) => check(owner, secret, &pki::FILES, "spec.tls.secretName").await.map(|()| None)?,
        None => Some(renew_certificates(owner).await?),
    };
    match &spec.service.token_secret_name {
        _ if !spec.service.enabled => {}
        Some(secret) => check(owner, secret, &[TOKEN_KEY], "spec.service.tokenSecretName").await?,
        None => {
            let current = owner.current(Kind::Secret, &owner.cache.issued_token_secret()).await?;
            owner.apply(secrets::token(owner.cache, &files(current.as_ref())), current).await?;
        }
    }
    Ok(due)
}

async fn check(
    owner: &Owner<'_>,
    secret: &str,
    keys: &[&'static str],
    field: &'static str,
) -> Result<(), Problem> {
    match secrets::missing(&files(owner.fetch(Kind::Secret, secret).await?.as_ref()), keys) {
        Some(key) => Err(Problem::Secret { secret: secret.into(), key, field }),
        None => Ok(()),
    }
}

fn files(secret: Option<&Value>) -> Files {
    secret.map(|secret| secrets::decode(&secret["data"])).unwrap_or_default()
}
