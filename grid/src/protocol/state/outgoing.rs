//! Queueing messages on the links, turning them into packets, and flushing.

use std::net::{SocketAddr, SocketAddrV4};
use std::time::Instant;

use bytes::Bytes;

use super::{State, Transmit};
use crate::error::{Error, Result};
use crate::participant::Rank;
use crate::protocol::notice::Notice;
use crate::protocol::packet::{Kind, Piece, Target, packetize};

impl State {
    /// Reserves an id for each piece of a message of this size, and returns the first.
    pub(in crate::protocol) fn reserve_piece_ids(&mut self, bytes: usize) -> u64 {
        let first = self.next_number();
        self.last_number += (bytes / self.limits.piece_bytes) as u64;
        first
    }

    /// Queues a message if its link has room, and returns whether it did. A notice needs no room.
    pub(in crate::protocol) fn try_queue(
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

    /// Tells `rank` that messages are missing at this point of its stream. One notice stands for a
    /// run of them.
    pub(in crate::protocol) fn queue_gap(&mut self, rank: Rank) {
        let gap = Notice::Gap.encode();
        let id = self.next_number();
        let is_gap = |piece: &Piece| piece.kind == Kind::Notice && piece.bytes == gap;
        if let Some(link) = self.links.get_mut(&rank)
            && !link.last_queued().is_some_and(is_gap)
        {
            link.push(id, Kind::Notice, gap);
        }
    }

    /// Returns the packets that the links to `ranks` have ready. The ranks that are in the group
    /// `multicast` share their packets.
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

    /// Returns the retransmissions that are due, and the acknowledgements that no piece has
    /// carried.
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

    /// Whether the link to `rank` needs [`State::tick`] to be called.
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
            for frames in packetize(run, self.limits.piece_bytes) {
                packets.push(Transmit {
                    address,
                    number: self.next_number(),
                    frames,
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

    /// Returns the outcome of a flush, once there is nothing left to wait for.
    pub(crate) fn poll_flush(&mut self) -> Option<Result<()>> {
        let is_done = self.is_out() || self.unacknowledged().next().is_none();
        if !is_done {
            return None;
        }
        Some(self.report_undelivered())
    }

    /// Returns the outcome of a flush that has timed out. The unacknowledged messages stay queued.
    pub(crate) fn time_out_flush(&mut self) -> Result<()> {
        self.record_undelivered();
        self.report_undelivered()
    }

    /// Has the next flush report every rank that has yet to acknowledge a message.
    pub(super) fn record_undelivered(&mut self) {
        let ranks: Vec<Rank> = self.unacknowledged().map(|(rank, _)| rank).collect();
        self.undelivered.extend(ranks);
    }

    fn report_undelivered(&mut self) -> Result<()> {
        if self.undelivered.is_empty() {
            return self.check_not_out();
        }
        let ranks = std::mem::take(&mut self.undelivered).into_iter().collect();
        Err(Error::Undelivered { ranks })
    }
}
