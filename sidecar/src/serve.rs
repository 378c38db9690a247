//! A member's life as a process: its runtime, its listeners, and the order in which they stop.
//!
//! Applications are shut out before the member hands over, so every write that was acknowledged is
//! part of the hand-over.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use covey_config::{AllSettings, Flags};
use covey_process::Signals;
use covey_process::otlp::Pusher;
use covey_process::threads::Threads;
use prometheus_client::registry::Registry;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::budget::Budget;
use crate::cache::Cache;
use crate::container::{Container, TooFewAddresses};
use crate::discovery::{Discovery, DiscoveryError};
use crate::disk::Unwritten;
use crate::http::server::{Server, Traffic};
use crate::http::{self, Front, Guard};
use crate::link::{Credentials, Runner};
use crate::member::{Member, StartError};
use crate::ops::{self, Ops, Subject};
use crate::reload::Reloader;
use crate::tls::Tls;
use crate::tls::reload::SecretError;
use crate::{descriptors, resp, telemetry};

/// A sidecar shares its node, and more threads than this mostly add wake-ups.
const MOST_DEFAULT_THREADS: usize = 4;
/// Two imports may each keep one while they wait for their clients. The third serves work that ends by itself.
const BLOCKING_THREADS: usize = 3;
/// For the disk, the container and multicast DNS.
const OWN_THREADS: usize = 3;
const BACKLOG: i32 = 4096;

#[derive(Debug, thiserror::Error)]
pub enum ServeError {
    #[error("cannot listen on {address}: {cause}; free the address or give another to --{flag}")]
    Listen { flag: &'static str, address: SocketAddr, cause: io::Error },
    #[error("cannot listen on {}: {cause}; give --http-socket a free, short path in a writable directory", path.display())]
    Socket { path: PathBuf, cause: io::Error },
    #[error("cannot set up the process: {0}")]
    Process(io::Error),
    #[error("stopped by a second signal; the last writes may not have reached a peer or the disk")]
    Interrupted,
    #[error(transparent)]
    Descriptors(#[from] descriptors::TooFew),
    #[error(transparent)]
    Addresses(#[from] TooFewAddresses),
    #[error(transparent)]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Discovery(#[from] DiscoveryError),
    #[error(transparent)]
    Member(#[from] StartError),
    #[error(transparent)]
    Disk(#[from] Unwritten),
}

/// Runs one member until a signal stops it.
pub fn serve(flags: &Flags, settings: &AllSettings) -> Result<(), ServeError> {
    crate::allocator::suit(settings.max_memory);
    run(settings.threads, async |mut signals| {
        let reloader = Reloader::new(flags, settings).map_err(ServeError::Process)?;
        let mut running = tokio::select! {
            started = Running::start(settings) => started?,
            () = signals.next() => return Ok(()),
        };
        tokio::select! {
            () = signals.next() => {}
            never = reloader.run(&mut running.links) => match never {},
        }
        tracing::info!("stopping");
        tokio::select! {
            stopped = running.stop() => Ok(stopped?),
            () = signals.next() => Err(ServeError::Interrupted),
        }
    })
}

/// Sets up the process and runs `main` on its runtime.
pub fn run(
    threads: Option<usize>,
    main: impl AsyncFnOnce(Signals) -> Result<(), ServeError>,
) -> Result<(), ServeError> {
    covey_process::descriptors::raise_limit();
    descriptors::check()?;
    let cpus = || std::thread::available_parallelism().map_or(1, |cpus| cpus.get().min(MOST_DEFAULT_THREADS));
    let workers = match threads.unwrap_or_else(cpus) {
        1 => 0,
        threads => threads,
    };
    let threads = Threads { workers, blocking: BLOCKING_THREADS, others: OWN_THREADS };
    let runtime = threads.start().map_err(ServeError::Process)?;
    let outcome = runtime.block_on(async { main(Signals::catch().map_err(ServeError::Process)?).await });
    // A DNS lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_millis(200));
    outcome
}

/// A member with its listeners.
pub struct Running {
    member: Member,
    stopping: CancellationToken,
    http: AbortOnDropHandle<()>,
    resp: Option<AbortOnDropHandle<()>>,
    links: Runner,
    metrics: Pusher,
    _ops: AbortOnDropHandle<()>,
    _errands: AbortOnDropHandle<()>,
    _discovery: Discovery,
}

impl Running {
    pub async fn start(settings: &AllSettings) -> Result<Self, ServeError> {
        // Whatever a setting can get wrong comes first, before the disk or a peer is touched.
        let (guard, tls) = (Guard::load(settings)?, Tls::load(settings)?);
        let (http_listener, http_address) = listen("http-listen", settings.http_listen)?;
        let socket = settings.http_socket.as_ref().map(|path| {
            http::socket::Socket::bind(path).map_err(|cause| ServeError::Socket { path: path.clone(), cause })
        });
        let socket = socket.transpose()?;
        let (peer_listener, peer_address) = listen("peer-listen", settings.peer_listen)?;
        let (ops_listener, ops_address) = listen("ops-listen", settings.ops_listen)?;
        let resp = match settings.resp_listen {
            Some(address) => Some((resp::Gate::new(guard.access()), listen("resp-listen", address)?)),
            None => None,
        };
        let feed_listener = settings.feed_listen.map(|address| listen("feed-listen", address)).transpose()?;
        let credentials = Credentials::load(settings)?;

        let (mut registry, budget) = (Registry::default(), Budget::new(settings.buffer_memory() as usize));
        budget.register(registry.sub_registry_with_prefix("covey"));
        covey_process::stderr::register(registry.sub_registry_with_prefix("covey"));
        let container = Container::new(settings, budget.clone(), registry.sub_registry_with_prefix("covey"))?;
        let resp_traffic = resp::Traffic::register(registry.sub_registry_with_prefix("covey_resp"));
        let http_traffic = Traffic::register(registry.sub_registry_with_prefix("covey_http"));
        let traffic = Traffic::register(registry.sub_registry_with_prefix("covey_ops"));
        let subject = Subject { tls: tls.clone(), ..Subject::default() };
        let handler = Ops::new(settings, subject.clone(), registry);
        let metrics = Pusher::start(&telemetry::service(settings), handler.registry.clone());
        let ops = Server { handler, traffic, max_connections: ops::MAX_CONNECTIONS, budget: budget.clone() };
        let ops =
            AbortOnDropHandle::new(tokio::spawn(ops.serve(ops_listener, None, CancellationToken::new())));

        let discovery = Discovery::start(settings).await?;
        let member =
            Member::start(settings, peer_listener, discovery.subscribe(), tls.clone(), container).await?;
        let mut links = Runner::new(member.cache().links().clone(), tls);
        links.apply(settings, feed_listener, credentials).await;
        let handler =
            Front::new(subject.cache.get_or_init(|| member.cache()).clone(), guard, subject.stopping.clone());
        let errands = AbortOnDropHandle::new(tokio::spawn(member.cache().run_errands(handler.relay())));
        let http =
            Server { handler, traffic: http_traffic, max_connections: settings.max_connections, budget };
        let http =
            AbortOnDropHandle::new(tokio::spawn(http.serve(http_listener, socket, subject.stopping.clone())));
        let resp = resp.map(|(gate, (listener, address))| {
            let front = resp::Front::new(member.cache(), gate, resp_traffic, settings, address);
            (AbortOnDropHandle::new(tokio::spawn(front.serve(listener, subject.stopping.clone()))), address)
        });
        let (resp, resp_address) = resp.unzip();
        tracing::info!(
            member = settings.name,
            cluster = settings.cluster,
            version = env!("CARGO_PKG_VERSION"),
            http = %http_address,
            resp = resp_address.map(tracing::field::display),
            peer = %peer_address,
            ops = %ops_address,
            "listening"
        );
        Ok(Self {
            member,
            stopping: subject.stopping,
            http,
            resp,
            links,
            metrics,
            _ops: ops,
            _errands: errands,
            _discovery: discovery,
        })
    }

    pub fn cache(&self) -> Cache {
        self.member.cache()
    }

    pub async fn stop(self) -> Result<(), Unwritten> {
        self.stopping.cancel();
        let _ = self.http.await;
        if let Some(resp) = self.resp {
            let _ = resp.await;
        }
        drop(self.links);
        let stopped = self.member.stop().await;
        self.metrics.finish().await;
        stopped
    }
}

/// `[::]` takes both families, or only IPv4 on a host without IPv6, so one setting suits every cluster.
pub fn listen(flag: &'static str, address: SocketAddr) -> Result<(TcpListener, SocketAddr), ServeError> {
    let bound = match bind(address) {
        Err(error) if address.ip() == Ipv6Addr::UNSPECIFIED && error.kind() != io::ErrorKind::AddrInUse => {
            bind((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        bound => bound,
    };
    bound.map_err(|cause| ServeError::Listen { flag, address, cause })
}

fn bind(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let listener = TcpListener::from_std(socket.into())?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}
