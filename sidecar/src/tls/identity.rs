//! One consistent set of certificate, key and authorities, ready for both sides of a handshake.

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ServerConfig};

use super::check_name;
use super::keyring::{Keyring, no_authority};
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
    pub fn new(files @ [cert, _, ca]: &[Secret; 3], name: &str) -> Result<Self, SecretError> {
        let keyring = Keyring::read(files)?;
        let chain = &keyring.chain;
        let unfit_name = |cause: &dyn std::fmt::Display| {
            cert.unusable(format!(
                "it must be valid for the DNS name {name:?} ({cause}); reissue it or set --tls-name"
            ))
        };
        let name = ServerName::try_from(name.to_owned()).map_err(|error| unfit_name(&error))?;
        check_name(&chain[0], &name).map_err(|error| unfit_name(&error))?;

        let (roots, provider) = (keyring.roots.clone(), covey_process::crypto::provider());
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let servers = WebPkiServerVerifier::builder_with_provider(roots, provider).build();
        let clients = clients.map_err(|error| no_authority(ca, error))?;
        let servers = servers.map_err(|error| no_authority(ca, error))?;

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
        Ok(Self { name, expiry, server: keyring.server(clients)?, client: keyring.client()? })
    }
}
