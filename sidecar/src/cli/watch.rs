//! `covey watch`: prints changes until it is stopped, and resumes when its connection breaks.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use axum::body::Body;
use http::Method;
use serde_json::Value;

use super::client::{Client, Target};
use super::{Failure, printable};
use crate::http::json::{KEY, VALUE};

const RETRY: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub struct Watch {
    /// Watch only keys that begin with one of these
    prefix: Vec<OsString>,
    /// Watch this key. It may be given several times
    #[arg(long, conflicts_with = "prefix")]
    key: Vec<OsString>,
    /// Begin with the keys that exist
    #[arg(long)]
    snapshot: bool,
    /// Show the new value too, after a tab
    #[arg(long)]
    values: bool,
    /// Add the value that was replaced to the JSON
    #[arg(long, requires = "json")]
    previous: bool,
    /// Print a JSON object for each event
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

/// The event that is arriving. It reads the stream as a member writes it: one line for each field.
#[derive(Default)]
struct Arrival {
    line: Vec<u8>,
    name: String,
    id: String,
}

impl Watch {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.clone().client()?;
        let (mut last_id, mut connected) = (None, false);
        loop {
            let cause = match self.follow(&client, &mut last_id, &mut connected).await {
                Ok(()) => "the member ended the watch".into(),
                Err(Failure::Client(error)) if last_id.is_some() && error.may_pass() => error.to_string(),
                Err(failure) => return Err(failure),
            };
            if std::mem::take(&mut connected) {
                writeln!(io::stderr(), "Reconnecting: {cause}")?;
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn follow(
        &self,
        client: &Client,
        last_id: &mut Option<String>,
        connected: &mut bool,
    ) -> Result<(), Failure> {
        let flag = |set: bool| set.then_some(&b"true"[..]);
        let mut parameters = vec![
            ("snapshot", flag(self.snapshot)),
            ("values", flag(self.values)),
            ("previous", flag(self.previous)),
        ];
        parameters.extend(self.prefix.iter().map(|prefix| ("prefix", Some(prefix.as_bytes()))));
        parameters.extend(self.key.iter().map(|key| ("key", Some(key.as_bytes()))));
        let request = client.request(Method::GET, "/v1/watch", &parameters);
        let request = last_id.iter().fold(request, |request, id| request.header("last-event-id", id));
        let mut body = client.send(request, Body::empty()).await?;
        *connected = true;

        let (mut out, mut arrival) = (BufWriter::new(io::stdout()), Arrival::default());
        while let Some(chunk) = client.next_chunk(&mut body).await? {
            for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
                if let Some(data) = arrival.take(piece) {
                    let line = self.line(&arrival.name, &data).map_err(|cause| client.strange(cause))?;
                    writeln!(out, "{line}")?;
                    *last_id = Some(arrival.id.clone());
                }
            }
            out.flush()?;
        }
        Ok(())
    }

    fn line(&self, name: &str, data: &str) -> Result<String, String> {
        let mut fields: serde_json::Map<_, _> =
            serde_json::from_str(data).map_err(|error| error.to_string())?;
        fields.insert("event".into(), name.into());
        let event = Value::Object(fields);
        if self.json {
            return Ok(event.to_string());
        }
        let name = if name == "put" && event["down"] == true { "down" } else { name };
        let columns = [Ok(name.into()), KEY.find(&event), VALUE.find(&event)];
        Ok(columns.iter().flatten().map(|bytes| printable(bytes)).collect::<Vec<_>>().join("\t"))
    }
}

impl Arrival {
    /// Takes a line or a part of one, and gives the event's data once that is whole.
    fn take(&mut self, piece: &[u8]) -> Option<String> {
        self.line.extend(piece);
        self.line.pop_if(|last| *last == b'\n')?;
        let line = std::mem::take(&mut self.line);
        match String::from_utf8_lossy(&line).split_once(": ")? {
            ("event", name) => self.name = name.into(),
            ("id", id) => self.id = id.into(),
            ("data", data) => return Some(data.into()),
            _ => {}
        }
        None
    }
}
