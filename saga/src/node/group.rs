//! PublishSubscriber: the server admits members, keeps their channels, and relays what travels on links.
//!
//! It relays under one lock, which makes it the sequencer where there is no event manager.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::losses::MAX_PEERS_A_FRAME;
use super::{Arrival, HoldId, Link, Node, Role, WINDOW};
use crate::protocol::{
    Control, LinkId, META_BYTES, NAME_BYTES, Outcome, Purpose, Question, check_url,
};
use crate::{Error, Result, Topology};

/// The most named channels that one member may be in.
const MAX_CHANNELS: usize = 1024;
/// Past this many channels, the server keeps one first event for all the rest.
const MAX_FIRST_EVENTS: usize = 65_536;
/// The least time for which a parcel waits for its announcement after its sender has left.
const ORPHAN_TIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Group {
    /// The named channels that this endpoint is in.
    pub(crate) joined: HashSet<Arc<str>>,
    /// The members other than itself and its server.
    pub(super) others: BTreeSet<Arc<str>>,
    /// The server's answers, by question. `None` is one that is still awaited.
    pub(crate) answers: HashMap<u64, Option<Result<Vec<String>>>>,
    /// The server's record of where each channel's events begin, as a cursor from just before.
    first_events: HashMap<Arc<str>, String>,
    first_unrecorded_event: Option<String>,
    /// The members whose events may have been in a gap, and who have not been told, with its time.
    untold_of_gap: HashMap<Arc<str>, Duration>,
    parcels: BTreeMap<(u64, u64), Parcel>,
    pub(super) held_from_events: u64,
    /// How many of its own messages wait to be published.
    pub(crate) unpublished: u64,
    /// How many of its own events no marker follows yet, and how many come before the markers that are out.
    pub(crate) unmarked: u64,
    marked: u64,
}

pub(super) struct Parcel {
    sender: Arc<str>,
    arrival: Arrival,
    hold: HoldId,
    /// When its sender left, after which it may never be announced.
    orphaned: Option<Duration>,
}

impl Node {
    /// Has the server answer `question`. The answer appears under the number that is returned.
    pub(crate) fn ask(&mut self, question: Question) -> u64 {
        let number = rand::random();
        let answer = match self.server_link() {
            Some(server) if server.is_legacy() && matches!(question, Question::FirstEvent(_)) => {
                Some(Ok(Vec::new()))
            }
            Some(server) => {
                server.tell(&Control::Ask(number, question));
                None
            }
            None => Some(self.answer(None, question)),
        };
        self.group.answers.insert(number, answer);
        number
    }

    /// Has the server record that this endpoint's first event on `channel` comes after `cursor`.
    pub(crate) fn announce_first_event(&mut self, channel: Arc<str>, cursor: String) {
        match self.server_link() {
            Some(server) if server.is_legacy() => {}
            Some(server) => server.tell(&Control::Publishes(channel, cursor)),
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

    /// Says whether it was in the channel. Its parcels will not be announced here any more.
    pub(crate) fn leave_channel(&mut self, channel: &Arc<str>) -> bool {
        self.drop_parcels(|parcel| parcel.arrival.envelope.channel.as_ref() == Some(channel));
        self.group.joined.remove(channel)
    }

    pub(crate) fn has_room_for_events(&self) -> bool {
        self.group.held_from_events < WINDOW
    }

    /// A marker is about to follow its events.
    pub(super) fn mark_events(&mut self) {
        let earlier = if self.is_settled(Purpose::Marker) {
            0
        } else {
            self.group.marked
        };
        self.group.marked = earlier + std::mem::take(&mut self.group.unmarked);
    }

    /// Reports the events that a member who is gone may not have had.
    pub(super) fn report_unconfirmed_events(
        &mut self,
        member: &Arc<str>,
        owes_a_marker: bool,
        cause: &str,
    ) {
        let count = self.group.unmarked + if owes_a_marker { self.group.marked } else { 0 };
        if count > 0 {
            self.note_failure(member, count, cause);
        }
    }

    /// Takes a message that came whole through the event manager.
    pub(crate) fn receive_event(&mut self, sender: Arc<str>, arrival: Arrival) {
        let hold = self.take_hold(None, arrival.envelope.flow, arrival.frame.cost(), false);
        self.deliver(sender, arrival, hold);
    }

    /// Delivers a parcel that has been announced, and says whether it is here.
    pub(crate) fn open_parcel(&mut self, origin: u64, number: u64) -> bool {
        let Some(parcel) = self.group.parcels.remove(&(origin, number)) else {
            return false;
        };
        if parcel.arrival.envelope.purpose == Purpose::Marker
            && self.group.untold_of_gap.remove(&parcel.sender).is_some()
        {
            self.report_gap_to_sender(origin);
        }
        self.deliver(parcel.sender, parcel.arrival, parcel.hold);
        true
    }

    /// Events were lost before they came here. They may be anyone's, and may announce any parcel.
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
        // Their senders died without announcing them, so every other member gives them up too.
        let orphan_time = ORPHAN_TIME.max(4 * self.link_timeout);
        self.drop_parcels(|parcel| {
            parcel
                .orphaned
                .is_some_and(|since| now - since >= orphan_time)
        });
        // A marker soon follows any event, so one who has sent none by now had nothing in the gap.
        let marker_time = 2 * self.link_timeout;
        self.group
            .untold_of_gap
            .retain(|_, since| now - *since < marker_time);
    }

    pub(super) fn shut_group(&mut self) {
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
            self.relay(from, &arrival, hold);
        }
        if matches!(envelope.purpose, Purpose::Message | Purpose::Probe)
            || !self.is_for_me(envelope)
        {
            return self.deliver(origin.url, arrival, hold);
        }
        let parcel = Parcel {
            sender: origin.url,
            arrival,
            hold,
            orphaned: None,
        };
        if let Some(replaced) = self
            .group
            .parcels
            .insert((origin.id, origin.number), parcel)
        {
            self.release_hold(replaced.hold);
        }
    }

    fn relay(&mut self, from: LinkId, arrival: &Arrival, hold: HoldId) {
        let receiver = arrival.envelope.receiver.as_ref();
        let channel = arrival.envelope.channel.as_ref();
        match receiver.filter(|url| !self.is_called(url) && self.link_to(url).is_none()) {
            Some(gone) => {
                let outcome = Outcome::Lost("it has left".into());
                self.report(arrival.envelope.flow, gone, 1, outcome);
            }
            None => self.pass_on(from, arrival, hold, |link| link.is_for(receiver, channel)),
        }
    }

    /// Tells a newcomer and the other members of each other.
    pub(super) fn introduce(&mut self, newcomer: &mut Link) {
        if self.properties.topology != Topology::PublishSubscriber {
            return;
        }
        let members: Vec<Arc<str>> = self.links.values().map(|link| link.peer.clone()).collect();
        for members in members.chunks(MAX_PEERS_A_FRAME) {
            newcomer.tell(&Control::Joined(members.to_vec()));
        }
        for link in self.links.values_mut() {
            link.tell(&Control::Joined(vec![newcomer.peer.clone()]));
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
                link.tell(&Control::Left(peer.clone(), cause.cloned()));
            }
        }
    }

    pub(super) fn handle_control_in_group(&mut self, id: LinkId, control: Control) -> Result<()> {
        const MAX_MEMBERS: usize = 1 << 20;
        match (
            control,
            self.role
                .filter(|_| self.properties.topology == Topology::PublishSubscriber),
        ) {
            (Control::Ask(number, question), Some(Role::Server)) => {
                let answer = Control::Answer(number, self.answer(Some(id), question));
                if let Some(link) = self.links.get_mut(&id) {
                    link.tell(&answer);
                }
            }
            (Control::Publishes(channel, cursor), Some(Role::Server))
                if channel.len().max(cursor.len()) <= NAME_BYTES =>
            {
                self.record_first_event(channel, cursor);
            }
            (Control::Answer(number, answer), Some(Role::Client)) => {
                self.group.answers.entry(number).and_modify(|awaited| {
                    *awaited = Some(answer.map_err(|error| error.told_by("the server")))
                });
            }
            (Control::Joined(members), Some(Role::Client))
                if self.group.others.len() < MAX_MEMBERS =>
            {
                members.iter().try_for_each(|member| check_url(member))?;
                self.group.others.extend(members);
            }
            (Control::Left(member, cause), Some(Role::Client)) => {
                check_url(&member)?;
                if let Some(cause) = cause {
                    self.report_unconfirmed_events(
                        &member,
                        !self.is_settled(Purpose::Marker),
                        &cause,
                    );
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

    /// The server's answer to the member on a link, or with `None` to itself, whose channels are kept elsewhere.
    fn answer(&mut self, asker: Option<LinkId>, question: Question) -> Result<Vec<String>> {
        match (question, asker.and_then(|id| self.links.get_mut(&id))) {
            (Question::Join(_), Some(link)) if link.channels.len() >= MAX_CHANNELS => {
                return Err(Error::no_success(
                    "a member may be in 1,024 channels; leave some",
                ));
            }
            (Question::Join(channel), Some(link)) => {
                check_url(&channel).map(|()| _ = link.channels.insert(channel))?
            }
            (Question::Leave(channel), Some(link)) => _ = link.channels.remove(&channel),
            (Question::Join(_) | Question::Leave(_), None) => {}
            (Question::FirstEvent(channel), _) => {
                let recorded = self.group.first_events.get(&channel);
                let first = recorded.or(self.group.first_unrecorded_event.as_ref());
                return Ok(first.into_iter().cloned().collect());
            }
            (Question::Channels, _) => {
                let all: BTreeSet<_> = self
                    .links
                    .values()
                    .flat_map(|link| &link.channels)
                    .chain(&self.group.joined)
                    .collect();
                if all.iter().map(|name| name.len() + 2).sum::<usize>() > META_BYTES - 64 {
                    return Err(Error::no_success(
                        "the names of the channels have more than 1 MiB together",
                    ));
                }
                return Ok(all.into_iter().map(ToString::to_string).collect());
            }
        }
        Ok(Vec::new())
    }
}
