//! The two ordered streams of pieces between this participant and one other, over UDP.
//!
//! Pieces are numbered, and all from the first unacknowledged one on are sent again after a pause.
//! An acknowledgement rides on the next piece in the other direction, so a question and its answer
//! take two datagrams and not four.
//!
//! A piece leaves the queue only when it is acknowledged, and is acknowledged only once it and all
//! before it are taken. So what arrives is always the start of what was queued.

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

    /// The pieces that are not acknowledged.
    queue: VecDeque<Piece>,
    queued_bytes: usize,
    /// How many pieces have left the queue.
    acknowledged: u64,
    /// How many pieces at the front of the queue are under way.
    sent: usize,
    sent_bytes: usize,
    repeat_at: Option<Instant>,
    backoff: Duration,

    /// How many of the peer's pieces were taken.
    received: u64,
    /// What has come since the last acknowledgement.
    unanswered_bytes: usize,
    /// The start of the message that is arriving.
    parts: Vec<u8>,
}

impl Link {
    pub(super) fn new(peer: Peer, limits: Limits) -> Self {
        Self {
            peer,
            limits,
            queue: VecDeque::new(),
            queued_bytes: 0,
            acknowledged: 0,
            sent: 0,
            sent_bytes: 0,
            repeat_at: None,
            backoff: MIN_BACKOFF,
            received: 0,
            unanswered_bytes: 0,
            parts: Vec::new(),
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

    /// Whether it has no use for a timer.
    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.unanswered_bytes == 0
    }

    /// Whether taking this piece would begin a new message.
    pub(super) fn would_begin_message(&self, number: u64, kind: Kind) -> bool {
        number == self.received && kind != Kind::Notice && self.parts.is_empty()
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
        self.queued_bytes += cost(&bytes);
        self.queue.push_back(Piece { id, kind, bytes });
    }

    /// Starts again from the first unacknowledged piece, if that has waited long enough.
    pub(super) fn rewind_if_due(&mut self, now: Instant, rng: &mut SmallRng) {
        if self.repeat_at.take_if(|at| *at <= now).is_none() {
            return;
        }
        self.sent = 0;
        self.sent_bytes = 0;
        // Jitter keeps the senders that overflowed one socket together from doing it again.
        let backoff = self.backoff.mul_f32(rng.random_range(1.2..2.0));
        self.backoff = backoff.min(MAX_BACKOFF);
    }

    /// The next piece that the window allows, or else an acknowledgement that cannot wait for one.
    pub(super) fn poll_transmit(&mut self, now: Instant) -> Option<(Piece, Target)> {
        if self.sent_bytes < self.limits.window_bytes
            && let Some(piece) = self.queue.get(self.sent).cloned()
        {
            let target = self.target(self.acknowledged + self.sent as u64);
            self.sent += 1;
            self.sent_bytes += cost(&piece.bytes);
            self.unanswered_bytes = 0;
            self.repeat_at.get_or_insert(now + self.backoff);
            return Some((piece, target));
        }
        if self.unanswered_bytes < self.limits.window_bytes / 4 {
            return None;
        }
        self.poll_acknowledgement()
    }

    /// A piece that only acknowledges, if anything has come since the last acknowledgement.
    pub(super) fn poll_acknowledgement(&mut self) -> Option<(Piece, Target)> {
        if std::mem::take(&mut self.unanswered_bytes) == 0 {
            return None;
        }
        let piece = Piece {
            id: 0,
            kind: Kind::Nothing,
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

    /// The peer has taken `count` pieces in all.
    pub(super) fn acknowledge(&mut self, count: u64, now: Instant) {
        let new = count.saturating_sub(self.acknowledged);
        if new == 0 || new > self.queue.len() as u64 {
            return;
        }
        let pieces = self.queue.drain(..new as usize);
        let bytes: usize = pieces.map(|piece| cost(&piece.bytes)).sum();
        self.acknowledged = count;
        self.queued_bytes -= bytes;
        self.sent = self.sent.saturating_sub(new as usize);
        self.sent_bytes = self.sent_bytes.saturating_sub(bytes);
        self.backoff = MIN_BACKOFF;
        self.repeat_at = (self.sent > 0).then(|| now + self.backoff);
    }

    /// Takes the piece if it is the next, and returns the message or notice that it completes.
    pub(super) fn receive(&mut self, number: u64, kind: Kind, bytes: &Bytes) -> Option<Bytes> {
        // A repeat is answered too, since it means that an acknowledgement was lost.
        self.unanswered_bytes += cost(bytes);
        if number != self.received || self.parts.len() > MAX_MESSAGE_BYTES {
            return None;
        }
        self.received += 1;
        if kind != Kind::Part && self.parts.is_empty() {
            return Some(bytes.clone());
        }
        self.parts.extend_from_slice(bytes);
        (kind != Kind::Part).then(|| std::mem::take(&mut self.parts).into())
    }
}

fn cost(bytes: &[u8]) -> usize {
    bytes.len() + PIECE_OVERHEAD
}
