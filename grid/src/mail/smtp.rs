//! Submitting a mail to an SMTP server. lettre speaks the protocol, and this file adds the
//! timeouts.

use std::fmt::Debug;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use lettre::transport::smtp::authentication::{Credentials, DEFAULT_MECHANISMS};
use lettre::transport::smtp::client::{
    AsyncSmtpConnection, AsyncTokioStream, Certificate, CertificateStore, TlsParameters,
};
use lettre::transport::smtp::commands::{Data, Mail, Rcpt};
use lettre::transport::smtp::extension::{ClientId, Extension, MailParameter};
use secrecy::ExposeSecret;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsConnector;

use super::connection::{with_stall_timeouts, with_step_timeout};
use super::settings::{MailServer, Security};
use crate::error::Result;

// RFC 5321, 4.5.3.2, gives these for each block of a mail, and for the reply after the last.
const DATA_BLOCK_TIMEOUT: Duration = Duration::from_secs(3 * 60);
const DATA_END_TIMEOUT: Duration = Duration::from_secs(10 * 60);
const QUIT_TIMEOUT: Duration = Duration::from_secs(1);

/// The settings for one server. Each mail is sent on a connection of its own.
pub(super) struct SmtpClient {
    server: MailServer,
    tls: Encryption,
}

enum Encryption {
    None,
    FromTheStart(TlsConnector),
    StartTls(TlsParameters),
}

impl SmtpClient {
    /// Logs in once, so that a wrong setting shows before any mail is sent.
    pub(super) async fn open(server: &MailServer) -> Result<Self> {
        let tls = match server.security {
            Security::None => Encryption::None,
            Security::Tls => Encryption::FromTheStart(server.tls_connector()?),
            Security::StartTls => Encryption::StartTls(tls_parameters(server)?),
        };
        let client = Self {
            server: server.clone(),
            tls,
        };
        quit(client.connect().await?).await;
        Ok(client)
    }

    pub(super) async fn send(&self, mail: &lettre::Message) -> Result<()> {
        let mut connection = self.connect().await?;
        let outcome = transfer(&mut connection, mail).await;
        quit(connection).await;
        outcome.map_err(|error| self.server.protocol_error("SMTP", error))
    }

    async fn connect(&self) -> Result<AsyncSmtpConnection> {
        let connection = with_step_timeout(self.connect_and_log_in()).await;
        connection.map_err(|error| self.server.protocol_error("SMTP", error))
    }

    async fn connect_and_log_in(&self) -> io::Result<AsyncSmtpConnection> {
        let socket = self.server.connect().await?;
        let peer = socket.peer_addr()?;
        let mut connection = match &self.tls {
            Encryption::FromTheStart(connector) => {
                start_session(self.server.handshake(connector, socket).await?, peer).await?
            }
            Encryption::None | Encryption::StartTls(_) => start_session(socket, peer).await?,
        };
        if let Encryption::StartTls(parameters) = &self.tls {
            let name = ClientId::default();
            step(connection.starttls(parameters.clone(), &name)).await?;
        }
        if let Some(login) = &self.server.login {
            let password = login.password.expose_secret();
            let credentials = Credentials::new(login.user.clone(), password.into());
            step(connection.auth(DEFAULT_MECHANISMS, &credentials)).await?;
        }
        Ok(connection)
    }
}

fn tls_parameters(server: &MailServer) -> Result<TlsParameters> {
    let unusable = |error| server.tls_setup_error(error);
    let mut builder = TlsParameters::builder(server.host.clone());
    if let Some(authorities) = server.custom_authorities()? {
        builder = builder.certificate_store(CertificateStore::None);
        for authority in authorities {
            let authority = Certificate::from_der(authority.to_vec()).map_err(unusable)?;
            builder = builder.add_root_certificate(authority);
        }
    }
    builder.build().map_err(unusable)
}

/// Reads the server's greeting, and sends EHLO.
async fn start_session(
    stream: impl AsyncRead + AsyncWrite + Debug + Send + Sync + 'static,
    peer: SocketAddr,
) -> io::Result<AsyncSmtpConnection> {
    let stream = Box::new(SmtpStream {
        stream: with_stall_timeouts(stream, DATA_END_TIMEOUT, DATA_BLOCK_TIMEOUT),
        peer,
    });
    let name = ClientId::default();
    step(AsyncSmtpConnection::connect_with_transport(stream, &name)).await
}

async fn transfer(connection: &mut AsyncSmtpConnection, mail: &lettre::Message) -> io::Result<()> {
    let envelope = mail.envelope();
    let mut parameters = Vec::new();
    let mut addresses = envelope.from().into_iter().chain(envelope.to());
    let needs_utf8 = addresses.any(|address| !address.to_string().is_ascii());
    if needs_utf8 {
        let server = connection.server_info();
        if !server.supports_feature(Extension::SmtpUtfEight) {
            return Err(io::Error::other("it takes only addresses in ASCII"));
        }
        parameters.push(MailParameter::SmtpUtfEight);
    }
    step(connection.command(Mail::new(envelope.from().cloned(), parameters))).await?;
    for recipient in envelope.to() {
        step(connection.command(Rcpt::new(recipient.clone(), Vec::new()))).await?;
    }
    step(connection.command(Data)).await?;
    match connection.message(&mail.formatted()).await {
        Ok(_) => Ok(()),
        // With a status the server has refused the mail. Without one, its answer is unknown.
        Err(error) if error.status().is_some() => Err(io::Error::other(error)),
        Err(error) => Err(io::Error::other(format!(
            "{error}; the mail may still be delivered"
        ))),
    }
}

/// Ends the session. The mail's outcome is known by now, so the reply is not worth a long wait.
async fn quit(mut connection: AsyncSmtpConnection) {
    _ = tokio::time::timeout(QUIT_TIMEOUT, connection.abort()).await;
}

/// Runs one of lettre's exchanges under the step timeout.
async fn step<T>(
    exchange: impl Future<Output = Result<T, lettre::transport::smtp::Error>>,
) -> io::Result<T> {
    with_step_timeout(async { exchange.await.map_err(io::Error::other) }).await
}

/// A stream in the form that lettre takes.
#[derive(Debug)]
struct SmtpStream<S> {
    stream: Pin<Box<TimeoutStream<S>>>,
    peer: SocketAddr,
}

impl<S: AsyncRead + AsyncWrite + Debug + Send + Sync> AsyncTokioStream for SmtpStream<S> {
    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }
}

impl<S: AsyncRead + AsyncWrite> AsyncRead for SmtpStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_read(context, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite> AsyncWrite for SmtpStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream.as_mut().poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream.as_mut().poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, DuplexStream};
    use tokio::time::sleep;

    use super::*;
    use crate::mail::codec;

    const MINUTE: Duration = Duration::from_secs(60);

    /// Pauses after each line of the mail, and before its answer to the whole.
    async fn serve(
        stream: DuplexStream,
        line_pause: Duration,
        end_pause: Duration,
    ) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        let mut is_in_data = false;
        stream.write_all(b"220 ready\r\n").await?;
        loop {
            let mut line = String::new();
            stream.read_line(&mut line).await?;
            match line.as_str() {
                "DATA\r\n" => {
                    is_in_data = true;
                    stream.write_all(b"354 go on\r\n").await?;
                }
                ".\r\n" => {
                    sleep(end_pause).await;
                    return stream.write_all(b"250 queued\r\n").await;
                }
                _ if is_in_data => sleep(line_pause).await,
                _ => stream.write_all(b"250 ok\r\n").await?,
            }
        }
    }

    async fn send(line_pause: Duration, end_pause: Duration) -> io::Result<()> {
        let (near, far) = tokio::io::duplex(256);
        tokio::spawn(serve(far, line_pause, end_pause));
        let mut connection = start_session(near, "127.0.0.1:25".parse().unwrap()).await?;
        let mail = codec::encode(&"a@b.test".parse().unwrap(), "c@d.test", 1, &[0; 20_000]);
        transfer(&mut connection, &mail.unwrap()).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_send_succeeds_for_as_long_as_it_moves() {
        send(Duration::from_secs(5), 8 * MINUTE).await.unwrap();
    }

    #[tokio::test(start_paused = true)]
    async fn a_send_that_stalls_fails_and_says_that_it_may_have_arrived() {
        for (line_pause, end_pause) in [(4 * MINUTE, Duration::ZERO), (Duration::ZERO, 11 * MINUTE)]
        {
            let error = send(line_pause, end_pause).await.unwrap_err().to_string();
            assert!(
                error.contains("timed out; the mail may still be"),
                "{error}"
            );
        }
    }
}
