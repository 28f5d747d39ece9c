//! Who is in the communicator, as notices and the directory's list tell it.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::sync::broadcast;

use super::{MAX_DEPARTED, MIN_LEASE, REMOVED, State};
use crate::error::{Error, Result};
use crate::participant::{Change, Participant, Rank};
use crate::protocol::link::Link;
use crate::protocol::notice::Peer;

impl State {
    /// The other participants, in order of rank.
    pub(crate) fn participants(&self) -> impl ExactSizeIterator<Item = &Participant> {
        self.links.values().map(|link| &link.peer.participant)
    }

    pub(crate) fn ranks(&self) -> Vec<Rank> {
        self.links.keys().copied().collect()
    }

    pub(crate) fn peer(&self, rank: Rank) -> Option<&Peer> {
        self.links.get(&rank).map(|link| &link.peer)
    }

    /// Whether `rank` is known to have gone for good. A rank that has yet to join has not departed.
    pub(crate) fn has_departed(&self, rank: Rank) -> bool {
        !self.links.contains_key(&rank)
            && (rank < self.settled_below || self.departed.contains(&rank))
    }

    pub(crate) fn is_out(&self) -> bool {
        self.out_reason.is_some()
    }

    pub(crate) fn check_not_out(&self) -> Result<()> {
        match self.out_reason {
            None => Ok(()),
            Some(reason) => Err(Error::Out {
                reason: reason.into(),
            }),
        }
    }

    pub(crate) fn check_destination(&self, rank: Rank) -> Result<()> {
        self.check_not_out()?;
        self.peer(rank).map(drop).ok_or(Error::NoDestination(rank))
    }

    /// Puts this participant out for good. Only the first reason is kept.
    pub(crate) fn mark_out(&mut self, reason: &'static str) {
        if self.is_out() {
            return;
        }
        self.out_reason = Some(reason);
        self.changes = None;
        self.record_undelivered();
    }

    /// Subscribes to the changes from now on. The channel closes when this participant is out.
    pub(crate) fn changes(&self) -> broadcast::Receiver<Change> {
        match &self.changes {
            Some(changes) => changes.subscribe(),
            None => broadcast::channel(1).1,
        }
    }

    pub(super) fn add_peer(&mut self, peer: Peer) {
        let rank = peer.participant.rank;
        if self.has_departed(rank) || self.links.contains_key(&rank) {
            return;
        }
        self.must_reschedule_refresh = true;
        self.report(Change::Joined(peer.participant.clone()));
        self.links.insert(rank, Link::new(peer, self.limits));
    }

    /// Records that `rank` has departed. If that is this participant's own rank, it is out.
    pub(crate) fn remove_rank(&mut self, rank: Rank) {
        if rank == self.rank {
            self.mark_out(REMOVED);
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
            // Sending fails only if nobody reads the changes.
            _ = changes.send(change);
        }
    }

    /// How long the directory's list may go unread. This is a third of the shortest lease, so that
    /// each crash shows within a third of the crashed participant's lease.
    pub(crate) fn refresh_interval(&self) -> Duration {
        if self.has_unknown_sender {
            return Duration::ZERO;
        }
        let leases = self.links.values();
        let leases = leases.map(|link| link.peer.lease.unwrap_or(MIN_LEASE));
        leases.fold(self.lease, Duration::min) / 3
    }

    /// Whether [`State::refresh_interval`] may have become shorter since the last call of this.
    pub(crate) fn take_refresh_reschedule(&mut self) -> bool {
        std::mem::take(&mut self.must_reschedule_refresh)
    }

    /// Call this just before asking the directory, and pass the result to [`State::reconcile`] as
    /// `known`.
    pub(crate) fn begin_refresh(&mut self) -> Vec<Rank> {
        self.has_unknown_sender = false;
        self.ranks()
    }

    /// Brings the links into line with the directory's list.
    ///
    /// Only a rank that was `known` before the list was asked for can be missing from it. Any other
    /// may have joined after the directory answered.
    pub(crate) fn reconcile(&mut self, known: Vec<Rank>, listed: Vec<Peer>) {
        let ranks: BTreeSet<Rank> = listed.iter().map(|peer| peer.participant.rank).collect();
        if !ranks.contains(&self.rank) {
            self.mark_out(REMOVED);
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
