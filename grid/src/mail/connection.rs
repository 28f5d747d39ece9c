//! Connecting to a mail server, and how long to wait for it.
//!
//! A short exchange, or *step*, has a time limit as a whole. The transfer of a mail has no such
//! limit, and fails only when it stalls.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use sss_net::tls::{Certificate, crypto_provider};
use sss_net::{Resolver, connect};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::settings::MailServer;
use crate::error::{Error, Result};

pub(super) const STEP_TIMEOUT: Duration = Duration::from_secs(60);

impl MailServer {
    pub(super) async fn connect(&self) -> io::Result<TcpStream> {
        let addresses = Resolver::default().resolve(&self.host, self.port).await?;
        let socket = connect(&addresses).await?;
        socket.set_nodelay(true)?;
        Ok(socket)
    }

    pub(super) fn tls_connector(&self) -> Result<TlsConnector> {
        let authorities = match self.custom_authorities()? {
            Some(authorities) => authorities,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        let config = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()
            .map_err(|error| self.tls_setup_error(error))?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Arc::new(config).into())
    }

    pub(super) async fn handshake(
        &self,
        connector: &TlsConnector,
        socket: TcpStream,
    ) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
        connector.connect(name, socket).await
    }

    /// Reads the authorities in `ca_file`. Returns `None` if the system's are to be trusted.
    pub(super) fn custom_authorities(&self) -> Result<Option<Vec<CertificateDer<'static>>>> {
        let Some(path) = &self.ca_file else {
            return Ok(None);
        };
        let authorities = Certificate::read_all(path)?.into_iter();
        Ok(Some(authorities.map(|authority| authority.der).collect()))
    }

    pub(super) fn tls_setup_error(&self, cause: impl Display) -> Error {
        Error::Setup(format!(
            "cannot set up TLS for {}:{}: {cause}",
            self.host, self.port
        ))
    }

    /// Names the server in an error. The cause may quote the server, so control characters are
    /// replaced.
    pub(super) fn protocol_error(&self, protocol: &str, cause: io::Error) -> Error {
        let cause = cause.to_string().replace(char::is_control, " ");
        let Self { host, port, .. } = self;
        Error::Mail(format!(
            "the {protocol} server at {host}:{port} failed: {cause}"
        ))
    }
}

/// Runs a short exchange, which fails if it takes longer than [`STEP_TIMEOUT`].
pub(super) async fn with_step_timeout<T>(
    step: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let outcome = tokio::time::timeout(STEP_TIMEOUT, step).await;
    outcome.map_err(|_| io::Error::new(ErrorKind::TimedOut, "no answer within a minute"))?
}

/// Makes a read or a write on `stream` fail once it has waited this long without moving a byte.
pub(super) fn with_stall_timeouts<S: AsyncRead + AsyncWrite>(
    stream: S,
    read: Duration,
    write: Duration,
) -> Pin<Box<TimeoutStream<S>>> {
    let mut stream = TimeoutStream::new(stream);
    stream.set_read_timeout(Some(read));
    stream.set_write_timeout(Some(write));
    Box::pin(stream)
}
