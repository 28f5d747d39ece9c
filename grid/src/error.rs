//! The crate's error type.

use crate::participant::Rank;

/// The outcome of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The configuration, the secret or the directory cannot be used.
    #[error(transparent)]
    Cluster(#[from] sss_wire::Error),
    /// A setting is wrong, or a socket cannot be opened.
    #[error("{0}")]
    Setup(String),
    /// A value cannot be serialised, or a message is not of the type that was asked for.
    #[error("{0}")]
    Value(String),
    /// The message is too large for its transport. Nothing of it was sent.
    #[error(
        "a message of {bytes} bytes is past the limit of {limit} on its transport; send it in parts{}",
        unpacked_for.map(explain_unpacking).unwrap_or_default()
    )]
    #[non_exhaustive]
    TooLarge {
        /// The size of the serialised message.
        bytes: usize,
        /// The largest size that the transport accepts.
        limit: usize,
        /// The receiver that made the message too large, if any. It runs the first release, which
        /// needs two bytes for each byte above 127.
        unpacked_for: Option<Rank>,
    },
    /// No other participant has this rank now.
    #[error("rank {0} is no destination: it has left, has not joined, or is this participant")]
    NoDestination(Rank),
    /// There is work to scatter, and nobody to take it.
    #[error("no other participant has joined; wait for some first")]
    Alone,
    /// A mail server failed, or one side has no mail address.
    #[error("{0}")]
    Mail(String),
    /// Some participants left, or stopped reading, before they acknowledged all their messages.
    #[error("the ranks {ranks:?} have not acknowledged all their messages")]
    #[non_exhaustive]
    Undelivered {
        /// The ranks of those participants.
        ranks: Vec<Rank>,
    },
    /// A [subscribed](crate::Grid::subscribe) handler gets all of this participant's messages.
    #[error("a handler is subscribed, and gets every message; drop its subscription first")]
    Subscribed,
    /// This participant is out of the communicator for good: it left, was removed, or lost its
    /// lease.
    #[error(
        "this participant is out of the communicator, since {reason}; join again for a new rank"
    )]
    #[non_exhaustive]
    Out {
        /// Why the participant is out, for people to read.
        reason: String,
    },
    /// The reader of [`Changes`](crate::Changes) fell behind, and missed this many.
    #[error("missed {0} changes; read the destinations again")]
    MissedChanges(u64),
    /// The time that [`Grid::with_timeout`](crate::Grid::with_timeout) allows has passed.
    #[error("timed out, since {0}")]
    TimedOut(String),
    /// One or more messages from this rank are missing at this point, because their sending timed
    /// out. Later messages may follow.
    #[error(
        "missed messages from rank {0}, which timed out while this participant's inbox was full"
    )]
    MissedMessages(Rank),
}

fn explain_unpacking(rank: Rank) -> String {
    format!(", or upgrade rank {rank}, whose release needs two bytes for each one above 127")
}

impl From<sss_wire::ConfigError> for Error {
    fn from(error: sss_wire::ConfigError) -> Self {
        Self::Cluster(error.into())
    }
}

impl From<sss_wire::Refusal> for Error {
    fn from(refusal: sss_wire::Refusal) -> Self {
        Self::Setup(refusal.message().into())
    }
}
