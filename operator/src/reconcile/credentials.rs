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
    let (secret, due) = secrets::tls(owner.cache, &files(current.as_ref()), SystemTime::now())?;
    owner.apply(secret, current).await?;
    Ok(due)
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
