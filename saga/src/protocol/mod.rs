//! The messages that endpoints exchange. Nothing here does I/O.
//!
//! A connection starts with [`Handshake`] messages. After that it carries data frames, each with an
//! [`Envelope`], and [`Control`] messages. [`frame`] has the framing of all three.
//!
//! Everything is serialised with postcard, so fields keep their order and a new variant goes last.
//! A peer ends a link on which it reads an unknown variant, so send a variant only to a peer whose
//! [`Extension::revision`] has it.

pub(crate) mod bundle;
pub(crate) mod flow;
pub(crate) mod frame;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use self::flow::FlowId;
use crate::{Correctness, Error, Properties, Result};

/// The limit on a frame's meta, and so on the attributes of a message.
pub(crate) const MAX_META_BYTES: usize = 1 << 20;
/// The limit on a URL, a label or a channel name.
pub(crate) const MAX_NAME_BYTES: usize = 512;

/// The protocol revision of this build. The first release speaks revision 0.
const REVISION: u8 = 1;

/// The attribute that marks a probe as the replacement of a lost probe.
pub(crate) const REPEATED_PROBE: &str = "Repeat";

/// Identifies a link. The id is random, so knowing it proves the right to resume the link.
pub(crate) type LinkId = u128;

/// The metadata of a data frame. An envelope with only default values, which is the usual case
/// without relays, is encoded as zero bytes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) purpose: Purpose,
    pub(crate) flow: FlowId,
    /// The original sender. It is set in the topologies that have relays.
    pub(crate) origin: Option<Origin>,
    /// The one endpoint that the message is addressed to, or `None` for all.
    pub(crate) receiver: Option<Arc<str>>,
    /// `None` is the default channel.
    pub(crate) channel: Option<Arc<str>>,
    pub(crate) attributes: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) url: Arc<str>,
    pub(crate) id: u64,
    /// The origin's sequence number, from 1. A message with number 0 is outside the sequence, and
    /// is not relayed.
    pub(crate) number: u64,
}

/// What a data frame carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    #[default]
    Message,
    /// An empty frame that implements `flush`. A peer releases a probe only after the peers that it
    /// relayed the probe to have released it. So when the probe *comes back* (is released on every
    /// link), all earlier frames have arrived everywhere.
    Probe,
    /// A message too large for an event. It travels on the links, and each receiver holds it until
    /// the event manager delivers its announcement.
    Parcel,
    /// An empty parcel. Its release shows that every event before its announcement has arrived.
    Marker,
}

impl Purpose {
    /// Whether the frame is delivered to the application.
    #[inline]
    pub(crate) fn is_message(self) -> bool {
        matches!(self, Self::Message | Self::Parcel)
    }
}

/// A message between the two ends of a link. Control messages arrive in order and exactly once.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Control {
    /// Returns this much window to each flow.
    Release(Vec<(FlowId, u64)>),
    /// Asks the peer to end the link.
    Goodbye,
    /// A member asks the server of its group.
    Request {
        id: u64,
        request: Request,
    },
    /// The server answers the request with the same `id`.
    Response {
        id: u64,
        result: Result<Vec<String>>,
    },
    /// The server of a group announces members.
    Joined(Vec<Arc<str>>),
    /// The server of a group says that a member has left. There is a `cause` if it was dropped.
    Left {
        member: Arc<str>,
        cause: Option<String>,
    },
    /// Takes the place of `Report` on a link to a revision 0 peer.
    Undelivered(Loss),

    // Revision 1 added the rest.
    Report(Report),
    Stall(Stall),
    /// A mesh peer that is about to say goodbye lists the peers that it will stop relaying to.
    LeavesBehind(Vec<Arc<str>>),
    /// The endpoint has begun to serve, and uses this URL from now on.
    Renamed(Arc<str>),
    /// A member tells its server that its first event on `channel` comes after `cursor`.
    Publishes {
        channel: Arc<str>,
        cursor: String,
    },
}

/// Tells a sender what became of `count` of its messages at `peer`. A report travels back along the
/// path that the messages took.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) flow: FlowId,
    pub(crate) peer: Arc<str>,
    pub(crate) count: u64,
    pub(crate) outcome: Outcome,
    /// Limits forwarding, since the path back may have become a loop.
    pub(crate) hops_left: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    /// The peer has the messages. This receipt is sent only for addressed messages in a mesh.
    Received,
    /// The peer may not have the messages, for the given reason.
    Lost(String),
    /// A relay closed without forwarding the messages. They may have arrived by another path.
    Unrelayed,
    /// A mesh peer disappeared while it held a probe. Reports from the peers behind it may be lost
    /// too, so the sender must repeat the probe, which has them sent again by another path.
    ProbeLost,
}

impl Outcome {
    /// The reason for the loss, or `None` if this outcome is not a loss.
    pub(crate) fn cause(&self) -> Option<&str> {
        match self {
            Self::Received | Self::ProbeLost => None,
            Self::Lost(cause) => Some(cause),
            Self::Unrelayed => Some("its relay closed"),
        }
    }
}

/// Says that the sender of `flow` has been blocked for its whole link timeout. Relays forward a
/// stall to the peers that still hold messages of that flow.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Stall {
    pub(crate) flow: FlowId,
    pub(crate) timeout: Duration,
    pub(crate) hops_left: u8,
}

/// Revision 0's form of a [`Report`], which can only describe a loss.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Loss {
    pub(crate) flow: FlowId,
    pub(crate) peer: Arc<str>,
    pub(crate) count: u64,
    pub(crate) cause: String,
    pub(crate) hops_left: u8,
}

/// A member's request to the server of its group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Join(Arc<str>),
    Leave(Arc<str>),
    Channels,
    /// Asks for a cursor from before the channel's first event, if there was any. Added in revision
    /// 1.
    FirstEvent(Arc<str>),
}

/// The messages that set up a connection.
///
/// ```text
/// client                   server
/// Open             ->
///                  <-      Secure or Declined
///   (the wire's own handshake, if any)
/// Hello or Resume  ->
///                  <-      Welcome, Resumed, Later or Declined
/// ```
///
/// Over UDP the exchange starts at `Hello`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Handshake {
    /// The correctness that the client wants. It is sent in the clear, since it decides on TLS.
    Open(Correctness),
    /// The agreed correctness, and the wire whose handshake comes next.
    Secure {
        correctness: Correctness,
        wire: Option<String>,
    },
    Hello(Hello),
    Welcome(Welcome),
    /// Continues a link whose connection broke, after the frames that the client has `received`.
    Resume {
        link: LinkId,
        received: u64,
    },
    Resumed {
        received: u64,
    },
    /// The server cannot accept the client now, and the client should try again.
    Later,
    Declined(Error),
}

/// A client's request for a new link.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) link: LinkId,
    pub(crate) url: Arc<str>,
    pub(crate) properties: Properties,
    #[serde(deserialize_with = "or_default")]
    pub(crate) extension: Extension,
}

/// The server's acceptance of a [`Hello`], with the negotiated properties.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub(crate) url: Arc<str>,
    pub(crate) properties: Properties,
    pub(crate) ticket: Option<Ticket>,
    #[serde(deserialize_with = "or_default")]
    pub(crate) extension: Extension,
}

/// The last field of a [`Hello`] or a [`Welcome`]. Revision 0 neither sends nor reads it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Extension {
    pub(crate) revision: u8,
    /// Free text with which a program describes itself. `sss-ctl msg` uses it.
    pub(crate) label: String,
}

impl Extension {
    pub(crate) fn current(label: &str) -> Self {
        Self {
            revision: REVISION,
            label: label.into(),
        }
    }
}

/// Reads an [`Extension`], and falls back to revision 0 if it is missing or invalid.
fn or_default<'de, D: Deserializer<'de>>(input: D) -> Result<Extension, D::Error> {
    let extension = Extension::deserialize(input).ok();
    let fitting = extension.filter(|extension| extension.label.len() <= MAX_NAME_BYTES);
    Ok(fitting.unwrap_or_default())
}

/// What a new member needs to publish and subscribe through the event manager.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) key: [u8; 32],
    /// A position in the event log from just before the member was admitted.
    pub(crate) cursor: String,
}

impl std::fmt::Debug for Ticket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Ticket")
            .field("cursor", &self.cursor)
            .finish_non_exhaustive()
    }
}

impl Envelope {
    /// Returns the envelope, and the signature that follows it (empty if there is none).
    #[inline]
    pub(crate) fn decode(meta: &[u8]) -> Result<(Self, &[u8])> {
        if meta.is_empty() {
            return Ok((Self::default(), meta));
        }
        let (envelope, signature): (Self, _) =
            postcard::take_from_bytes(meta).map_err(unreadable)?;
        if let Some(origin) = &envelope.origin {
            check_url(&origin.url)?;
        }
        Ok((envelope, signature))
    }

    #[inline]
    pub(crate) fn encode(&self) -> Vec<u8> {
        let is_plain = self.purpose == Purpose::Message
            && self.origin.is_none()
            && self.receiver.is_none()
            && self.attributes.is_empty();
        if is_plain {
            Vec::new()
        } else {
            encode(self).into()
        }
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value)
        .expect("the protocol is plain data")
        .into()
}

pub(crate) fn decode<T: DeserializeOwned>(meta: &[u8]) -> Result<T> {
    postcard::from_bytes(meta).map_err(unreadable)
}

/// Checks that a URL from a peer is short and printable, since it will appear in errors and logs.
pub(crate) fn check_url(url: &str) -> Result<()> {
    if url.is_empty() || url.len() > MAX_NAME_BYTES || url.contains(char::is_control) {
        return Err(Error::no_success(
            "the peer gave a URL that is empty, too long, or has a control character",
        ));
    }
    Ok(())
}

fn unreadable(error: postcard::Error) -> Error {
    Error::no_success(format!("the peer sent something unreadable ({error})"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Atomicity, ErrorKind, Ordering, Reliability, Topology};

    #[test]
    fn public_types_have_the_bytes_that_other_releases_read() {
        let properties = Properties {
            topology: Topology::PeerToPeer,
            reliability: Reliability::Reliable,
            atomicity: Atomicity::ExactlyOnce,
            ordering: Ordering::GloballyOrdered,
            correctness: Correctness::Encrypted,
        };
        let hello = Handshake::Hello(Hello {
            link: 1,
            url: "u".into(),
            properties,
            extension: Extension::current("l"),
        });
        let released = b"\x02\x01\x01u\x04\x04\x03\x03\x04";
        assert_eq!(encode(&hello), [released, &b"\x01\x01l"[..]].concat());
        assert!(matches!(
            decode(released),
            Ok(Handshake::Hello(hello)) if hello.extension.revision == 0
        ));
        assert_eq!(
            encode(&Handshake::Declined(Error::new(
                ErrorKind::NotImplemented,
                "m"
            ))),
            &b"\x07\x0a\x01m\0"[..]
        );
    }

    #[test]
    fn variants_with_named_fields_have_the_bytes_that_other_releases_read() {
        let left = Control::Left {
            member: "m".into(),
            cause: Some("c".into()),
        };
        assert_eq!(encode(&left), &b"\x05\x01m\x01\x01c"[..]);
        let resume = Handshake::Resume {
            link: 1,
            received: 2,
        };
        assert_eq!(encode(&resume), &b"\x04\x01\x02"[..]);
    }
}
