//! The Secrets that members mount: those that the operator fills, and the user's own.

use std::time::SystemTime;

use serde_json::Value;

use super::adoption::{self, Standing};
use super::owner::{Owner, is_controlled_by};
use super::problem::Problem;
use crate::kind::Kind;
use crate::member::TOKEN_KEY;
use crate::objects::{secrets, tokens};
use crate::pki::{self, Files};

/// Renews the peers' certificate and these feeds' credentials, and returns when they next need attention.
async fn renew_certificates(owner: &mut Owner<'_>, feeds: &[String]) -> Result<SystemTime, Problem> {
    let current = owner.current(Kind::Secret, &owner.cache.issued_tls_secret()).await?;
    let (cache, now) = (owner.cache, SystemTime::now());
    let (secret, mut due) = secrets::tls(cache, &files(current.as_ref()), now)?;
    let peers = files(Some(&owner.apply(secret, current).await?));
    for feed in feeds {
        let current = owner.current(Kind::Secret, &cache.feed_secret(feed)).await?;
        let (secret, its_due) = secrets::feed(cache, feed, &peers, &files(current.as_ref()), now)?;
        owner.apply(secret, current).await?;
        due = due.min(its_due);
    }
    Ok(due)
}

/// Provides the clients' token and the members' list, and returns when a replaced token next lapses.
async fn rotate_tokens(owner: &mut Owner<'_>) -> Result<Option<SystemTime>, Problem> {
    let cache = owner.cache;
    let issued = owner.current(Kind::Secret, &cache.issued_token_secret()).await?;
    let accepted = owner.current(Kind::Secret, &cache.accepted_tokens_secret()).await?;
    let tokens = tokens::build(cache, &files(issued.as_ref()), &files(accepted.as_ref()), SystemTime::now());
    owner.apply(tokens.issued, issued).await?;
    owner.apply(tokens.accepted, accepted).await?;
    Ok(tokens.due)
}

/// Renews what was issued before, without regard to the spec. Members and their followers keep running
/// under a spec that has become invalid, so their certificates must not lapse, and replaced tokens must.
pub async fn sustain(owner: &mut Owner<'_>) {
    let (cache, mirror, feeds) = (owner.cache, &owner.context.mirror, issued_feeds(owner));
    let was_issued = |name: String| {
        let secret = mirror.get(Kind::Secret, &cache.namespace, &name);
        secret.is_some_and(|it| matches!(adoption::standing(&it, cache), Standing::Own | Standing::Orphan))
    };
    if was_issued(cache.issued_tls_secret())
        && let Err(problem) = renew_certificates(owner, &feeds).await
    {
        tracing::warn!(%problem, "cannot renew the certificates");
    }
    if was_issued(cache.accepted_tokens_secret())
        && let Err(problem) = rotate_tokens(owner).await
    {
        tracing::warn!(%problem, "cannot rotate the token");
    }
}

/// Passes on renewed credentials of links while the cache cannot be reconciled. The members' feeds and links
/// stay as they are.
pub async fn sustain_links(owner: &mut Owner<'_>) {
    let Some(current) = owner.mirrored(Kind::Secret, &owner.cache.links_secret()) else { return };
    let secret = secrets::links_beside(owner.cache, files(Some(&current)));
    if let Err(problem) = owner.apply(secret, Some(current)).await {
        tracing::warn!(%problem, "cannot pass on the links' credentials");
    }
}

/// The Secrets that the operator filled for feeds which are gone, or whose authority is.
pub fn leftovers(owner: &Owner<'_>) -> Vec<(Kind, String)> {
    let cache = owner.cache;
    let is_wanted =
        |feed: &str| cache.spec.tls.secret_name.is_none() && cache.feeds.iter().any(|it| it.name == feed);
    let unwanted = issued_feeds(owner).into_iter().filter(|feed| !is_wanted(feed));
    unwanted.map(|feed| (Kind::Secret, cache.feed_secret(&feed))).collect()
}

/// The feeds for which the cache owns a Secret.
fn issued_feeds(owner: &Owner<'_>) -> Vec<String> {
    let (cache, prefix) = (owner.cache, owner.cache.feed_secret(""));
    let secrets = owner.context.mirror.of_cache(Kind::Secret, &cache.namespace, &cache.name);
    let owned = secrets.iter().filter(|secret| is_controlled_by(secret, &cache.uid));
    owned
        .filter_map(|secret| Some(secret["metadata"]["name"].as_str()?.strip_prefix(&prefix)?.into()))
        .collect()
}

/// Makes sure that every Secret is usable before a pod is told to mount it, and returns when one next needs
/// attention.
pub async fn provide(owner: &mut Owner<'_>) -> Result<Option<SystemTime>, Problem> {
    let spec = &owner.cache.spec;
    let due = match &spec.tls.secret_name {
        Some(secret) => check(owner, secret, &pki::FILES, "spec.tls.secretName").await.map(|()| None)?,
        None => {
            let feeds: Vec<_> = spec.feeds.iter().map(|feed| feed.name.clone()).collect();
            Some(renew_certificates(owner, &feeds).await?)
        }
    };
    match &spec.service.token_secret_name {
        _ if !spec.service.enabled => {}
        Some(secret) => check(owner, secret, &[TOKEN_KEY], "spec.service.tokenSecretName").await?,
        None => {
            return Ok(due.into_iter().chain(rotate_tokens(owner).await?).min());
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
