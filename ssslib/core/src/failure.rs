//! Errors in a form that every language can carry.

use std::io::{self, ErrorKind};

use sss_net::is_refused_credential;
use sss_wire::{ConfigError, Error, Refusal};

/// The outcome of a call.
pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// What kind of thing went wrong.
///
/// Each cause has a number in `sss.h`. The Python module finds its exception class by the variant's
/// name, as `TimeoutError` for `Timeout`, so the names must not change.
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
    /// The kind of failure, for programs to match on.
    pub cause: Cause,
    /// What failed and why, for people to read.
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

    /// A failure that is the caller's own mistake.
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

/// A refusal that is not wrapped in an [`Error`] comes from checking a value before anything is
/// sent.
impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::argument(refusal.message())
    }
}

/// An I/O error comes from a connection, which is of no more use afterwards.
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
