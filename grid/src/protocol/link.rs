//! The two ordered streams of pieces between this participant and one peer, over UDP.
//!
//! This is go-back-N. Pieces are numbered, the receiver takes only the next one in order, and after
//! a pause the sender retransmits everything from the first unacknowledged piece on. The next piece
//! in the other direction carries the acknowledgement, so a question and its answer take two
//! datagrams and not four.
//!
//! A piece leaves the queue only when it is acknowledged, and is acknowledged only once it and all
//! before it are taken. So what arrives is always a prefix of what was queued.
//!
//! Only `state` calls this module.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::limits::{Limits, MAX_MESSAGE_BYTES};
use super::notice::Peer;
use super::packet::{Kind, Piece, Target};

/// About what the kernel charges for a datagram.
const PIECE_OVERHEAD: usize = 768;
const MIN_BACKOFF: Duration = Duration::from_millis(60);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

pub(super) struct Link {
    pub(super) peer: Peer,
    limits: Limits,

    // The outgoing stream.
    /// The pieces that are not yet acknowledged.
    queue: VecDeque<Piece>,
    queued_bytes: usize,
    /// How many pieces the peer has acknowledged, which is also the number of the first in `queue`.
    acknowledged: u64,
    /// How many pieces at the front of the queue have been sent since the last rewind.
    in_flight: usize,
    in_flight_bytes: usize,
    retransmit_at: Option<Instant>,
    backoff: Duration,

    // The incoming stream.
    /// How many of the peer's pieces were taken, which is also the number of the next to take.
    received: u64,
    /// How much has arrived since the last acknowledgement was sent.
    bytes_to_acknowledge: usize,
    /// The pieces so far of a message that is still arriving.
    partial_message: Vec<u8>,
}

impl Link {
    pub(super) fn new(peer: Peer, limits: Limits) -> Self {
        Self {
            peer,
            limits,
            queue: VecDeque::new(),
            queued_bytes: 0,
            acknowledged: 0,
            in_flight: 0,
            in_flight_bytes: 0,
            retransmit_at: None,
            backoff: MIN_BACKOFF,
            received: 0,
            bytes_to_acknowledge: 0,
            partial_message: Vec::new(),
        }
    }

    pub(super) fn has_room(&self) -> bool {
        self.queued_bytes < self.limits.queue_bytes
    }

    pub(super) fn has_unacknowledged_message(&self) -> bool {
        self.queue.iter().any(|piece| piece.kind != Kind::Notice)
    }

    pub(super) fn acknowledged(&self) -> u64 {
        self.acknowledged
    }

    pub(super) fn last_queued(&self) -> Option<&Piece> {
        self.queue.back()
    }

    /// Whether the link has nothing to retransmit or acknowledge, and so needs no timer.
    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.bytes_to_acknowledge == 0
    }

    /// Whether taking this piece would begin a new message.
    pub(super) fn would_begin_message(&self, number: u64, kind: Kind) -> bool {
        number == self.received && kind != Kind::Notice && self.partial_message.is_empty()
    }

    /// Queues a message or notice in pieces, whose ids count up from `first_id`.
    pub(super) fn push(&mut self, first_id: u64, kind: Kind, mut bytes: Bytes) {
        let mut id = first_id;
        while bytes.len() > self.limits.piece_bytes {
            self.push_piece(id, Kind::Part, bytes.split_to(self.limits.piece_bytes));
            id += 1;
        }
        self.push_piece(id, kind, bytes);
    }

    fn push_piece(&mut self, id: u64, kind: Kind, bytes: Bytes) {
        self.queued_bytes += buffer_cost(&bytes);
        self.queue.push_back(Piece { id, kind, bytes });
    }

    /// Starts again from the first unacknowledged piece, if that has waited long enough.
    pub(super) fn rewind_if_due(&mut self, now: Instant, rng: &mut SmallRng) {
        let is_due = self.retransmit_at.is_some_and(|at| at <= now);
        if !is_due {
            return;
        }
        self.retransmit_at = None;
        self.in_flight = 0;
        self.in_flight_bytes = 0;
        // Jitter keeps the senders that overflowed one socket together from doing it again.
        let backoff = self.backoff.mul_f32(rng.random_range(1.2..2.0));
        self.backoff = backoff.min(MAX_BACKOFF);
    }

    /// Returns the next piece that the window allows. If there is none and much has arrived, it
    /// returns an acknowledgement, since the peer's window would otherwise close.
    pub(super) fn poll_transmit(&mut self, now: Instant) -> Option<(Piece, Target)> {
        if self.in_flight_bytes < self.limits.window_bytes
            && let Some(piece) = self.queue.get(self.in_flight).cloned()
        {
            let target = self.target(self.acknowledged + self.in_flight as u64);
            self.in_flight += 1;
            self.in_flight_bytes += buffer_cost(&piece.bytes);
            self.bytes_to_acknowledge = 0;
            self.retransmit_at.get_or_insert(now + self.backoff);
            return Some((piece, target));
        }
        if self.bytes_to_acknowledge < self.limits.window_bytes / 4 {
            return None;
        }
        self.poll_acknowledgement()
    }

    /// Returns a piece that only acknowledges, if anything has arrived since the last
    /// acknowledgement.
    pub(super) fn poll_acknowledgement(&mut self) -> Option<(Piece, Target)> {
        if self.bytes_to_acknowledge == 0 {
            return None;
        }
        self.bytes_to_acknowledge = 0;
        let piece = Piece {
            id: 0,
            kind: Kind::Ack,
            bytes: Bytes::new(),
        };
        Some((piece, self.target(0)))
    }

    fn target(&self, number: u64) -> Target {
        Target {
            rank: self.peer.participant.rank,
            number,
            acknowledged: self.received,
        }
    }

    /// Handles the peer's report that it has taken `count` pieces in all.
    pub(super) fn acknowledge(&mut self, count: u64, now: Instant) {
        let newly_acknowledged = count.saturating_sub(self.acknowledged);
        if newly_acknowledged == 0 || newly_acknowledged > self.queue.len() as u64 {
            return;
        }
        let pieces = self.queue.drain(..newly_acknowledged as usize);
        let bytes: usize = pieces.map(|piece| buffer_cost(&piece.bytes)).sum();
        self.acknowledged = count;
        self.queued_bytes -= bytes;
        self.in_flight = self.in_flight.saturating_sub(newly_acknowledged as usize);
        self.in_flight_bytes = self.in_flight_bytes.saturating_sub(bytes);
        self.backoff = MIN_BACKOFF;
        self.retransmit_at = (self.in_flight > 0).then(|| now + self.backoff);
    }

    /// Takes the piece if it is the next in order, and returns the message or notice that it
    /// completes.
    pub(super) fn receive(&mut self, number: u64, kind: Kind, bytes: &Bytes) -> Option<Bytes> {
        // A repeat is acknowledged too, since it means that an acknowledgement was lost.
        self.bytes_to_acknowledge += buffer_cost(bytes);
        if number != self.received || self.partial_message.len() > MAX_MESSAGE_BYTES {
            return None;
        }
        self.received += 1;
        if kind != Kind::Part && self.partial_message.is_empty() {
            return Some(bytes.clone());
        }
        self.partial_message.extend_from_slice(bytes);
        if kind == Kind::Part {
            return None;
        }
        Some(std::mem::take(&mut self.partial_message).into())
    }
}

/// What a piece counts for in the queue and the window.
fn buffer_cost(bytes: &[u8]) -> usize {
    bytes.len() + PIECE_OVERHEAD
}
