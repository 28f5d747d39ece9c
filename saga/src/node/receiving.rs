//! From a link's frames to the inbox, and on to other links.

use std::sync::Arc;
use std::time::Duration;

use super::inbox::Gap;
use super::{Ending, HoldId, Link, Node};
use crate::protocol::bundle::Bundle;
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{
    Control, DIRECT_FLOW, Envelope, FlowId, LinkId, Outcome, Report, check_url, decode,
};
use crate::{Error, Message, Metric, Result, Topology};

const NO_ROOM: &str = "the receiver took nothing for a link timeout, and has no room for more";

/// A frame whose envelope has been read.
pub(crate) struct Arrival {
    pub(crate) frame: Frame,
    pub(crate) envelope: Envelope,
    /// Why its message cannot be given to the application.
    pub(crate) fault: Option<Error>,
}

impl Arrival {
    /// Also says how many bytes of a signature follow the envelope.
    #[inline]
    pub(crate) fn read(frame: Frame) -> Result<(Self, usize)> {
        let (envelope, signature) = match frame.kind {
            Kind::Data | Kind::Lost => Envelope::decode(&frame.meta)?,
            _ => Default::default(),
        };
        let signature_bytes = signature.len();
        let fault = match (frame.kind, frame.skipped) {
            (Kind::Lost, _) => Some(Error::no_success(
                "a relay had insufficient memory for a message, or found it forged",
            )),
            (_, 0) => None,
            (_, bytes) => Some(Error::no_success(format!(
                "insufficient memory for a message of {bytes} bytes"
            ))),
        };
        let arrival = Self {
            frame,
            envelope,
            fault,
        };
        Ok((arrival, signature_bytes))
    }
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
        // A relay that has said goodbye may pass it on no more, so the peer must count it as lost.
        link.received += u64::from(!(link.is_leaving && self.properties.is_relayed()));
        if link.is_broken() {
            return Err(Error::no_success("the peer asks and never acknowledges"));
        }
        if arrival.frame.kind == Kind::Control {
            return self.handle_control(id, decode(&arrival.frame.meta)?);
        }

        let peer = link.peer.clone();
        if arrival.frame.kind == Kind::Bundle {
            return self.receive_bundle(id, peer, arrival.frame);
        }
        let envelope = &arrival.envelope;
        match &envelope.origin {
            None if self.properties.is_relayed() => {
                return Err(Error::no_success("the peer sent a message with no origin"));
            }
            Some(origin) if self.is_hub() && origin.url != peer => {
                return Err(Error::no_success("the peer sent in another's name"));
            }
            _ => {}
        }
        let is_urgent = !envelope.purpose.is_message();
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
        let is_full = self.links.get(&id).is_some_and(Link::holds_a_window);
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
        let count = bundle.len();
        let hold = self.take_hold(Some(id), DIRECT_FLOW, cost, false);
        if !self.inbox.has_room() {
            self.refuse(sender, None, count, Error::no_success(NO_ROOM), hold);
            return Ok(());
        }
        self.fire_often(Metric::Message, &sender, false, count);
        match self.inbox.push_bundle(sender, bundle, hold) {
            true => self.holds[hold].users = count,
            false => self.release_hold(hold),
        }
        Ok(())
    }

    /// Puts it in the inbox if it is a message for this endpoint, and otherwise lets it go.
    #[inline]
    pub(super) fn deliver(&mut self, sender: Arc<str>, arrival: Arrival, hold: HoldId) {
        let Arrival {
            frame,
            envelope,
            fault,
        } = arrival;
        if !envelope.purpose.is_message() || !self.is_for_me(&envelope) {
            return self.release_hold(hold);
        }
        let no_room = || (!self.inbox.has_room()).then(|| Error::no_success(NO_ROOM));
        if let Some(error) = fault.or_else(no_room) {
            return self.refuse(sender, envelope.channel, 1, error, hold);
        }
        if let Some(own_url) = &envelope.receiver
            && self.properties.topology == Topology::PeerToPeer
        {
            self.report(envelope.flow, own_url, 1, Outcome::Received);
        }
        self.fire(Metric::Message, &sender, false);
        let mut message = Message::new(frame.payload);
        message.sender = Some(sender);
        message.channel = envelope.channel;
        message.attributes = envelope.attributes;
        if !self.inbox.push(message, hold) {
            self.release_hold(hold);
        }
    }

    /// Tells both the application and the sender that messages which came here are lost.
    pub(super) fn refuse(
        &mut self,
        sender: Arc<str>,
        channel: Option<Arc<str>>,
        count: usize,
        error: Error,
        hold: HoldId,
    ) {
        if let Some(held) = self.holds.get(hold) {
            let outcome = Outcome::Lost(error.message().into());
            self.report_own(held.flow, held.link, count as u64, outcome);
        }
        self.push_gap(Gap {
            error,
            sender: Some(sender),
            channel: Some(channel.unwrap_or_default()),
        });
        self.release_hold(hold);
    }

    /// Tells the application that messages are missing, where the properties promise that none is.
    /// `None` is any sender, or any channel.
    pub(crate) fn report_gap(
        &mut self,
        sender: Option<Arc<str>>,
        channel: Option<&str>,
        what: impl std::fmt::Display,
    ) {
        if !self.properties.is_lossy() {
            self.push_gap(Gap {
                error: Error::no_success(what),
                sender,
                channel: channel.map(Into::into),
            });
        }
    }

    fn push_gap(&mut self, gap: Gap) {
        let sender = gap.sender.clone().unwrap_or_default();
        if self.inbox.push_gap(gap) {
            self.fire(Metric::Message, &sender, false);
        }
    }

    /// Queues it on the other links that `is_wanted` on. Its hold lasts until they have all released it.
    ///
    /// Of a message with a fault only the envelope goes on, so that each receiver learns of the gap.
    pub(super) fn pass_on(
        &mut self,
        from: LinkId,
        arrival: &Arrival,
        hold: HoldId,
        is_wanted: impl Fn(&Link) -> bool,
    ) {
        let Envelope { flow, purpose, .. } = arrival.envelope;
        let receiver = arrival.envelope.receiver.as_ref();
        // A slow receiver of unreliable messages must slow nobody else, so it loses them and holds nothing.
        let may_drop = purpose.is_message() && self.properties.is_lossy();
        let frame = match arrival.fault {
            None => arrival.frame.clone(),
            Some(_) if may_drop => return,
            Some(_) => Frame::new(Kind::Lost, arrival.frame.meta.clone()),
        };
        let mut untold = Vec::new();
        for (id, link) in &mut self.links {
            if *id == from || link.is_leaving || !is_wanted(link) {
                continue;
            }
            if frame.kind == Kind::Lost && link.is_legacy() {
                untold.push(link.peer.clone());
            } else if !may_drop {
                self.holds[hold].users += 1;
                link.push(frame.clone(), flow, purpose, receiver, Some(hold));
            } else if !link.is_behind() {
                link.push(frame.clone(), flow, purpose, receiver, None);
            }
        }
        for peer in untold {
            self.report(
                flow,
                &peer,
                1,
                Outcome::Lost("a relay could not take it".into()),
            );
        }
    }

    #[inline]
    pub(super) fn is_for_me(&self, envelope: &Envelope) -> bool {
        let Envelope {
            receiver, channel, ..
        } = envelope;
        receiver.as_ref().is_none_or(|url| self.is_called(url))
            && channel
                .as_ref()
                .is_none_or(|name| self.group.joined.contains(name))
    }

    fn handle_control(&mut self, id: LinkId, control: Control) -> Result<()> {
        match control {
            Control::Release(flows) => self.take_releases(id, flows),
            Control::Report(mut report) => {
                check_url(&report.peer)?;
                // With no relay, a peer speaks only for itself.
                if let Some(link) = self.links.get(&id).filter(|_| !self.peers_relay()) {
                    report.peer = link.peer.clone();
                }
                self.take_report(report);
            }
            Control::Undelivered(loss) if self.peers_relay() => {
                check_url(&loss.peer)?;
                self.take_report(Report {
                    flow: loss.flow,
                    peer: loss.peer,
                    count: loss.count,
                    outcome: Outcome::Lost(loss.cause),
                    hops_left: loss.hops_left,
                });
            }
            Control::Stall(stall) => self.receive_stall(id, stall),
            Control::LeavesBehind(peers) if self.properties.topology == Topology::PeerToPeer => {
                peers.iter().try_for_each(|peer| check_url(peer))?;
                if let Some(link) = self.links.get_mut(&id) {
                    link.left_behind = peers;
                }
            }
            Control::Renamed(url) if !self.properties.has_one_server() => {
                self.rename_peer(id, url)?
            }
            Control::Goodbye => self.end_link(id, &Ending::Goodbye),
            control => self.handle_control_in_group(id, control)?,
        }
        Ok(())
    }

    fn take_releases(&mut self, id: LinkId, flows: Vec<(FlowId, u64)>) {
        let own_flows = [self.message_flow(), self.marker_flow()];
        let mut freed = Vec::new();
        if let Some(link) = self.links.get_mut(&id) {
            for (flow, cost) in flows {
                link.take_release(flow, cost, &mut freed);
                if own_flows.contains(&flow) {
                    link.stall_time = Duration::ZERO;
                }
            }
        }
        for hold in freed {
            self.release_hold(hold);
        }
    }

    /// A peer keeps its old URL if it has been renamed before, or the new one is taken.
    fn rename_peer(&mut self, id: LinkId, url: Arc<str>) -> Result<()> {
        check_url(&url)?;
        let is_free = !self.is_called(&url) && self.link_to(&url).is_none();
        let link = self.links.get_mut(&id);
        if let Some(link) = link.filter(|link| is_free && link.former_url.is_none()) {
            link.former_url = Some(std::mem::replace(&mut link.peer, url));
        }
        Ok(())
    }
}
