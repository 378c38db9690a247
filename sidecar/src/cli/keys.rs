//! `covey get`, `put`, `del`, `incr` and `patch`. Keys and values are bytes, and pass through unchanged.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use axum::body::Body;
use futures::TryStreamExt;
use http::Method;
use http::header::CONTENT_TYPE;
use http::request::Builder;
use hyper::body::{Body as _, Incoming};
use tokio_util::io::ReaderStream;

use super::client::{Client, Target, encode};
use super::{Failure, note_down, printable, progress};

/// The most of a value that a command holds in memory. The rest is streamed.
const READ_AHEAD: u64 = 16 << 20;

#[derive(Debug, clap::Args)]
pub struct Get {
    /// The key, as it is: without percent-encoding
    key: OsString,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct Put {
    /// The key, as it is: without percent-encoding
    key: OsString,
    /// Read from standard input unless given
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// The Content-Type that readers get
    #[arg(long, value_name = "TYPE")]
    content_type: Option<String>,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct Incr {
    /// The key, as it is: without percent-encoding. A missing one counts as 0, and only then gets --ttl
    key: OsString,
    /// A 64-bit integer, or a decimal such as 0.5
    #[arg(default_value = "1", allow_negative_numbers = true)]
    by: String,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct Patch {
    /// The key, as it is: without percent-encoding. A missing one counts as {}
    key: OsString,
    /// A JSON merge patch, in which null removes a field. Read from standard input unless given
    patch: Option<OsString>,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    target: Target,
}

/// What every write of a value takes.
#[derive(Debug, clap::Args)]
struct Terms {
    /// The key's lifetime, such as 30s or 1h30m, or never
    #[arg(long, value_name = "DURATION", allow_hyphen_values = true)]
    ttl: Option<String>,
    /// Attach the key to this session
    #[arg(long, value_name = "ID")]
    session: Option<String>,
    #[command(flatten)]
    ack: AckOption,
}

impl Terms {
    fn parameters(&self) -> [(&'static str, Option<&[u8]>); 3] {
        let [ttl, session] = [&self.ttl, &self.session].map(|given| given.as_deref().map(str::as_bytes));
        [("ttl", ttl), ("session", session), self.ack.parameter()]
    }
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("keys").required(true))]
pub struct Del {
    /// The key, as it is: without percent-encoding
    #[arg(group = "keys")]
    key: Option<OsString>,
    /// Delete every key that begins with this
    #[arg(long, group = "keys")]
    prefix: Option<OsString>,
    /// Delete every key
    #[arg(long, group = "keys")]
    all: bool,
    #[command(flatten)]
    ack: AckOption,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct AckOption {
    /// How far a write must get before the command ends
    #[arg(long, default_value = "local", value_parser = ["local", "disk", "quorum", "all"])]
    ack: String,
}

impl AckOption {
    pub fn parameter(&self) -> (&'static str, Option<&[u8]>) {
        ("ack", Some(self.ack.as_bytes()))
    }
}

pub fn path(key: &OsString) -> String {
    format!("/v1/kv/{}", encode(key.as_bytes()))
}

impl Get {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let answer = client.ask(client.request(Method::GET, &path(&self.key), &[]), Body::empty()).await?;
        if answer.headers().contains_key("covey-down") {
            note_down(&printable(self.key.as_bytes()));
        }
        print(&client, answer.into_body(), io::stdout().is_terminal()).await
    }
}

async fn print(client: &Client, mut body: Incoming, ends_the_line: bool) -> Result<(), Failure> {
    let (mut out, mut last) = (io::stdout(), None);
    let received = progress::beside_output("Receiving", "{binary_bytes}", body.size_hint().exact());
    while let Some(chunk) = client.next_chunk(&mut body).await? {
        out.write_all(&chunk)?;
        received.inc(chunk.len() as u64);
        last = chunk.last().copied().or(last);
    }
    if ends_the_line && last != Some(b'\n') {
        out.write_all(b"\n")?;
    }
    Ok(out.flush()?)
}

impl Put {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let mut request = client.request(Method::PUT, &path(&self.key), &self.terms.parameters());
        if let Some(content_type) = self.content_type {
            request = request.header(CONTENT_TYPE, content_type);
        }
        send_value(&client, request, self.value).await.map(drop)
    }
}

impl Incr {
    pub async fn run(self) -> Result<(), Failure> {
        let (client, path) = (self.target.client()?, format!("/v1/incr/{}", encode(self.key.as_bytes())));
        let parameters = [&[("by", Some(self.by.as_bytes()))], &self.terms.parameters()[..]].concat();
        let sum = client.send(client.request(Method::POST, &path, &parameters), Body::empty()).await?;
        print(&client, sum, true).await
    }
}

impl Patch {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let request = client.request(Method::PATCH, &path(&self.key), &self.terms.parameters());
        let request = request.header(CONTENT_TYPE, "application/merge-patch+json");
        print(&client, send_value(&client, request, self.patch).await?, true).await
    }
}

/// Sends standard input unless a value is given.
async fn send_value(client: &Client, request: Builder, value: Option<OsString>) -> Result<Incoming, Failure> {
    Ok(match value {
        Some(value) => client.send(request, value.into_vec().into()).await?,
        None => match read_ahead()? {
            whole if (whole.len() as u64) < READ_AHEAD => client.send(request, whole.into()).await?,
            start => {
                let source = tokio::io::AsyncReadExt::chain(io::Cursor::new(start), tokio::io::stdin());
                let bar = progress::bar("Sending", "{binary_bytes}", None);
                let sent = bar.clone();
                let chunks = ReaderStream::new(source).inspect_ok(move |chunk| sent.inc(chunk.len() as u64));
                let answer = client.upload(request, chunks).await;
                bar.finish_and_clear();
                answer?
            }
        },
    })
}

/// A member waits only so long for a body, so the request does not begin while a person or a slow
/// program is still writing the value.
fn read_ahead() -> Result<Vec<u8>, Failure> {
    if io::stdin().is_terminal() {
        writeln!(io::stderr(), "Type the value, and end it with Ctrl-D.")?;
    }
    let mut start = Vec::new();
    let read = io::stdin().take(READ_AHEAD).read_to_end(&mut start);
    read.map_err(|cause| Failure::File { path: "standard input".into(), cause })?;
    Ok(start)
}

impl Del {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let parameters = [
            ("prefix", self.prefix.as_ref().map(|prefix| prefix.as_bytes())),
            ("all", self.all.then_some(&b"true"[..])),
            self.ack.parameter(),
        ];
        let path = self.key.as_ref().map_or_else(|| "/v1/kv".into(), path);
        let _empty = client.send(client.request(Method::DELETE, &path, &parameters), Body::empty()).await?;
        Ok(())
    }
}
