//! `covey ls` and `count`. A listing follows a scan page by page, so any number of keys takes little memory.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;

use serde::Deserialize;
use serde_json::Value;

use super::client::Target;
use super::{Failure, note_down, printable, progress};
use crate::http::json::{Field, KEY, VALUE};

const PAGE: usize = 1000;

#[derive(Debug, clap::Args)]
struct Keys {
    /// Only the keys that begin with this
    prefix: Option<OsString>,
    /// Leave out the keys whose session has missed its heartbeats
    #[arg(long)]
    up: bool,
}

#[derive(Debug, clap::Args)]
pub struct Count {
    #[command(flatten)]
    keys: Keys,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct List {
    #[command(flatten)]
    keys: Keys,
    /// Stop after this many keys
    #[arg(long, value_name = "COUNT")]
    limit: Option<NonZeroUsize>,
    /// Show each value too, after a tab
    #[arg(long)]
    values: bool,
    /// Print a JSON object for each key, with its version and remaining lifetime
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Deserialize)]
struct Page {
    items: Vec<Value>,
    next: Option<String>,
}

#[derive(Deserialize)]
pub struct Counted {
    pub count: u64,
}

impl Keys {
    fn parameters(&self) -> [(&'static str, Option<&[u8]>); 2] {
        [("prefix", self.prefix.as_ref().map(|prefix| prefix.as_bytes())), ("up", self.up.then_some(b"true"))]
    }
}

impl Count {
    pub async fn run(self) -> Result<(), Failure> {
        let Counted { count } = self.target.client()?.get("/v1/count", &self.keys.parameters()).await?;
        Ok(writeln!(io::stdout(), "{count}")?)
    }
}

impl List {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let (mut out, is_read_by_a_person) = (BufWriter::new(io::stdout()), io::stdout().is_terminal());
        let listed = progress::beside_output("Listing", "{human_pos} keys", None);
        let (mut wanted, mut after) = (self.limit.map_or(usize::MAX, NonZeroUsize::get), None::<String>);
        loop {
            let limit = wanted.min(PAGE).to_string();
            let [prefix, up] = self.keys.parameters();
            let parameters = [
                prefix,
                up,
                ("after", after.as_deref().map(str::as_bytes)),
                ("limit", Some(limit.as_bytes())),
                ("values", self.values.then_some(&b"true"[..])),
            ];
            let page: Page = client.get("/v1/kv", &parameters).await?;
            for item in &page.items {
                let show = |field: Field| {
                    field.find(item).map(|bytes| printable(&bytes)).map_err(|cause| client.strange(cause))
                };
                // A program that reads the lines takes each for a key.
                let is_down = item["down"] == true && !self.json;
                let mark = if is_down && is_read_by_a_person { "\t(down)" } else { "" };
                if is_down && !is_read_by_a_person {
                    let key = show(KEY)?;
                    listed.suspend(|| note_down(&key));
                }
                match (self.json, self.values) {
                    (true, _) => writeln!(out, "{item}")?,
                    (false, true) => writeln!(out, "{}\t{}{mark}", show(KEY)?, show(VALUE)?)?,
                    (false, false) => writeln!(out, "{}{mark}", show(KEY)?)?,
                }
            }
            listed.inc(page.items.len() as u64);
            (wanted, after) = (wanted.saturating_sub(page.items.len()), page.next);
            if wanted == 0 || after.is_none() {
                return Ok(out.flush()?);
            }
        }
    }
}
