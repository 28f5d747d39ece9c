//! One participant's view of its communicator, and everything that it has queued or received.
//!
//! `member` keeps it under a lock, and feeds it calls, packets, ticks and the directory's lists.
//! These stay true:
//!
//! - There is a link for each other participant that is known to be in. A rank that has gone never
//!   gets one again, so no stream starts over.
//! - When a link ends, or this participant goes out, with a message unacknowledged, the rank is
//!   kept for the next flush to report.
//! - Only what is in the inbox, or is part of a message that has room there, is acknowledged.
//! - Going out is final. What had arrived can still be read.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::broadcast;

use super::inbox::Inbox;
use super::limits::Limits;
use super::link::Link;
use super::mail_history::{MailHistory, MailOutcome};
use super::notice::{Notice, Peer};
use super::packet::{Kind, Parcel, Piece, Target, pack};
use crate::error::{Error, Result};
use crate::message::{Message, Transport};
use crate::participant::{Change, Participant, Rank};
use crate::status::Status;

const MAX_QUEUED_CHANGES: usize = 4096;
/// How many departed participants are remembered, for their late mail or for a report.
const MAX_DEPARTED: usize = 4096;
/// The shortest lease that there is. One that is not known yet may be as short.
const MIN_LEASE: Duration = Duration::from_secs(1);

/// Reasons for being out.
pub(crate) const REMOVED: &str = "it was removed, or its lease ran out";
pub(crate) const LEFT: &str = "it has left";

pub(crate) struct State {
    rank: Rank,
    lease: Duration,
    limits: Limits,
    links: BTreeMap<Rank, Link>,
    /// A rank below this that has no link has gone for good.
    settled_below: Rank,
    /// The ranks from `settled_below` on that have gone for good.
    departed: BTreeSet<Rank>,
    /// The ranks that may have missed a message, until a flush reports them.
    undelivered: BTreeSet<Rank>,
    pub(crate) inbox: Inbox,
    mail_history: MailHistory,
    /// The handler that takes every message, if there is one.
    subscriber: Option<SubscriberId>,
    /// `None` once it is out, which its readers then learn.
    changes: Option<broadcast::Sender<Change>>,
    out_reason: Option<&'static str>,
    /// It has heard from a rank that only the directory can describe.
    has_heard_stranger: bool,
    /// [`State::refresh_interval`] may have become shorter.
    is_refresh_sooner: bool,
    /// Numbers pieces, packets, mails and subscribers alike.
    last_number: u64,
    rng: SmallRng,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SubscriberId(u64);

/// A packet that is ready to be sent in datagrams.
pub(crate) struct Transmit {
    pub(crate) address: SocketAddr,
    pub(crate) number: u64,
    pub(crate) parcels: Vec<Parcel>,
}

/// What became of a message that was offered through memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Offer {
    Taken,
    NoRoom,
    ReceiverIsOut,
}

/// Membership.
impl State {
    pub(crate) fn new(own: &Peer, others: Vec<Peer>, limits: Limits, seed: u64) -> Self {
        let rank = own.participant.rank;
        let link = |peer: Peer| (peer.participant.rank, Link::new(peer, limits));
        Self {
            rank,
            lease: own.lease.unwrap_or(MIN_LEASE),
            limits,
            links: others.into_iter().map(link).collect(),
            settled_below: rank.saturating_add(1),
            departed: BTreeSet::new(),
            undelivered: BTreeSet::new(),
            inbox: Inbox::new(limits.inbox_bytes),
            mail_history: MailHistory::default(),
            subscriber: None,
            changes: Some(broadcast::Sender::new(MAX_QUEUED_CHANGES)),
            out_reason: None,
            has_heard_stranger: false,
            is_refresh_sooner: false,
            last_number: 0,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    /// The others, by rank.
    pub(crate) fn participants(&self) -> impl ExactSizeIterator<Item = &Participant> {
        self.links.values().map(|link| &link.peer.participant)
    }

    pub(crate) fn ranks(&self) -> Vec<Rank> {
        self.links.keys().copied().collect()
    }

    pub(crate) fn peer(&self, rank: Rank) -> Option<&Peer> {
        self.links.get(&rank).map(|link| &link.peer)
    }

    pub(crate) fn has_departed(&self, rank: Rank) -> bool {
        !self.links.contains_key(&rank)
            && (rank < self.settled_below || self.departed.contains(&rank))
    }

    pub(crate) fn is_out(&self) -> bool {
        self.out_reason.is_some()
    }

    pub(crate) fn check_in(&self) -> Result<()> {
        match self.out_reason {
            None => Ok(()),
            Some(reason) => Err(Error::Out {
                reason: reason.into(),
            }),
        }
    }

    pub(crate) fn check_destination(&self, rank: Rank) -> Result<()> {
        self.check_in()?;
        self.peer(rank).map(drop).ok_or(Error::NoDestination(rank))
    }

    pub(crate) fn go_out(&mut self, reason: &'static str) {
        if self.is_out() {
            return;
        }
        self.out_reason = Some(reason);
        self.changes = None;
        self.mark_unacknowledged();
    }

    /// The changes from now on. The channel closes when this participant is out.
    pub(crate) fn changes(&self) -> broadcast::Receiver<Change> {
        match &self.changes {
            Some(changes) => changes.subscribe(),
            None => broadcast::channel(1).1,
        }
    }

    fn add_peer(&mut self, peer: Peer) {
        let rank = peer.participant.rank;
        if self.has_departed(rank) || self.links.contains_key(&rank) {
            return;
        }
        self.is_refresh_sooner = true;
        self.report(Change::Joined(peer.participant.clone()));
        self.links.insert(rank, Link::new(peer, self.limits));
    }

    pub(crate) fn remove_rank(&mut self, rank: Rank) {
        if rank == self.rank {
            self.go_out(REMOVED);
            return;
        }
        self.departed.insert(rank);
        let Some(link) = self.links.remove(&rank) else {
            return;
        };
        if link.has_unacknowledged_message() && self.undelivered.len() < MAX_DEPARTED {
            self.undelivered.insert(rank);
        }
        self.report(Change::Left(link.peer.participant));
    }

    fn report(&self, change: Change) {
        if let Some(changes) = &self.changes {
            // It fails only if nobody reads them.
            _ = changes.send(change);
        }
    }

    /// How long the directory's list may go unread, so that each crash shows within a third of
    /// the lease of the one who crashed.
    pub(crate) fn refresh_interval(&self) -> Duration {
        if self.has_heard_stranger {
            return Duration::ZERO;
        }
        let leases = self.links.values();
        let leases = leases.map(|link| link.peer.lease.unwrap_or(MIN_LEASE));
        leases.fold(self.lease, Duration::min) / 3
    }

    /// Whether that interval may have become shorter since this was last asked.
    pub(crate) fn take_refresh_sooner(&mut self) -> bool {
        std::mem::take(&mut self.is_refresh_sooner)
    }

    /// The directory is about to be asked. It returns what [`State::reconcile`] needs as `known`.
    pub(crate) fn begin_refresh(&mut self) -> Vec<Rank> {
        self.has_heard_stranger = false;
        self.ranks()
    }

    /// Takes the directory's list. Only those that were `known` before it was asked for can be missing from it.
    pub(crate) fn reconcile(&mut self, known: Vec<Rank>, listed: Vec<Peer>) {
        let ranks: BTreeSet<Rank> = listed.iter().map(|peer| peer.participant.rank).collect();
        if !ranks.contains(&self.rank) {
            self.go_out(REMOVED);
            return;
        }
        for rank in known {
            if !ranks.contains(&rank) {
                self.remove_rank(rank);
            }
        }
        for peer in listed {
            match self.links.get_mut(&peer.participant.rank) {
                Some(link) => link.peer.lease = peer.lease.or(Some(self.lease)),
                None => self.add_peer(peer),
            }
        }
        // Ranks are registered in order, so a lower one that is not listed has come and gone.
        let past_listed = ranks.last().map_or(0, |last| last.saturating_add(1));
        self.settled_below = self.settled_below.max(past_listed);
        self.departed = self.departed.split_off(&self.settled_below);
    }
}

/// Sending.
impl State {
    pub(crate) fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    /// The first of as many ids as a message of this size has pieces.
    pub(super) fn reserve_piece_ids(&mut self, bytes: usize) -> u64 {
        let first = self.next_number();
        self.last_number += (bytes / self.limits.piece_bytes) as u64;
        first
    }

    /// Queues a message if its link has room. A notice never waits.
    pub(super) fn try_queue(
        &mut self,
        rank: Rank,
        first_id: u64,
        kind: Kind,
        bytes: &Bytes,
    ) -> bool {
        match self.links.get_mut(&rank) {
            Some(link) if kind == Kind::Notice || link.has_room() => {
                link.push(first_id, kind, bytes.clone());
                true
            }
            _ => false,
        }
    }

    /// Tells `rank` that messages are missing here. One notice stands for a run of them.
    pub(super) fn queue_gap(&mut self, rank: Rank) {
        let gap = Notice::Gap.encode();
        let id = self.next_number();
        let is_gap = |piece: &Piece| piece.kind == Kind::Notice && piece.bytes == gap;
        if let Some(link) = self.links.get_mut(&rank)
            && !link.last_queued().is_some_and(is_gap)
        {
            link.push(id, Kind::Notice, gap);
        }
    }

    /// What the links to `ranks` have ready. Those in the group `multicast` share the packets.
    pub(crate) fn transmit(
        &mut self,
        ranks: &[Rank],
        multicast: Option<SocketAddrV4>,
        now: Instant,
    ) -> Vec<Transmit> {
        let mut pieces = Vec::new();
        for rank in ranks {
            let Some(link) = self.links.get_mut(rank) else {
                continue;
            };
            let address = match link.peer.participant.multicast {
                Some(group) if Some(group) == multicast => group.into(),
                _ => link.peer.participant.address,
            };
            while let Some((piece, target)) = link.poll_transmit(now) {
                pieces.push((address, piece, target));
            }
        }
        self.make_packets(pieces)
    }

    /// The repeats that are due, and the acknowledgements that found no piece to ride on.
    pub(crate) fn tick(&mut self, now: Instant) -> Vec<Transmit> {
        let mut pieces = Vec::new();
        for link in self.links.values_mut() {
            let address = link.peer.participant.address;
            link.rewind_if_due(now, &mut self.rng);
            while let Some((piece, target)) = link.poll_transmit(now) {
                pieces.push((address, piece, target));
            }
            if let Some((piece, target)) = link.poll_acknowledgement() {
                pieces.push((address, piece, target));
            }
        }
        self.make_packets(pieces)
    }

    /// Whether the link to `rank` has a use for [`State::tick`].
    pub(crate) fn is_busy_with(&self, rank: Rank) -> bool {
        self.links.get(&rank).is_some_and(|link| !link.is_idle())
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.links.values().any(|link| !link.is_idle())
    }

    fn make_packets(&mut self, mut pieces: Vec<(SocketAddr, Piece, Target)>) -> Vec<Transmit> {
        pieces.sort_by_key(|(address, ..)| *address);
        let mut packets = Vec::new();
        for run in pieces.chunk_by(|(one, ..), (next, ..)| one == next) {
            let (address, ..) = run[0];
            let run = run.iter().map(|(_, piece, target)| (piece, *target));
            for parcels in pack(run, self.limits.piece_bytes) {
                packets.push(Transmit {
                    address,
                    number: self.next_number(),
                    parcels,
                });
            }
        }
        packets
    }

    /// Each rank that has yet to acknowledge a message, with how many pieces it has acknowledged.
    pub(crate) fn unacknowledged(&self) -> impl Iterator<Item = (Rank, u64)> {
        self.links
            .iter()
            .filter(|(_, link)| link.has_unacknowledged_message())
            .map(|(rank, link)| (*rank, link.acknowledged()))
    }

    /// The outcome of a flush, once there is nothing left to wait for.
    pub(crate) fn poll_flush(&mut self) -> Option<Result<()>> {
        let is_done = self.is_out() || self.unacknowledged().next().is_none();
        is_done.then(|| self.report_undelivered())
    }

    /// The outcome of a flush that waits no longer. The messages stay queued.
    pub(crate) fn time_out_flush(&mut self) -> Result<()> {
        self.mark_unacknowledged();
        self.report_undelivered()
    }

    fn mark_unacknowledged(&mut self) {
        let ranks: Vec<Rank> = self.unacknowledged().map(|(rank, _)| rank).collect();
        self.undelivered.extend(ranks);
    }

    fn report_undelivered(&mut self) -> Result<()> {
        if self.undelivered.is_empty() {
            return self.check_in();
        }
        let ranks = std::mem::take(&mut self.undelivered).into_iter().collect();
        Err(Error::Undelivered { ranks })
    }
}

/// Arrivals.
impl State {
    /// Takes a parcel from a datagram. What is not taken is not acknowledged, and comes again.
    pub(crate) fn take_parcel(
        &mut self,
        sender: Rank,
        parcel: &Parcel,
        target: Target,
        transport: Transport,
        now: Instant,
    ) {
        if !self.links.contains_key(&sender) {
            self.meet_stranger(sender, parcel);
        }
        let is_out = self.is_out();
        let Some(link) = self.links.get_mut(&sender) else {
            return;
        };
        link.acknowledge(target.acknowledged, now);
        if is_out || parcel.kind == Kind::Nothing {
            return;
        }
        if link.would_begin_message(target.number, parcel.kind) && !self.inbox.has_room_for(sender)
        {
            return;
        }
        if let Some(whole) = link.receive(target.number, parcel.kind, &parcel.bytes) {
            self.accept(sender, parcel.kind, whole, transport);
        }
    }

    /// A newcomer's stream begins with its own description, unless that went by mail.
    fn meet_stranger(&mut self, sender: Rank, parcel: &Parcel) {
        if parcel.kind == Kind::Notice
            && let Some(Notice::Joined(peer)) = Notice::decode(&parcel.bytes)
        {
            self.add_peer(peer);
        } else if !self.has_departed(sender) {
            self.has_heard_stranger = true;
            self.is_refresh_sooner = true;
        }
    }

    /// Takes a message or notice from a participant in this process, if it can.
    pub(crate) fn offer(&mut self, sender: Rank, kind: Kind, bytes: &Bytes) -> Offer {
        if self.is_out() {
            return Offer::ReceiverIsOut;
        }
        if kind != Kind::Notice && !self.inbox.has_room_for(sender) {
            return Offer::NoRoom;
        }
        self.accept(sender, kind, bytes.clone(), Transport::Memory);
        Offer::Taken
    }

    /// Mail is slow, so it is taken even from a participant that has left, or is not known yet.
    pub(crate) fn take_mail(
        &mut self,
        sender: Rank,
        parcels: &[&Parcel],
        number: u64,
    ) -> MailOutcome {
        let has_departed = self.has_departed(sender);
        if let Some(outcome) = self.mail_history.check(sender, has_departed, number) {
            return outcome;
        }
        let needs_room = parcels.iter().any(|parcel| parcel.kind != Kind::Notice);
        if self.is_out() || (needs_room && !self.inbox.has_room_for(sender)) {
            return MailOutcome::Deferred;
        }
        self.mail_history.insert(sender, number);
        if self.mail_history.senders().len() > self.links.len() + MAX_DEPARTED {
            let oldest = self
                .mail_history
                .senders()
                .find(|rank| self.has_departed(*rank));
            if let Some(oldest) = oldest {
                self.mail_history.forget(oldest);
            }
        }
        for parcel in parcels {
            self.accept(sender, parcel.kind, parcel.bytes.clone(), Transport::Mail);
        }
        MailOutcome::Queued
    }

    fn accept(&mut self, sender: Rank, kind: Kind, bytes: Bytes, transport: Transport) {
        if kind != Kind::Notice {
            self.inbox.push(Message::new(sender, transport, bytes));
            return;
        }
        match Notice::decode(&bytes) {
            Some(Notice::Joined(peer)) => self.add_peer(peer),
            Some(Notice::Left(rank)) => self.remove_rank(rank),
            Some(Notice::Gap) => self.inbox.push_gap(sender, transport),
            None => {}
        }
    }
}

/// Reading.
impl State {
    pub(crate) fn subscribe(&mut self) -> Result<SubscriberId> {
        if self.subscriber.is_some() {
            return Err(Error::Subscribed);
        }
        let id = SubscriberId(self.next_number());
        self.subscriber = Some(id);
        Ok(id)
    }

    pub(crate) fn unsubscribe(&mut self, id: SubscriberId) {
        self.subscriber.take_if(|current| *current == id);
    }

    /// The next message for a call, or the error that stands in its place.
    pub(crate) fn poll_receive(&mut self) -> Option<Result<Message>> {
        let next = self.poll_inbox(None)?;
        Some(next.and_then(Message::unless_gap))
    }

    /// The next message or gap for `reader`, which must be the subscriber if there is one.
    pub(crate) fn poll_inbox(&mut self, reader: Option<SubscriberId>) -> Option<Result<Message>> {
        if self.subscriber != reader {
            return Some(Err(Error::Subscribed));
        }
        match self.inbox.pop() {
            Some(message) => Some(Ok(message)),
            None => self.check_in().err().map(Err),
        }
    }

    /// Whether a gather has nothing left to wait for. By mail an answer can outlast its sender.
    pub(crate) fn is_gather_over(&self, status: &Status, is_by_mail: bool) -> bool {
        let is_settled = |(rank, count)| {
            self.inbox.count(rank) >= count || (!is_by_mail && self.has_departed(rank))
        };
        self.is_out() || self.subscriber.is_some() || status.missing().all(is_settled)
    }

    /// Takes the answers that have come.
    pub(crate) fn finish_gather(&mut self, status: &mut Status) -> Result<Vec<Message>> {
        if self.subscriber.is_some() {
            return Err(Error::Subscribed);
        }
        let answers = self.inbox.take_expected(status);
        if answers.is_empty() {
            self.check_in()?;
        }
        Ok(answers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn alone() -> State {
        State::new(&Peer::sample(0), Vec::new(), Limits::default(), 0)
    }

    #[test]
    fn a_mail_that_is_too_old_to_tell_is_not_taken_for_a_repeat() {
        let mut state = alone();
        assert!((2..5000).all(|number| state.take_mail(1, &[], number) == MailOutcome::Queued));
        assert_eq!(
            [1, 4999].map(|number| state.take_mail(1, &[], number)),
            [MailOutcome::TooOld, MailOutcome::Repeat]
        );
    }

    #[test]
    fn the_shortest_lease_sets_the_pace_and_an_unknown_one_is_looked_up_soon() {
        let with_lease = |seconds: Option<u64>| Peer {
            lease: seconds.map(Duration::from_secs),
            ..Peer::sample(1)
        };
        let mut state = alone();
        assert_eq!(state.refresh_interval(), Duration::from_secs(5));
        state.add_peer(with_lease(None));
        assert!(state.take_refresh_sooner());
        assert_eq!(state.refresh_interval(), MIN_LEASE / 3);
        state.reconcile(vec![1], vec![Peer::sample(0), with_lease(Some(6))]);
        assert_eq!(state.refresh_interval(), Duration::from_secs(2));
        state.remove_rank(1);
        assert_eq!(state.refresh_interval(), Duration::from_secs(5));
    }
}
