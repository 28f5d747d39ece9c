//! TLS 1.3 with a throw-away key.
//!
//! The tunnel proves nothing about the peer. It encrypts, and it gives both ends a [`Binding`] that
//! no other connection has, which the MUNGE credentials then include.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use ring::rand::SystemRandom;
use ring::signature::Ed25519KeyPair;
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    ClientConfig, ConnectionCommon, DigitallySignedStruct, ServerConfig, SignatureScheme,
};
use sss_net::tls::crypto_provider;
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::wire::no_sigpipe::NoSigpipe;
use crate::wire::tls::accept_tls;

/// Names the protocol inside, and its version.
const ALPN: &[u8] = b"sss-munge/1";
const EXPORTER_LABEL: &[u8] = b"EXPORTER-sss-munge";

pub(super) type Tunnel = TlsStream<NoSigpipe>;
/// Keying material exported from one TLS connection. If a relay sits between two ends, they get
/// different values.
pub(super) type Binding = [u8; 32];

/// Opens tunnels, as a client or as a server.
pub(super) struct Tunnels {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tunnels {
    pub(super) fn new() -> Result<Self, rustls::Error> {
        let provider = crypto_provider();
        let key = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new())
            .map_err(|_| rustls::Error::FailedToGetRandomBytes)?;
        let key = PrivatePkcs8KeyDer::from(key.as_ref().to_vec());
        let key = provider.key_provider.load_private_key(key.into())?;
        let public_key = key.public_key().map(|der| der.to_vec().into());
        let own = CertifiedKey::new(public_key.into_iter().collect(), key);

        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own.into())));
        server.alpn_protocols = vec![ALPN.into()];
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;

        let verifier = AnyKey(provider.signature_verification_algorithms);
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        client.alpn_protocols = vec![ALPN.into()];
        client.resumption = Resumption::disabled();
        Ok(Self {
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
        })
    }

    pub(super) async fn connect(&self, socket: TcpStream) -> io::Result<(Tunnel, Binding)> {
        // Given an address instead of a name, rustls sends no server name.
        let name = ServerName::from(socket.peer_addr()?.ip());
        let stream = self.connector.connect(name, NoSigpipe(socket)).await;
        let stream = stream.map_err(explain)?;
        let binding = binding_of(stream.get_ref().1)?;
        Ok((stream.into(), binding))
    }

    pub(super) async fn accept(&self, socket: TcpStream) -> io::Result<(Tunnel, Binding)> {
        let stream = accept_tls(&self.acceptor, socket).await.map_err(explain)?;
        let binding = binding_of(stream.get_ref().1)?;
        Ok((stream.into(), binding))
    }
}

fn binding_of<Side>(connection: &ConnectionCommon<Side>) -> io::Result<Binding> {
    if connection.alpn_protocol() != Some(ALPN) {
        return Err(wrong_wire("it does not offer it"));
    }
    connection
        .export_keying_material([0; _], EXPORTER_LABEL, None)
        .map_err(io::Error::other)
}

/// Rewords a TLS error. Any key is accepted, so TLS fails only with a peer that speaks another
/// protocol.
fn explain(error: io::Error) -> io::Error {
    let inner = error.get_ref();
    match inner.and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(cause) => wrong_wire(cause),
        None => error,
    }
}

fn wrong_wire(cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(
        ErrorKind::InvalidData,
        format!("the peer does not speak the munge wire: {cause}; is this the right wire?"),
    )
}

/// Accepts any key that the server can sign with. The server's MUNGE credential proves who it is.
#[derive(Debug)]
struct AnyKey(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyKey {
    fn verify_server_cert(
        &self,
        _key: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp_response: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _key: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature_with_raw_key(message, &key.as_ref().into(), signature, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
