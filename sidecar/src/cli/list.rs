//! `covey ls`: follows a scan page by page, so any number of keys takes little memory.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::num::NonZeroUsize;
use std::os::unix::ffi::OsStrExt;

use serde::Deserialize;
use serde_json::Value;

use super::client::Target;
use super::{Failure, printable};
use crate::http::json::{Field, KEY, VALUE};

const PAGE: usize = 1000;

#[derive(Debug, clap::Args)]
pub struct List {
    /// List only keys that begin with this
    prefix: Option<OsString>,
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

impl List {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let mut out = BufWriter::new(io::stdout());
        let (mut wanted, mut after) = (self.limit.map_or(usize::MAX, NonZeroUsize::get), None::<String>);
        loop {
            let limit = wanted.min(PAGE).to_string();
            let parameters = [
                ("prefix", self.prefix.as_ref().map(|prefix| prefix.as_bytes())),
                ("after", after.as_deref().map(str::as_bytes)),
                ("limit", Some(limit.as_bytes())),
                ("values", self.values.then_some(&b"true"[..])),
            ];
            let page: Page = client.get("/v1/kv", &parameters).await?;
            for item in &page.items {
                let show = |field: Field| {
                    field.find(item).map(|bytes| printable(&bytes)).map_err(|cause| client.strange(cause))
                };
                match (self.json, self.values) {
                    (true, _) => writeln!(out, "{item}")?,
                    (false, true) => writeln!(out, "{}\t{}", show(KEY)?, show(VALUE)?)?,
                    (false, false) => writeln!(out, "{}", show(KEY)?)?,
                }
            }
            (wanted, after) = (wanted.saturating_sub(page.items.len()), page.next);
            if wanted == 0 || after.is_none() {
                return Ok(out.flush()?);
            }
        }
    }
}
