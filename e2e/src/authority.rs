//! A certificate authority that lasts for one test.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use covey_process::crypto::provider;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use crate::member::Member;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new(name: &str) -> Result<Self> {
        let mut parameters = CertificateParams::default();
        parameters.distinguished_name.push(DnType::CommonName, name);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Ok(Self(CertifiedIssuer::self_signed(parameters, KeyPair::generate()?)?))
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate and its key, as PEM.
    pub fn issue(&self, name: &str) -> Result<(String, String)> {
        let key = KeyPair::generate()?;
        let certificate = CertificateParams::new([name.to_owned()])?.signed_by(&key, &self.0)?;
        Ok((certificate.pem(), key.serialize_pem()))
    }

    /// Gives the member a certificate for `name` and makes it trust this authority, also while it runs.
    pub fn equip(&self, member: &mut Member, name: &str) -> Result<()> {
        let (certificate, key) = self.issue(name)?;
        member.set("tls-name", name).set_file("tls-cert", certificate)?;
        member.set_file("tls-key", key)?.set_file("tls-ca", self.pem())?;
        Ok(())
    }

    /// Opens a port with mutual TLS that leads to a plain one, for as long as the task is kept.
    pub async fn guard(&self, behind: SocketAddr) -> Result<(SocketAddr, AbortOnDropHandle<()>)> {
        let (mut roots, (certificate, key)) = (RootCertStore::empty(), self.issue("127.0.0.1")?);
        roots.add(self.0.der().clone())?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).build()?,
            )
            .with_single_cert(
                vec![CertificateDer::from_pem_slice(certificate.as_bytes())?],
                PrivateKeyDer::from_pem_slice(key.as_bytes())?,
            )?;
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        let (acceptor, listener) =
            (TlsAcceptor::from(Arc::new(config)), TcpListener::bind("127.0.0.1:0").await?);
        let address = listener.local_addr()?;
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                let handshake = acceptor.accept(stream);
                connections.spawn(async move {
                    tokio::io::copy_bidirectional(
                        &mut handshake.await?,
                        &mut TcpStream::connect(behind).await?,
                    )
                    .await
                });
            }
        });
        Ok((address, AbortOnDropHandle::new(task)))
    }
}

impl std::fmt::Debug for Authority {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Authority").finish_non_exhaustive()
    }
}
