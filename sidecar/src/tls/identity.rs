//! One consistent set of certificate, key and authorities, ready for both sides of a handshake.

use std::sync::Arc;

use rustls::client::danger::ServerCertVerifier;
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::check_name;
use super::reload::{Secret, SecretError};

#[derive(Debug)]
pub(super) struct Identity {
    pub name: ServerName<'static>,
    /// When the first certificate of the chain expires, in seconds since 1970.
    pub expiry: i64,
    pub server: Arc<ServerConfig>,
    pub client: Arc<ClientConfig>,
}

impl Identity {
    pub fn new([cert, key, ca]: &[Secret; 3], name: &str) -> Result<Self, SecretError> {
        let chain = certificates(cert)?;
        let unfit_name = |cause: &dyn std::fmt::Display| {
            cert.unusable(format!(
                "it must be valid for the DNS name {name:?} ({cause}); reissue it or set --tls-name"
            ))
        };
        let name = ServerName::try_from(name.to_owned()).map_err(|error| unfit_name(&error))?;
        check_name(&chain[0], &name).map_err(|error| unfit_name(&error))?;
        let private_key = PrivateKeyDer::from_pem_slice(pem(key).as_bytes())
            .map_err(|_| key.unusable("it holds no private key; give an unencrypted key in PEM form"))?;

        let unfit_authority =
            |error: &dyn std::fmt::Display| ca.unusable(format!("it is no authority ({error})"));
        let mut roots = RootCertStore::empty();
        for authority in certificates(ca)? {
            roots.add(authority).map_err(|error| unfit_authority(&error))?;
        }
        let (roots, provider) = (Arc::new(roots), crate::crypto::provider());
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let servers = WebPkiServerVerifier::builder_with_provider(roots, provider.clone()).build();
        let clients = clients.map_err(|error| unfit_authority(&error))?;
        let servers = servers.map_err(|error| unfit_authority(&error))?;

        // Only a warning: a certificate that is not valid yet, or whose renewal is late, heals by itself.
        let now = UnixTime::now();
        let as_client = clients.verify_client_cert(&chain[0], &chain[1..], now);
        if let Err(error) = as_client.and(servers.verify_server_cert(&chain[0], &chain[1..], &name, &[], now))
        {
            tracing::warn!(
                file = %cert.path.display(),
                %error,
                "peers will refuse this certificate: it must be current, signed by --tls-ca, and for both server and client use"
            );
        }

        let parsed = chain.iter().filter_map(|der| x509_parser::parse_x509_certificate(der).ok());
        let expiry = parsed.map(|(_, parsed)| parsed.validity().not_after.timestamp()).min().unwrap_or(0);

        let unfit_key =
            |error| key.unusable(format!("it is not the key of {} ({error})", cert.path.display()));
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .and_then(|builder| {
                builder
                    .with_client_cert_verifier(clients)
                    .with_single_cert(chain.clone(), private_key.clone_key())
            })
            .map_err(unfit_key)?;
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])
            .and_then(|builder| {
                builder.with_webpki_verifier(servers).with_client_auth_cert(chain, private_key)
            })
            .map_err(unfit_key)?;
        server.alpn_protocols = vec![b"h2".into()];
        client.alpn_protocols = server.alpn_protocols.clone();
        // A resumed session would skip the checks, and so outlive its certificate.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        Ok(Self { name, expiry, server: Arc::new(server), client: Arc::new(client) })
    }
}

/// At least one certificate.
pub fn certificates(file: &Secret) -> Result<Vec<CertificateDer<'static>>, SecretError> {
    match CertificateDer::pem_slice_iter(pem(file).as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(file.unusable("it holds no certificate; give one in PEM form")),
        Ok(found) => Ok(found),
        Err(error) => Err(file.unusable(format!("its PEM is damaged ({error})"))),
    }
}

/// Undoes indentation from a pasted manifest, and the byte-order marks inside files that were joined.
pub fn pem(file: &Secret) -> String {
    let lines = file.text.lines().map(|line| line.trim_start_matches('\u{feff}').trim());
    lines.flat_map(|line| [line, "\n"]).collect()
}
