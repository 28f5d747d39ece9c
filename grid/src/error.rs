//! What can go wrong.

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
    /// Nothing of the message was sent.
    #[error(
        "a message of {bytes} bytes is past the limit of {limit} on its transport; send it in parts{}",
        unpacked_for.map(explain_unpacking).unwrap_or_default()
    )]
    #[non_exhaustive]
    TooLarge {
        /// Its size once it is serialised.
        bytes: usize,
        /// The most that its transport takes.
        limit: usize,
        /// The receiver whose release needs two bytes for each one above 127, if that is the cause.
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
    /// These participants went, or stopped reading, while messages for them were unacknowledged.
    #[error("the ranks {ranks:?} have not acknowledged all their messages")]
    #[non_exhaustive]
    Undelivered {
        /// Their ranks.
        ranks: Vec<Rank>,
    },
    /// A handler takes this participant's messages.
    #[error("a handler is subscribed, and gets every message; drop its subscription first")]
    Subscribed,
    /// This participant is out of the communicator.
    #[error(
        "this participant is out of the communicator, since {reason}; join again for a new rank"
    )]
    #[non_exhaustive]
    Out {
        /// Why, in words.
        reason: String,
    },
    /// The reader of changes has fallen behind.
    #[error("missed {0} changes; read the destinations again")]
    MissedChanges(u64),
    /// The time that [`Grid::with_timeout`](crate::Grid::with_timeout) allows has passed.
    #[error("timed out, since {0}")]
    TimedOut(String),
    /// At this place among the messages from this rank, its sending of one or more timed out.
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
