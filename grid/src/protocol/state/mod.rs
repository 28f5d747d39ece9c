//! One participant's view of its communicator, and everything that it has queued or received.
//!
//! `member` keeps the [`State`] under a lock, and feeds it calls, packets, ticks and the
//! directory's lists. These stay true:
//!
//! - There is a link for each other participant that is known to be in. A rank that has departed
//!   never gets a link again, so no stream starts over.
//! - When a link ends, or this participant goes out, while a message is unacknowledged, the rank is
//!   kept for the next flush to report.
//! - A piece is acknowledged only if it is in the inbox, or is part of a message that has room
//!   there.
//! - Being out is final. What had arrived can still be read.
//!
//! The methods are in four files: `peers` (who is in), `outgoing` (queueing, transmitting and
//! flushing), `incoming` (from a transport to the inbox) and `reading` (from the inbox to the
//! application).

mod incoming;
mod outgoing;
mod peers;
mod reading;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::broadcast;

use super::inbox::Inbox;
use super::limits::Limits;
use super::link::Link;
use super::mail_history::MailHistory;
use super::notice::Peer;
use super::packet::Frame;
use crate::participant::{Change, Rank};

const MAX_QUEUED_CHANGES: usize = 4096;
/// How many departed participants are remembered, for their late mail or for a report.
const MAX_DEPARTED: usize = 4096;
/// The shortest possible lease. A peer whose lease is not yet known is assumed to have this one.
const MIN_LEASE: Duration = Duration::from_secs(1);

// Reasons for being out.
pub(crate) const REMOVED: &str = "it was removed, or its lease ran out";
pub(crate) const LEFT: &str = "it has left";

pub(crate) struct State {
    rank: Rank,
    lease: Duration,
    limits: Limits,
    links: BTreeMap<Rank, Link>,
    /// Any rank below this that has no link has departed. This keeps `departed` small.
    settled_below: Rank,
    /// The ranks from `settled_below` on that have departed.
    departed: BTreeSet<Rank>,
    /// The ranks that may have missed a message, until a flush reports them.
    undelivered: BTreeSet<Rank>,
    pub(crate) inbox: Inbox,
    mail_history: MailHistory,
    /// The handler that takes every message, if there is one.
    subscriber: Option<SubscriberId>,
    /// `None` once this participant is out. Dropping the sender tells the readers.
    changes: Option<broadcast::Sender<Change>>,
    out_reason: Option<&'static str>,
    /// A packet came from a rank that has no link, so the directory must be read at once.
    has_unknown_sender: bool,
    /// [`State::refresh_interval`] may have become shorter.
    must_reschedule_refresh: bool,
    /// The one counter that numbers pieces, packets, mails and subscribers.
    last_number: u64,
    rng: SmallRng,
}

/// Identifies a subscription, so that dropping an old one cannot end its successor.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SubscriberId(u64);

/// A packet that is ready to be sent in datagrams.
pub(crate) struct Transmit {
    pub(crate) address: SocketAddr,
    pub(crate) number: u64,
    pub(crate) frames: Vec<Frame>,
}

/// What became of a message that was offered through memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Offer {
    Taken,
    NoRoom,
    ReceiverIsOut,
}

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
            has_unknown_sender: false,
            must_reschedule_refresh: false,
            last_number: 0,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    pub(crate) fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::mail_history::MailOutcome;

    fn alone() -> State {
        State::new(&Peer::sample(0), Vec::new(), Limits::default(), 0)
    }

    #[test]
    fn a_mail_that_is_too_old_to_tell_is_not_taken_for_a_repeat() {
        let mut state = alone();
        for number in 2..5000 {
            assert_eq!(state.receive_mail(1, &[], number), MailOutcome::Queued);
        }
        assert_eq!(state.receive_mail(1, &[], 1), MailOutcome::TooOld);
        assert_eq!(state.receive_mail(1, &[], 4999), MailOutcome::Repeat);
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
        assert!(state.take_refresh_reschedule());
        assert_eq!(state.refresh_interval(), MIN_LEASE / 3);
        state.reconcile(vec![1], vec![Peer::sample(0), with_lease(Some(6))]);
        assert_eq!(state.refresh_interval(), Duration::from_secs(2));
        state.remove_rank(1);
        assert_eq!(state.refresh_interval(), Duration::from_secs(5));
    }
}
