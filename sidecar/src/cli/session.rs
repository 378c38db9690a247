//! `covey session`: keys that live as long as their client sends heartbeats.

use std::io::{self, Write};
use std::time::Duration;

use axum::body::Body;
use covey_config::format_duration;
use http::Method;
use serde::Deserialize;
use serde_json::Value;

use super::client::{Client, ClientError, Target, encode};
use super::keys::AckOption;
use super::{Failure, printable, table};
use crate::http::json::KEY;

const ROUTE: &str = "/v1/sessions";
const RETRY: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Subcommand)]
pub enum Session {
    /// Open a session, or take back one that exists, and print its id
    Open(Open),
    /// Send one heartbeat
    Heartbeat(Named),
    /// Send heartbeats until this command is stopped or the session ends
    Keep(Named),
    /// Show a session and its keys
    Show {
        /// Print the member's answer as it is
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        named: Named,
    },
    /// List the sessions
    Ls {
        /// Print a JSON object for each session
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        target: Target,
    },
    /// End a session and remove its keys
    Close {
        #[command(flatten)]
        ack: AckOption,
        #[command(flatten)]
        named: Named,
    },
}

#[derive(Debug, clap::Args)]
pub struct Open {
    /// Random unless given
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    id: Option<String>,
    /// The silence after which its keys are down; 10s unless given
    #[arg(long, value_name = "DURATION")]
    ttl: Option<String>,
    /// The further silence after which they are removed; 30s unless given
    #[arg(long, value_name = "DURATION")]
    grace: Option<String>,
    #[command(flatten)]
    ack: AckOption,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct Named {
    /// The session's id
    #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
    id: String,
    #[command(flatten)]
    target: Target,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    id: String,
    state: String,
    owner: String,
    ttl_ms: u64,
    grace_ms: u64,
    silent_ms: u64,
    #[serde(default)]
    keys: Vec<Value>,
}

fn path(id: &str) -> String {
    format!("{ROUTE}/{}", encode(id.as_bytes()))
}

impl Session {
    pub async fn run(self) -> Result<(), Failure> {
        match self {
            Self::Open(open) => open.run().await,
            Self::Heartbeat(Named { id, target }) => Ok(heartbeat(&target.client()?, &id).await.map(drop)?),
            Self::Keep(Named { id, target }) => keep(&target.client()?, &id).await,
            Self::Show { json, named: Named { id, target } } => {
                let client = target.client()?;
                print(&client, vec![client.get(&path(&id), &[]).await?], json)
            }
            Self::Ls { json, target } => {
                #[derive(Deserialize)]
                struct Sessions {
                    items: Vec<Value>,
                }

                let client = target.client()?;
                let Sessions { items } = client.get(ROUTE, &[]).await?;
                print(&client, items, json)
            }
            Self::Close { ack, named: Named { id, target } } => {
                let client = target.client()?;
                let request = client.request(Method::DELETE, &path(&id), &[ack.parameter()]);
                Ok(client.send(request, Body::empty()).await.map(drop)?)
            }
        }
    }
}

impl Open {
    async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let [ttl, grace] = [&self.ttl, &self.grace].map(|given| given.as_deref().map(str::as_bytes));
        let (method, path) = self.id.map_or((Method::POST, ROUTE.into()), |id| (Method::PUT, path(&id)));
        let request = client.request(method, &path, &[("ttl", ttl), ("grace", grace), self.ack.parameter()]);
        let Shown { id, .. } = client.json(client.send(request, Body::empty()).await?).await?;
        Ok(writeln!(io::stdout(), "{}", printable(id.as_bytes()))?)
    }
}

async fn heartbeat(client: &Client, id: &str) -> Result<Shown, ClientError> {
    let request = client.request(Method::POST, &format!("{}/heartbeat", path(id)), &[]);
    client.json(client.ask_quietly(request, Body::empty()).await?.into_body()).await
}

/// Once a heartbeat has arrived, it outlasts the member's restarts.
async fn keep(client: &Client, id: &str) -> Result<(), Failure> {
    let pace = |session: Shown| Duration::from_millis(session.ttl_ms / 3);
    let (mut pause, mut is_heard) = (pace(heartbeat(client, id).await?), true);
    loop {
        tokio::time::sleep(pause).await;
        match heartbeat(client, id).await {
            Ok(session) => (pause, is_heard) = (pace(session), true),
            Err(error) if error.may_pass() => {
                if std::mem::take(&mut is_heard) {
                    let _ = writeln!(io::stderr(), "Trying again: {error}");
                }
                pause = pause.min(RETRY);
            }
            Err(error) => return Err(error.into()),
        }
    }
}

fn print(client: &Client, sessions: Vec<Value>, json: bool) -> Result<(), Failure> {
    let mut out = io::stdout();
    if json {
        return Ok(sessions.iter().try_for_each(|session| writeln!(out, "{session}"))?);
    }
    let sessions: Vec<Shown> =
        serde_json::from_value(sessions.into()).map_err(|error| client.strange(error))?;
    let span = |millis| format_duration(Duration::from_millis(millis));
    let rows = sessions.iter().map(|Shown { id, state, owner, ttl_ms, grace_ms, silent_ms, .. }| {
        [id.clone(), state.clone(), span(*silent_ms), span(*ttl_ms), span(*grace_ms), owner.clone()]
    });
    out.write_all(table(["SESSION", "STATE", "SILENT", "TTL", "GRACE", "KEEPER"], rows).as_bytes())?;
    for key in sessions.iter().flat_map(|session| &session.keys) {
        writeln!(out, "  {}", printable(&KEY.find(key).map_err(|cause| client.strange(cause))?))?;
    }
    Ok(())
}
