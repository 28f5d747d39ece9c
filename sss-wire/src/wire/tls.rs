//! The `ssl` wire: TLS with a certificate on both sides, and `basic` inside.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::certificate::Certificate;
use super::connection::linger;
use super::quiet::Quiet;
use super::tls_errors::{describe, explain};
use super::{Evidence, Handshake, LengthFraming, Session, Wire, pem};
use crate::{Config, ConfigError, Error, Location};

pub(super) struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
}

/// This host's certificate and key, and the authorities that it trusts.
#[derive(Debug)]
pub struct Credentials {
    /// The certificate chain and its key.
    pub own: Arc<CertifiedKey>,
    /// Checks a peer's chain.
    pub verifier: Arc<dyn ClientCertVerifier>,
    /// The algorithms.
    pub provider: Arc<CryptoProvider>,
    roots: Arc<RootCertStore>,
}

impl Credentials {
    /// Reads the files of the `ssl` wire.
    pub fn load(config: &Config) -> Result<Self, ConfigError> {
        let files = config.tls_files()?;
        let bad_ca = |error: &dyn std::error::Error| {
            ConfigError::file(&files.ca, format!("cannot be a CA: {error}"))
        };
        let mut roots = RootCertStore::empty();
        for authority in Certificate::read_all(&files.ca)? {
            roots.add(authority.der).map_err(|error| bad_ca(&error))?;
        }
        let (roots, provider) = (Arc::new(roots), crypto_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.build().map_err(|error| bad_ca(&error))?;

        let own = certified_key(&files.certificate, &files.key)?;
        Ok(Self {
            own: Arc::new(own),
            verifier,
            provider,
            roots,
        })
    }

    /// Says why peers would refuse this host's certificate now, when they reach it as any of `hosts`.
    ///
    /// The error is the end of a sentence about the certificate.
    pub fn check_own<'a>(&self, hosts: impl IntoIterator<Item = &'a str>) -> Result<(), String> {
        self.verify_own(hosts).map_err(|error| describe(&error))
    }

    fn verify_own<'a>(
        &self,
        hosts: impl IntoIterator<Item = &'a str>,
    ) -> Result<(), rustls::Error> {
        let (own, issuers) = self
            .own
            .cert
            .split_first()
            .ok_or(rustls::Error::NoCertificatesPresented)?;
        self.verifier
            .verify_client_cert(own, issuers, UnixTime::now())?;
        let (own, mut names) = (
            ParsedCertificate::try_from(own)?,
            hosts.into_iter().flat_map(ServerName::try_from),
        );
        let algorithms = self.provider.signature_verification_algorithms.all;
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &own,
            &self.roots,
            issuers,
            UnixTime::now(),
            algorithms,
        )?;
        names.try_for_each(|name| rustls::client::verify_server_name(&own, &name))
    }
}

impl Tls {
    pub(super) fn files(config: &Config) -> Vec<PathBuf> {
        let files = config.tls_files();
        files.map_or(Vec::new(), |tls| vec![tls.ca, tls.certificate, tls.key])
    }

    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        let Credentials {
            own,
            verifier,
            provider,
            roots,
        } = Credentials::load(config)?;
        let own = Arc::new(SingleCertAndKey::from(own));
        let unusable = |error| Error::Local(format!("cannot set up TLS: {error}"));
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(own.clone());
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(unusable)?
            .with_root_certificates(roots)
            .with_client_cert_resolver(own);
        // A resumed session checks no certificate, so it would outlast one that has expired.
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        client.resumption = Resumption::disabled();
        Ok(Self {
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
            verifier,
        })
    }
}

impl Wire for Tls {
    fn authenticates(&self) -> bool {
        true
    }

    fn connect<'a>(&'a self, socket: TcpStream, location: &'a Location) -> Handshake<'a> {
        Box::pin(async move {
            let name =
                ServerName::try_from(location.host().into_owned()).map_err(io::Error::other)?;
            let stream = self
                .connector
                .connect(name, Quiet(socket))
                .await
                .map_err(explain)?;
            Ok(Session::new(stream, LengthFraming::default()))
        })
    }

    fn accept<'a>(&'a self, socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async move {
            match self.acceptor.accept(Quiet(socket)).into_fallible().await {
                Ok(stream) => {
                    let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
                    let peer = chain.first().and_then(Certificate::parse);
                    let evidence = Evidence {
                        parts: chain.iter().map(|der| der.to_vec()).collect(),
                        expires: peer.as_ref().map(|peer| peer.not_after),
                    };
                    let name = peer.map(|peer| peer.name).unwrap_or_default();
                    let session = Session::new(stream, LengthFraming::default());
                    Ok(session.with_peer_name(&name).with_evidence(evidence))
                }
                Err((error, mut socket)) => {
                    linger(&mut socket).await;
                    Err(explain(error))
                }
            }
        })
    }

    fn still_accepts(&self, evidence: &Evidence) -> bool {
        let chain: Vec<_> = evidence
            .parts
            .iter()
            .map(|der| CertificateDer::from(&der[..]))
            .collect();
        chain.split_first().is_some_and(|(own, issuers)| {
            self.verifier
                .verify_client_cert(own, issuers, UnixTime::now())
                .is_ok()
        })
    }
}

/// The algorithms of every TLS connection.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, which the docs say, but builds anywhere"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    // rustls picks P-384 for the key exchange wherever both sides have it, which costs each of them
    // milliseconds. X25519 and P-256 are left, and every TLS 1.3 peer has one of those.
    provider
        .kx_groups
        .retain(|group| group.name() != rustls::NamedGroup::secp384r1);
    Arc::new(provider)
}

/// Reads a certificate chain and its key.
pub fn certified_key(certificate: &Path, key: &Path) -> Result<CertifiedKey, ConfigError> {
    let chain = Certificate::read_all(certificate)?;
    if let Some(flaw) = chain[0].flaw() {
        return Err(ConfigError::file(
            certificate,
            format!("the certificate {flaw}"),
        ));
    }
    let chain = chain
        .into_iter()
        .map(|certificate| certificate.der)
        .collect();
    let own = CertifiedKey::from_der(chain, private_key(key)?, &crypto_provider());
    own.map_err(|error| {
        let cause = match error {
            rustls::Error::InconsistentKeys(_) => "it is the key of another certificate",
            _ => "the key must be P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits",
        };
        let certificate = certificate.display();
        ConfigError::file(key, format!("does not work with {certificate}: {cause}"))
    })
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, ConfigError> {
    if path
        .metadata()
        .is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0)
    {
        tracing::warn!(
            "everyone can read the key in {}; restrict it with chmod o-r",
            path.display()
        );
    }
    let text = pem::read(path)
        .map_err(|error| ConfigError::file(path, format!("cannot read the key: {error}")))?;
    // The parser's own message may quote a line of the key.
    PrivateKeyDer::from_pem_slice(&text)
        .map_err(|_| ConfigError::file(path, "holds no unencrypted private key in PEM form"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_cheap_key_exchanges_are_offered() {
        use rustls::NamedGroup::{X25519, secp256r1};
        let provider = super::crypto_provider();
        let groups = provider.kx_groups.iter().map(|group| group.name());
        assert!(groups.eq([X25519, secp256r1]));
    }
}
