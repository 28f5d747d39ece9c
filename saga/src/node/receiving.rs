//! The receiving path: from a link's frames to the inbox, and on to other links.
//!
//! [`Node::receive`] takes a hold for each data frame and hands both to the topology (`mesh`,
//! `group`, or straight to [`Node::deliver`]). Every path ends with the hold in the inbox, or
//! released.

use std::sync::Arc;
use std::time::Duration;

use super::inbox::Gap;
use super::link::{HoldId, ReleaseTiming};
use super::{Ending, Link, Node};
use crate::protocol::bundle::Bundle;
use crate::protocol::flow::{DIRECT_FLOW, FlowId};
use crate::protocol::frame::{Frame, Kind};
use crate::protocol::{Control, Envelope, LinkId, Outcome, Report, check_url, decode};
use crate::{Error, Message, Metric, Result, Topology};

const NO_ROOM: &str = "the receiver took nothing for a link timeout, and has no room for more";

/// A received frame with its decoded envelope.
pub(crate) struct Arrival {
    pub(crate) frame: Frame,
    pub(crate) envelope: Envelope,
    /// Set if the message cannot be delivered, because it was too large or forged.
    pub(crate) fault: Option<Error>,
}

impl Arrival {
    /// Decodes the envelope of `frame`. Also returns the length of the signature that follows it.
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
    /// Handles the next frame from a link. An error means that the peer broke the protocol.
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
        // A relay that has said goodbye may be unable to forward the frame. It leaves the frame
        // unacknowledged, so that the peer counts it as lost.
        let has_stopped_relaying = link.is_leaving && self.properties.is_relayed();
        if !has_stopped_relaying {
            link.received += 1;
        }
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
            Some(origin) if self.is_group_server() && origin.url != peer => {
                return Err(Error::no_success("the peer sent in another's name"));
            }
            _ => {}
        }
        let timing = if envelope.purpose.is_message() {
            ReleaseTiming::Batched
        } else {
            ReleaseTiming::Immediate
        };
        let hold = self.take_hold(Some(id), envelope.flow, arrival.frame.cost(), timing);
        match self.properties.topology {
            Topology::PeerToPeer => self.receive_in_mesh(id, arrival, hold),
            Topology::PublishSubscriber => self.receive_in_group(id, arrival, hold),
            _ => self.deliver(peer, arrival, hold),
        }
        Ok(())
    }

    /// Like [`Node::receive`], for a transport without flow control. A message for which there is
    /// no room is dropped.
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
        let bundle = Bundle::open(frame).filter(|_| self.uses_bundles());
        let bundle = bundle.ok_or_else(|| {
            Error::no_success("the peer sent a bundle that is wrong or out of place")
        })?;
        let count = bundle.len();
        let hold = self.take_hold(Some(id), DIRECT_FLOW, cost, ReleaseTiming::Batched);
        if !self.inbox.has_room() {
            self.refuse(sender, None, count, Error::no_success(NO_ROOM), hold);
            return Ok(());
        }
        self.fire_times(Metric::Message, &sender, count);
        let keeps_hold = self.inbox.push_bundle(sender, bundle, hold);
        if keeps_hold {
            self.holds[hold].users = count;
        } else {
            self.release_hold(hold);
        }
        Ok(())
    }

    /// Puts the arrival in the inbox if it is a message for this endpoint, and otherwise releases
    /// it.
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
            self.refuse(sender, envelope.channel, 1, error, hold);
            return;
        }
        if let Some(own_url) = &envelope.receiver
            && self.properties.topology == Topology::PeerToPeer
        {
            self.report(envelope.flow, own_url, 1, Outcome::Received);
        }
        self.fire(Metric::Message, &sender);
        let mut message = Message::new(frame.payload);
        message.sender = Some(sender);
        message.channel = envelope.channel;
        message.attributes = envelope.attributes;
        let keeps_hold = self.inbox.push(message, hold);
        if !keeps_hold {
            self.release_hold(hold);
        }
    }

    /// Tells both the application and the sender that `count` messages arrived but cannot be kept.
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

    /// Tells the application that messages are missing, unless the endpoint is lossy. `None` stands
    /// for any sender, or any channel.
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
        let is_new_item = self.inbox.push_gap(gap);
        if is_new_item {
            self.fire(Metric::Message, &sender);
        }
    }

    /// Queues the arrival on every other link that `is_wanted` selects. Each of those links becomes
    /// a user of `hold`, and the caller keeps its own use.
    ///
    /// If the message has a fault, only its envelope is relayed, so that each receiver learns of
    /// the gap.
    pub(super) fn relay(
        &mut self,
        from: LinkId,
        arrival: &Arrival,
        hold: HoldId,
        is_wanted: impl Fn(&Link) -> bool,
    ) {
        let Envelope { flow, purpose, .. } = arrival.envelope;
        let receiver = arrival.envelope.receiver.as_ref();
        // A slow receiver of unreliable messages must not slow the others. So its link takes no
        // hold, and skips messages while it is behind.
        let may_drop = purpose.is_message() && self.properties.is_lossy();
        let frame = match arrival.fault {
            None => arrival.frame.clone(),
            Some(_) if may_drop => return,
            Some(_) => Frame::new(Kind::Lost, arrival.frame.meta.clone()),
        };
        // Revision 0 has no `Lost` frame, so the relay reports the loss for those peers.
        let mut legacy_peers = Vec::new();
        for (id, link) in &mut self.links {
            if *id == from || link.is_leaving || !is_wanted(link) {
                continue;
            }
            if frame.kind == Kind::Lost && link.is_legacy() {
                legacy_peers.push(link.peer.clone());
            } else if !may_drop {
                self.holds[hold].users += 1;
                link.push(frame.clone(), flow, purpose, receiver, Some(hold));
            } else if !link.is_behind() {
                link.push(frame.clone(), flow, purpose, receiver, None);
            }
        }
        for peer in legacy_peers {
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
        receiver.as_ref().is_none_or(|url| self.is_own_url(url))
            && channel
                .as_ref()
                .is_none_or(|name| self.group.joined.contains(name))
    }

    fn handle_control(&mut self, id: LinkId, control: Control) -> Result<()> {
        match control {
            Control::Release(flows) => self.apply_releases(id, flows),
            Control::Report(mut report) => {
                check_url(&report.peer)?;
                // A peer that is not a relay may report only about itself.
                if let Some(link) = self.links.get(&id).filter(|_| !self.peers_relay()) {
                    report.peer = link.peer.clone();
                }
                self.handle_report(report);
            }
            Control::Undelivered(loss) if self.peers_relay() => {
                check_url(&loss.peer)?;
                self.handle_report(Report {
                    flow: loss.flow,
                    peer: loss.peer,
                    count: loss.count,
                    outcome: Outcome::Lost(loss.cause),
                    hops_left: loss.hops_left,
                });
            }
            Control::Stall(stall) => self.receive_stall(id, stall),
            Control::LeavesBehind(peers) if self.properties.topology == Topology::PeerToPeer => {
                for peer in &peers {
                    check_url(peer)?;
                }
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

    fn apply_releases(&mut self, id: LinkId, flows: Vec<(FlowId, u64)>) {
        let own_flows = [self.message_flow(), self.marker_flow()];
        let mut freed = Vec::new();
        if let Some(link) = self.links.get_mut(&id) {
            for (flow, cost) in flows {
                link.apply_release(flow, cost, &mut freed);
                if own_flows.contains(&flow) {
                    link.stall_time = Duration::ZERO;
                }
            }
        }
        for hold in freed {
            self.release_hold(hold);
        }
    }

    /// Changes a peer's URL, unless the peer has been renamed before or the new URL is taken.
    fn rename_peer(&mut self, id: LinkId, url: Arc<str>) -> Result<()> {
        check_url(&url)?;
        let is_free = !self.is_own_url(&url) && self.link_to(&url).is_none();
        let link = self.links.get_mut(&id);
        if let Some(link) = link.filter(|link| is_free && link.former_url.is_none()) {
            link.former_url = Some(std::mem::replace(&mut link.peer, url));
        }
        Ok(())
    }
}
