//! Who is in a communicator.

use std::net::{SocketAddr, SocketAddrV4};

use serde::{Deserialize, Serialize};

/// A participant's number. All participants agree on it, and it is not reused until the
/// communicator has been empty.
pub type Rank = u32;

/// The description of one participant in a communicator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Participant {
    // These fields travel in notices, in this order. New ones go in `notice::JoinedTail`.
    pub(crate) rank: Rank,
    pub(crate) parm: String,
    pub(crate) address: SocketAddr,
    pub(crate) multicast: Option<SocketAddrV4>,
    pub(crate) mail: Option<String>,
}

/// A change to the set of other participants.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// The participant has become a destination.
    Joined(Participant),
    /// The participant left, was removed, or lost its lease.
    Left(Participant),
}

impl Participant {
    /// The participant's rank.
    pub fn rank(&self) -> Rank {
        self.rank
    }

    /// The [text](crate::Builder::parm) that the participant joined with.
    pub fn parm(&self) -> &str {
        &self.parm
    }

    /// The address of the participant's UDP listener.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
