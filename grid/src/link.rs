//! The ordered stream of pieces between this participant and one other, over UDP. It does no I/O.
//!
//! Pieces are numbered, and all from the first unacknowledged one on are sent again after a pause. An acknowledgement
//! rides on the next piece in the other direction, so a question and its answer take two datagrams and not four.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::Participant;
use crate::packet::{Kind, Piece, Target};

pub(crate) const PIECE_BYTES: usize = 24 << 10;
/// What may be under way, which a socket's default buffer holds.
const WINDOW_BYTES: usize = 4 * PIECE_BYTES;
/// A sender waits while this much is queued.
const QUEUED_BYTES: usize = 16 << 20;
/// About what the kernel charges for a datagram.
const PIECE_OVERHEAD: usize = 768;
const FIRST_PAUSE: Duration = Duration::from_millis(60);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Link {
    pub(crate) peer: Participant,
    queue: VecDeque<Piece>,
    queued_bytes: usize,
    /// How many pieces have left the queue, and how many of those in it are under way.
    pub(crate) acknowledged: u64,
    sent: usize,
    sent_bytes: usize,
    repeat_at: Option<Instant>,
    pause: Duration,

    received: u64,
    /// What has come since the last acknowledgement.
    unanswered_bytes: usize,
    parts: Vec<u8>,
}

impl Link {
    pub(crate) fn new(peer: Participant) -> Self {
        let (queue, parts, pause) = (VecDeque::new(), Vec::new(), FIRST_PAUSE);
        Self {
            peer,
            queue,
            queued_bytes: 0,
            acknowledged: 0,
            sent: 0,
            sent_bytes: 0,
            repeat_at: None,
            pause,
            received: 0,
            unanswered_bytes: 0,
            parts,
        }
    }

    pub(crate) fn has_room(&self) -> bool {
        self.queued_bytes < QUEUED_BYTES
    }

    pub(crate) fn has_unacknowledged_message(&self) -> bool {
        self.queue.iter().any(|piece| piece.kind != Kind::Notice)
    }

    /// Whether it has no use for a timer.
    pub(crate) fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.unanswered_bytes == 0
    }

    pub(crate) fn is_between_messages(&self) -> bool {
        self.parts.is_empty()
    }

    pub(crate) fn push(&mut self, piece: Piece) {
        self.queued_bytes += cost(&piece.bytes);
        self.queue.push_back(piece);
    }

    /// Adds to `out` what the window allows. A bare acknowledgement goes only if it is urgent, or on a tick.
    pub(crate) fn transmit(
        &mut self,
        now: Instant,
        is_tick: bool,
        out: &mut impl FnMut(&Participant, Piece, Target),
    ) {
        if is_tick && self.repeat_at.take_if(|at| *at <= now).is_some() {
            (self.sent, self.sent_bytes) = (0, 0);
            // Jitter keeps the senders that overflowed one socket together from doing it again.
            self.pause = self
                .pause
                .mul_f32(rand::random_range(1.2..2.0))
                .min(LONGEST_PAUSE);
        }
        let target = |number| Target {
            rank: self.peer.rank,
            number,
            acknowledged: self.received,
        };
        while let Some(piece) = self
            .queue
            .get(self.sent)
            .filter(|_| self.sent_bytes < WINDOW_BYTES)
        {
            out(
                &self.peer,
                piece.clone(),
                target(self.acknowledged + self.sent as u64),
            );
            (self.sent, self.sent_bytes, self.unanswered_bytes) =
                (self.sent + 1, self.sent_bytes + cost(&piece.bytes), 0);
            self.repeat_at.get_or_insert(now + self.pause);
        }
        if self.unanswered_bytes >= if is_tick { 1 } else { WINDOW_BYTES / 4 } {
            out(
                &self.peer,
                Piece {
                    id: 0,
                    kind: Kind::Nothing,
                    bytes: Bytes::new(),
                },
                target(0),
            );
            self.unanswered_bytes = 0;
        }
    }

    pub(crate) fn acknowledge(&mut self, count: u64, now: Instant) {
        let Some(new) = count
            .checked_sub(self.acknowledged)
            .filter(|new| (1..=self.queue.len() as u64).contains(new))
        else {
            return;
        };
        let bytes: usize = self
            .queue
            .drain(..new as usize)
            .map(|piece| cost(&piece.bytes))
            .sum();
        (self.acknowledged, self.queued_bytes, self.pause) =
            (count, self.queued_bytes - bytes, FIRST_PAUSE);
        (self.sent, self.sent_bytes) = (
            self.sent.saturating_sub(new as usize),
            self.sent_bytes.saturating_sub(bytes),
        );
        self.repeat_at = (self.sent > 0).then(|| now + self.pause);
    }

    /// Takes the piece if it is the next, and returns the message or notice that it completes.
    pub(crate) fn receive(&mut self, number: u64, kind: Kind, bytes: &Bytes) -> Option<Bytes> {
        // A repeat means that an acknowledgement was lost.
        self.unanswered_bytes += cost(bytes);
        if number != self.received || self.parts.len() > crate::sending::MESSAGE_BYTES {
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
