//! SAGA's errors.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

/// The result of any call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// SAGA's exceptions.
// Peers send these by their index, so a new one goes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The URL is malformed, or its back end cannot give the properties.
    IncorrectUrl,
    /// An argument is wrong, such as a receiver that is no peer.
    BadParameter,
    /// The object exists already.
    AlreadyExists,
    /// There is no such attribute, metric, callback or sender.
    DoesNotExist,
    /// The call is not allowed in this state.
    IncorrectState,
    /// The attribute is read-only, or the system refuses.
    PermissionDenied,
    /// The peer knows who is asking, and refuses.
    AuthorizationFailed,
    /// A secret or a certificate is missing or was not accepted.
    AuthenticationFailed,
    /// The time ran out.
    Timeout,
    /// Anything else. The message says what.
    NoSuccess,
    /// No back end gives this.
    NotImplemented,
}

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{:?}: {}", .0.kind, .0.message)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Details {
    kind: ErrorKind,
    message: String,
    peers: Vec<String>,
    #[serde(skip)]
    is_from_peer: bool,
}

impl Error {
    /// An error of your own, such as the [`ErrorKind::AuthorizationFailed`] with which a callback
    /// refuses a peer.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self(Box::new(Details {
            kind,
            message: message.to_string(),
            peers: Vec::new(),
            is_from_peer: false,
        }))
    }

    /// Which of SAGA's exceptions this is.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What went wrong.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The peers that messages did not reach, if that is what went wrong.
    pub fn peers(&self) -> &[String] {
        &self.0.peers
    }

    pub(crate) fn with_peers(mut self, peers: Vec<String>) -> Self {
        self.0.peers = peers;
        self
    }

    /// Turns an error that `peer` sent into a local one, whose text is safe to print.
    pub(crate) fn declined_by(self, peer: &str) -> Self {
        let mut error = Self::new(
            self.kind(),
            format!(
                "{peer} declined: {:.500}",
                self.message().replace(char::is_control, " ")
            ),
        );
        error.0.is_from_peer = true;
        error
    }

    pub(crate) fn is_from_peer(&self) -> bool {
        self.0.is_from_peer
    }

    pub(crate) fn no_success(message: impl Display) -> Self {
        Self::new(ErrorKind::NoSuccess, message)
    }

    pub(crate) fn incorrect_state(message: impl Display) -> Self {
        Self::new(ErrorKind::IncorrectState, message)
    }

    pub(crate) fn bad_parameter(message: impl Display) -> Self {
        Self::new(ErrorKind::BadParameter, message)
    }
}

impl From<sss_wire::Error> for Error {
    fn from(error: sss_wire::Error) -> Self {
        let kind = match (&error, error.refusal_kind()) {
            (sss_wire::Error::Authentication(_), _) => ErrorKind::AuthenticationFailed,
            (_, Some(sss_wire::RefusalKind::Forbidden)) => ErrorKind::AuthorizationFailed,
            _ => ErrorKind::NoSuccess,
        };
        Self::new(kind, error)
    }
}

impl From<sss_wire::Refusal> for Error {
    fn from(refusal: sss_wire::Refusal) -> Self {
        sss_wire::Error::from(refusal).into()
    }
}
