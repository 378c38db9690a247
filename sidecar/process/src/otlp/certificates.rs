//! Whom an exporter trusts and what it shows, by `OTEL_EXPORTER_OTLP_CERTIFICATE` and the two client variables.

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use super::collector::{SetupError, Signal};

/// The text of PEM files that hold what they should.
pub(super) struct Certificates {
    /// The system's unless set.
    authorities: Option<String>,
    /// The chain and its key.
    identity: Option<(String, String)>,
}

impl Certificates {
    pub fn read(signal: Signal) -> Result<Self, SetupError> {
        let read = |setting, check: fn(&str) -> Result<(), String>| {
            let Some(path) = signal.setting(setting) else { return Ok(None) };
            let text = covey_config::text::read(path.as_ref()).map_err(|error| error.to_string());
            // A file that was pasted from a manifest is indented.
            let text = text.map(|text| text.lines().flat_map(|line| [line.trim(), "\n"]).collect::<String>());
            let text = text.and_then(|text| check(&text).map(|()| Some(text)));
            text.map_err(|cause| SetupError::File { path, cause })
        };
        let authorities = read("CERTIFICATE", |text| chain(text).map(drop))?;
        let certificate = read("CLIENT_CERTIFICATE", |text| chain(text).map(drop))?;
        let key = read("CLIENT_KEY", |text| key(text).map(drop))?;
        if certificate.is_some() != key.is_some() {
            return Err(SetupError::HalfIdentity);
        }
        Ok(Self { authorities, identity: certificate.zip(key) })
    }

    pub fn for_grpc(&self) -> ClientTlsConfig {
        let config = match &self.authorities {
            Some(text) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(text)),
            None => ClientTlsConfig::new().with_native_roots(),
        };
        match &self.identity {
            Some((certificate, key)) => config.identity(Identity::from_pem(certificate, key)),
            None => config,
        }
    }

    pub fn for_http(&self) -> Result<ClientConfig, SetupError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(match &self.authorities {
            Some(text) => chain(text).map_err(rustls::Error::General)?,
            None => rustls_native_certs::load_native_certs().certs,
        });
        let builder = ClientConfig::builder_with_provider(crate::crypto::provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let Some((certificate, private)) = &self.identity else { return Ok(builder.with_no_client_auth()) };
        let chain = chain(certificate).map_err(rustls::Error::General)?;
        Ok(builder.with_client_auth_cert(chain, key(private).map_err(rustls::Error::General)?)?)
    }
}

fn chain(text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| "it holds no certificate in PEM".into())
}

fn key(text: &str) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| "it holds no unencrypted key in PEM".into())
}
