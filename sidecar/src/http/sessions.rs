//! `/v1/sessions`. Keys are attached by the `session` parameter of the writes themselves.
//!
//! Listing a session's keys may have to build the ordered index, so it leaves the threads that serve reads.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use covey_core::{KeyBuf, Millis};
use http::header::LOCATION;
use http::{HeaderMap, StatusCode, Uri};
use serde::Serialize;
use utoipa::ToSchema;

use super::json::{self, KeyOnly};
use super::openapi::parameters::{Acknowledged, SessionPath, SessionTerms};
use super::query::{self, Parameter, parameters};
use super::{Api, Problem};
use crate::cache::Cache;
use crate::cache::session::{self, SessionId};

const ROUTE: &str = "/v1/sessions/";
const DEFAULT_TTL: Duration = Duration::from_secs(10);
const DEFAULT_GRACE: Duration = Duration::from_secs(30);
const SHORTEST_TTL: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_hours(24);

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum SessionState {
    Up,
    Down,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Session {
    id: String,
    state: SessionState,
    /// The member that took the last heartbeat
    owner: String,
    ttl_ms: u64,
    grace_ms: u64,
    /// The time since the last heartbeat
    silent_ms: u64,
    /// The keys that it holds. A list of sessions leaves them out
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(nullable = false, value_type = Option<Vec<super::openapi::shapes::Key>>)]
    keys: Option<Vec<KeyOnly>>,
}

#[derive(Serialize, ToSchema)]
struct Sessions {
    items: Vec<Session>,
}

impl Session {
    fn new(session: session::Session, keys: Option<Vec<KeyBuf>>, now: Millis) -> Self {
        Self {
            id: session.id.to_string(),
            state: if session.is_down(now) { SessionState::Down } else { SessionState::Up },
            ttl_ms: session.ttl.as_millis() as u64,
            grace_ms: session.grace.as_millis() as u64,
            silent_ms: now.since(session.heard_at).as_millis() as u64,
            owner: session.keeper,
            keys: keys.map(|keys| keys.into_iter().map(|key| KeyOnly(key.name)).collect()),
        }
    }
}

impl Api {
    /// The session that a write names, which must be open.
    pub(super) fn session(&self, parameter: Parameter) -> Result<Option<SessionId>, Problem> {
        let id: Option<SessionId> = parameter.parse(str::parse)?;
        Ok(id.map(|id| self.cache.session(&id)).transpose()?.map(|session| session.id))
    }
}

fn id_in(uri: &Uri) -> Result<SessionId, Problem> {
    let encoded = uri.path().strip_prefix(ROUTE).and_then(|rest| rest.split('/').next()).unwrap_or_default();
    let id = String::from_utf8_lossy(&query::unescape(encoded)?).parse::<SessionId>();
    id.map_err(|error| Problem::invalid(error.to_string()))
}

async fn respond(api: Arc<Api>, session: session::Session) -> Result<Response, Problem> {
    api.cache.fetch_attached(&session.id).await?;
    let shown = api.cache.in_background(move |cache| {
        let keys = cache.session_keys(&session.id);
        Ok(Session::new(session, Some(keys), cache.now()))
    });
    Ok(json::respond(&shown.await?))
}

async fn open_as(id: SessionId, api: Arc<Api>, uri: &Uri, headers: &HeaderMap) -> Result<Response, Problem> {
    let [ttl, grace, ack] = parameters(uri, ["ttl", "grace", "ack"])?;
    let ttl = ttl.duration(SHORTEST_TTL..=LONGEST)?.unwrap_or(DEFAULT_TTL);
    let (grace, ack) = (grace.duration(Duration::ZERO..=LONGEST)?.unwrap_or(DEFAULT_GRACE), ack.ack()?);
    api.before_write(headers, ack)?;
    let session = api.cache.open_session(id, ttl, grace)?;
    api.after_write(ack, None).await?;
    respond(api, session).await
}

/// Open a session with a new id
#[utoipa::path(
    post, path = "/v1/sessions", tag = "sessions", operation_id = "create_session",
    params(SessionTerms, Acknowledged),
    responses((status = 201, description = "The session", body = Session, headers(("Location" = String)))),
)]
pub async fn create(State(api): State<Arc<Api>>, uri: Uri, headers: HeaderMap) -> Result<Response, Problem> {
    let id = SessionId::random();
    let location = [(LOCATION, format!("{ROUTE}{id}"))];
    Ok((StatusCode::CREATED, location, open_as(id, api, &uri, &headers).await?).into_response())
}

/// Open a session with an id of your own
///
/// If the session exists, the caller takes it back with its keys, on the new terms.
#[utoipa::path(
    put, path = "/v1/sessions/{id}", tag = "sessions", operation_id = "open_session",
    params(SessionPath, SessionTerms, Acknowledged),
    responses((status = 200, description = "The session", body = Session)),
)]
pub async fn open(State(api): State<Arc<Api>>, uri: Uri, headers: HeaderMap) -> Result<Response, Problem> {
    open_as(id_in(&uri)?, api, &uri, &headers).await
}

/// Keep a session up
///
/// The member that takes the heartbeat becomes the session's keeper. 404 means that the session has ended.
#[utoipa::path(
    post, path = "/v1/sessions/{id}/heartbeat", tag = "sessions", params(SessionPath),
    responses((status = 200, description = "The session", body = Session)),
)]
pub async fn heartbeat(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    parameters(&uri, [])?;
    let session = api.cache.heartbeat(&id_in(&uri)?)?;
    respond(api, session).await
}

/// Show a session and its keys
#[utoipa::path(
    get, path = "/v1/sessions/{id}", tag = "sessions", operation_id = "get_session", params(SessionPath),
    responses((status = 200, description = "The session", body = Session)),
)]
pub async fn show(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    parameters(&uri, [])?;
    let session = api.cache.session(&id_in(&uri)?)?;
    respond(api, session).await
}

/// List the sessions
#[utoipa::path(
    get, path = "/v1/sessions", tag = "sessions", operation_id = "list_sessions",
    responses((status = 200, description = "The sessions in the order of their ids", body = Sessions)),
)]
pub async fn list(State(api): State<Arc<Api>>, uri: Uri) -> Result<Response, Problem> {
    parameters(&uri, [])?;
    let now = api.cache.now();
    let sessions = api.cache.in_background(Cache::sessions).await?;
    let items = sessions.into_iter().map(|session| Session::new(session, None, now)).collect();
    Ok(json::respond(&Sessions { items }))
}

/// End a session and remove its keys
#[utoipa::path(
    delete, path = "/v1/sessions/{id}", tag = "sessions", operation_id = "close_session",
    params(SessionPath, Acknowledged),
    responses((status = 204, description = "There is no such session any more")),
)]
pub async fn close(State(api): State<Arc<Api>>, uri: Uri, headers: HeaderMap) -> Result<StatusCode, Problem> {
    let [ack] = parameters(&uri, ["ack"])?;
    let (id, ack) = (id_in(&uri)?, ack.ack()?);
    api.before_write(&headers, ack)?;
    // An edge that is cut off ends the session all the same.
    _ = api.cache.fetch_attached(&id).await;
    api.cache.in_background(move |cache| cache.close_session(&id)).await?;
    api.after_write(ack, None).await?;
    Ok(StatusCode::NO_CONTENT)
}
