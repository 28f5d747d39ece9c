//! The sending path: from the application's message to the queues of the links.
//!
//! A caller waits for [`Node::has_room_for`] and then calls [`Node::send`]. To flush, it calls
//! [`Node::begin_probe`] and waits for [`Node::finish_probe`].

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ring::digest::Digest;
use sss_net::tls::Credentials;

use super::{Link, Node, Role, WINDOW};
use crate::protocol::bundle::MAX_BUNDLED_BYTES;
use crate::protocol::flow::FlowId;
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{Envelope, LinkId, MAX_META_BYTES, Origin, Purpose, REPEATED_PROBE};
use crate::{Correctness, Error, Result, Topology, signature};

/// A message, probe, parcel or marker that is to be sent.
#[derive(Default)]
pub(crate) struct Outgoing {
    pub(crate) purpose: Purpose,
    pub(crate) receiver: Option<Arc<str>>,
    pub(crate) channel: Option<Arc<str>>,
    pub(crate) attributes: BTreeMap<String, String>,
    pub(crate) payload: Bytes,
    /// Set if the message is to be signed.
    pub(crate) signer: Option<Box<Signer>>,
}

impl Outgoing {
    #[inline]
    fn fits_a_bundle(&self) -> bool {
        self.purpose == Purpose::Message
            && self.attributes.is_empty()
            && self.payload.len() <= MAX_BUNDLED_BYTES
    }
}

pub(crate) struct Signer {
    pub(crate) credentials: Arc<Credentials>,
    /// The caller computes this digest, so that it is not done under the node's lock.
    pub(crate) payload_digest: Digest,
}

/// An [`Outgoing`] as a frame, with its sequence number, or 0 if it has none.
pub(crate) struct Stamped {
    pub(crate) frame: Frame,
    pub(crate) number: u64,
}

impl Node {
    /// Checks that a message can be addressed to `receiver` alone.
    pub(crate) fn check_receiver(&self, receiver: &str) -> Result<()> {
        if self.link_to(receiver).is_some() {
            return Ok(());
        }
        if !self.group.others.contains(receiver) && !self.mesh.has_heard_from(receiver) {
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
        // A group's server may relay an encrypted message, since it holds the group key anyway. A
        // mesh peer may not.
        if self.properties.correctness == Correctness::Encrypted
            && self.properties.topology == Topology::PeerToPeer
        {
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
            .filter(|link| link.unreleased(self.message_flow()) >= WINDOW);
        full.map(|link| link.peer.to_string()).collect()
    }

    /// Whether every link that `outgoing` would use has room. If not, this records that the caller
    /// is waiting, which starts the stall timer.
    #[inline]
    pub(crate) fn has_room_for(&mut self, outgoing: &Outgoing) -> bool {
        let flow = self.message_flow();
        let has_room =
            |link: &Link| link.unreleased(flow) < WINDOW || !self.is_sent_on(link, outgoing);
        let has_room = self.properties.is_lossy() || self.links.values().all(has_room);
        self.is_waiting |= !has_room;
        has_room
    }

    /// Queues `outgoing` on each link that it uses, and returns its sequence number. The payload
    /// and attributes are moved out of it.
    #[inline]
    pub(crate) fn send(&mut self, outgoing: &mut Outgoing) -> Result<u64> {
        if self.uses_bundles() && outgoing.fits_a_bundle() {
            let receiver = outgoing.receiver.as_ref();
            for link in self.links.values_mut() {
                if !link.is_leaving && link.is_for(receiver, None) {
                    link.pack(&outgoing.payload, receiver.is_some());
                }
            }
            return Ok(0);
        }
        let Stamped { frame, number } = self.stamp(outgoing)?;
        let purpose = outgoing.purpose;
        let receiver = outgoing.receiver.as_ref();
        if purpose == Purpose::Marker {
            self.mark_events();
        }
        if let Some(receiver) = receiver.filter(|_| number > 0) {
            self.await_receipt(receiver);
        }
        let flow = self.flow_for(purpose);
        let may_drop = purpose.is_message() && self.properties.is_lossy();
        // The links are moved out so that `self` can be borrowed while they are changed.
        let mut links = std::mem::take(&mut self.links);
        let mut targets = links
            .values_mut()
            .filter(|link| self.is_sent_on(link, outgoing) && !(may_drop && link.is_behind()));
        // The first link gets the frame itself, so that a single link needs no clone.
        if let Some(first) = targets.next() {
            for link in targets {
                link.push(frame.clone(), flow, purpose, receiver, None);
            }
            first.push(frame, flow, purpose, receiver, None);
        }
        self.links = links;
        Ok(number)
    }

    /// Sends a probe behind everything that this endpoint has sent or relayed.
    pub(crate) fn begin_probe(&mut self) -> Result<()> {
        self.mesh.note_probe();
        let is_repeat = std::mem::take(&mut self.mesh.must_probe_again);
        if !self.links.is_empty() {
            let mut probe = Outgoing {
                purpose: Purpose::Probe,
                ..Outgoing::default()
            };
            if is_repeat {
                probe
                    .attributes
                    .insert(REPEATED_PROBE.into(), String::new());
            }
            self.probed_number = self.send(&mut probe)?;
        }
        for link in self.links.values_mut() {
            link.note_own_probe();
        }
        Ok(())
    }

    /// Whether all probes have come back. If so, every earlier loss is now recorded as a failure.
    pub(crate) fn finish_probe(&mut self) -> Result<bool> {
        if self.mesh.must_probe_again && self.is_settled(Purpose::Probe) {
            self.begin_probe()?;
        }
        let is_back = self.is_settled(Purpose::Probe);
        if is_back {
            self.confirmed_number = self.probed_number;
            self.report_missing_receipts();
        }
        Ok(is_back)
    }

    /// Whether all markers have come back. If not, this records that the caller is waiting.
    pub(crate) fn finish_markers(&mut self) -> bool {
        let are_back = self.is_settled(Purpose::Marker);
        self.is_waiting |= !are_back;
        are_back
    }

    /// Numbers `outgoing`, encodes and signs its envelope, and moves its payload into a frame.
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
                url: self.url.clone(),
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
        if let Some(signer) = &outgoing.signer {
            signature::sign(&signer.credentials, &mut meta, &signer.payload_digest)?;
        }
        if meta.len() > MAX_META_BYTES {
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

    /// Whether every frame of this purpose (probe or marker) has come back.
    pub(super) fn is_settled(&self, purpose: Purpose) -> bool {
        self.unsettled(purpose).next().is_none()
    }

    /// The links on which a frame of this purpose (probe or marker) has not come back.
    pub(crate) fn unsettled(&self, purpose: Purpose) -> impl Iterator<Item = &Link> {
        let flow = self.flow_for(purpose);
        self.links
            .values()
            .filter(move |link| link.unreleased(flow) > 0)
    }

    /// Takes a link's next frame for a transport without acknowledgements. Data frames count as
    /// released once they are taken, so probes come back at once and are never sent.
    pub(crate) fn pop_datagram(&mut self, id: LinkId) -> Option<Frame> {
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
            link.apply_release(envelope.flow, frame.cost(), &mut freed);
            for hold in freed {
                self.release_hold(hold);
            }
            if envelope.purpose != Purpose::Probe {
                return Some(frame);
            }
        }
    }

    #[inline]
    fn flow_for(&self, purpose: Purpose) -> FlowId {
        match purpose {
            Purpose::Message | Purpose::Parcel => self.message_flow(),
            Purpose::Probe => self.probe_flow(),
            Purpose::Marker => self.marker_flow(),
        }
    }

    /// Whether `outgoing` bypasses the mesh. Even an addressed message is normally flooded, which
    /// keeps it in order with the rest, but an encrypted one must not pass through other peers.
    #[inline]
    fn goes_direct(&self, outgoing: &Outgoing) -> bool {
        self.properties.topology == Topology::PeerToPeer
            && outgoing.receiver.is_some()
            && self.properties.correctness == Correctness::Encrypted
    }

    /// Whether `outgoing` is sent on `link`.
    #[inline]
    fn is_sent_on(&self, link: &Link, outgoing: &Outgoing) -> bool {
        let is_relayed_by_peer = self.peers_relay() && !self.goes_direct(outgoing);
        !link.is_leaving
            && (is_relayed_by_peer
                || link.is_for(outgoing.receiver.as_ref(), outgoing.channel.as_ref()))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::Properties;
    use crate::node::Edition;
    use crate::protocol::Extension;

    #[test]
    fn all_links_share_one_copy_of_a_message() {
        let properties = Properties {
            topology: Topology::Multicast,
            ..Properties::default()
        };
        let mut node = Node::new(properties, Edition::Rc5, Duration::MAX, Arc::default());
        node.open(Role::Server, None);
        for id in 0..100 {
            node.add_link(
                id,
                id.to_string().into(),
                Extension::default(),
                Role::Server,
            );
        }
        let payload = Bytes::from(vec![0; 1 << 20]);
        let mut outgoing = Outgoing {
            payload: payload.clone(),
            ..Outgoing::default()
        };
        node.send(&mut outgoing).unwrap();
        for link in node.links.values_mut() {
            assert_eq!(link.pop().unwrap().payload.as_ptr(), payload.as_ptr());
        }
    }
}
