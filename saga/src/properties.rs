//! The five properties of an endpoint, and which of them can be given.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::url::Scheme;
use crate::{Error, ErrorKind, Result};

/// Declares an enum that reads and prints as the names of its values. Peers send their index, so a
/// new one goes last.
macro_rules! named {
    ($(#[$doc:meta])* $kind:ident { $($(#[$value_doc:meta])* $value:ident,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum $kind {
            $($(#[$value_doc])* $value,)+
        }

        impl $kind {
            /// Every value.
            pub const ALL: &'static [Self] = &[$(Self::$value,)+];
        }

        impl fmt::Display for $kind {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Debug::fmt(self, f)
            }
        }

        /// Case and hyphens do not matter.
        impl FromStr for $kind {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self> {
                let wanted = name.replace('-', "");
                let is_wanted = |value: &Self| value.to_string().eq_ignore_ascii_case(&wanted);
                Self::ALL.iter().copied().find(is_wanted).ok_or_else(|| {
                    Error::bad_parameter(format!("{name:?} is not one of {:?}", Self::ALL))
                })
            }
        }
    };
}
pub(crate) use named;

named! {
    /// Whether an endpoint can send and receive.
    State {
        /// It serves, or is connected.
        Open,
        /// It is new, was closed, or has lost its last peer. It can open again.
        Closed,
    }
}

named! {
    /// Who gets whose messages.
    Topology {
        /// Whatever the first peer has.
        Any,
        /// Two endpoints.
        PointToPoint,
        /// The server reaches all clients, and each client only the server.
        Multicast,
        /// Everyone reaches everyone else, on channels. One endpoint serves.
        PublishSubscriber,
        /// Everyone reaches everyone else, through any mesh of connections.
        PeerToPeer,
    }
}

named! {
    /// Whether messages arrive.
    Reliability {
        /// Whatever the first peer has.
        Any,
        /// They may not. `send` never waits, and passes over a peer that is behind.
        UnReliable,
        /// At all receivers or at none, even if the sender dies, unless that is the server.
        Consistent,
        /// At one receiver at least.
        SemiReliable,
        /// At all receivers, or the sender is told where not.
        Reliable,
    }
}

named! {
    /// How often a message arrives.
    Atomicity {
        /// Whatever the first peer has. The specification also calls this `Unknown`.
        Any,
        /// Once or never.
        AtMostOnce,
        /// Once or more. It is delivered reliably.
        AtLeastOnce,
        /// Once. It is delivered reliably.
        ExactlyOnce,
    }
}

named! {
    /// The order in which messages arrive.
    Ordering {
        /// Whatever the first peer has.
        Any,
        /// Any order.
        Unordered,
        /// Each sender's messages in the order of sending.
        Ordered,
        /// One order for all receivers, in which a cause comes before its effect.
        GloballyOrdered,
    }
}

named! {
    /// What is checked of a message.
    Correctness {
        /// Whatever the first peer has.
        Any,
        /// Nothing of its data.
        Unverified,
        /// A checksum.
        Verified,
        /// That a holder of a certificate sent it just so.
        Signed,
        /// The same, and that no outsider could read it.
        Encrypted,
    }
}

/// The properties of an endpoint. Once it has had a peer, none is `Any` and none changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Properties {
    /// Who gets whose messages.
    pub topology: Topology,
    /// Whether messages arrive.
    pub reliability: Reliability,
    /// How often a message arrives.
    pub atomicity: Atomicity,
    /// The order in which messages arrive.
    pub ordering: Ordering,
    /// What is checked of a message.
    pub correctness: Correctness,
}

impl Default for Properties {
    fn default() -> Self {
        Self {
            topology: Topology::PointToPoint,
            reliability: Reliability::Reliable,
            atomicity: Atomicity::ExactlyOnce,
            ordering: Ordering::Ordered,
            correctness: Correctness::Verified,
        }
    }
}

impl Properties {
    /// Returns the properties that a server with `self` and a client with `client` will both use.
    pub(crate) fn negotiate(self, client: Self, scheme: Scheme) -> Result<Self> {
        let is_udp = scheme == Scheme::Udp;
        let default = if is_udp {
            Reliability::UnReliable
        } else {
            Reliability::Reliable
        };
        let reliability = agree(
            "reliability",
            self.reliability,
            client.reliability,
            Reliability::Any,
            default,
        )?;
        let atomicity = if reliability == Reliability::UnReliable {
            Atomicity::AtMostOnce
        } else {
            Atomicity::ExactlyOnce
        };
        let ordering = if is_udp {
            Ordering::Unordered
        } else {
            Ordering::Ordered
        };
        let agreed = Self {
            topology: agree(
                "topology",
                self.topology,
                client.topology,
                Topology::Any,
                Topology::PointToPoint,
            )?,
            reliability,
            atomicity: agree(
                "atomicity",
                self.atomicity,
                client.atomicity,
                Atomicity::Any,
                atomicity,
            )?,
            ordering: agree(
                "ordering",
                self.ordering,
                client.ordering,
                Ordering::Any,
                ordering,
            )?,
            correctness: self.correctness.negotiate(client.correctness)?,
        };
        agreed
            .check(scheme)
            .map(|()| agreed)
            .map_err(|error| Error::no_success(error.message()))
    }

    /// Refuses what `scheme`, or any back end, cannot give.
    pub(crate) fn check(self, scheme: Scheme) -> Result<()> {
        use Topology::PeerToPeer;
        if self.reliability == Reliability::Consistent && self.topology == PeerToPeer {
            let reason = "PeerToPeer has no relay that is sure to finish what a dying sender began, \
                so it cannot be Consistent; use PublishSubscriber";
            return Err(Error::new(ErrorKind::NotImplemented, reason));
        }
        if self.ordering == Ordering::GloballyOrdered && self.topology == PeerToPeer {
            let reason = "PeerToPeer has no sequencer, so it cannot be GloballyOrdered; use PublishSubscriber";
            return Err(Error::new(ErrorKind::NotImplemented, reason));
        }
        match scheme {
            Scheme::Udp => self.check_for_udp(),
            Scheme::Sss | Scheme::Tcp => Ok(()),
        }
    }

    fn check_for_udp(self) -> Result<()> {
        let (level, reason) =
            if !matches!(self.reliability, Reliability::Any | Reliability::UnReliable) {
                (self.reliability.to_string(), "sends nothing again")
            } else if !matches!(self.atomicity, Atomicity::Any | Atomicity::AtMostOnce) {
                (self.atomicity.to_string(), "sends nothing again")
            } else if self.ordering == Ordering::GloballyOrdered {
                (self.ordering.to_string(), "holds no message back")
            } else if self.correctness.needs_certificates() {
                (self.correctness.to_string(), "has no TLS")
            } else {
                return Ok(());
            };
        Err(Error::new(
            ErrorKind::IncorrectUrl,
            format!("udp:// {reason}, so it cannot be {level}; use tcp:// or sss://"),
        ))
    }

    /// Whether a message may be dropped to keep its sender from waiting.
    pub(crate) fn is_lossy(self) -> bool {
        self.reliability == Reliability::UnReliable
            && matches!(self.atomicity, Atomicity::AtMostOnce | Atomicity::Any)
    }

    /// Whether messages pass through endpoints other than their sender and receiver.
    pub(crate) fn is_relayed(self) -> bool {
        matches!(
            self.topology,
            Topology::PublishSubscriber | Topology::PeerToPeer
        )
    }

    pub(crate) fn has_one_server(self) -> bool {
        matches!(
            self.topology,
            Topology::Multicast | Topology::PublishSubscriber
        )
    }
}

impl Correctness {
    pub(crate) fn negotiate(self, client: Self) -> Result<Self> {
        agree("correctness", self, client, Self::Any, Self::Verified)
    }

    pub(crate) fn needs_certificates(self) -> bool {
        matches!(self, Self::Signed | Self::Encrypted)
    }
}

/// Negotiates one property. A side with `any` takes the value of the other, and two such sides take
/// `default`.
fn agree<T: Copy + PartialEq + fmt::Display>(
    property: &str,
    server: T,
    client: T,
    any: T,
    default: T,
) -> Result<T> {
    match [server, client].into_iter().find(|value| *value != any) {
        None => Ok(default),
        Some(value) if client == any || client == value => Ok(value),
        Some(_) => Err(Error::no_success(format!(
            "the {property} differs: the server has {server}, and the client {client}"
        ))),
    }
}
