//! Which mail servers to use.

use std::path::PathBuf;
use std::time::Duration;

use secrecy::SecretString;

/// A participant's mail address and servers, for [`Builder::mail`](crate::Builder::mail).
///
/// Several participants may share a mailbox, with each other and with people.
#[derive(Clone, Debug)]
pub struct Mail {
    pub(crate) address: String,
    pub(super) smtp: MailServer,
    pub(super) pop3: MailServer,
    pub(super) poll_interval: Duration,
}

impl Mail {
    /// Sends through `smtp`, and reads from `pop3`. Mail to `address` must arrive in the mailbox
    /// that `pop3` logs in to.
    pub fn new(address: impl Into<String>, smtp: MailServer, pop3: MailServer) -> Self {
        Self {
            address: address.into(),
            smtp,
            pop3,
            poll_interval: Duration::from_secs(10),
        }
    }

    /// Sets the pause between two polls of the mailbox. The default is 10 s.
    pub fn poll_every(self, interval: Duration) -> Self {
        Self {
            poll_interval: interval,
            ..self
        }
    }

    /// A name that identifies the mailbox, so that participants can share its reader.
    pub(crate) fn account(&self) -> String {
        let MailServer {
            host, port, login, ..
        } = &self.pop3;
        let user = login.as_ref().map_or("", |login| &login.user);
        format!("{user}@{host}:{port}")
    }
}

/// An SMTP or POP3 server.
#[derive(Clone, Debug)]
pub struct MailServer {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) security: Security,
    pub(super) login: Option<Login>,
    pub(super) ca_file: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub(super) struct Login {
    pub(super) user: String,
    pub(super) password: SecretString,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Security {
    Tls,
    StartTls,
    None,
}

impl MailServer {
    /// A server that speaks TLS from the start, as on ports 465 and 995.
    pub fn tls(host: impl Into<String>, port: u16) -> Self {
        Self {
            host: host.into(),
            port,
            security: Security::Tls,
            login: None,
            ca_file: None,
        }
    }

    /// A server that must agree to STARTTLS or STLS, as on ports 587 and 110.
    pub fn starttls(host: impl Into<String>, port: u16) -> Self {
        Self {
            security: Security::StartTls,
            ..Self::tls(host, port)
        }
    }

    /// A server that is used without TLS, so that a password travels in the clear.
    pub fn plaintext(host: impl Into<String>, port: u16) -> Self {
        Self {
            security: Security::None,
            ..Self::tls(host, port)
        }
    }

    /// Sets the user and password to log in with. A POP3 server always needs them.
    pub fn login(self, user: impl Into<String>, password: impl Into<String>) -> Self {
        Self {
            login: Some(Login {
                user: user.into(),
                password: password.into().into(),
            }),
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
}
