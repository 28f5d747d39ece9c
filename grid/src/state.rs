//! One participant's view of its group, and what arrives for it. It does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use bytes::Bytes;
use sss_messaging::datagram::Seen;
use tokio::sync::broadcast;

use crate::inbox::Inbox;
use crate::link::Link;
use crate::packet::{Kind, Notice, Parcel, Target, decode};
use crate::{Change, Error, Message, Participant, Rank, Result, Transport};

const QUEUED_CHANGES: usize = 4096;
/// How many departed participants are remembered, for their late mail or for a report.
const REMEMBERED: usize = 4096;
pub(crate) const REMOVED: &str = "it was removed, or its lease ran out";

pub(crate) struct State {
    rank: Rank,
    pub(crate) links: BTreeMap<Rank, Link>,
    /// A rank below this that has no link has gone for good, and so have those in `departed`.
    settled_below: Rank,
    departed: BTreeSet<Rank>,
    pub(crate) inbox: Inbox,
    mails: BTreeMap<Rank, Seen>,
    /// The mail of departed ranks below this is no longer told from a replay.
    mails_forgotten_below: Rank,
    pub(crate) undelivered: BTreeSet<Rank>,
    /// `None` once it is out, which its readers then learn.
    pub(crate) changes: Option<broadcast::Sender<Change>>,
    pub(crate) out: Option<&'static str>,
    pub(crate) is_subscribed: bool,
    /// It has heard from someone whom only the directory can name, or is out.
    pub(crate) needs_keeper: bool,
}

/// What became of a mail. The order is that of gravity.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fate {
    Repeat,
    Queued,
    /// It may be a repeat or not, so it is neither queued nor deleted.
    TooOld,
    /// It waits for the next look.
    Later,
}

impl State {
    pub(crate) fn new(rank: Rank, others: Vec<Participant>) -> Self {
        Self {
            rank,
            links: others
                .into_iter()
                .map(|other| (other.rank, Link::new(other)))
                .collect(),
            settled_below: rank.saturating_add(1),
            departed: BTreeSet::new(),
            inbox: Inbox::default(),
            mails: BTreeMap::new(),
            mails_forgotten_below: 0,
            undelivered: BTreeSet::new(),
            changes: Some(broadcast::Sender::new(QUEUED_CHANGES)),
            out: None,
            is_subscribed: false,
            needs_keeper: false,
        }
    }

    pub(crate) fn check_in(&self) -> Result<()> {
        self.out.map_or(Ok(()), |reason| {
            Err(Error::Out {
                reason: reason.into(),
            })
        })
    }

    pub(crate) fn go_out(&mut self, reason: &'static str) {
        self.out.get_or_insert(reason);
        (self.needs_keeper, self.changes) = (true, None);
    }

    fn report(&self, change: Change) {
        drop(self.changes.as_ref().map(|changes| changes.send(change)));
    }

    pub(crate) fn has_departed(&self, rank: Rank) -> bool {
        !self.links.contains_key(&rank)
            && (rank < self.settled_below || self.departed.contains(&rank))
    }

    pub(crate) fn heed(&mut self, notice: Notice) {
        match notice {
            Notice::Joined(other)
                if self.has_departed(other.rank) || self.links.contains_key(&other.rank) => {}
            Notice::Joined(other) => {
                self.report(Change::Joined(other.clone()));
                self.links.insert(other.rank, Link::new(other));
            }
            Notice::Left(rank) if rank == self.rank => self.go_out(REMOVED),
            Notice::Left(rank) => {
                self.departed.insert(rank);
                let Some(link) = self.links.remove(&rank) else {
                    return;
                };
                if link.has_unacknowledged_message() && self.undelivered.len() < REMEMBERED {
                    self.undelivered.insert(rank);
                }
                self.report(Change::Left(link.peer));
            }
        }
    }

    /// Takes the directory's list. Only those that were `known` before it was asked for can be missing from it.
    pub(crate) fn reconcile(&mut self, known: Vec<Rank>, listed: Vec<Participant>) {
        let ranks: BTreeSet<Rank> = listed.iter().map(|one| one.rank).collect();
        if !ranks.contains(&self.rank) {
            return self.go_out(REMOVED);
        }
        known
            .into_iter()
            .filter(|rank| !ranks.contains(rank))
            .for_each(|rank| self.heed(Notice::Left(rank)));
        listed
            .into_iter()
            .for_each(|one| self.heed(Notice::Joined(one)));
        // Ranks are registered in order, so a lower one that is not listed has come and gone.
        self.settled_below = self
            .settled_below
            .max(ranks.last().map_or(0, |last| last.saturating_add(1)));
        self.departed = self.departed.split_off(&self.settled_below);
    }

    /// What is not taken is not acknowledged, and comes again.
    pub(crate) fn take_datagram(
        &mut self,
        sender: Rank,
        parcel: &Parcel,
        target: Target,
        transport: Transport,
        now: Instant,
    ) {
        if !self.links.contains_key(&sender) {
            match (parcel.kind == Kind::Notice)
                .then(|| decode(&parcel.bytes))
                .flatten()
            {
                Some(joined @ Notice::Joined(_)) => self.heed(joined),
                _ => self.needs_keeper |= !self.has_departed(sender),
            }
        }
        let Some(link) = self.links.get_mut(&sender) else {
            return;
        };
        link.acknowledge(target.acknowledged, now);
        let is_held_back = parcel.kind != Kind::Notice
            && link.is_between_messages()
            && !self.inbox.has_room_for(sender);
        if parcel.kind != Kind::Nothing
            && !is_held_back
            && self.out.is_none()
            && let Some(whole) = link.receive(target.number, parcel.kind, &parcel.bytes)
        {
            self.accept(sender, parcel.kind, whole, transport);
        }
    }

    /// Mail is slow, so it is taken even from a participant that has left, or is not known yet.
    pub(crate) fn take_mail(&mut self, sender: Rank, parcels: &[&Parcel], number: u64) -> Fate {
        let is_forgotten = sender < self.mails_forgotten_below && self.has_departed(sender);
        match self.mails.get(&sender) {
            None if is_forgotten => return Fate::TooOld,
            Some(seen) if seen.is_too_old(number) => return Fate::TooOld,
            Some(seen) if seen.contains(number) => return Fate::Repeat,
            _ => {}
        }
        if parcels.iter().any(|parcel| parcel.kind != Kind::Notice)
            && !self.inbox.has_room_for(sender)
            || self.out.is_some()
        {
            return Fate::Later;
        }
        self.mails.entry(sender).or_default().insert(number);
        if self.mails.len() > self.links.len() + REMEMBERED
            && let Some(oldest) = self
                .mails
                .keys()
                .copied()
                .find(|rank| self.has_departed(*rank))
        {
            self.mails.remove(&oldest);
            self.mails_forgotten_below = self.mails_forgotten_below.max(oldest.saturating_add(1));
        }
        parcels.iter().for_each(|parcel| {
            self.accept(sender, parcel.kind, parcel.bytes.clone(), Transport::Mail)
        });
        Fate::Queued
    }

    pub(crate) fn accept(&mut self, sender: Rank, kind: Kind, bytes: Bytes, transport: Transport) {
        match kind {
            Kind::Notice => decode(&bytes)
                .into_iter()
                .for_each(|notice| self.heed(notice)),
            _ => self.inbox.push(Message {
                sender,
                transport,
                bytes,
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mail_that_is_too_old_to_tell_is_not_taken_for_a_repeat() {
        let mut state = State::new(0, Vec::new());
        assert!((2..5000).all(|number| state.take_mail(1, &[], number) == Fate::Queued));
        assert_eq!(
            [1, 4999].map(|number| state.take_mail(1, &[], number)),
            [Fate::TooOld, Fate::Repeat]
        );
    }
}
