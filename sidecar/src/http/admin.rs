//! Reports on the member and orders to it. These answer whether or not it is Ready.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use http::{StatusCode, Uri};

use super::query::parameters;
use super::{Api, Problem, json};

pub async fn cluster(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    parameters(&uri, [])?;
    Ok(json::respond(&api.cache.status()))
}

pub async fn stats(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    parameters(&uri, [])?;
    Ok(json::respond(&api.cache.stats()))
}

pub async fn leave(State(api): State<Arc<Api>>, uri: Uri) -> Result<StatusCode, Problem> {
    parameters(&uri, [])?;
    // In a task of its own, so that a caller who hangs up cannot leave the member half gone.
    tokio::spawn(async move { api.cache.leave().await }).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn rejoin(State(api): State<Arc<Api>>, uri: Uri) -> Result<StatusCode, Problem> {
    parameters(&uri, [])?;
    api.cache.rejoin();
    Ok(StatusCode::ACCEPTED)
}

pub async fn repair(State(api): State<Arc<Api>>, uri: Uri) -> Result<StatusCode, Problem> {
    parameters(&uri, [])?;
    api.cache.repair_now();
    Ok(StatusCode::ACCEPTED)
}
