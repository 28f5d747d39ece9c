//! What endpoints say to each other inside frames.
//!
//! It is serialised with postcard, so a new variant goes last. A peer ends a link on which it reads
//! a variant that it does not know, so send one only to a peer whose [`Extension::revision`] has it.

pub(crate) mod bundle;
pub(crate) mod frame;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Correctness, Error, Properties, Result};

/// The most bytes in a message's attributes, or in any other description of a frame.
pub(crate) const META_BYTES: usize = 1 << 20;
/// The most bytes in a URL or the name of a channel.
pub(crate) const NAME_BYTES: usize = 512;

/// The revision of the protocol that this build speaks. The first release's is 0.
const REVISION: u8 = 1;

/// The attribute of a probe that is sent because another was lost.
pub(crate) const REPEAT: &str = "Repeat";

/// A link's name. It is random, so knowing it is the right to resume the link.
pub(crate) type LinkId = u128;
/// What a window is kept for: the messages of one sender, or its probes.
pub(crate) type FlowId = u64;
/// The flow of messages on a link with no relay.
pub(crate) const DIRECT_FLOW: FlowId = 0;

/// The description of a message. Where it is all defaults, as on most links with no relay, it takes no bytes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub(crate) purpose: Purpose,
    pub(crate) flow: FlowId,
    /// The sender, where that need not be the other end of the link.
    pub(crate) origin: Option<Origin>,
    pub(crate) receiver: Option<Arc<str>>,
    pub(crate) channel: Option<Arc<str>>,
    pub(crate) attributes: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub(crate) url: Arc<str>,
    pub(crate) id: u64,
    /// Counts its messages from 1. A 0 is outside the count, and is not passed on.
    pub(crate) number: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Purpose {
    #[default]
    Message,
    /// Released once it has been passed on and released in turn, which shows that all before it has arrived everywhere.
    Probe,
    /// A message that is held until the event manager delivers its announcement.
    Parcel,
    /// An empty parcel. Its release shows that every event before its announcement has arrived.
    Marker,
}

impl Purpose {
    /// Whether the application gets it.
    #[inline]
    pub(crate) fn is_message(self) -> bool {
        matches!(self, Self::Message | Self::Parcel)
    }
}

/// Sent on a link, in order and exactly once.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Control {
    /// The receiver no longer holds this much of each flow.
    Release(Vec<(FlowId, u64)>),
    Goodbye,
    Ask(u64, Question),
    Answer(u64, Result<Vec<String>>),
    /// From the server of a PublishSubscriber group.
    Joined(Vec<Arc<str>>),
    /// With the cause, if it was given up.
    Left(Arc<str>, Option<String>),
    /// What revision 0 has for a report.
    Undelivered(Loss),

    // Revision 1 added the rest.
    Report(Report),
    Stall(Stall),
    /// Before a goodbye in a mesh: the other peers, to which it will pass nothing on any more.
    LeavesBehind(Vec<Arc<str>>),
    /// It has begun to serve, and goes by this URL from now on.
    Renamed(Arc<str>),
    /// To the server of a group: its first event on a channel comes after this cursor.
    Publishes(Arc<str>, String),
}

/// What became of some messages at one peer. It goes back to their sender the way that they came.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(crate) flow: FlowId,
    pub(crate) peer: Arc<str>,
    pub(crate) count: u64,
    pub(crate) outcome: Outcome,
    /// That way may have become a circle since.
    pub(crate) hops_left: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Outcome {
    /// It has them. This is said only of addressed messages in a mesh.
    Received,
    /// It may not have them, for this reason.
    Lost(String),
    /// A relay has closed without passing them on. Another way may lead there.
    Unrelayed,
    /// In a mesh, it has gone with a probe. Reports from behind it may have gone too, so the sender
    /// must repeat the probe, which has them sent again by another way.
    ProbeLost,
}

impl Outcome {
    /// Why the messages are lost, if they are.
    pub(crate) fn cause(&self) -> Option<&str> {
        match self {
            Self::Received | Self::ProbeLost => None,
            Self::Lost(cause) => Some(cause),
            Self::Unrelayed => Some("its relay closed"),
        }
    }
}

/// The sender of `flow` has waited for its whole link timeout. It follows the messages that hold it up.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Stall {
    pub(crate) flow: FlowId,
    pub(crate) timeout: Duration,
    pub(crate) hops_left: u8,
}

/// A [`Report`] of a loss, as revision 0 has it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Loss {
    pub(crate) flow: FlowId,
    pub(crate) peer: Arc<str>,
    pub(crate) count: u64,
    pub(crate) cause: String,
    pub(crate) hops_left: u8,
}

/// What a member asks of the server of its group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Question {
    Join(Arc<str>),
    Leave(Arc<str>),
    Channels,
    /// A cursor from before the first event on a channel, if there was one. Since revision 1.
    FirstEvent(Arc<str>),
}

/// Sent before a link is up.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Greeting {
    /// In the clear, so that both sides know whether TLS comes next.
    Open(Correctness),
    /// The correctness that they will use, and the wire whose handshake comes next.
    Secure(Correctness, Option<String>),
    Hello(Hello),
    Welcome(Welcome),
    /// With how many frames have arrived so far.
    Resume(LinkId, u64),
    Resumed(u64),
    /// It may have room soon.
    Later,
    Declined(Error),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    pub(crate) link: LinkId,
    pub(crate) url: Arc<str>,
    pub(crate) properties: Properties,
    #[serde(deserialize_with = "or_default")]
    pub(crate) extension: Extension,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Welcome {
    pub(crate) url: Arc<str>,
    pub(crate) properties: Properties,
    pub(crate) ticket: Option<Ticket>,
    #[serde(deserialize_with = "or_default")]
    pub(crate) extension: Extension,
}

/// Ends a hello or a welcome. Revision 0 sends none, and passes over it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Extension {
    pub(crate) revision: u8,
    /// What the program says of itself, as `sss-ctl msg` does.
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

fn or_default<'de, D: Deserializer<'de>>(input: D) -> Result<Extension, D::Error> {
    let extension = Extension::deserialize(input).ok();
    let fitting = extension.filter(|extension| extension.label.len() <= NAME_BYTES);
    Ok(fitting.unwrap_or_default())
}

/// What a member needs to take part through the event manager.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub(crate) key: [u8; 32],
    /// A place in the log from just before it was admitted.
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
    /// The envelope, and the signature that follows it.
    #[inline]
    pub(crate) fn decode(meta: &[u8]) -> Result<(Self, &[u8])> {
        if meta.is_empty() {
            return Ok((Self::default(), meta));
        }
        let (envelope, signature): (Self, _) =
            postcard::take_from_bytes(meta).map_err(unreadable)?;
        envelope
            .origin
            .iter()
            .try_for_each(|origin| check_url(&origin.url))?;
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

/// A peer's URL goes into errors and logs, so it must be plain and short.
pub(crate) fn check_url(url: &str) -> Result<()> {
    if url.is_empty() || url.len() > NAME_BYTES || url.contains(char::is_control) {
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
        let hello = Greeting::Hello(Hello {
            link: 1,
            url: "u".into(),
            properties,
            extension: Extension::current("l"),
        });
        let released = b"\x02\x01\x01u\x04\x04\x03\x03\x04";
        assert_eq!(encode(&hello), [released, &b"\x01\x01l"[..]].concat());
        assert!(matches!(
            decode(released),
            Ok(Greeting::Hello(hello)) if hello.extension.revision == 0
        ));
        assert_eq!(
            encode(&Greeting::Declined(Error::new(
                ErrorKind::NotImplemented,
                "m"
            ))),
            &b"\x07\x0a\x01m\0"[..]
        );
    }
}
