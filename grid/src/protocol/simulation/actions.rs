//! The random choice of what happens next, and the changes of membership.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::{LEASE, LIMITS, MAX_RANKS, MULTICAST, Node, Work, World};
use crate::participant::Rank;
use crate::protocol::dispatch::Dispatch;
use crate::protocol::notice::{Notice, Peer};
use crate::protocol::packet::{Kind, Outgoing};
use crate::protocol::state::{LEFT, State};

impl World {
    /// Has a random participant do, or suffer, one random thing.
    pub(super) fn act(&mut self) {
        let Some(&rank) = self.running().choose(&mut self.rng) else {
            return;
        };
        let time = self.random_time();
        let deadline = self.rng.random_bool(0.7).then_some(time);
        let is_free = self.node(rank).call.is_none();
        match self.rng.random_range(0..400) {
            0..4 if self.nodes.len() < MAX_RANKS => self.join(),
            4 => self.crash(rank),
            5 => self.remove_another(rank),
            6 => self.node(rank).frozen_until = time,
            // The application drops its last handle without leaving.
            7 if is_free => self.node(rank).state.mark_out(LEFT),
            8 if is_free => self.begin(rank, Work::Leave, Some(time)),
            10..25 => self.node(rank).stalled_until = time + LEASE,
            25..55 if is_free => self.begin(rank, Work::Flush, deadline),
            55.. if is_free => self.begin_send(rank, deadline),
            _ => {}
        }
    }

    pub(super) fn join(&mut self) {
        let rank = self.nodes.len() as Rank;
        let mut peer = Peer::sample(rank);
        peer.lease = Some(LEASE);
        // Ranks 1 and 2 share a process.
        let port = if rank == 2 { 1 } else { rank as u16 };
        peer.participant.address.set_port(port);
        peer.participant.multicast = self.rng.random_bool(0.6).then_some(MULTICAST);
        let others = self.directory.values().cloned().collect();
        self.directory.insert(rank, peer.clone());
        self.nodes.push(Node {
            state: State::new(&peer, others, LIMITS, self.rng.random()),
            peer: peer.clone(),
            call: None,
            crashed_at: None,
            stalled_until: self.now,
            frozen_until: self.now,
            refreshed_at: self.now,
            refresh: None,
        });
        // Sometimes no notice is sent, as if it went by a mail that never arrives.
        if self.rng.random_bool(0.8) {
            self.announce(rank, &Notice::Joined(peer));
        }
    }

    /// Crashes the process of `rank`, with every participant in it.
    fn crash(&mut self, rank: Rank) {
        let address = self.node(rank).address();
        for node in &mut self.nodes {
            if node.address() == address {
                node.crashed_at = Some(self.now);
            }
        }
    }

    fn remove_another(&mut self, rank: Rank) {
        let others = self.node(rank).state.ranks();
        if let Some(&other) = others.choose(&mut self.rng)
            && !self.node(rank).state.is_out()
        {
            self.directory.remove(&other);
            self.announce(rank, &Notice::Left(other));
            self.node(rank).state.remove_rank(other);
        }
    }

    pub(super) fn announce(&mut self, rank: Rank, notice: &Notice) {
        let now = self.now;
        let state = &mut self.node(rank).state;
        let everyone = Outgoing {
            bytes: notice.encode(),
            ranks: state.ranks(),
        };
        let mut dispatch = Dispatch::new(state, Kind::Notice, vec![everyone]);
        let ranks = dispatch.advance(state);
        assert!(dispatch.is_done(), "a notice waits");
        let packets = state.transmit(&ranks, None, now);
        self.send_packets(rank, packets);
    }
}
