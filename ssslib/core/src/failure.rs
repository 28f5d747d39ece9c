//! Errors in a form that every language can carry.

use std::io::{self, ErrorKind};

use sss_net::is_refused_credential;
use sss_wire::{ConfigError, Error, Refusal};

/// The outcome of a call.
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the C header describes each")]
pub enum Cause {
    Argument,
    Config,
    NotFound,
    Unreachable,
    Authentication,
    Refused,
    Timeout,
    Closed,
    OutcomeUnknown,
    Other,
}

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    /// For programs.
    pub cause: Cause,
    /// For people.
    pub message: String,
}

impl Failure {
    /// A failure of this kind.
    pub fn new(cause: Cause, message: impl ToString) -> Self {
        Self {
            cause,
            message: message.to_string(),
        }
    }

    /// The caller's own mistake.
    pub fn argument(message: impl ToString) -> Self {
        Self::new(Cause::Argument, message)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let cause = match error {
            Error::Config(_) | Error::UnknownWire { .. } => Cause::Config,
            Error::NotFound { .. } => Cause::NotFound,
            Error::Unreachable { .. } => Cause::Unreachable,
            Error::Authentication(_) => Cause::Authentication,
            Error::Refused(_) => Cause::Refused,
            Error::OutcomeUnknown(_) => Cause::OutcomeUnknown,
            _ => Cause::Other,
        };
        Self::new(cause, error)
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::new(Cause::Config, error)
    }
}

/// A value that was refused before anything was sent.
impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::argument(refusal.message())
    }
}

/// An error on a connection, which is of no more use.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let cause = match error.kind() {
            _ if is_refused_credential(&error) => Cause::Authentication,
            ErrorKind::InvalidData => Cause::Other,
            _ => Cause::Closed,
        };
        Self::new(cause, format_args!("the connection failed: {error}"))
    }
}
