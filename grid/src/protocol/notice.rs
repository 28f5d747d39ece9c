//! What participants tell each other about themselves and their streams.
//!
//! There are two ways to extend a notice, since the first release ignores both: a new kind of
//! notice, and further bytes after a known one.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::packet;
use crate::participant::{Participant, Rank};

/// The protocol of the first release, which names no version.
pub(crate) const FIRST_VERSION: u32 = 1;
/// The current protocol, which adds packed values and [`Notice::Gap`].
pub(crate) const VERSION: u32 = 2;

/// A participant, and what the others need to know to work with it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Peer {
    pub(crate) participant: Participant,
    pub(crate) version: u32,
    /// `None` until the directory is read, for a peer of the first release, whose notice has no
    /// lease.
    pub(crate) lease: Option<Duration>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Notice {
    Joined(Peer),
    Left(Rank),
    /// The sender has given up on messages that belong at this position in its stream.
    Gap,
}

/// The start of a notice as it travels. Add variants only at the end.
#[derive(Serialize, Deserialize)]
enum Head {
    Joined(Participant),
    Left(Rank),
    Gap,
}

/// What follows [`Head::Joined`].
#[derive(Serialize, Deserialize)]
struct JoinedTail {
    version: u32,
    lease: Option<Duration>,
}

impl Notice {
    pub(crate) fn encode(&self) -> Bytes {
        let bytes = match self {
            Self::Joined(peer) => {
                let tail = JoinedTail {
                    version: peer.version,
                    lease: peer.lease,
                };
                packet::encode(&(Head::Joined(peer.participant.clone()), tail))
            }
            Self::Left(rank) => packet::encode(&Head::Left(*rank)),
            Self::Gap => packet::encode(&Head::Gap),
        };
        bytes.into()
    }

    /// Returns `None` for a kind of notice that only a later release knows.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (head, rest) = postcard::take_from_bytes(bytes).ok()?;
        Some(match head {
            Head::Joined(participant) => {
                let tail = packet::decode(rest).unwrap_or(JoinedTail {
                    version: FIRST_VERSION,
                    lease: None,
                });
                Self::Joined(Peer {
                    participant,
                    version: tail.version,
                    lease: tail.lease,
                })
            }
            Head::Left(rank) => Self::Left(rank),
            Head::Gap => Self::Gap,
        })
    }
}

#[cfg(test)]
impl Peer {
    pub(crate) fn sample(rank: Rank) -> Self {
        Self {
            participant: Participant {
                rank,
                parm: "p".into(),
                address: "10.0.0.1:1".parse().unwrap(),
                multicast: "239.0.0.1:2".parse().ok(),
                mail: Some("a@b".into()),
            },
            version: VERSION,
            lease: Some(Duration::from_secs(15)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELEASED_JOINED: &[u8] = b"\0\x07\x01p\0\x0a\0\0\x01\x01\x01\xef\0\0\x01\x02\x01\x03a@b";

    #[test]
    fn a_notice_has_the_bytes_that_other_releases_read() {
        let joined = Notice::Joined(Peer::sample(7));
        assert_eq!(
            joined.encode(),
            [RELEASED_JOINED, b"\x02\x01\x0f\0"].concat()
        );
        assert_eq!(Notice::decode(&joined.encode()), Some(joined));
        assert_eq!(Notice::Left(7).encode(), &b"\x01\x07"[..]);
        assert_eq!(Notice::Gap.encode(), &b"\x02"[..]);
    }

    #[test]
    fn notices_of_earlier_and_later_releases_do_no_harm() {
        let released = Peer {
            version: FIRST_VERSION,
            lease: None,
            ..Peer::sample(7)
        };
        assert_eq!(
            Notice::decode(RELEASED_JOINED),
            Some(Notice::Joined(released))
        );
        assert_eq!(Notice::decode(b"\x03later"), None);
    }
}
