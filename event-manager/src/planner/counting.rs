//! The planner's figures, for listings, metrics and snapshots.

use sss_daemon::table::Rows;

use super::tracking::{LiveSubscription, Planner, Totals};
use crate::stored::record::Counters;
use crate::stored::{DeliveryState, Seq, Stored, StreamId, StreamState, SubscriptionId};

/// A copy of the figures of all streams and subscriptions, to be read on another thread.
pub(crate) struct Report {
    /// By the number of their ids.
    streams: Vec<StreamFigures>,
    subscriptions: Rows<SubscriptionId, LiveSubscription>,
}

#[derive(Clone, Copy, Default)]
struct StreamFigures {
    state: StreamState,
    counted_from: Seq,
}

/// How delivery is going on the whole.
pub(crate) struct Summary {
    pub(crate) totals: Totals,
    pub(crate) failing_streams: u64,
    /// The streams that are owed events which are gone.
    pub(crate) overrun_streams: u64,
    /// The events since the oldest that any stream is owed.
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

    pub(crate) fn report(&self, stored: &Stored) -> Report {
        let mut streams = Vec::with_capacity(stored.tables().stream_count());
        for (id, stream) in self.streams.iter() {
            streams.resize(u32::from(id) as usize, StreamFigures::default());
            streams.push(StreamFigures {
                state: self.stream_state(stored, id),
                counted_from: stream.counted_from,
            });
        }
        Report {
            streams,
            subscriptions: self.subscriptions.clone(),
        }
    }

    pub(crate) fn summary(&self, stored: &Stored) -> Summary {
        let mut summary = Summary {
            totals: self.totals,
            failing_streams: self.streams.failing().len() as u64,
            overrun_streams: 0,
            max_lag: 0,
        };
        for (_, stream) in self.streams.iter() {
            let position = stream.backlog.position(self.router.routed());
            summary.max_lag = summary.max_lag.max(stored.log().next() - position);
            summary.overrun_streams += u64::from(position < stored.log().oldest());
        }
        summary
    }
}

impl Report {
    fn figures(&self, id: StreamId) -> StreamFigures {
        self.streams[u32::from(id) as usize]
    }
}

impl DeliveryState for Report {
    fn stream(&self, id: StreamId) -> StreamState {
        self.figures(id).state
    }

    fn counters(&self, id: SubscriptionId) -> Counters {
        let LiveSubscription {
            stream, counters, ..
        } = self.subscriptions[id];
        let counted_from = counters.counted_from.max(self.figures(stream).counted_from);
        Counters {
            counted_from,
            ..counters
        }
    }
}
