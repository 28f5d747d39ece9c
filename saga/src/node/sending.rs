//! From the application's message to the queues of its links.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ring::digest::Digest;
use sss_wire::internal::Credentials;

use super::{Link, Node, Role, WINDOW};
use crate::protocol::{Envelope, META_BYTES, Origin, Purpose};
use crate::transport::bundle::BUNDLED_BYTES;
use crate::transport::frame::{Frame, Kind};
use crate::{Correctness, Error, Result, Topology, signature};

/// Something to send.
#[derive(Default)]
pub(crate) struct Outgoing {
    pub(crate) purpose: Purpose,
    pub(crate) receiver: Option<Arc<str>>,
    pub(crate) channel: Option<Arc<str>>,
    pub(crate) attributes: BTreeMap<String, String>,
    pub(crate) payload: Bytes,
    /// With the digest of the payload, which is worked out before any lock is taken.
    pub(crate) signer: Option<Box<(Arc<Credentials>, Digest)>>,
}

impl Outgoing {
    #[inline]
    fn fits_a_bundle(&self) -> bool {
        self.purpose == Purpose::Message
            && self.attributes.is_empty()
            && self.payload.len() <= BUNDLED_BYTES
    }
}

/// The same with its envelope written, and its number if it has one.
pub(crate) struct Stamped {
    pub(crate) frame: Frame,
    pub(crate) number: u64,
}

impl Node {
    /// Refuses a receiver that it cannot reach alone.
    pub(crate) fn check_receiver(&self, receiver: &str) -> Result<()> {
        if self.link_to(receiver).is_some() {
            return Ok(());
        }
        if !self.group.others.contains(receiver) && !self.mesh.knows(receiver) {
            let hint = match (self.properties.topology, self.role) {
                (Topology::Multicast, Some(Role::Client)) => {
                    "a Multicast client reaches only its server"
                }
                _ => "see receivers()",
            };
            return Err(Error::bad_parameter(format!(
                "{receiver:?} is no peer of this endpoint; {hint}"
            )));
        }
        if self.properties.correctness == Correctness::Encrypted {
            let reason = "would pass through a relay that could read it; connect to it directly";
            return Err(Error::bad_parameter(format!(
                "an Encrypted message for {receiver} alone {reason}"
            )));
        }
        Ok(())
    }

    pub(crate) fn peers_without_room(&self) -> Vec<String> {
        let full = self
            .links
            .values()
            .filter(|link| link.owed_of(self.flow(0)) >= WINDOW);
        full.map(|link| link.peer.to_string()).collect()
    }

    /// Whether every link that it would take has room for it.
    #[inline]
    pub(crate) fn has_room_for(&self, outgoing: &Outgoing) -> bool {
        let flow = self.flow(0);
        self.properties.is_lossy()
            || self
                .links
                .values()
                .all(|link| link.owed_of(flow) < WINDOW || !self.takes(link, outgoing))
    }

    /// Queues it on each link that it takes, and returns its number.
    #[inline]
    pub(crate) fn send(&mut self, outgoing: &mut Outgoing) -> Result<u64> {
        if self.bundles() && outgoing.fits_a_bundle() {
            let is_for = |link: &&mut Link| {
                !link.is_leaving && link.is_for(outgoing.receiver.as_ref(), None)
            };
            self.links
                .values_mut()
                .filter(is_for)
                .for_each(|link| link.pack(&outgoing.payload));
            return Ok(0);
        }
        let Stamped { frame, number } = self.stamp(outgoing)?;
        if outgoing.purpose == Purpose::Marker {
            self.mark_events();
        }
        let (flow, is_message) = (
            self.flow_for(outgoing.purpose),
            matches!(outgoing.purpose, Purpose::Message | Purpose::Parcel),
        );
        let may_drop = is_message && self.properties.is_lossy();
        let mut links = std::mem::take(&mut self.links);
        let mut takers = links
            .values_mut()
            .filter(|link| self.takes(link, outgoing) && !(may_drop && link.is_behind()));
        // One gets the frame itself, so a single link costs no copy of its handles.
        if let Some(first) = takers.next() {
            takers.for_each(|link| link.push_own(frame.clone(), flow, outgoing.purpose));
            first.push_own(frame, flow, outgoing.purpose);
        }
        self.links = links;
        Ok(number)
    }

    /// Numbers it, writes its envelope, and signs that.
    #[inline]
    pub(crate) fn stamp(&mut self, outgoing: &mut Outgoing) -> Result<Stamped> {
        let number = if self.properties.is_relayed() && !self.goes_direct(outgoing) {
            self.last_number + 1
        } else {
            0
        };
        let envelope = Envelope {
            purpose: outgoing.purpose,
            flow: self.flow_for(outgoing.purpose),
            origin: self.properties.is_relayed().then(|| Origin {
                url: self.identity.clone(),
                id: self.id,
                number,
            }),
            receiver: outgoing
                .receiver
                .clone()
                .filter(|_| self.properties.is_relayed()),
            channel: outgoing.channel.clone(),
            attributes: std::mem::take(&mut outgoing.attributes),
        };
        let mut meta = envelope.encode();
        if let Some((credentials, digest)) = outgoing.signer.as_deref() {
            signature::sign(credentials, &mut meta, digest)?;
        }
        if meta.len() > META_BYTES {
            return Err(Error::bad_parameter(
                "the attributes of a message may have 1 MiB together; put more in its data",
            ));
        }
        self.last_number = self.last_number.max(number);
        let meta = if meta.is_empty() {
            Bytes::new()
        } else {
            meta.into()
        };
        Ok(Stamped {
            frame: Frame {
                payload: std::mem::take(&mut outgoing.payload),
                ..Frame::new(Kind::Data, meta)
            },
            number,
        })
    }

    /// Whether every probe, or every marker, has come back.
    pub(crate) fn is_settled(&self, purpose: Purpose) -> bool {
        self.unsettled(purpose).next().is_none()
    }

    /// The peers from which one has not.
    pub(crate) fn unsettled(&self, purpose: Purpose) -> impl Iterator<Item = &Link> {
        let flow = self.flow_for(purpose);
        self.links
            .values()
            .filter(move |link| link.owed_of(flow) > 0)
    }

    /// Takes a link's next frame for a transport that keeps nothing, and so releases each as it goes.
    pub(crate) fn pop_datagram(&mut self, id: crate::protocol::LinkId) -> Option<Frame> {
        loop {
            let link = self.links.get_mut(&id)?;
            let frame = link.pop()?;
            let Some((envelope, _)) = Envelope::decode(&frame.meta)
                .ok()
                .filter(|_| frame.kind == Kind::Data)
            else {
                return Some(frame);
            };
            let mut freed = Vec::new();
            link.take_release(envelope.flow, frame.cost(), &mut freed);
            freed.into_iter().for_each(|hold| self.let_go(hold));
            if envelope.purpose != Purpose::Probe {
                return Some(frame);
            }
        }
    }

    pub(super) fn link_to(&self, peer: &str) -> Option<&Link> {
        self.links
            .values()
            .find(|link| *link.peer == *peer && !link.is_leaving)
    }

    #[inline]
    fn flow_for(&self, purpose: Purpose) -> u64 {
        self.flow(match purpose {
            Purpose::Message | Purpose::Parcel => 0,
            Purpose::Probe => 1,
            Purpose::Marker => 2,
        })
    }

    /// In a mesh even an addressed message floods, which keeps it in order, unless the others must not read it.
    #[inline]
    fn goes_direct(&self, outgoing: &Outgoing) -> bool {
        self.properties.topology == Topology::PeerToPeer
            && outgoing.receiver.is_some()
            && self.properties.correctness == Correctness::Encrypted
    }

    #[inline]
    fn takes(&self, link: &Link, outgoing: &Outgoing) -> bool {
        let passes_on = self.peers_relay() && !self.goes_direct(outgoing);
        !link.is_leaving
            && (passes_on || link.is_for(outgoing.receiver.as_ref(), outgoing.channel.as_ref()))
    }
}

impl Link {
    /// Whether its peer is among those that a message is for.
    #[inline]
    pub(super) fn is_for(&self, receiver: Option<&Arc<str>>, channel: Option<&Arc<str>>) -> bool {
        receiver.is_none_or(|receiver| *receiver == self.peer)
            && channel.is_none_or(|channel| self.channels.contains(channel))
    }
}
