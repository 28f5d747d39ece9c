//! Who is in a communicator.

use std::net::{SocketAddr, SocketAddrV4};

use serde::{Deserialize, Serialize};

/// A participant's number. All participants agree on it, and it is not given again while the communicator has any.
pub type Rank = u32;

/// One member of a communicator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Participant {
    pub(crate) rank: Rank,
    pub(crate) parm: String,
    pub(crate) address: SocketAddr,
    pub(crate) multicast: Option<SocketAddrV4>,
    pub(crate) mail: Option<String>,
}

/// News of another participant.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// It has become a destination.
    Joined(Participant),
    /// It has left, was removed, or its lease ran out.
    Left(Participant),
}

impl Participant {
    /// Its rank.
    pub fn rank(&self) -> Rank {
        self.rank
    }

    /// The text that it joined with.
    pub fn parm(&self) -> &str {
        &self.parm
    }

    /// Where its UDP listener is.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
