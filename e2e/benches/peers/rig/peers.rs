//! The servers that Covey is compared with, each on one core and without work that it can leave out.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use covey_e2e::port::Port;
use covey_e2e::program::Process;
use tempfile::TempDir;

use super::connection::{Connection, Protocol};
use super::machine::{Core, Pid};
use super::script::{self, VALUE_SIZE};
use super::{Endpoint, load, poll};

/// No snapshots; a full sync starts at once, skips the disk on both sides and is never cut off.
const REDIS: &str = "--bind 127.0.0.1 --rdbcompression no --repl-diskless-sync yes --repl-diskless-sync-delay 0 \
                     --repl-diskless-load on-empty-db --client-output-buffer-limit replica 0 0 0 --save";

/// Ends when dropped.
#[derive(Debug)]
pub struct Peer {
    pub endpoint: Endpoint,
    _process: Process,
    _port: Port,
    _directory: TempDir,
}

impl Peer {
    async fn start(
        mut command: Command,
        protocol: Protocol,
        core: Core,
        arguments: impl FnOnce(u16, &Path) -> Result<Vec<String>>,
    ) -> Result<Self> {
        let (port, directory) = (Port::reserve()?, tempfile::tempdir()?);
        let program = &command.get_program().to_string_lossy().into_owned();
        command.args(arguments(port.address().port(), directory.path())?).current_dir(&directory);
        let process = core.host(|| Process::spawn(command, &directory.path().join("log")));
        let process = process.with_context(|| format!("{program} must be installed and on the PATH"))?;
        let endpoint = Endpoint { address: port.address(), protocol, process: Pid(process.id()) };
        let listening = poll(program, async || Connection::open(endpoint).map(|_| true)).await;
        listening.with_context(|| process.log())?;
        Ok(Self { endpoint, _process: process, _port: port, _directory: directory })
    }

    pub async fn redis(core: Core, options: &str) -> Result<Self> {
        Self::redis_by(Command::new("redis-server"), core, options).await
    }

    /// Redis turns transparent huge pages off, as they make its forks dearer. Covey uses them.
    pub async fn redis_with_huge_pages() -> Result<Self> {
        let mut command = Command::new("redis-server");
        command.env("MALLOC_CONF", "thp:always");
        Self::redis_by(command, Core::Server, "--disable-thp no").await
    }

    pub async fn valkey() -> Result<Self> {
        Self::valkey_with("").await
    }

    /// A replica of this Valkey on the same core. It has yet to sync.
    pub async fn valkey_replica(&self) -> Result<Self> {
        Self::valkey_with(&format!("--replicaof 127.0.0.1 {}", self.endpoint.address.port())).await
    }

    async fn valkey_with(options: &str) -> Result<Self> {
        Self::redis_by(Command::new("valkey-server"), Core::Server, options).await
    }

    async fn redis_by(command: Command, core: Core, options: &str) -> Result<Self> {
        Self::start(command, Protocol::Redis, core, |port, _| {
            Ok([words(&format!("--port {port} {options} {REDIS}")), vec![String::new()]].concat())
        })
        .await
    }

    /// A Redis on the server's core that holds the first `keys`.
    pub async fn redis_holding(keys: usize) -> Result<Self> {
        Self::redis(Core::Server, "").await?.holding(keys)
    }

    /// A replica of this Redis on the load's core. It has yet to sync.
    pub async fn replica(&self) -> Result<Self> {
        Self::redis(Core::Load, &format!("--replicaof 127.0.0.1 {}", self.endpoint.address.port())).await
    }

    pub async fn synced(self) -> Result<Self> {
        poll("a full sync", async || Ok(self.info("replication", "master_link_status")? == "up")).await?;
        Ok(self)
    }

    /// Waits until a replica has all that this Redis has now.
    pub async fn replicated_to(&self, replica: &Self) -> Result<()> {
        let offset =
            |redis: &Self| anyhow::Ok(redis.info("replication", "master_repl_offset")?.parse::<u64>()?);
        let goal = offset(self)?;
        poll("a replica to catch up", async || Ok(offset(replica)? >= goal)).await
    }

    /// A field of Redis's INFO.
    pub fn info(&self, section: &str, field: &str) -> Result<String> {
        let info = Connection::open(self.endpoint)?.command(&format!("INFO {section}"))?;
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("no {field} in {info}"))?.into())
    }

    pub async fn memcached() -> Result<Self> {
        Self::start(Command::new("memcached"), Protocol::Memcached, Core::Server, |port, _| {
            // The user matters only to root. A connection is not set aside in the middle of a pipeline.
            Ok(words(&format!("-l 127.0.0.1 -p {port} -t 1 -m 1024 -R 1000 -u nobody")))
        })
        .await
    }

    /// Answers every request with a constant of the size of a value.
    pub async fn nginx() -> Result<Self> {
        Self::start(Command::new("nginx"), Protocol::Http, Core::Server, |port, directory| {
            let value = script::value(VALUE_SIZE);
            let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
                .map(|use_| format!("{use_}_temp_path .;"));
            let configuration = format!(
                "daemon off; master_process off; pid nginx.pid; events {{}}
                 http {{ access_log off; server_tokens off; keepalive_requests 1000000000; {}
                         server {{ listen 127.0.0.1:{port}; return 200 {value}; }} }}",
                paths.concat()
            );
            std::fs::write(directory.join("nginx.conf"), configuration)?;
            Ok(words("-p . -c nginx.conf -e stderr"))
        })
        .await
    }

    pub fn holding(self, keys: usize) -> Result<Self> {
        load::fill(self.endpoint, 0..keys, VALUE_SIZE)?;
        Ok(self)
    }
}

fn words(text: &str) -> Vec<String> {
    text.split_whitespace().map(String::from).collect()
}
