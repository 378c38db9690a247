//! `covey export` and `covey import`.
//!
//! A failed export never replaces an earlier file, and a damaged file is found out before any of it
//! is imported. Progress bars show only on a terminal.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, IsTerminal, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use axum::body::Body;
use futures::TryStreamExt;
use http::Method;
use hyper::body::Incoming;
use indicatif::ProgressBar;
use serde::Deserialize;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::io::ReaderStream;

use super::Failure;
use super::client::{Client, Target};
use super::keys::AckOption;
use super::list::Counted;
use super::progress::bar;
use crate::http::archive;

const STANDARD_STREAM: &str = "-";
const CHUNK: usize = 256 << 10;

#[derive(Debug, clap::Args)]
pub struct Export {
    /// Where to write; - is standard output
    #[arg(default_value = STANDARD_STREAM)]
    file: PathBuf,
    /// Export only keys that begin with this
    #[arg(long)]
    prefix: Option<OsString>,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Args)]
pub struct Import {
    /// The export to read; - is standard input
    #[arg(default_value = STANDARD_STREAM)]
    file: PathBuf,
    /// Only check that the file is whole and sound. This needs no member
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    ack: AckOption,
    #[command(flatten)]
    target: Target,
}

impl Export {
    pub async fn run(self) -> Result<(), Failure> {
        let client = self.target.client()?;
        let parameters = [("prefix", self.prefix.as_ref().map(|prefix| prefix.as_bytes()))];
        let to_stdout = self.file == Path::new(STANDARD_STREAM);
        let progress = match io::stderr().is_terminal() && !(to_stdout && io::stdout().is_terminal()) {
            true => {
                let Counted { count } = client.get("/v1/count", &parameters).await?;
                bar("Exporting", "{human_pos}/{human_len} entries", Some(count))
            }
            false => ProgressBar::hidden(),
        };
        let body = client.send(client.request(Method::GET, "/v1/export", &parameters), Body::empty()).await?;
        let download = Download { client, body, progress };
        let entries = match to_stdout {
            true => download.copy(&mut io::stdout()).await?,
            false => download.save(&self.file).await.map_err(|failure| match failure {
                Failure::Output(cause) => Failure::File { path: self.file, cause },
                other => other,
            })?,
        };
        Ok(writeln!(io::stderr(), "Exported {}.", count(entries))?)
    }
}

struct Download {
    client: Client,
    body: Incoming,
    progress: ProgressBar,
}

impl Download {
    async fn copy(mut self, out: &mut impl Write) -> Result<u64, Failure> {
        let mut lines = 0;
        while let Some(chunk) = self.client.next_chunk(&mut self.body).await? {
            out.write_all(&chunk)?;
            lines += chunk.iter().filter(|byte| **byte == b'\n').count() as u64;
            self.progress.set_position(lines);
        }
        out.flush()?;
        // All but the header and the end line.
        Ok(lines.saturating_sub(2))
    }

    async fn save(self, path: &Path) -> Result<u64, Failure> {
        // A device or a pipe cannot be replaced, and a link should go on pointing at the export.
        if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
            return self.copy(&mut File::create(path)?).await;
        }
        let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        // Uncaught, these would leave the draft behind: a hidden file that may hold the whole cache.
        let (mut interrupt, mut terminate) =
            (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
        let mut draft =
            tempfile::Builder::new().prefix(".covey-export-").tempfile_in(path.parent().unwrap_or(&path))?;
        let entries = tokio::select! {
            copied = self.copy(&mut draft) => copied?,
            _ = interrupt.recv() => return Err(Failure::Interrupted),
            _ = terminate.recv() => return Err(Failure::Interrupted),
        };
        draft.as_file().sync_all()?;
        draft.persist(path).map_err(io::Error::from)?;
        Ok(entries)
    }
}

impl Import {
    pub async fn run(self) -> Result<(), Failure> {
        #[derive(Deserialize)]
        struct Tally {
            imported: u64,
            expired: u64,
        }

        let path = self.file;
        let unreadable = |cause| Failure::File { path: path.clone(), cause };
        let mut file = open(&path).map_err(unreadable)?;
        // A pipe has no size, and can be read only once.
        let size = file.metadata().ok().filter(fs::Metadata::is_file).map(|found| found.len());
        if size.is_some() || self.check {
            let entries =
                check(&file, size).map_err(|damage| Failure::Damaged { path: path.clone(), damage })?;
            if self.check {
                return Ok(writeln!(io::stdout(), "The export is whole: {}.", count(entries))?);
            }
            file.rewind().map_err(unreadable)?;
        }

        let client = self.target.client()?;
        let request = client.request(Method::POST, "/v1/import", &[self.ack.parameter()]);
        let progress = bar("Importing", "{binary_bytes}", size);
        let (chunks, sent) =
            (ReaderStream::with_capacity(tokio::fs::File::from_std(file), CHUNK), progress.clone());
        let answer =
            client.upload(request, chunks.inspect_ok(move |chunk| sent.inc(chunk.len() as u64))).await;
        progress.finish_and_clear();
        let Tally { imported, expired } = client.json(answer?).await?;
        let skipped =
            if expired > 0 { format!(", and skipped {expired} that had expired") } else { String::new() };
        Ok(writeln!(io::stderr(), "Imported {}{skipped}.", count(imported))?)
    }
}

fn open(path: &Path) -> io::Result<File> {
    let file = match path == Path::new(STANDARD_STREAM) {
        true => io::stdin().as_fd().try_clone_to_owned()?.into(),
        false => File::open(path)?,
    };
    if file.is_terminal() || file.metadata()?.is_dir() {
        return Err(io::Error::other("this is not a file; name an export, or pipe one in"));
    }
    Ok(file)
}

fn check(file: &File, size: Option<u64>) -> Result<u64, archive::Damage> {
    let progress = bar("Checking", "{binary_bytes}", size);
    let mut reader = archive::open(progress.wrap_read(file), covey_config::LARGEST_VALUE as usize)?;
    let mut entries = 0;
    while reader.next_entry()?.is_some() {
        entries += 1;
    }
    Ok(entries)
}

fn count(entries: u64) -> String {
    format!("{entries} {}", if entries == 1 { "entry" } else { "entries" })
}
