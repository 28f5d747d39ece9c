//! Which mail servers to use, and how to reach them.

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use lettre::transport::smtp::authentication::Credentials;
use lettre::transport::smtp::client::{self, CertificateStore, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, Tokio1Executor};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use secrecy::{ExposeSecret, SecretString};
use sss_wire::internal::{Certificate, Resolver, connect};
use sss_wire::wire::Stream;

use tokio_rustls::TlsConnector;

use super::pop3::Pop3;
use crate::{Error, Result};

const STEP_TIME: Duration = Duration::from_secs(60);

/// A participant's mail address and servers. Several participants may share them, with other people too.
#[derive(Clone, Debug)]
pub struct Mail {
    pub(crate) address: String,
    pub(super) smtp: MailServer,
    pub(super) pop3: MailServer,
    pub(super) pause: Duration,
}

impl Mail {
    /// Mail to `address` must arrive in the mailbox that `pop3` logs in to.
    pub fn new(address: impl Into<String>, smtp: MailServer, pop3: MailServer) -> Self {
        Self {
            address: address.into(),
            smtp,
            pop3,
            pause: Duration::from_secs(10),
        }
    }

    /// Sets the pause between two looks at the mailbox. The default is 10 s.
    pub fn poll_every(self, pause: Duration) -> Self {
        Self { pause, ..self }
    }
}

/// An SMTP or POP3 server.
#[derive(Clone, Debug)]
pub struct MailServer {
    host: String,
    port: u16,
    security: Security,
    login: Option<(String, SecretString)>,
    ca_file: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Security {
    Tls,
    StartTls,
    None,
}

impl MailServer {
    /// One that speaks TLS from the start, as on ports 465 and 995.
    pub fn tls(host: impl Into<String>, port: u16) -> Self {
        Self {
            host: host.into(),
            port,
            security: Security::Tls,
            login: None,
            ca_file: None,
        }
    }

    /// One that must agree to STARTTLS or STLS, as on ports 587 and 110.
    pub fn starttls(host: impl Into<String>, port: u16) -> Self {
        Self {
            security: Security::StartTls,
            ..Self::tls(host, port)
        }
    }

    /// One that is used with no TLS, so that a password travels in the clear.
    pub fn plaintext(host: impl Into<String>, port: u16) -> Self {
        Self {
            security: Security::None,
            ..Self::tls(host, port)
        }
    }

    /// Logs in. POP3 always needs this.
    pub fn login(self, user: impl Into<String>, password: impl Into<String>) -> Self {
        Self {
            login: Some((user.into(), password.into().into())),
            ..self
        }
    }

    /// Trusts the authorities in this PEM file, rather than the system's.
    pub fn ca_file(self, path: impl Into<PathBuf>) -> Self {
        Self {
            ca_file: Some(path.into()),
            ..self
        }
    }

    /// Tells one mailbox from another.
    pub(super) fn account(&self) -> String {
        format!(
            "{}@{}:{}",
            self.login.as_ref().map_or("", |(user, _)| user),
            self.host,
            self.port
        )
    }

    /// Gives one step with this server a deadline, and names the server if it fails.
    pub(super) async fn in_time<T>(
        &self,
        protocol: &str,
        step: impl Future<Output = Result<T, impl Display>>,
    ) -> Result<T> {
        let outcome = tokio::time::timeout(STEP_TIME, step)
            .await
            .map_err(|_| "no answer within a minute".to_owned());
        outcome
            .and_then(|done| done.map_err(|error| error.to_string()))
            .map_err(|cause| {
                Error::Mail(format!(
                    "the {protocol} server at {}:{} failed: {}",
                    self.host,
                    self.port,
                    cause.replace(char::is_control, " ")
                ))
            })
    }

    pub(super) fn smtp_transport(&self) -> Result<AsyncSmtpTransport<Tokio1Executor>> {
        let parameters = || {
            let (unusable, mut builder) = (
                |error| Error::Setup(format!("cannot set up TLS for SMTP: {error}")),
                TlsParameters::builder(self.host.clone()),
            );
            for authority in self.authorities()? {
                builder = builder.add_root_certificate(
                    client::Certificate::from_der(authority.to_vec()).map_err(unusable)?,
                );
            }
            builder
                .certificate_store(if self.ca_file.is_some() {
                    CertificateStore::None
                } else {
                    CertificateStore::Default
                })
                .build()
                .map_err(unusable)
        };
        let tls = match self.security {
            Security::Tls => Tls::Wrapper(parameters()?),
            Security::StartTls => Tls::Required(parameters()?),
            Security::None => Tls::None,
        };
        let builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(&self.host)
            .port(self.port)
            .tls(tls);
        let log_in = |builder: lettre::transport::smtp::AsyncSmtpTransportBuilder,
                      (user, password): &(String, SecretString)| {
            builder.credentials(Credentials::new(
                user.clone(),
                password.expose_secret().into(),
            ))
        };
        Ok(self.login.iter().fold(builder, log_in).build())
    }

    /// What makes its POP3 connections secure, if anything does.
    pub(super) fn connector(&self) -> Result<Option<TlsConnector>> {
        if self.security == Security::None {
            return Ok(None);
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(if self.ca_file.is_some() {
            self.authorities()?
        } else {
            rustls_native_certs::load_native_certs().certs
        });
        let config = ClientConfig::builder_with_provider(sss_wire::internal::crypto_provider())
            .with_safe_default_protocol_versions();
        let config =
            config.map_err(|error| Error::Setup(format!("cannot set up TLS for POP3: {error}")))?;
        Ok(Some(
            Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into(),
        ))
    }

    pub(super) async fn pop3_session(
        &self,
        connector: Option<&TlsConnector>,
    ) -> Result<Pop3<Box<dyn Stream>>> {
        let (user, password) = self
            .login
            .as_ref()
            .ok_or_else(|| Error::Setup("the POP3 server needs a login".into()))?;
        let open = async {
            let addresses = Resolver::default().resolve(&self.host, self.port).await?;
            let mut socket = connect(&addresses).await?;
            socket.set_nodelay(true)?;
            if self.security == Security::StartTls {
                socket = Pop3::greeted(socket).await?.start_tls().await?;
            }
            let stream: Box<dyn Stream> = match connector {
                Some(connector) => Box::new(
                    connector
                        .connect(
                            ServerName::try_from(self.host.clone())
                                .map_err(std::io::Error::other)?,
                            socket,
                        )
                        .await?,
                ),
                None => Box::new(socket),
            };
            let mut session = if self.security == Security::StartTls {
                Pop3::resumed(stream)
            } else {
                Pop3::greeted(stream).await?
            };
            session
                .log_in(user, password.expose_secret())
                .await
                .map(|()| session)
        };
        self.in_time("POP3", open).await
    }

    fn authorities(&self) -> Result<Vec<CertificateDer<'static>>> {
        let read = self
            .ca_file
            .as_deref()
            .map(Certificate::read_all)
            .transpose()?;
        Ok(read
            .into_iter()
            .flatten()
            .map(|authority| authority.der)
            .collect())
    }
}
