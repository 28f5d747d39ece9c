//! The `ssl` wire: TLS with a certificate on both sides, and `basic` inside.

use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{AlertDescription, ClientConfig, RootCertStore, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::connection::linger;
use super::{Handshake, LengthFraming, Session, Wire};
use crate::{Config, ConfigError, Error, Location};

pub(super) struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    pub(super) fn new(config: &Config) -> Result<Self, Error> {
        let files = config.tls_files()?;
        let bad_ca = |error: &dyn std::error::Error| ConfigError::file(&files.ca, format!("cannot be a CA: {error}"));
        let bad_pair = |error: rustls::Error| {
            ConfigError::file(&files.key, format!("does not work with {}: {error}", files.certificate.display()))
        };

        let mut roots = RootCertStore::empty();
        for authority in certificates(&files.ca)? {
            roots.add(authority).map_err(|error| bad_ca(&error))?;
        }
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, which the docs say, but builds anywhere")]
        let (roots, provider) = (Arc::new(roots), Arc::new(rustls::crypto::ring::default_provider()));
        let (chain, key) = (certificates(&files.certificate)?, private_key(&files.key)?);

        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.build().map_err(|error| bad_ca(&error))?;
        let server = ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions();
        let server = server.and_then(|server| {
            server.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key())
        });
        let client = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let client = client.and_then(|client| client.with_root_certificates(roots).with_client_auth_cert(chain, key));
        Ok(Self {
            connector: Arc::new(client.map_err(bad_pair)?).into(),
            acceptor: Arc::new(server.map_err(bad_pair)?).into(),
        })
    }
}

impl Wire for Tls {
    fn authenticates(&self) -> bool {
        true
    }

    fn connect<'a>(&'a self, socket: TcpStream, location: &'a Location) -> Handshake<'a> {
        Box::pin(async move {
            let name = ServerName::try_from(location.host().into_owned()).map_err(io::Error::other)?;
            let stream = self.connector.connect(name, socket).await.map_err(explain)?;
            Ok(Session::new(stream, LengthFraming::default()))
        })
    }

    fn accept<'a>(&'a self, socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async move {
            match self.acceptor.accept(socket).into_fallible().await {
                Ok(stream) => Ok(Session::new(stream, LengthFraming::default())),
                Err((error, mut socket)) => {
                    linger(&mut socket).await;
                    Err(explain(error))
                }
            }
        })
    }
}

/// Marks a refused certificate as such. Under TLS 1.3 a client learns of its own only when it first reads.
pub(super) fn explain(error: io::Error) -> io::Error {
    use AlertDescription::*;
    let advice = "both sides need a current certificate from the CA in sss.conf";
    match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(cause @ (rustls::Error::InvalidCertificate(_) | rustls::Error::NoCertificatesPresented)) => {
            io::Error::new(ErrorKind::PermissionDenied, format!("{cause}; {advice}"))
        }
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
        )) => {
            io::Error::new(ErrorKind::PermissionDenied, format!("it refused our certificate with {alert:?}; {advice}"))
        }
        Some(rustls::Error::InvalidMessage(_)) => {
            io::Error::new(ErrorKind::InvalidData, "the peer does not speak TLS; is this the right wire?")
        }
        _ => error,
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, ConfigError> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(ConfigError::file(path, "holds no certificate in PEM form")),
        Ok(found) => Ok(found),
        Err(error) => Err(ConfigError::file(path, format!("cannot read a certificate: {error}"))),
    }
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, ConfigError> {
    if path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & 0o004 != 0) {
        tracing::warn!("everyone can read the key in {}; restrict it with chmod o-r", path.display());
    }
    PrivateKeyDer::from_pem_file(path).map_err(|error| match error {
        rustls::pki_types::pem::Error::Io(error) => ConfigError::file(path, format!("cannot read the key: {error}")),
        // The parser's own message may quote a line of the key.
        _ => ConfigError::file(path, "holds no unencrypted private key in PEM form"),
    })
}
