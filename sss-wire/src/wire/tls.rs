//! The `ssl` wire: TLS with a certificate on both sides, and `basic` inside.

use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{AlertDescription, ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::certificate::Certificate;
use super::connection::linger;
use super::quiet::Quiet;
use super::{Handshake, LengthFraming, Session, Wire};
use crate::{Config, ConfigError, Error, Location};

pub(super) struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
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
        for authority in certificates(&files.ca)? {
            roots.add(authority).map_err(|error| bad_ca(&error))?;
        }
        let (roots, provider) = (Arc::new(roots), crypto_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.build().map_err(|error| bad_ca(&error))?;

        let own = CertifiedKey::from_der(
            certificates(&files.certificate)?,
            private_key(&files.key)?,
            &provider,
        );
        let own = own.map_err(|error| {
            ConfigError::file(
                &files.key,
                format!(
                    "does not work with {}: {error}",
                    files.certificate.display()
                ),
            )
        })?;
        Ok(Self {
            own: Arc::new(own),
            verifier,
            provider,
            roots,
        })
    }

    /// Says why peers would refuse this host's certificate now, when they reach it as any of `hosts`.
    pub fn check_own<'a>(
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
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        let Credentials {
            own,
            verifier,
            provider,
            roots,
        } = Credentials::load(config)?;
        let (own, unusable) = (Arc::new(SingleCertAndKey::from(own)), |error| {
            Error::Local(format!("cannot set up TLS: {error}"))
        });
        let server = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .map_err(unusable)?;
        let client = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(unusable)?;
        Ok(Self {
            connector: Arc::new(
                client
                    .with_root_certificates(roots)
                    .with_client_cert_resolver(own.clone()),
            )
            .into(),
            acceptor: Arc::new(
                server
                    .with_client_cert_verifier(verifier)
                    .with_cert_resolver(own),
            )
            .into(),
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
                    let peer = stream
                        .get_ref()
                        .1
                        .peer_certificates()
                        .and_then(<[_]>::first);
                    let name = peer
                        .and_then(Certificate::parse)
                        .map(|peer| peer.name)
                        .unwrap_or_default();
                    Ok(Session::new(stream, LengthFraming::default()).with_peer_name(&name))
                }
                Err((error, mut socket)) => {
                    linger(&mut socket).await;
                    Err(explain(error))
                }
            }
        })
    }
}

/// The algorithms of every TLS connection.
#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, which the docs say, but builds anywhere"
)]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Marks a refused certificate as such. Under TLS 1.3 a client learns of its own only when it first reads.
pub fn explain(error: io::Error) -> io::Error {
    use AlertDescription::*;
    let advice = "both sides need a current certificate from the CA in sss.conf";
    match error
        .get_ref()
        .and_then(|inner| inner.downcast_ref::<rustls::Error>())
    {
        Some(
            cause @ (rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented),
        ) => io::Error::new(ErrorKind::PermissionDenied, format!("{cause}; {advice}")),
        Some(rustls::Error::AlertReceived(
            alert @ (BadCertificate
            | UnsupportedCertificate
            | CertificateRevoked
            | CertificateExpired
            | CertificateUnknown
            | CertificateRequired
            | UnknownCA
            | AccessDenied
            | DecryptError),
        )) => io::Error::new(
            ErrorKind::PermissionDenied,
            format!("it refused our certificate with {alert:?}; {advice}"),
        ),
        Some(rustls::Error::InvalidMessage(_)) => io::Error::new(
            ErrorKind::InvalidData,
            "the peer does not speak TLS; is this the right wire?",
        ),
        _ => error,
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    Ok(Certificate::read_all(path)?
        .into_iter()
        .map(|certificate| certificate.der)
        .collect())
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
    PrivateKeyDer::from_pem_file(path).map_err(|error| match error {
        rustls::pki_types::pem::Error::Io(error) => {
            ConfigError::file(path, format!("cannot read the key: {error}"))
        }
        // The parser's own message may quote a line of the key.
        _ => ConfigError::file(path, "holds no unencrypted private key in PEM form"),
    })
}
