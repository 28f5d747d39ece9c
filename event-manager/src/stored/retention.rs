//! How much of the log is kept: in the cache, and in the history on disk.

use sss_daemon::Micros;

use super::segment::{SEGMENT_BYTES, Seq};
use super::times::GoneUntil;

/// How much the cache holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CacheLimits {
    pub(crate) events: usize,
    pub(crate) bytes: usize,
    /// The limit for the table of latest events. Zero turns the table off.
    pub(crate) latest_bytes: usize,
    /// By how many bytes that table may grow beyond its size in the snapshot that is loaded.
    pub(crate) latest_growth: usize,
    /// Whether evicted events stay in memory until the history has them.
    pub(crate) has_history: bool,
    /// A segment is closed at this size. Tests make it small.
    pub(crate) segment_bytes: usize,
}

/// Which events the history has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct HistoryExtent {
    /// Earlier events have expired.
    pub(crate) first: Seq,
    /// Earlier events have been written to disk.
    pub(crate) end: Seq,
    /// The latest time of arrival among the expired events.
    pub(super) gone_until: GoneUntil,
}

impl CacheLimits {
    /// The limits of a cache with no history and no table of latest events.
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

    /// Marks the events before `end` as expired. `latest` is their latest time of arrival.
    pub(crate) fn forget_before(&mut self, end: Seq, latest: Micros) {
        if end > self.first {
            self.first = end;
            self.gone_until.add(latest);
        }
    }
}
