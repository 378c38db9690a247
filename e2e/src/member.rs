//! One member as a real process, whose addresses and directory last across restarts.
//!
//! When it is dropped it prints the end of its log, which the test runner shows if the test failed.

use std::net::SocketAddr;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::client::Client;
use crate::port::Port;
use crate::program::{self, Process, Signal};
use crate::wait::{until, until_some};

const LOG_LINES_SHOWN: usize = 40;

/// Dereferences to a client of its HTTP API.
#[derive(Debug)]
pub struct Member {
    pub name: String,
    pub ops: Client,
    api: Client,
    program: Option<PathBuf>,
    script: Option<String>,
    arguments: Vec<String>,
    variables: Vec<(String, String)>,
    process: Option<Process>,
    ports: Vec<Port>,
    directory: TempDir,
}

impl Member {
    /// A member that is not running yet, and has no seeds.
    pub fn new(name: &str) -> Result<Self> {
        let ports = Port::reserve_run(3)?;
        let [http, peer, ops] = [0, 1, 2].map(|index| ports[index].address());
        let mut member = Self {
            name: name.into(),
            ops: Client::new(ops),
            api: Client::new(http),
            program: None,
            script: None,
            arguments: Vec::new(),
            variables: Vec::new(),
            process: None,
            ports,
            directory: tempfile::Builder::new().prefix("covey-test-").tempdir()?,
        };
        member.set("name", name).set("log-format", "text");
        member.set("http-listen", http).set("peer-listen", peer).set("ops-listen", ops);
        Ok(member)
    }

    /// A Ready member without peers. Each flag is one word, such as `--max-memory=1Mi`.
    pub async fn alone(flags: &[&str]) -> Result<Self> {
        let mut member = Self::new("alone")?;
        member.flags(flags).start().await?;
        Ok(member)
    }

    /// Sets a flag for the next start, in place of an earlier value.
    pub fn set(&mut self, flag: &str, value: impl ToString) -> &mut Self {
        self.unset(flag).arguments.push(format!("--{flag}={}", value.to_string()));
        self
    }

    pub fn unset(&mut self, flag: &str) -> &mut Self {
        self.arguments.retain(|argument| !argument.starts_with(&format!("--{flag}=")));
        self
    }

    pub fn flags(&mut self, flags: &[&str]) -> &mut Self {
        self.arguments.extend(flags.iter().map(|flag| flag.to_string()));
        self
    }

    /// Sets the binary for the next start. `None` is this build's.
    pub fn program(&mut self, binary: Option<&Path>) -> &mut Self {
        self.program = binary.map(Path::to_owned);
        self
    }

    /// Has each start go through a shell, which first runs `script` in the member's directory.
    pub fn after_shell(&mut self, script: &str) -> &mut Self {
        self.script = Some(format!("cd '{}'; {script}", self.directory().display()));
        self
    }

    pub fn env(&mut self, name: &str, value: impl ToString) -> &mut Self {
        self.variables.push((name.into(), value.to_string()));
        self
    }

    pub fn seeds(&mut self, seeds: &[SocketAddr]) -> &mut Self {
        self.set("seeds", seeds.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(","))
    }

    pub fn with_disk(&mut self) -> &mut Self {
        let directory = self.data_dir();
        self.set("data-dir", directory.display())
    }

    /// Writes a file in the member's directory, whole or not at all, and names it in `flag`.
    pub fn set_file(&mut self, flag: &str, contents: impl AsRef<[u8]>) -> Result<&mut Self> {
        let [draft, path] = ["draft", flag].map(|name| self.directory().join(name));
        std::fs::write(&draft, contents)?;
        std::fs::rename(draft, &path)?;
        Ok(self.set(flag, path.display()))
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.directory().join("data")
    }

    pub fn http_address(&self) -> SocketAddr {
        self.ports[0].address()
    }

    pub fn peer_address(&self) -> SocketAddr {
        self.ports[1].address()
    }

    pub fn ops_address(&self) -> SocketAddr {
        self.ports[2].address()
    }

    /// Starts the process and waits for nothing.
    pub fn spawn(&mut self) -> Result<()> {
        ensure!(self.process.is_none(), "{} is running already", self.name);
        let binary = self.program.clone().map_or_else(program::binary, Ok)?;
        let mut command = match &self.script {
            Some(script) => program::after_shell(script, &std::path::absolute(binary)?),
            None => program::command_of(&binary),
        };
        command.arg("serve").args(&self.arguments).envs(self.variables.clone());
        self.process = Some(Process::spawn(command, &self.directory().join("log"))?);
        // Pooled connections led to the previous process.
        (self.api, self.ops) = (Client::new(self.http_address()), Client::new(self.ops_address()));
        Ok(())
    }

    pub async fn start(&mut self) -> Result<()> {
        self.spawn()?;
        self.ready().await
    }

    /// Waits until the member reports its status, Ready or not.
    pub async fn alive(&mut self) -> Result<()> {
        self.answers("/status").await
    }

    pub async fn ready(&mut self) -> Result<()> {
        self.answers("/readyz").await
    }

    async fn answers(&mut self, path: &str) -> Result<()> {
        let (ops, what) = (self.ops.clone(), format!("{path} of {}", self.name));
        let process = self.process()?;
        let ended = until_some(&what, || {
            let (exit, ops) = (process.exit(), &ops);
            async move {
                match exit? {
                    Some(status) => Ok(Some(Some(status))),
                    None => ops.send("GET", path, "").await?.expect(200).map(|_| Some(None)),
                }
            }
        });
        match ended.await? {
            Some(status) => bail!("{} ended with {status}:\n{}", self.name, self.log()),
            None => Ok(()),
        }
    }

    pub async fn is_ready(&self) -> Result<bool> {
        Ok(self.ops.send("GET", "/readyz", "").await?.status == 200)
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn process(&mut self) -> Result<&mut Process> {
        self.process.as_mut().with_context(|| format!("{} is not running", self.name))
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process()?.signal(signal)
    }

    /// Waits for the process to end.
    pub async fn wait(&mut self) -> Result<ExitStatus> {
        let status = self.process()?.wait().await?;
        self.process = None;
        Ok(status)
    }

    /// Sends SIGTERM and requires a clean exit.
    pub async fn stop(&mut self) -> Result<()> {
        self.signal(Signal::TERM)?;
        let status = self.wait().await?;
        ensure!(status.success(), "{} ended with {status}", self.name);
        Ok(())
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        self.process = None;
    }

    pub async fn restart(&mut self) -> Result<()> {
        self.stop().await?;
        self.start().await
    }

    /// Everything that the member has logged, over all its starts.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.directory().join("log")).unwrap_or_default()).into_owned()
    }

    pub async fn logs(&self, text: &str) -> Result<()> {
        until(&format!("{} to log {text:?}", self.name), || async { Ok(self.log().contains(text)) }).await
    }

    /// The value of a series such as `covey_ready` or `covey_http_responses_total{class="4xx"}`.
    pub async fn metric(&self, series: &str) -> Result<f64> {
        let text = self.ops.send("GET", "/metrics", "").await?.expect(200)?.text();
        let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("no {series} in:\n{text}"))?.parse()?)
    }
}

impl Deref for Member {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.api
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        eprintln!(
            "--- log of {}\n{}",
            self.name,
            lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n")
        );
    }
}
