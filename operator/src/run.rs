//! The operator's process. Every replica serves the webhook; the holder of the Lease also reconciles.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context as _;
use clap::Args;
use covey_config::LogFormat;
use covey_process::otlp::Pusher;
use covey_process::threads::Threads;
use covey_process::{Service, Signals, Telemetry};
use kube::{Api, Client};
use tokio::task::JoinSet;
use tracing::Level;

use crate::lease::Election;
use crate::metrics::Metrics;
use crate::reconcile::Context;
use crate::webhook::{self, Certificate};
use crate::{controller, listener, ops, pki};

/// How long the webhook still answers after SIGTERM, while its Service stops sending requests here.
const DRAIN: Duration = Duration::from_secs(3);

#[derive(Debug, Args)]
pub struct Options {
    /// The image of members whose cache sets no spec.image
    #[arg(long, env = "COVEY_OPERATOR_MEMBER_IMAGE")]
    member_image: String,
    /// The namespaces to serve, separated by commas. All unless set
    #[arg(long, env = "COVEY_OPERATOR_WATCH_NAMESPACES", value_delimiter = ',')]
    watch_namespaces: Vec<String>,
    /// The name of the Lease and of the webhook's Service, both in the operator's own namespace
    #[arg(long, env = "COVEY_OPERATOR_NAME", default_value = "covey-operator")]
    name: String,
    /// This replica's name in the Lease and in Events
    #[arg(long, env = "HOSTNAME", default_value = "covey-operator")]
    identity: String,
    /// The port of probes and metrics
    #[arg(long, env = "COVEY_OPERATOR_OPS_PORT", default_value_t = 8080)]
    ops_port: u16,
    /// The MutatingWebhookConfiguration that points here. Without it the webhook is off
    #[arg(long, env = "COVEY_OPERATOR_WEBHOOK_CONFIGURATION")]
    webhook_configuration: Option<String>,
    /// The webhook's port
    #[arg(long, env = "COVEY_OPERATOR_WEBHOOK_PORT", default_value_t = 9443)]
    webhook_port: u16,
    /// The lifetime of the webhook's certificate, which is renewed halfway
    #[arg(long, env = "COVEY_OPERATOR_WEBHOOK_CERTIFICATE_LIFETIME", default_value = "90d")]
    #[arg(value_parser = pki::parse_lifetime)]
    webhook_certificate_lifetime: Duration,
}

pub fn main(options: &Options) -> anyhow::Result<()> {
    let service = Service::new("covey-operator", &options.identity).with_logs_in_spans();
    let _telemetry = Telemetry::start(&service, LogFormat::Auto, Level::INFO);
    warn_of_stray_variables();
    covey_process::descriptors::raise_limit();
    // The work is waiting on the API server, so the node's core count is no guide.
    let runtime = Threads { workers: 2, blocking: 1, others: 0 }.start()?;
    let outcome = runtime.block_on(run(options, &service));
    // A DNS lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_timeout(Duration::from_millis(200));
    outcome
}

fn warn_of_stray_variables() {
    let command = Options::augment_args(clap::Command::new("run"));
    let known: Vec<_> = command.get_arguments().filter_map(|flag| flag.get_env()?.to_str()).collect();
    for warning in covey_config::stray_variables("COVEY_OPERATOR_", &known, std::env::vars_os()) {
        tracing::warn!("{warning}");
    }
}

async fn run(options: &Options, service: &Service) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?.ignoring_hangups()?;
    let client =
        Client::try_default().await.context("cannot reach Kubernetes; run in a pod or set KUBECONFIG")?;
    let metrics = Arc::new(Metrics::new());
    let pusher = Pusher::start(service, metrics.registry.clone());
    let mut tasks = JoinSet::new();

    let mut certificate = None;
    if let Some(configuration) = &options.webhook_configuration {
        let lifetime = options.webhook_certificate_lifetime;
        let keeper = Certificate::new(&client, &options.name, configuration, lifetime);
        let routes = webhook::routes(client.clone(), options.member_image.clone(), metrics.clone());
        tasks.spawn(listener::serve_tls(
            listener::bind(options.webhook_port).await?,
            keeper.served(),
            routes,
        ));
        certificate = Some(keeper.served());
        tasks.spawn(keeper.keep());
    }
    let is_ready = move || certificate.as_ref().is_none_or(|served| served.borrow().is_some());
    tasks.spawn(listener::serve(
        listener::bind(options.ops_port).await?,
        ops::routes(metrics.clone(), is_ready),
    ));

    let mut election =
        Election::new(Api::default_namespaced(client.clone()), &options.name, &options.identity);
    tracing::info!(version = env!("CARGO_PKG_VERSION"), namespaces = ?options.watch_namespaces, "started");
    tokio::select! {
        () = lead(&mut election, &client, options, &metrics) => anyhow::bail!("the controller stopped"),
        ended = tasks.join_next() => anyhow::bail!("a listener stopped: {ended:?}"),
        () = signals.next() => {}
    }
    tracing::info!("stopping");
    let stop = async {
        tokio::join!(election.resign(), tokio::time::sleep(DRAIN));
        pusher.finish().await;
    };
    tokio::select! {
        () = stop => Ok(()),
        () = signals.next() => anyhow::bail!("stopped by a second signal; the Lease may be left to expire"),
    }
}

/// Reconciles for as long as this replica holds the Lease, each time that it does.
async fn lead(election: &mut Election, client: &Client, options: &Options, metrics: &Arc<Metrics>) {
    let mut scopes: Vec<_> =
        options.watch_namespaces.iter().map(|namespace| Some(namespace.as_str())).collect();
    scopes.sort_unstable();
    scopes.dedup();
    if scopes.is_empty() {
        scopes.push(None);
    }
    loop {
        election.win().await;
        tracing::info!("holding the Lease; reconciling");
        metrics.leader.set(1);
        let controllers = scopes.iter().map(|scope| {
            let context = Context::new(client, &options.member_image, &options.identity, metrics);
            Box::pin(controller::run(context, *scope))
        });
        tokio::select! {
            // A process that was frozen must find its Lease gone before it goes on with a pass.
            biased;
            () = election.hold() => tracing::warn!("lost the Lease; standing by"),
            _ = futures::future::select_all(controllers) => return,
        }
        metrics.leader.set(0);
    }
}
