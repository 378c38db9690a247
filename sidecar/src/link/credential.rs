//! The credential for a feed: a certificate from the source's authority for `<feed>.feeds.<the source's name>`.
//!
//! That name is not the one that members must prove, so it opens this feed and nothing else. It also tells
//! the sink which name the source must prove.

use std::io;
use std::sync::Arc;

use covey_config::{Link, Settings};
use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::tls::reload::{Reloaded, Secret, SecretError};
use crate::tls::{certificates, check_name, pem};

/// One for each link of the settings.
#[derive(Debug)]
pub struct Credentials(pub(super) Vec<Option<Reloaded<Credential>>>);

#[derive(Debug)]
pub struct Credential {
    source: ServerName<'static>,
    config: Arc<ClientConfig>,
}

impl Credentials {
    pub fn load(settings: &Settings) -> Result<Self, SecretError> {
        let load = |link: &Link| {
            let (tls, feed) = (link.tls.clone()?, link.feed.clone());
            let build = move |files: &_| Credential::new(files, &feed);
            Some(Reloaded::start("credential of a link", [tls.cert, tls.key, tls.ca], build))
        };
        settings.links.iter().map(|link| load(link).transpose()).collect::<Result<_, _>>().map(Self)
    }
}

/// Whether a certificate, which the handshake has verified, may read a feed of the cache with this name.
pub fn opens(certificate: &CertificateDer, feed: &str, cache: &str) -> bool {
    ServerName::try_from(format!("{feed}.feeds.{cache}"))
        .is_ok_and(|name| check_name(certificate, &name).is_ok())
}

impl Credential {
    fn new([cert, key, ca]: &[Secret; 3], feed: &str) -> Result<Self, SecretError> {
        let chain = certificates(cert)?;
        let leaf = webpki::EndEntityCert::try_from(&chain[0]);
        let leaf = leaf.map_err(|error| cert.unusable(format!("it is damaged ({error})")))?;
        let source = leaf.valid_dns_names().find_map(|name| {
            let (_, cache) = name.split_once(".feeds.").filter(|(_, cache)| opens(&chain[0], feed, cache))?;
            ServerName::try_from(cache.to_owned()).ok()
        });
        let source = source.ok_or_else(|| {
            cert.unusable(format!(
                "it is no credential for the feed {feed:?}; it must be valid for {feed}.feeds.<the source's --tls-name>"
            ))
        })?;
        let private_key = PrivateKeyDer::from_pem_slice(pem(key).as_bytes())
            .map_err(|_| key.unusable("it holds no private key; give an unencrypted key in PEM form"))?;
        let mut roots = RootCertStore::empty();
        for authority in certificates(ca)? {
            roots.add(authority).map_err(|error| ca.unusable(format!("it is no authority ({error})")))?;
        }
        let mut config = ClientConfig::builder_with_provider(crate::crypto::provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .and_then(|builder| {
                builder.with_root_certificates(roots).with_client_auth_cert(chain, private_key)
            })
            .map_err(|error| {
                key.unusable(format!("it is not the key of {} ({error})", cert.path.display()))
            })?;
        config.alpn_protocols = vec![b"h2".into()];
        config.resumption = Resumption::disabled();
        Ok(Self { source, config: Arc::new(config) })
    }

    pub async fn connect(&self, tcp: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        TlsConnector::from(self.config.clone()).connect(self.source.clone(), tcp).await
    }
}
