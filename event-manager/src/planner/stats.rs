//! The planner's counts and positions, for `get-subscription`, metrics and snapshots.

use sss_daemon::table::Rows;

use super::{LiveSubscription, Planner, Totals};
use crate::stored::record::Counters;
use crate::stored::{DeliveryState, Seq, Stored, StreamId, StreamState, SubscriptionId};

/// A copy of the counts and positions of all streams and subscriptions, to be read on another
/// thread.
pub(crate) struct DeliveryReport {
    /// Indexed by stream id.
    streams: Vec<StreamEntry>,
    subscriptions: Rows<SubscriptionId, LiveSubscription>,
}

#[derive(Clone, Copy, Default)]
struct StreamEntry {
    state: StreamState,
    counted_from: Seq,
}

/// The state of delivery over all streams.
pub(crate) struct DeliveryStats {
    pub(crate) totals: Totals,
    pub(crate) failing_streams: u64,
    /// How many streams are owed events that are gone.
    pub(crate) overrun_streams: u64,
    /// How many events were published since the oldest one that any stream is owed.
    pub(crate) max_lag: u64,
}

impl Planner {
    pub(crate) fn stream_state(&self, stored: &Stored, id: StreamId) -> StreamState {
        StreamState {
            position: self.position_of(stored, id),
            failures: self.streams[id].failures,
        }
    }

    pub(crate) fn counters(&self, id: SubscriptionId) -> Counters {
        self.subscriptions[id].counters
    }

    pub(crate) fn report(&self, stored: &Stored) -> DeliveryReport {
        let mut streams = Vec::with_capacity(stored.tables().stream_count());
        for (id, stream) in self.streams.iter() {
            streams.resize(u32::from(id) as usize, StreamEntry::default());
            streams.push(StreamEntry {
                state: self.stream_state(stored, id),
                counted_from: stream.counted_from,
            });
        }
        DeliveryReport {
            streams,
            subscriptions: self.subscriptions.clone(),
        }
    }

    pub(crate) fn stats(&self, stored: &Stored) -> DeliveryStats {
        let mut stats = DeliveryStats {
            totals: self.totals,
            failing_streams: self.streams.failing().len() as u64,
            overrun_streams: 0,
            max_lag: 0,
        };
        for (_, stream) in self.streams.iter() {
            let position = stream.backlog.position(self.router.routed());
            stats.max_lag = stats.max_lag.max(stored.log().next_seq() - position);
            stats.overrun_streams += u64::from(position < stored.log().first_kept());
        }
        stats
    }
}

impl DeliveryReport {
    fn entry(&self, id: StreamId) -> StreamEntry {
        self.streams[u32::from(id) as usize]
    }
}

impl DeliveryState for DeliveryReport {
    fn stream(&self, id: StreamId) -> StreamState {
        self.entry(id).state
    }

    fn counters(&self, id: SubscriptionId) -> Counters {
        let LiveSubscription {
            stream, counters, ..
        } = self.subscriptions[id];
        let counted_from = counters.counted_from.max(self.entry(stream).counted_from);
        Counters {
            counted_from,
            ..counters
        }
    }
}
