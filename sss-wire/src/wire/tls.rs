//! The `ssl` wire: TLS with a certificate on both sides, and `basic` inside.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig};
use sss_net::tls::{Certificate, Credentials, explain_tls};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::no_sigpipe::NoSigpipe;
use super::stream::linger;
use super::{Evidence, Handshake, LengthFraming, Session, Wire};
use crate::{Config, Error, Location};

pub(super) struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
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
        // Resuming a session checks no certificate, so it would admit one that has since expired.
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
                .connect(name, NoSigpipe(socket))
                .await
                .map_err(explain_tls)?;
            Ok(Session::new(stream, LengthFraming::default()))
        })
    }

    fn accept<'a>(&'a self, socket: TcpStream, _: &'a [String]) -> Handshake<'a> {
        Box::pin(async move {
            let stream = accept_tls(&self.acceptor, socket)
                .await
                .map_err(explain_tls)?;
            let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
            let peer = chain.first().and_then(Certificate::parse);
            let evidence = Evidence {
                parts: chain.iter().map(|der| der.to_vec()).collect(),
                expires: peer.as_ref().map(|peer| peer.not_after),
            };
            let name = peer.map(|peer| peer.name).unwrap_or_default();
            let session = Session::new(stream, LengthFraming::default());
            Ok(session.with_peer_name(&name).with_evidence(evidence))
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

/// Performs the server's side of a TLS handshake. If that fails, it closes gracefully, so that the
/// client can read the alert that says why.
pub(super) async fn accept_tls(
    acceptor: &TlsAcceptor,
    socket: TcpStream,
) -> io::Result<TlsStream<NoSigpipe>> {
    match acceptor.accept(NoSigpipe(socket)).into_fallible().await {
        Ok(stream) => Ok(stream),
        Err((error, mut socket)) => {
            linger(&mut socket).await;
            Err(error)
        }
    }
}
