//! One call's messages on their way into the links' queues.
//!
//! `sender` creates a [`Dispatch`] for each call, and advances it whenever the state changes. These
//! stay true:
//!
//! - Each rank's messages are queued in order, and a rank whose queue is full holds up no other.
//! - Each message ends up in the status. A rank's first failure stands for all its later messages.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::packet::{Kind, Outgoing};
use super::state::State;
use crate::error::Error;
use crate::participant::Rank;
use crate::status::Status;

pub(crate) struct Dispatch {
    kind: Kind,
    pending: BTreeMap<Rank, VecDeque<Pending>>,
    status: Status,
}

struct Pending {
    /// The id of the message's first piece. The copies for other ranks have the same id.
    first_id: u64,
    bytes: Bytes,
}

impl Dispatch {
    pub(crate) fn new(state: &mut State, kind: Kind, messages: Vec<Outgoing>) -> Self {
        let mut pending = BTreeMap::<_, VecDeque<_>>::new();
        for Outgoing { bytes, ranks } in messages {
            let first_id = state.reserve_piece_ids(bytes.len());
            for rank in ranks {
                let bytes = bytes.clone();
                pending
                    .entry(rank)
                    .or_default()
                    .push_back(Pending { first_id, bytes });
            }
        }
        Self {
            kind,
            pending,
            status: Status::default(),
        }
    }

    /// Queues all that there is room for, and returns the ranks that now have more to transmit.
    pub(crate) fn advance(&mut self, state: &mut State) -> Vec<Rank> {
        let mut touched = Vec::new();
        self.pending.retain(|&rank, messages| {
            if let Err(error) = state.check_destination(rank) {
                self.status.record(rank, Err(error));
                return false;
            }
            let before = messages.len();
            while let Some(next) = messages.front() {
                let is_queued = state.try_queue(rank, next.first_id, self.kind, &next.bytes);
                if !is_queued {
                    break;
                }
                self.status.record(rank, Ok(()));
                messages.pop_front();
            }
            if messages.len() < before {
                touched.push(rank);
            }
            !messages.is_empty()
        });
        touched
    }

    pub(crate) fn is_done(&self) -> bool {
        self.pending.is_empty()
    }

    /// Gives up on the messages that are not queued yet, and returns their ranks. Each of those
    /// gets a gap in its stream, and a failure in the status.
    pub(crate) fn time_out(&mut self, state: &mut State) -> Vec<Rank> {
        let ranks: Vec<Rank> = std::mem::take(&mut self.pending).into_keys().collect();
        for &rank in &ranks {
            state.queue_gap(rank);
            self.status.record(rank, Err(no_room_error(rank)));
        }
        ranks
    }

    pub(crate) fn into_status(self) -> Status {
        self.status
    }
}

/// The error of a send that timed out while it waited for `rank`.
pub(crate) fn no_room_error(rank: Rank) -> Error {
    Error::TimedOut(format!("rank {rank} has not taken its earlier messages"))
}
