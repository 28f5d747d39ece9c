//! The `<error>` element.

use std::fmt;

use crate::xml::{self, SyntaxError};

/// Why a request was refused: the `type` of an `<error>`.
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
    /// The request is past a limit.
    TooLarge,
    /// The client may not do this.
    Forbidden,
    /// It cannot be done now, and is worth retrying.
    Unavailable,
    /// A type that this library does not know. A later release may, so compare its [`RefusalKind::name`].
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

    /// The kind with this name on the wire, which may be a component's own.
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

/// A refused request. Nothing of it was carried out.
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
    /// A refusal whose `message` says what is wrong and what to do.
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
            xml::write_attribute(
                &mut out,
                name,
                &value.replace(|c| !xml::is_legal(c), "\u{fffd}"),
            );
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

/// Shows a peer's text inside an error: quoted, short, and free of control characters.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = &self.0[..self.0.floor_char_boundary(120)];
        write!(
            f,
            "{shown:?}{}",
            if shown.len() < self.0.len() {
                "..."
            } else {
                ""
            }
        )
    }
}
