//! A certificate, its key and the authorities to trust, read from PEM files. Every error names its file.

use std::fmt::Display;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::ClientCertVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::reload::{Secret, SecretError};

const HTTP2: &[u8] = b"h2";

/// Its configurations resume no session, which would skip the checks and so outlive its certificate.
pub struct Keyring<'a> {
    /// At least one certificate, the holder's own first.
    pub chain: Vec<CertificateDer<'static>>,
    pub roots: Arc<RootCertStore>,
    private_key: PrivateKeyDer<'static>,
    files: &'a [Secret; 3],
}

impl<'a> Keyring<'a> {
    pub fn read(files @ [cert, key, ca]: &'a [Secret; 3]) -> Result<Self, SecretError> {
        let chain = certificates(cert)?;
        let private_key = PrivateKeyDer::from_pem_slice(pem(key).as_bytes())
            .map_err(|_| key.unusable("it holds no private key; give an unencrypted key in PEM form"))?;
        let mut roots = RootCertStore::empty();
        for authority in certificates(ca)? {
            roots.add(authority).map_err(|error| no_authority(ca, error))?;
        }
        Ok(Self { chain, roots: Arc::new(roots), private_key, files })
    }

    pub fn client(&self) -> Result<Arc<ClientConfig>, SecretError> {
        let mut config = ClientConfig::builder_with_provider(covey_process::crypto::provider())
            .with_protocol_versions(&[&TLS13])
            .and_then(|builder| {
                builder
                    .with_root_certificates(self.roots.clone())
                    .with_client_auth_cert(self.chain.clone(), self.private_key.clone_key())
            })
            .map_err(|error| self.unfit_key(&error))?;
        config.alpn_protocols = vec![HTTP2.into()];
        config.resumption = Resumption::disabled();
        Ok(Arc::new(config))
    }

    pub(super) fn server(
        &self,
        clients: Arc<dyn ClientCertVerifier>,
    ) -> Result<Arc<ServerConfig>, SecretError> {
        let mut config = ServerConfig::builder_with_provider(covey_process::crypto::provider())
            .with_protocol_versions(&[&TLS13])
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(clients)
                    .with_single_cert(self.chain.clone(), self.private_key.clone_key())
            })
            .map_err(|error| self.unfit_key(&error))?;
        config.alpn_protocols = vec![HTTP2.into()];
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config))
    }

    fn unfit_key(&self, error: &rustls::Error) -> SecretError {
        let [cert, key, _] = self.files;
        key.unusable(format!("it is not the key of {} ({error})", cert.path.display()))
    }
}

pub(super) fn no_authority(ca: &Secret, error: impl Display) -> SecretError {
    ca.unusable(format!("it is no authority ({error})"))
}

fn certificates(file: &Secret) -> Result<Vec<CertificateDer<'static>>, SecretError> {
    match CertificateDer::pem_slice_iter(pem(file).as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(file.unusable("it holds no certificate; give one in PEM form")),
        Ok(found) => Ok(found),
        Err(error) => Err(file.unusable(format!("its PEM is damaged ({error})"))),
    }
}

/// Undoes indentation from a pasted manifest, and the byte-order marks inside files that were joined.
fn pem(file: &Secret) -> String {
    let lines = file.text.lines().map(|line| line.trim_start_matches('\u{feff}').trim());
    lines.flat_map(|line| [line, "\n"]).collect()
}
