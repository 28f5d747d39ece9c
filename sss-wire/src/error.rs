//! The crate's error type. Its variants are grouped by who is at fault.

use std::fmt;
use std::net::SocketAddr;

use sss_schemas::{EVENT_MANAGER, Quoted, SERVICE_DIRECTORY};

use crate::{ConfigError, Location, Refusal, RefusalKind};

/// Why a call failed. Each message says what failed, where, and what to do next.
///
/// To decide whether to try again, use [`Error::is_transient`] or
/// [`Error::is_transient_or_unknown`].
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration, the secret or a certificate cannot be used.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// No wire has this name.
    #[error("there is no wire named {}; use one of {}", Quoted(.name), .known.join(", "))]
    #[non_exhaustive]
    UnknownWire {
        /// The name that was asked for.
        name: String,
        /// The names that are known.
        known: Vec<String>,
    },
    /// Something failed in this process, such as listening on a port or starting a thread.
    #[error("{0}")]
    Local(String),
    /// The request was refused, by the peer or before it was sent. Nothing of it was carried out.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The component has no location.
    #[error("{} has no location; {}", Quoted(.component), where_to_register(.component))]
    #[non_exhaustive]
    NotFound {
        /// The component.
        component: String,
    },
    /// No location of the component answered. Nothing was changed.
    #[error("cannot reach {} at {}; check that it is running there", Quoted(.component), AttemptList(.attempts))]
    #[non_exhaustive]
    Unreachable {
        /// The component.
        component: String,
        /// What happened at each location that was tried.
        attempts: Vec<Attempt>,
    },
    /// One side did not accept the other's secret or certificate.
    #[error("cannot authenticate with {name} at {0}", name = Quoted(.0.location.component()))]
    Authentication(Attempt),
    /// The request was sent and no reply came, so it may or may not have been carried out.
    #[error(
        "got no reply from {name} at {0}; the outcome is unknown, so check before you repeat the request",
        name = Quoted(.0.location.component())
    )]
    OutcomeUnknown(Attempt),
    /// The reply is not what the command returns.
    #[error("cannot read the reply of {}: {cause}; check that its location names the right port", Quoted(.component))]
    #[non_exhaustive]
    BadReply {
        /// The component.
        component: String,
        /// What is wrong with the reply.
        cause: String,
    },
}

impl Error {
    /// Whether the peer was down or busy and did nothing, so that any call is worth repeating.
    ///
    /// It is false for [`Error::OutcomeUnknown`], after which a repeat might do the work twice.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Refused(refusal) => *refusal.kind() == RefusalKind::Unavailable,
            Self::Unreachable { .. } => true,
            // An event manager that registers itself has no location while it restarts.
            Self::NotFound { component } => component == EVENT_MANAGER,
            _ => false,
        }
    }

    /// Whether an idempotent call is worth repeating: the error [is
    /// transient](Error::is_transient), or is [`Error::OutcomeUnknown`].
    ///
    /// Use it in the retry loop of a call that does no harm if it is carried out twice, such as
    /// [`Client::add_locations`](crate::Client::add_locations). Do not use it for
    /// [`Client::publish`](crate::Client::publish), where a second call stores a second event.
    pub fn is_transient_or_unknown(&self) -> bool {
        self.is_transient() || matches!(self, Self::OutcomeUnknown(_))
    }

    /// The kind of refusal, if this is one.
    pub fn refusal_kind(&self) -> Option<&RefusalKind> {
        if let Self::Refused(refusal) = self {
            Some(refusal.kind())
        } else {
            None
        }
    }

    /// Chooses the error to report when none of a component's locations has worked.
    ///
    /// `attempts` are the locations that did not answer, and `other_error` is the first failure of
    /// another kind. Refused credentials come first, since waiting will not mend them.
    pub(crate) fn from_failed_attempts(
        component: &str,
        attempts: Vec<Attempt>,
        other_error: Option<Self>,
    ) -> Self {
        match other_error {
            Some(error @ Self::Authentication(_)) => error,
            _ if !attempts.is_empty() => Self::Unreachable {
                component: component.into(),
                attempts,
            },
            other_error => other_error.unwrap_or_else(|| Self::NotFound {
                component: component.into(),
            }),
        }
    }

    pub(crate) fn listen(address: SocketAddr, error: &std::io::Error) -> Self {
        let advice = match error.kind() {
            std::io::ErrorKind::AddrInUse => "; stop what listens there, or choose another port",
            std::io::ErrorKind::AddrNotAvailable => "; use an address of this machine",
            std::io::ErrorKind::PermissionDenied => "; choose a port above 1023",
            _ => "",
        };
        Self::Local(format!("cannot listen on {address}: {error}{advice}"))
    }
}

/// A failed attempt to use one location.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{location} ({cause})")]
#[non_exhaustive]
pub struct Attempt {
    location: Box<Location>,
    /// How the attempt failed.
    pub cause: String,
}

impl Attempt {
    /// The location that was tried.
    pub fn location(&self) -> &Location {
        &self.location
    }

    pub(crate) fn new(location: &Location, cause: impl ToString) -> Self {
        Self {
            location: Box::new(location.clone()),
            cause: cause.to_string(),
        }
    }
}

struct AttemptList<'a>(&'a [Attempt]);

impl fmt::Display for AttemptList<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_SHOWN: usize = 8;
        for (i, attempt) in self.0.iter().take(MAX_SHOWN).enumerate() {
            write!(f, "{}{attempt}", if i == 0 { "" } else { " or " })?;
        }
        if self.0.len() > MAX_SHOWN {
            write!(f, " or {} more", self.0.len() - MAX_SHOWN)
        } else {
            Ok(())
        }
    }
}

fn where_to_register(component: &str) -> &'static str {
    match component {
        SERVICE_DIRECTORY => "add its <location> to sss.conf",
        EVENT_MANAGER => "start it, or add its <location> to sss.conf",
        _ => "start it, or check its name with `sss-ctl get-locations`",
    }
}
