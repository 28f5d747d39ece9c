//! Who a client has proved to be. `access.rs` says what it may then do.

use sss_conf::User;
use sss_schemas::Quoted;

/// Who a client has proved to be in its handshake.
///
/// A handler gets it from [`Request::identity`](crate::Request::identity). It displays as a phrase
/// for messages, such as `the user "ada"`.
///
/// | Wire | [`name`](Self::name) | [`uid`](Self::uid) |
/// |---|---|---|
/// | `ssl` | The common name of the client's certificate | `None` |
/// | `munge` | The user's name, or the uid in decimal if it has no name | The user's uid |
/// | Your own | What it gave to [`Session::with_peer_name`](super::Session::with_peer_name) | `None` |
///
/// Clients on the other wires have no identity. On `challenge`, they prove only that they know the
/// cluster's secret.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identity {
    /// The name in the client's certificate, or the name that a custom wire has given.
    #[doc(hidden)]
    Certificate(Box<str>),
    /// The client's user, on `munge`.
    #[doc(hidden)]
    User {
        /// The user.
        user: User,
        /// Whether this process runs as that user too.
        is_own: bool,
    },
}

impl Identity {
    /// The name of the certificate or the user.
    ///
    /// A certificate and a user can have the same name, and [`Identity::uid`] tells them apart. The
    /// name is empty if a certificate does not have exactly one common name.
    pub fn name(&self) -> &str {
        match self {
            Self::Certificate(name) => name,
            Self::User { user, .. } => user.name(),
        }
    }

    /// The client's uid on `munge`, and `None` on any other wire.
    pub fn uid(&self) -> Option<u32> {
        self.user().map(User::uid)
    }

    /// The client's user, on `munge`.
    #[doc(hidden)]
    pub fn user(&self) -> Option<&User> {
        match self {
            Self::Certificate(_) => None,
            Self::User { user, .. } => Some(user),
        }
    }

    /// Whether the client is a user other than the one that this process runs as.
    #[doc(hidden)]
    pub fn is_other_user(&self) -> bool {
        matches!(self, Self::User { is_own: false, .. })
    }
}

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Certificate(name) => write!(f, "the certificate {}", Quoted(name)),
            Self::User { user, .. } => write!(f, "the user {}", Quoted(user.name())),
        }
    }
}
