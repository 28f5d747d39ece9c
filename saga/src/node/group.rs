//! PublishSubscriber: the server admits members, tracks their channels, and relays whatever travels
//! on the links.
//!
//! The server relays under one lock, which makes it the sequencer on `tcp://`. On `sss://` the
//! event manager sets the order instead (see [`crate::bus`]). This module then holds the parcels
//! that wait for their announcements, and counts the events that no marker has confirmed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::link::{HoldId, ReleaseTiming};
use super::losses::MAX_PEERS_PER_FRAME;
use super::{Arrival, Link, Node, Role, WINDOW};
use crate::protocol::{
    Control, LinkId, MAX_META_BYTES, MAX_NAME_BYTES, Outcome, Purpose, Request, check_url,
};
use crate::{Error, Result, Topology};

const MAX_CHANNELS_PER_MEMBER: usize = 1024;
const MAX_MEMBERS: usize = 1 << 20;
/// Beyond this many channels, the server keeps a single first-event cursor for all the rest.
const MAX_FIRST_EVENTS: usize = 65_536;
/// A parcel waits at least this long for its announcement after its sender has left.
const MIN_ORPHAN_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Group {
    /// The named channels that this endpoint is in.
    pub(crate) joined: HashSet<Arc<str>>,
    /// The members other than this endpoint and its server.
    pub(super) others: BTreeSet<Arc<str>>,
    /// The server's responses, by request id. `None` means that the response has not arrived.
    pub(crate) responses: HashMap<u64, Option<Result<Vec<String>>>>,
    /// On the server, a cursor from just before the first event of each channel.
    first_events: HashMap<Arc<str>, String>,
    first_unrecorded_event: Option<String>,
    /// The members whose events may have been lost in a gap and who have not been told yet, with
    /// the time of the gap.
    untold_of_gap: HashMap<Arc<str>, Duration>,
    /// The parcels that wait for their announcement, by origin id and sequence number.
    parcels: BTreeMap<(u64, u64), Parcel>,
    /// The cost of the messages from the event manager that this endpoint still holds.
    pub(super) held_from_events: u64,
    /// How many of this endpoint's messages wait to be published.
    pub(crate) unpublished: u64,
    /// How many events this endpoint has published since its last marker.
    pub(crate) unmarked: u64,
    /// How many of its events come before the markers that have not come back.
    marked: u64,
}

struct Parcel {
    sender: Arc<str>,
    arrival: Arrival,
    hold: HoldId,
    /// When the sender left, after which the parcel may never be announced.
    orphaned: Option<Duration>,
}

impl Node {
    /// Sends a request to the server, which may be this endpoint. Returns the id under which the
    /// response will appear in [`Group::responses`].
    pub(crate) fn request(&mut self, request: Request) -> u64 {
        let id = rand::random();
        let response = match self.server_link() {
            Some(server) if server.is_legacy() && matches!(request, Request::FirstEvent(_)) => {
                Some(Ok(Vec::new()))
            }
            Some(server) => {
                server.send_control(&Control::Request { id, request });
                None
            }
            None => Some(self.respond(None, request)),
        };
        self.group.responses.insert(id, response);
        id
    }

    /// Has the server record that this endpoint's first event on `channel` comes after `cursor`.
    pub(crate) fn announce_first_event(&mut self, channel: Arc<str>, cursor: String) {
        match self.server_link() {
            Some(server) if server.is_legacy() => {}
            Some(server) => server.send_control(&Control::Publishes { channel, cursor }),
            None => self.record_first_event(channel, cursor),
        }
    }

    fn record_first_event(&mut self, channel: Arc<str>, cursor: String) {
        if self.group.first_events.len() < MAX_FIRST_EVENTS {
            self.group.first_events.entry(channel).or_insert(cursor);
        } else {
            self.group.first_unrecorded_event.get_or_insert(cursor);
        }
    }

    fn server_link(&mut self) -> Option<&mut Link> {
        let is_member = self.role == Some(Role::Client);
        self.links.values_mut().next().filter(|_| is_member)
    }

    /// Leaves `channel`, and drops its parcels, whose announcements will no longer arrive. Returns
    /// whether this endpoint was in the channel.
    pub(crate) fn leave_channel(&mut self, channel: &Arc<str>) -> bool {
        self.drop_parcels(|parcel| parcel.arrival.envelope.channel.as_ref() == Some(channel));
        self.group.joined.remove(channel)
    }

    pub(crate) fn has_room_for_events(&self) -> bool {
        self.group.held_from_events < WINDOW
    }

    /// Records that a marker is about to follow the events published so far.
    pub(super) fn mark_events(&mut self) {
        let earlier = if self.is_settled(Purpose::Marker) {
            0
        } else {
            self.group.marked
        };
        self.group.marked = earlier + std::mem::take(&mut self.group.unmarked);
    }

    /// Reports the events that a dropped member may not have received.
    pub(super) fn report_unconfirmed_events(
        &mut self,
        member: &Arc<str>,
        is_marker_pending: bool,
        cause: &str,
    ) {
        let count = self.group.unmarked
            + if is_marker_pending {
                self.group.marked
            } else {
                0
            };
        if count > 0 {
            self.note_failure(member, count, cause);
        }
    }

    /// Delivers a message that arrived inside an event.
    pub(crate) fn receive_event(&mut self, sender: Arc<str>, arrival: Arrival) {
        let hold = self.take_hold(
            None,
            arrival.envelope.flow,
            arrival.frame.cost(),
            ReleaseTiming::Batched,
        );
        self.deliver(sender, arrival, hold);
    }

    /// Delivers the parcel that an event has announced. Returns `false` if the parcel is not here.
    pub(crate) fn deliver_parcel(&mut self, origin: u64, number: u64) -> bool {
        let Some(parcel) = self.group.parcels.remove(&(origin, number)) else {
            return false;
        };
        if parcel.arrival.envelope.purpose == Purpose::Marker {
            let is_untold = self.group.untold_of_gap.remove(&parcel.sender).is_some();
            if is_untold {
                self.report_gap_to_sender(origin);
            }
        }
        self.deliver(parcel.sender, parcel.arrival, parcel.hold);
        true
    }

    /// Handles events that were lost before they arrived. They may have come from any member and
    /// announced any parcel, so all parcels are dropped.
    pub(crate) fn note_gap_in_events(&mut self, what: impl std::fmt::Display) {
        self.report_gap(None, None, what);
        let members = self.receivers().into_iter();
        self.group.untold_of_gap = members.map(|url| (url.into(), self.now)).collect();
        for ((origin, _), parcel) in std::mem::take(&mut self.group.parcels) {
            self.report_gap_to_sender(origin);
            if parcel.arrival.envelope.purpose == Purpose::Marker {
                self.group.untold_of_gap.remove(&parcel.sender);
            }
            self.release_hold(parcel.hold);
        }
    }

    fn report_gap_to_sender(&mut self, origin: u64) {
        let outcome = Outcome::Lost("it fell behind the event manager's cache".into());
        self.report_own(origin, None, 1, outcome);
    }

    pub(super) fn expire_in_group(&mut self) {
        let now = self.now;
        // These parcels' senders died without announcing them, so every other member drops them
        // too.
        let orphan_timeout = MIN_ORPHAN_TIMEOUT.max(4 * self.link_timeout);
        self.drop_parcels(|parcel| {
            parcel
                .orphaned
                .is_some_and(|since| now - since >= orphan_timeout)
        });
        // A marker soon follows any event, so a member that has sent no marker by now had no event
        // in the gap.
        let marker_timeout = 2 * self.link_timeout;
        self.group
            .untold_of_gap
            .retain(|_, since| now - *since < marker_timeout);
    }

    pub(super) fn close_group(&mut self) {
        self.drop_parcels(|_| true);
        let unpublished = std::mem::take(&mut self.group).unpublished;
        if unpublished > 0 {
            let cause = "the endpoint closed before they were published";
            self.note_failure(&sss_wire::EVENT_MANAGER.into(), unpublished, cause);
        }
    }

    fn drop_parcels(&mut self, is_lost: impl Fn(&Parcel) -> bool) {
        let lost = self
            .group
            .parcels
            .extract_if(.., |_, parcel| is_lost(parcel));
        for (_, parcel) in lost.collect::<Vec<_>>() {
            self.release_hold(parcel.hold);
        }
    }

    pub(super) fn receive_in_group(&mut self, from: LinkId, arrival: Arrival, hold: HoldId) {
        let Some(origin) = arrival.envelope.origin.clone() else {
            return self.release_hold(hold);
        };
        let envelope = &arrival.envelope;
        if self.role == Some(Role::Server) {
            self.relay_to_members(from, &arrival, hold);
        }
        if matches!(envelope.purpose, Purpose::Message | Purpose::Probe)
            || !self.is_for_me(envelope)
        {
            self.deliver(origin.url, arrival, hold);
            return;
        }
        let parcel = Parcel {
            sender: origin.url,
            arrival,
            hold,
            orphaned: None,
        };
        let replaced = self
            .group
            .parcels
            .insert((origin.id, origin.number), parcel);
        if let Some(replaced) = replaced {
            self.release_hold(replaced.hold);
        }
    }

    fn relay_to_members(&mut self, from: LinkId, arrival: &Arrival, hold: HoldId) {
        let receiver = arrival.envelope.receiver.as_ref();
        let channel = arrival.envelope.channel.as_ref();
        match receiver.filter(|url| !self.is_own_url(url) && self.link_to(url).is_none()) {
            Some(gone) => {
                let outcome = Outcome::Lost("it has left".into());
                self.report(arrival.envelope.flow, gone, 1, outcome);
            }
            None => self.relay(from, arrival, hold, |link| link.is_for(receiver, channel)),
        }
    }

    /// Tells a new member and the existing members about each other.
    pub(super) fn announce_member(&mut self, new_member: &mut Link) {
        if self.properties.topology != Topology::PublishSubscriber {
            return;
        }
        let members: Vec<Arc<str>> = self.links.values().map(|link| link.peer.clone()).collect();
        for members in members.chunks(MAX_PEERS_PER_FRAME) {
            new_member.send_control(&Control::Joined(members.to_vec()));
        }
        for link in self.links.values_mut() {
            link.send_control(&Control::Joined(vec![new_member.peer.clone()]));
        }
    }

    pub(super) fn remove_member(&mut self, peer: &Arc<str>, cause: Option<&String>) {
        if self.properties.topology != Topology::PublishSubscriber {
            return;
        }
        self.group.others.remove(peer);
        for parcel in self.group.parcels.values_mut() {
            if parcel.sender == *peer {
                parcel.orphaned = Some(self.now);
            }
        }
        if self.role == Some(Role::Server) {
            for link in self.links.values_mut() {
                link.send_control(&Control::Left {
                    member: peer.clone(),
                    cause: cause.cloned(),
                });
            }
        }
    }

    /// Handles the control messages that only a group has. Any other is a protocol error by now.
    pub(super) fn handle_control_in_group(&mut self, from: LinkId, control: Control) -> Result<()> {
        let is_group = self.properties.topology == Topology::PublishSubscriber;
        let is_server = is_group && self.role == Some(Role::Server);
        let is_member = is_group && self.role == Some(Role::Client);
        match control {
            Control::Request { id, request } if is_server => {
                let result = self.respond(Some(from), request);
                if let Some(link) = self.links.get_mut(&from) {
                    link.send_control(&Control::Response { id, result });
                }
            }
            Control::Publishes { channel, cursor }
                if is_server && channel.len().max(cursor.len()) <= MAX_NAME_BYTES =>
            {
                self.record_first_event(channel, cursor);
            }
            Control::Response { id, result } if is_member => {
                if let Some(awaited) = self.group.responses.get_mut(&id) {
                    *awaited = Some(result.map_err(|error| error.declined_by("the server")));
                }
            }
            Control::Joined(members) if is_member && self.group.others.len() < MAX_MEMBERS => {
                for member in &members {
                    check_url(member)?;
                }
                self.group.others.extend(members);
            }
            Control::Left { member, cause } if is_member => {
                check_url(&member)?;
                if let Some(cause) = cause {
                    let is_marker_pending = !self.is_settled(Purpose::Marker);
                    self.report_unconfirmed_events(&member, is_marker_pending, &cause);
                }
                self.remove_member(&member, None);
            }
            _ => {
                return Err(Error::no_success(
                    "the peer said something that this topology has no use for",
                ));
            }
        }
        Ok(())
    }

    /// Handles a request on the server. `requester` is the member's link, or `None` for the server
    /// itself, whose own channels are in [`Group::joined`].
    fn respond(&mut self, requester: Option<LinkId>, request: Request) -> Result<Vec<String>> {
        match (request, requester.and_then(|id| self.links.get_mut(&id))) {
            (Request::Join(_), Some(link)) if link.channels.len() >= MAX_CHANNELS_PER_MEMBER => {
                return Err(Error::no_success(
                    "a member may be in 1,024 channels; leave some",
                ));
            }
            (Request::Join(channel), Some(link)) => {
                check_url(&channel)?;
                link.channels.insert(channel);
            }
            (Request::Leave(channel), Some(link)) => {
                link.channels.remove(&channel);
            }
            (Request::Join(_) | Request::Leave(_), None) => {}
            (Request::FirstEvent(channel), _) => {
                let recorded = self.group.first_events.get(&channel);
                let first = recorded.or(self.group.first_unrecorded_event.as_ref());
                return Ok(first.into_iter().cloned().collect());
            }
            (Request::Channels, _) => return self.list_channels(),
        }
        Ok(Vec::new())
    }

    fn list_channels(&self) -> Result<Vec<String>> {
        let of_members = self.links.values().flat_map(|link| &link.channels);
        let names: BTreeSet<_> = of_members.chain(&self.group.joined).collect();
        // The response must fit in one frame, with a length before each name and a short header.
        let encoded_bytes: usize = names.iter().map(|name| name.len() + 2).sum();
        if encoded_bytes > MAX_META_BYTES - 64 {
            return Err(Error::no_success(
                "the names of the channels have more than 1 MiB together",
            ));
        }
        Ok(names.into_iter().map(ToString::to_string).collect())
    }
}
