//! From the application's message to the queues of its links.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ring::digest::Digest;
use sss_net::tls::Credentials;

use super::{Link, Node, Role, WINDOW};
use crate::protocol::bundle::BUNDLED_BYTES;
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{Envelope, META_BYTES, Origin, Purpose, REPEAT};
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
        // The server of a group holds the key to all else that its members say, and a peer in a mesh does not.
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
            .filter(|link| link.owed_of(self.message_flow()) >= WINDOW);
        full.map(|link| link.peer.to_string()).collect()
    }

    /// Whether every link that it would take has room for it. If not, the caller is taken to wait.
    #[inline]
    pub(crate) fn has_room_for(&mut self, outgoing: &Outgoing) -> bool {
        let flow = self.message_flow();
        let has_room = |link: &Link| link.owed_of(flow) < WINDOW || !self.takes(link, outgoing);
        let has_room = self.properties.is_lossy() || self.links.values().all(has_room);
        self.is_waiting |= !has_room;
        has_room
    }

    /// Queues it on each link that it takes, and returns its number.
    #[inline]
    pub(crate) fn send(&mut self, outgoing: &mut Outgoing) -> Result<u64> {
        if self.bundles() && outgoing.fits_a_bundle() {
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
        let mut links = std::mem::take(&mut self.links);
        let mut takers = links
            .values_mut()
            .filter(|link| self.takes(link, outgoing) && !(may_drop && link.is_behind()));
        // One gets the frame itself, so a single link costs no copy of its handles.
        if let Some(first) = takers.next() {
            for link in takers {
                link.push(frame.clone(), flow, purpose, receiver, None);
            }
            first.push(frame, flow, purpose, receiver, None);
        }
        self.links = links;
        Ok(number)
    }

    /// Sends a probe after all that it has sent or passed on.
    pub(crate) fn begin_probe(&mut self) -> Result<()> {
        self.mesh.note_probe();
        let is_repeat = std::mem::take(&mut self.mesh.must_probe_again);
        if !self.links.is_empty() {
            self.probed_number = self.send(&mut Outgoing {
                purpose: Purpose::Probe,
                attributes: BTreeMap::from_iter(is_repeat.then(|| (REPEAT.into(), String::new()))),
                ..Outgoing::default()
            })?;
        }
        for link in self.links.values_mut() {
            link.note_flush();
        }
        Ok(())
    }

    /// Whether its probes have all come back. If so, each loss before them is among its failures.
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

    /// Whether its markers have all come back. If not, the caller is taken to wait.
    pub(crate) fn finish_markers(&mut self) -> bool {
        let are_back = self.is_settled(Purpose::Marker);
        self.is_waiting |= !are_back;
        are_back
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
    pub(super) fn is_settled(&self, purpose: Purpose) -> bool {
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
            for hold in freed {
                self.release_hold(hold);
            }
            if envelope.purpose != Purpose::Probe {
                return Some(frame);
            }
        }
    }

    #[inline]
    fn flow_for(&self, purpose: Purpose) -> u64 {
        match purpose {
            Purpose::Message | Purpose::Parcel => self.message_flow(),
            Purpose::Probe => self.probe_flow(),
            Purpose::Marker => self.marker_flow(),
        }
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
            node.add_link(id, id.to_string().into(), Extension::default(), true);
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
