//! The `<error>` element, with which a component refuses a request.

use crate::xml::{self, SyntaxError};

/// Why a request was refused. This is the `type` of an `<error>`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RefusalKind {
    /// The message is not XML.
    Malformed,
    /// The component has no such command.
    UnknownCommand,
    /// A field is missing, unknown or has a wrong value.
    Invalid,
    /// The component to notify has no location.
    UnknownSubscriber,
    /// The cursor is from another log or from the future.
    BadCursor,
    /// The request contradicts what is registered.
    Conflict,
    /// The request exceeds a limit.
    TooLarge,
    /// The client may not do this.
    Forbidden,
    /// The request cannot be carried out now, and is worth retrying.
    Unavailable,
    /// A type that this library does not know. A later release may give it a variant of its own, so
    /// compare [`RefusalKind::name`] and do not match on this variant.
    #[non_exhaustive]
    Other(String),
}

impl RefusalKind {
    /// The name on the wire.
    pub fn name(&self) -> &str {
        match self {
            Self::Malformed => "malformed",
            Self::UnknownCommand => "unknown-command",
            Self::Invalid => "invalid",
            Self::UnknownSubscriber => "unknown-subscriber",
            Self::BadCursor => "bad-cursor",
            Self::Conflict => "conflict",
            Self::TooLarge => "too-large",
            Self::Forbidden => "forbidden",
            Self::Unavailable => "unavailable",
            Self::Other(name) => name,
        }
    }

    /// Returns the kind that has this name on the wire. A component may use names of its own, which
    /// become [`RefusalKind::Other`].
    pub fn from_name(name: &str) -> Self {
        use RefusalKind::*;
        [
            Malformed,
            UnknownCommand,
            Invalid,
            UnknownSubscriber,
            BadCursor,
            Conflict,
            TooLarge,
            Forbidden,
            Unavailable,
        ]
        .into_iter()
        .find(|kind| kind.name() == name)
        .unwrap_or_else(|| Other(name.to_owned()))
    }
}

/// A component's answer that it has carried out no part of a request, with the reason.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{} ({})", .0.message, .0.kind.name())]
pub struct Refusal(Box<Reason>);

// Boxed, so that the `Result`s of the codec stay small.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Reason {
    kind: RefusalKind,
    message: String,
}

impl Refusal {
    /// Creates a refusal. `message` should say what is wrong and what to do about it.
    pub fn new(kind: RefusalKind, message: impl Into<String>) -> Self {
        Self(Box::new(Reason {
            kind,
            message: message.into(),
        }))
    }

    /// A refusal of the kind [`RefusalKind::Invalid`].
    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(RefusalKind::Invalid, message)
    }

    /// A refusal of the kind [`RefusalKind::TooLarge`].
    pub fn too_large(message: impl Into<String>) -> Self {
        Self::new(RefusalKind::TooLarge, message)
    }

    /// A refusal of the kind [`RefusalKind::Unavailable`].
    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(RefusalKind::Unavailable, message)
    }

    /// Why the request was refused.
    pub fn kind(&self) -> &RefusalKind {
        &self.0.kind
    }

    /// What is wrong and what to do.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The `<error>` element. Characters that XML cannot carry become U+FFFD.
    pub fn to_xml(&self) -> String {
        let mut out = String::from("<error");
        for (name, value) in [("type", self.kind().name()), ("msg", self.message())] {
            let value = value.replace(|c| !xml::is_legal(c), "\u{fffd}");
            xml::write_attribute(&mut out, name, &value);
        }
        out + "/>"
    }
}

impl From<SyntaxError> for Refusal {
    fn from(error: SyntaxError) -> Self {
        Self::new(
            RefusalKind::Malformed,
            format!("{error} (at byte {})", error.offset()),
        )
    }
}
