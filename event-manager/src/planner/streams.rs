//! The planner's state for each stream, and the queue of senders to wake.
//!
//! A stream whose sender is not `Active` makes no progress until [`Streams::wake`] is called. The
//! dispatcher in `senders` drains the queue that this fills.

use std::collections::{BTreeSet, VecDeque};
use std::ops::{Index, IndexMut};
use std::time::Instant;

use sss_daemon::table::Rows;

use super::backlog::Backlog;
use super::delivery_size::DeliverySize;
use crate::stored::{Seq, StreamId, SubscriptionId};

/// Identifies one stream for good. A [`StreamId`] does not, since ids are reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct StreamHandle {
    pub(super) id: StreamId,
    serial: u64,
}

/// What the planner keeps for one stream.
#[derive(Clone)]
pub(super) struct LiveStream {
    serial: u64,
    pub(super) backlog: Backlog,
    pub(super) delivery_size: DeliverySize,
    pub(super) sender: SenderState,
    /// Tells the sender to end its backoff, because the subscriber has shown signs of life.
    pub(super) retry_now: bool,
    pub(super) failures: u64,
    failing_since: Option<Instant>,
    /// The furthest position from which the stream was moved. Earlier events are replays, and count
    /// as matches again when they are delivered.
    pub(super) counted_from: Seq,
    pub(super) is_unsaved: bool,
    /// The subscriptions whose tallies have changed. Some may have been removed since.
    pub(super) unsaved_tallies: Vec<SubscriptionId>,
    /// Whether the stream is in [`Streams::to_wake`].
    is_queued: bool,
}

/// What a stream's sender is doing.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum SenderState {
    /// The stream has no sender.
    Absent,
    /// The sender keeps a connection, and waits to be woken.
    Idle,
    /// The sender will ask for its next step without being woken.
    Active,
}

#[derive(Default)]
pub(super) struct Streams {
    rows: Rows<StreamId, LiveStream>,
    last_serial: u64,
    /// The streams whose senders are to be started or woken.
    to_wake: VecDeque<StreamHandle>,
    /// The streams whose deliveries have failed without a break, and since when.
    failing: BTreeSet<(Instant, StreamId)>,
}

impl Streams {
    #[inline]
    pub(super) fn get(&self, id: StreamId) -> Option<&LiveStream> {
        self.rows.get(id)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: StreamId) -> Option<&mut LiveStream> {
        self.rows.get_mut(id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (StreamId, &LiveStream)> {
        self.rows.iter()
    }

    /// Whether the stream of `handle` is still there.
    pub(super) fn has(&self, handle: StreamHandle) -> bool {
        self.get(handle.id)
            .is_some_and(|stream| stream.serial == handle.serial)
    }

    pub(super) fn add(&mut self, id: StreamId, backlog: Backlog) {
        self.last_serial += 1;
        let stream = LiveStream {
            serial: self.last_serial,
            backlog,
            delivery_size: DeliverySize::default(),
            sender: SenderState::Absent,
            retry_now: false,
            failures: 0,
            failing_since: None,
            counted_from: 0,
            is_unsaved: false,
            unsaved_tallies: Vec::new(),
            is_queued: false,
        };
        self.rows.set(id, stream);
    }

    /// Removes a stream, and wakes its sender so that the sender exits.
    pub(super) fn remove(&mut self, id: StreamId) {
        self.clear_failing(id);
        if self[id].sender != SenderState::Absent {
            self.wake(id);
        }
        self.rows.remove(id);
    }

    /// Queues the stream's sender to be woken, or to be started if there is none.
    pub(super) fn wake(&mut self, id: StreamId) {
        let stream = &mut self.rows[id];
        stream.sender = SenderState::Active;
        if !stream.is_queued {
            stream.is_queued = true;
            self.to_wake.push_back(StreamHandle {
                id,
                serial: stream.serial,
            });
        }
    }

    /// Ends the backoff of the stream's sender.
    pub(super) fn retry(&mut self, id: StreamId) {
        if self[id].sender == SenderState::Active {
            self[id].retry_now = true;
            self.wake(id);
        }
    }

    pub(super) fn has_any_to_wake(&self) -> bool {
        !self.to_wake.is_empty()
    }

    pub(super) fn next_to_wake(&mut self) -> Option<StreamHandle> {
        let handle = self.to_wake.pop_front()?;
        if self.has(handle) {
            self[handle.id].is_queued = false;
        }
        Some(handle)
    }

    pub(super) fn is_failing(&self, id: StreamId) -> bool {
        self[id].failing_since.is_some()
    }

    /// The failing streams with the time of their first failure, earliest first.
    pub(super) fn failing(&self) -> impl ExactSizeIterator<Item = (Instant, StreamId)> {
        self.failing.iter().copied()
    }

    pub(super) fn count_failure(&mut self, id: StreamId, now: Instant) {
        let stream = &mut self.rows[id];
        stream.failures += 1;
        let since = *stream.failing_since.get_or_insert(now);
        self.failing.insert((since, id));
    }

    #[inline]
    pub(super) fn clear_failing(&mut self, id: StreamId) {
        if let Some(since) = self.rows[id].failing_since.take() {
            self.failing.remove(&(since, id));
        }
    }
}

impl Index<StreamId> for Streams {
    type Output = LiveStream;

    #[inline]
    fn index(&self, id: StreamId) -> &LiveStream {
        &self.rows[id]
    }
}

impl IndexMut<StreamId> for Streams {
    #[inline]
    fn index_mut(&mut self, id: StreamId) -> &mut LiveStream {
        &mut self.rows[id]
    }
}
