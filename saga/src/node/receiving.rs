//! From a link's frames to the inbox, and on to other links.

use std::sync::Arc;

use super::{Ending, HoldId, Node, Role};
use crate::protocol::{Control, DIRECT_FLOW, Envelope, LinkId, Purpose, check_url, decode};
use crate::transport::bundle::Bundle;
use crate::transport::frame::{Frame, Kind};
use crate::{Error, Message, Metric, Result, Topology};

/// A frame whose envelope has been read, and whose signature has been checked.
pub(crate) struct Arrival {
    pub(crate) frame: Frame,
    pub(crate) envelope: Envelope,
    /// Why its message cannot be given to the application.
    pub(crate) fault: Option<Error>,
}

impl Node {
    /// Takes the next frame of a link. An error means that the peer is broken.
    #[inline]
    pub(crate) fn receive(&mut self, id: LinkId, arrival: Arrival) -> Result<()> {
        let Some(link) = self.links.get_mut(&id) else {
            return Ok(());
        };
        if arrival.frame.kind == Kind::Ack {
            let count = arrival.frame.meta[..]
                .try_into()
                .map(u64::from_le_bytes)
                .map_err(Error::no_success)?;
            return link.acknowledge(count).map_err(Error::no_success);
        }
        link.received += 1;
        if link.is_broken() {
            return Err(Error::no_success("the peer asks and never acknowledges"));
        }
        if arrival.frame.kind == Kind::Control {
            return self.obey(id, decode(&arrival.frame.meta)?);
        }

        let (peer, envelope) = (link.peer.clone(), &arrival.envelope);
        if arrival.frame.kind == Kind::Bundle {
            return self.receive_bundle(id, peer, arrival.frame);
        }
        let is_hub = self.properties.topology == Topology::PublishSubscriber
            && self.role == Some(Role::Server);
        match &envelope.origin {
            None if self.properties.is_relayed() => {
                return Err(Error::no_success("the peer sent a message with no origin"));
            }
            Some(origin) if is_hub && origin.url != peer => {
                return Err(Error::no_success("the peer sent in another's name"));
            }
            _ => {}
        }
        let is_urgent = matches!(envelope.purpose, Purpose::Probe | Purpose::Marker);
        let hold = self.take_hold(Some(id), envelope.flow, arrival.frame.cost(), is_urgent);
        match self.properties.topology {
            Topology::PeerToPeer => self.receive_in_mesh(id, arrival, hold),
            Topology::PublishSubscriber => self.receive_in_group(id, arrival, hold),
            _ => self.deliver(peer, arrival, hold),
        }
        Ok(())
    }

    /// As [`Node::receive`], for a transport with no windows: a message for which there is no room is dropped.
    pub(crate) fn receive_datagram(&mut self, id: LinkId, arrival: Arrival) -> Result<()> {
        let is_full = self.links.get(&id).is_some_and(super::Link::holds_a_window);
        if is_full && arrival.frame.kind == Kind::Data {
            Ok(())
        } else {
            self.receive(id, arrival)
        }
    }

    fn receive_bundle(&mut self, id: LinkId, sender: Arc<str>, frame: Frame) -> Result<()> {
        let cost = frame.cost();
        let bundle = Bundle::open(frame).filter(|_| self.bundles());
        let bundle = bundle.ok_or_else(|| {
            Error::no_success("the peer sent a bundle that is wrong or out of place")
        })?;
        let hold = self.take_hold(Some(id), DIRECT_FLOW, cost, false);
        self.holds[hold].users = bundle.len();
        self.fire_often(Metric::Message, &sender, false, bundle.len());
        self.inbox.push_bundle(sender, bundle, hold);
        Ok(())
    }

    /// Puts it in the inbox if it is a message for this endpoint, and otherwise lets it go.
    #[inline]
    pub(super) fn deliver(
        &mut self,
        sender: Arc<str>,
        Arrival {
            frame,
            envelope,
            fault,
        }: Arrival,
        hold: HoldId,
    ) {
        let is_message = matches!(envelope.purpose, Purpose::Message | Purpose::Parcel);
        if !is_message || !self.is_for_me(&envelope) {
            return self.let_go(hold);
        }
        if let Some(fault) = fault {
            self.inbox.push_error(fault);
            return self.let_go(hold);
        }
        self.fire(Metric::Message, &sender, false);
        let mut message = Message::new(frame.payload);
        (message.sender, message.channel, message.attributes) =
            (Some(sender), envelope.channel, envelope.attributes);
        self.inbox.push(message, hold);
    }

    /// Reports that something is missing, where the properties promise that nothing is.
    pub(crate) fn report_gap(&mut self, what: impl std::fmt::Display) {
        if !self.properties.is_lossy() {
            self.inbox.push_error(Error::no_success(what));
        }
    }

    /// Queues it on the other links that `is_wanted` on. Its hold lasts until they have all released it.
    pub(super) fn pass_on(
        &mut self,
        from: LinkId,
        arrival: &Arrival,
        hold: HoldId,
        is_wanted: impl Fn(&super::Link) -> bool,
    ) {
        let is_message = matches!(arrival.envelope.purpose, Purpose::Message | Purpose::Parcel);
        // A slow receiver of unreliable messages must slow nobody else, so it loses them and holds nothing.
        let may_drop = is_message && self.properties.is_lossy();
        for (_, link) in self
            .links
            .iter_mut()
            .filter(|(id, link)| **id != from && !link.is_leaving && is_wanted(link))
        {
            if !may_drop {
                self.holds[hold].users += 1;
                link.push(
                    arrival.frame.clone(),
                    arrival.envelope.flow,
                    is_message,
                    Some(hold),
                );
            } else if !link.is_behind() {
                link.push(
                    arrival.frame.clone(),
                    arrival.envelope.flow,
                    is_message,
                    None,
                );
            }
        }
    }

    #[inline]
    pub(super) fn is_for_me(&self, envelope: &Envelope) -> bool {
        envelope
            .receiver
            .as_ref()
            .is_none_or(|receiver| *receiver == self.identity)
            && envelope
                .channel
                .as_ref()
                .is_none_or(|channel| self.group.joined.contains(channel))
    }

    fn obey(&mut self, id: LinkId, control: Control) -> Result<()> {
        match control {
            Control::Release(flows) => {
                let mut freed = Vec::new();
                if let Some(link) = self.links.get_mut(&id) {
                    flows
                        .into_iter()
                        .for_each(|(flow, cost)| link.take_release(flow, cost, &mut freed));
                }
                freed.into_iter().for_each(|hold| self.let_go(hold));
            }
            Control::Undelivered(loss) if self.peers_relay() => {
                check_url(&loss.peer).map(|()| self.take_loss(loss))?
            }
            Control::Goodbye => self.end_link(id, &Ending::Goodbye),
            control => self.obey_in_group(id, control)?,
        }
        Ok(())
    }
}
