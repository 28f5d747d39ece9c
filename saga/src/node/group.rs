//! PublishSubscriber: the server admits members, keeps their channels, and relays what travels on links.
//!
//! It relays under one lock, which makes it the sequencer where there is no event manager.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::{Arrival, HoldId, Link, Node, Role, WINDOW};
use crate::protocol::{Control, FlowId, LinkId, Loss, Purpose, Question, check_url};
use crate::{Error, Result, Topology};

/// The most named channels that one member may be in.
const MOST_CHANNELS: usize = 1024;
/// Keeps a list of names within one frame.
const NAMES_A_FRAME: usize = 1024;

#[derive(Default)]
pub(crate) struct Group {
    /// The named channels that this endpoint is in.
    pub(crate) joined: HashSet<Arc<str>>,
    /// The members other than itself and its server.
    pub(super) others: BTreeSet<Arc<str>>,
    /// The server's answers, by question. `None` is one that is still awaited.
    pub(crate) answers: HashMap<u64, Option<Result<Vec<String>>>>,
    /// The link on which each member's flow of messages comes in.
    sources: HashMap<FlowId, LinkId>,
    parcels: BTreeMap<(u64, u64), Parcel>,
    pub(super) held_from_events: u64,
    /// How many of its own events no marker follows yet, and how many come before the markers that are out.
    pub(crate) unmarked: u64,
    marked: u64,
}

pub(super) struct Parcel {
    sender: Arc<str>,
    arrival: Arrival,
    hold: HoldId,
    /// When its sender left, after which it may never be announced.
    orphaned: Option<Instant>,
}

impl Node {
    /// Has the server answer `question`. The answer appears under the number that is returned.
    pub(crate) fn ask(&mut self, question: Question) -> u64 {
        let number = rand::random();
        let answer = match self
            .links
            .values_mut()
            .next()
            .filter(|_| self.role == Some(Role::Client))
        {
            Some(server) => {
                server.tell(&Control::Ask(number, question));
                None
            }
            None => Some(self.answer(None, question)),
        };
        self.group.answers.insert(number, answer);
        number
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
    pub(super) fn report_unconfirmed(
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
        let hold = self.take_hold(None, 0, arrival.frame.cost(), false);
        self.deliver(sender, arrival, hold);
    }

    /// Delivers a parcel that has been announced, and says whether it is here.
    pub(crate) fn open_parcel(&mut self, origin: u64, number: u64) -> bool {
        let parcel = self.group.parcels.remove(&(origin, number));
        parcel
            .map(
                |Parcel {
                     sender,
                     arrival,
                     hold,
                     ..
                 }| self.deliver(sender, arrival, hold),
            )
            .is_some()
    }

    /// Gives up all parcels, since their announcements may be among events that were lost.
    pub(crate) fn drop_all_parcels(&mut self) {
        self.drop_parcels(|_| true);
    }

    /// Gives up the parcels whose senders died `patience` ago without announcing them. So does every other member.
    pub(crate) fn drop_orphans(&mut self, now: Instant, patience: Duration) {
        self.drop_parcels(|parcel| {
            parcel
                .orphaned
                .is_some_and(|since| now.saturating_duration_since(since) >= patience)
        });
    }

    pub(super) fn drop_parcels(&mut self, is_lost: impl Fn(&Parcel) -> bool) {
        let lost: Vec<_> = self
            .group
            .parcels
            .extract_if(.., |_, parcel| is_lost(parcel))
            .collect();
        lost.into_iter()
            .for_each(|(_, parcel)| self.let_go(parcel.hold));
    }

    pub(super) fn receive_in_group(&mut self, from: LinkId, arrival: Arrival, hold: HoldId) {
        let Some(origin) = arrival.envelope.origin.clone() else {
            return self.let_go(hold);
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
        self.group
            .parcels
            .insert((origin.id, origin.number), parcel)
            .inspect(|replaced| self.let_go(replaced.hold));
    }

    fn relay(&mut self, from: LinkId, arrival: &Arrival, hold: HoldId) {
        let (flow, receiver, channel) = (
            arrival.envelope.flow,
            arrival.envelope.receiver.as_ref(),
            arrival.envelope.channel.as_ref(),
        );
        if self.group.sources.get(&flow) != Some(&from)
            && matches!(arrival.envelope.purpose, Purpose::Message | Purpose::Parcel)
        {
            self.group.sources.retain(|_, source| *source != from);
            self.group.sources.insert(flow, from);
        }
        match (
            &arrival.fault,
            receiver
                .filter(|receiver| **receiver != self.identity && self.link_to(receiver).is_none()),
        ) {
            (Some(fault), _) => self.tell_origin(flow, &self.identity.clone(), 1, fault.message()),
            (None, Some(gone)) => self.tell_origin(flow, gone, 1, "it has left"),
            (None, None) => {
                self.pass_on(from, arrival, hold, |link| link.is_for(receiver, channel))
            }
        }
    }

    /// Tells the endpoint that `flow` comes from that some of it did not reach `peer`.
    pub(super) fn tell_origin(&mut self, flow: FlowId, peer: &Arc<str>, count: u64, cause: &str) {
        self.take_loss(Loss {
            flow,
            peer: peer.clone(),
            count,
            cause: cause.into(),
            hops_left: u8::MAX,
        });
    }

    /// Notes a loss of this endpoint's own messages, and passes any other back.
    pub(super) fn take_loss(&mut self, loss: Loss) {
        if loss.flow == self.flow(0) {
            return self.note_failure(&loss.peer, loss.count, &loss.cause);
        }
        let source = self
            .group
            .sources
            .get(&loss.flow)
            .copied()
            .or_else(|| self.mesh.source_of(loss.flow));
        if let (Some(link), Some(hops_left)) = (
            source.and_then(|id| self.links.get_mut(&id)),
            loss.hops_left.checked_sub(1),
        ) {
            link.tell(&Control::Undelivered(Loss { hops_left, ..loss }));
        }
    }

    /// Tells a newcomer and the other members of each other.
    pub(super) fn introduce(&mut self, newcomer: &mut Link) {
        if self.properties.topology != Topology::PublishSubscriber {
            return;
        }
        let members: Vec<Arc<str>> = self.links.values().map(|link| link.peer.clone()).collect();
        members
            .chunks(NAMES_A_FRAME)
            .for_each(|members| newcomer.tell(&Control::Joined(members.to_vec())));
        self.links
            .values_mut()
            .for_each(|link| link.tell(&Control::Joined(vec![newcomer.peer.clone()])));
    }

    pub(super) fn see_off(&mut self, peer: &Arc<str>, cause: Option<&String>) {
        if self.properties.topology != Topology::PublishSubscriber {
            return;
        }
        self.group.others.remove(peer);
        self.group
            .sources
            .retain(|_, source| self.links.contains_key(source));
        self.group
            .parcels
            .values_mut()
            .filter(|parcel| parcel.sender == *peer)
            .for_each(|parcel| parcel.orphaned = Some(Instant::now()));
        if self.role == Some(Role::Server) {
            self.links
                .values_mut()
                .for_each(|link| link.tell(&Control::Left(peer.clone(), cause.cloned())));
        }
    }

    pub(super) fn obey_in_group(&mut self, id: LinkId, control: Control) -> Result<()> {
        const MOST_MEMBERS: usize = 1 << 20;
        match (
            control,
            self.role
                .filter(|_| self.properties.topology == Topology::PublishSubscriber),
        ) {
            (Control::Ask(number, question), Some(Role::Server)) => {
                let answer = Control::Answer(number, self.answer(Some(id), question));
                self.links
                    .get_mut(&id)
                    .into_iter()
                    .for_each(|link| link.tell(&answer));
            }
            (Control::Answer(number, answer), Some(Role::Client)) => {
                self.group.answers.entry(number).and_modify(|awaited| {
                    *awaited = Some(answer.map_err(|error| error.told_by("the server")))
                });
            }
            (Control::Joined(members), Some(Role::Client))
                if self.group.others.len() < MOST_MEMBERS =>
            {
                members.iter().try_for_each(|member| check_url(member))?;
                self.group.others.extend(members);
            }
            (Control::Left(member, cause), Some(Role::Client)) => {
                check_url(&member)?;
                if let Some(cause) = cause {
                    self.report_unconfirmed(&member, !self.is_settled(Purpose::Marker), &cause);
                }
                self.see_off(&member, None);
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
            (Question::Join(_), Some(link)) if link.channels.len() >= MOST_CHANNELS => {
                return Err(Error::no_success(
                    "a member may be in 1,024 channels; leave some",
                ));
            }
            (Question::Join(channel), Some(link)) => {
                check_url(&channel).map(|()| _ = link.channels.insert(channel))?
            }
            (Question::Leave(channel), Some(link)) => _ = link.channels.remove(&channel),
            (Question::Join(_) | Question::Leave(_), None) => {}
            (Question::Channels, _) => {
                let all: BTreeSet<_> = self
                    .links
                    .values()
                    .flat_map(|link| &link.channels)
                    .chain(&self.group.joined)
                    .collect();
                if all.iter().map(|name| name.len() + 2).sum::<usize>()
                    > crate::protocol::META_BYTES - 64
                {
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
