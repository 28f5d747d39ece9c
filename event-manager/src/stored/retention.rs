//! How much of the log is kept: in the cache, and in the history on disk.

use sss_daemon::Micros;

use super::segment::{SEGMENT_BYTES, Seq};
use super::times::GoneUntil;

/// How much the cache holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CacheLimits {
    pub(crate) events: usize,
    pub(crate) bytes: usize,
    /// For the newest events of their pairs, once they have left. With 0 there is no such table.
    pub(crate) latest_bytes: usize,
    /// By how much that table may outgrow the snapshot that it is loaded from.
    pub(crate) latest_growth: usize,
    /// Whether events that have left stay in memory until the history has them.
    pub(crate) has_history: bool,
    /// A segment is closed at this size. Tests make it small.
    pub(crate) segment_bytes: usize,
}

/// How far the history reaches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct HistoryExtent {
    /// Earlier events have expired.
    pub(crate) first: Seq,
    /// Earlier events are on disk.
    pub(crate) end: Seq,
    pub(super) gone_until: GoneUntil,
}

impl CacheLimits {
    /// Those of a cache with nothing behind it.
    pub(crate) fn of(events: usize, bytes: usize) -> Self {
        Self {
            events,
            bytes,
            latest_bytes: 0,
            latest_growth: usize::MAX,
            has_history: false,
            segment_bytes: SEGMENT_BYTES,
        }
    }
}

impl HistoryExtent {
    /// `received` is the time of the event `first`, if that is known.
    pub(crate) fn starting_at(first: Seq, received: Option<Micros>, end: Seq) -> Self {
        let mut gone_until = GoneUntil::default();
        if first > 1 {
            gone_until.add(received.unwrap_or_else(Micros::now));
        }
        Self {
            first,
            end,
            gone_until,
        }
    }

    /// Gives up the events before `end`, which were received by the time `latest`.
    pub(crate) fn forget_before(&mut self, end: Seq, latest: Micros) {
        if end > self.first {
            self.first = end;
            self.gone_until.add(latest);
        }
    }
}
