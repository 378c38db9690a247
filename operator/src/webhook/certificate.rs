//! The webhook's own certificate, shared by all replicas through a Secret.
//!
//! Any replica may renew it; the Secret's version settles a race. A certificate is served only after the
//! API server has been given its authority.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use k8s_openapi::api::admissionregistration::v1::MutatingWebhookConfiguration;
use kube::api::{ApiResource, DynamicObject, PostParams};
use kube::{Api, Client};
use rustls::ServerConfig;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::kind::{Kind, MANAGER};
use crate::listener::Served;
use crate::objects::secrets;
use crate::pki::{self, Files};

/// Also how soon a configuration that was replaced gets its authority back.
const POLL: Duration = Duration::from_secs(5);
const TIME_LIMIT: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("the API server did not answer in time")]
    Timeout,
    #[error(transparent)]
    Api(#[from] kube::Error),
    #[error(transparent)]
    Issue(#[from] pki::Error),
    #[error(transparent)]
    Pem(#[from] pem::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
}

#[derive(Debug)]
pub struct Certificate {
    secrets: Api<DynamicObject>,
    configurations: Api<DynamicObject>,
    secret: String,
    configuration: String,
    host: String,
    lifetime: Duration,
    served: watch::Sender<Option<Arc<ServerConfig>>>,
}

impl Certificate {
    pub fn new(client: &Client, service: &str, configuration: &str, lifetime: Duration) -> Self {
        let namespace = client.default_namespace();
        Self {
            secrets: Kind::Secret.api(client, namespace),
            configurations: Api::all_with(
                client.clone(),
                &ApiResource::erase::<MutatingWebhookConfiguration>(&()),
            ),
            secret: format!("{service}-tls"),
            configuration: configuration.into(),
            host: format!("{service}.{namespace}.svc"),
            lifetime,
            served: watch::Sender::new(None),
        }
    }

    pub fn served(&self) -> Served {
        self.served.subscribe()
    }

    pub async fn keep(self) {
        loop {
            let pause = match timeout(TIME_LIMIT, self.refresh()).await.unwrap_or(Err(Error::Timeout)) {
                Ok(()) => POLL,
                Err(Error::Api(kube::Error::Api(status))) if status.code == 409 => RETRY,
                Err(error) => {
                    tracing::warn!(%error, "cannot refresh the webhook's certificate");
                    POLL
                }
            };
            sleep(pause).await;
        }
    }

    async fn refresh(&self) -> Result<(), Error> {
        // Read before the Secret, so that a replica with older authorities fails to write them.
        let mut configuration = self.configurations.get(&self.configuration).await?;
        let files = self.renew().await?;

        let (bundle, before) = (BASE64_STANDARD.encode(&files[pki::AUTHORITIES]), configuration.data.clone());
        for webhook in configuration.data["webhooks"].as_array_mut().into_iter().flatten() {
            webhook["clientConfig"]["caBundle"] = bundle.as_str().into();
        }
        if configuration.data != before {
            self.configurations.replace(&self.configuration, &params(), &configuration).await?;
            tracing::info!("published the webhook's authorities");
        }
        self.served.send_replace(Some(server(&files)?.into()));
        Ok(())
    }

    async fn renew(&self) -> Result<Files, Error> {
        let stored = self.secrets.get_opt(&self.secret).await?;
        let mut secret = stored.unwrap_or_else(|| DynamicObject::new(&self.secret, &Kind::Secret.resource()));
        let current = secrets::decode(&secret.data["data"]);
        let files = pki::renew(&current, &self.host, self.lifetime, SystemTime::now())?.files;
        if files != current {
            secret.data["data"] = secrets::encode(&files).into();
            match secret.metadata.resource_version {
                Some(_) => self.secrets.replace(&self.secret, &params(), &secret).await?,
                None => self.secrets.create(&params(), &secret).await?,
            };
            tracing::info!("renewed the webhook's certificate");
        }
        Ok(files)
    }
}

fn params() -> PostParams {
    PostParams { dry_run: false, field_manager: Some(MANAGER.into()) }
}

fn server(files: &Files) -> Result<ServerConfig, Error> {
    let certificate = CertificateDer::from_pem_slice(files[pki::CERTIFICATE].as_bytes())?;
    let key = PrivateKeyDer::from_pem_slice(files[pki::KEY].as_bytes())?;
    let builder =
        ServerConfig::builder_with_provider(pki::provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_no_client_auth().with_single_cert(vec![certificate], key)?)
}
