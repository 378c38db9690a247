//! The operator as a process, whose API server is a loopback port that never answers.

use std::path::Path;

use anyhow::Result;
use covey_e2e::client::Client;
use covey_e2e::pipe::FullPipe;
use covey_e2e::port::Port;
use covey_e2e::program::{self, Process, Signal};
use covey_e2e::wait::until;
use serde_json::json;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

struct Operator {
    process: Process,
    ports: Vec<Port>,
}

impl Operator {
    async fn start(directory: &TempDir, shell: &str, variables: &[(&str, &str)]) -> Result<Self> {
        let (ports, config) = (Port::reserve_run(2)?, directory.path().join("kubeconfig"));
        let kubeconfig = json!({
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": format!("http://{}", ports[1].address())}}],
        });
        std::fs::write(&config, kubeconfig.to_string())?;
        let mut command = program::after_shell(shell, Path::new(env!("CARGO_BIN_EXE_covey-operator")));
        command.args(["run", "--member-image=covey", &format!("--ops-port={}", ports[0].address().port())]);
        command.env("KUBECONFIG", config).envs(variables.iter().copied());
        let operator = Self { process: Process::spawn(command, &directory.path().join("log"))?, ports };
        until("the operator to start", || operator.is_alive()).await?;
        Ok(operator)
    }

    async fn is_alive(&self) -> Result<bool> {
        Ok(Client::new(self.ports[0].address()).send("GET", "/livez", "").await?.status == 200)
    }

    async fn logs(&self, text: &str) -> Result<()> {
        until(text, || async { Ok(self.process.log().contains(text)) }).await
    }

    async fn stop(mut self, signal: Signal) -> Result<String> {
        self.process.signal(signal)?;
        assert_eq!(self.process.wait().await?.code(), Some(0), "{}", self.process.log());
        Ok(self.process.log())
    }
}

#[tokio::test]
async fn it_names_a_misspelt_variable_and_outlives_signals_that_have_no_meaning() -> Result<()> {
    let directory = TempDir::new()?;
    let variables =
        [("COVEY_OPERATOR_WATCH_NAMESPACE", "shop"), ("COVEY_OPERATOR_PORT", "tcp://10.0.0.1:443")];
    let mut operator = Operator::start(&directory, ":", &variables).await?;
    operator.logs("did you mean COVEY_OPERATOR_WATCH_NAMESPACES?").await?;
    for (signal, name) in [(Signal::HUP, "SIGHUP"), (Signal::USR1, "SIGUSR1"), (Signal::USR2, "SIGUSR2")] {
        operator.process.signal(signal)?;
        operator.logs(name).await?;
    }
    assert!(!operator.stop(Signal::QUIT).await?.contains("COVEY_OPERATOR_PORT"));
    Ok(())
}

#[tokio::test]
async fn it_answers_probes_and_stops_with_an_unread_log_and_a_crowd_beyond_its_descriptors() -> Result<()> {
    let directory = TempDir::new()?;
    let pipe = FullPipe::new(directory.path())?;
    let operator = Operator::start(&directory, &format!("ulimit -n 64; {}", pipe.redirection()), &[]).await?;
    let mut crowd = Vec::new();
    for _ in 0..100 {
        crowd.push(TcpStream::connect(operator.ports[0].address()).await?);
    }
    assert!(operator.is_alive().await?);
    operator.stop(Signal::TERM).await.map(drop)
}

#[tokio::test]
async fn it_follows_the_variables_for_the_protocol_and_for_turning_export_off() -> Result<()> {
    let exports = async |disabled| {
        let (directory, collector) = (TempDir::new()?, TcpListener::bind("127.0.0.1:0").await?);
        let endpoint = format!("http://{}", collector.local_addr()?);
        let variables = [
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &*endpoint),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/protobuf"),
            ("OTEL_SDK_DISABLED", disabled),
        ];
        let operator = Operator::start(&directory, ":", &variables).await?;
        let receive = async {
            let (mut stream, mut start) = (collector.accept().await?.0, [0; 16]);
            stream.read_exact(&mut start).await?;
            stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await?;
            anyhow::Ok(String::from_utf8_lossy(&start).into_owned())
        };
        tokio::select! {
            biased;
            start = receive => start.map(Some),
            stopped = operator.stop(Signal::TERM) => stopped.map(|_| None),
        }
    };
    let (on, off) = tokio::try_join!(exports("false"), exports("true"))?;
    assert_eq!((on.as_deref(), off), (Some("POST /v1/metrics"), None));
    Ok(())
}
