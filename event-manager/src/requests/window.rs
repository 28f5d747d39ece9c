//! The part of the log that the `since` and `until` of a `get-event` select.
//!
//! Times of arrival are not always in order, because the clock can be set. So a time in `since`
//! selects the first event that was received then or later, and all the events after that one. A
//! clock that has stepped back then hides nothing.
//!
//! There is one exception: an event that is stamped with a time in the future selects only itself.
//! Otherwise one forward leap of the clock would flood every search for as long as that event is
//! kept.

use std::ops::Range;
use std::time::Duration;

use sss_daemon::Micros;
use sss_schemas::request::Paging;
use sss_schemas::{Refusal, Since};

use crate::stored::{Log, Seq, TimeRange};

#[derive(Clone, Debug)]
pub(crate) struct Window {
    /// The bounds that cursors give. Times narrow them further during the search.
    pub(super) events: Range<Seq>,
    /// The time in `since`. It becomes `None` once the search has reached it.
    since: Option<Micros>,
    until: Option<Micros>,
    now: Micros,
    start: Start,
}

/// Where the window starts.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Start {
    /// At the oldest cached event, because the request has no `since`.
    Cache,
    /// At the oldest event that is kept, or at a time.
    Oldest,
    /// At a cursor. Any later event that is gone counts as lost.
    Cursor,
}

impl Window {
    pub(crate) fn of(paging: &Paging, log: &Log, now: Micros) -> Result<Self, Refusal> {
        let time_of = |bound| match bound {
            Some(Since::Time(time)) => Some(Micros::from(time)),
            _ => None,
        };
        let (first, start) = match paging.since {
            None => (1, Start::Cache),
            Some(Since::Start | Since::Time(_)) => (1, Start::Oldest),
            Some(since) => (log.resolve(since)?, Start::Cursor),
        };
        let end = match paging.until {
            None | Some(Since::Time(_)) => Seq::MAX,
            Some(until) => log.resolve(until)?,
        };
        // Clients see times only to the millisecond. When they give such a time back as `until`, it
        // must still select its event.
        let end_of_millisecond = |time: Micros| Micros(time.0 / 1000 * 1000 + 999);
        Ok(Self {
            events: first..end,
            since: time_of(paging.since),
            until: time_of(paging.until).map(end_of_millisecond),
            now,
            start,
        })
    }

    /// The window for a further search, which starts at the event `seq`.
    pub(super) fn resumed_at(&self, seq: Seq) -> Self {
        Self {
            events: seq..self.events.end,
            start: Start::Cursor,
            ..self.clone()
        }
    }

    /// The same window, for a search that runs at the time `now`.
    pub(super) fn as_of(&self, now: Micros) -> Self {
        Self {
            now,
            ..self.clone()
        }
    }

    pub(crate) fn reaches_disk(&self, log: &Log) -> bool {
        self.events_in(log).start < log.first_in_memory()
    }

    /// The events of the window that `log` still has.
    pub(super) fn events_in(&self, log: &Log) -> Range<Seq> {
        let is_all_cached = self.start == Start::Cache
            || self
                .since
                .is_some_and(|since| !log.has_evicted_since(since));
        let oldest = if is_all_cached {
            log.first_cached()
        } else {
            log.first_kept()
        };
        self.events.start.max(oldest)..self.events.end.min(log.next_seq())
    }

    /// An upper bound on the events of the window that `log` no longer has.
    pub(super) fn lost_in(&self, log: &Log) -> u64 {
        let has_lost = match self.since {
            Some(since) => log.has_lost_since(since),
            None => self.start == Start::Cursor,
        };
        let end = log.first_kept().min(self.events.end);
        if has_lost {
            end.saturating_sub(self.events.start)
        } else {
            0
        }
    }

    /// Whether the search has reached the time in `since`, or there is no such time.
    pub(super) fn has_begun(&self) -> bool {
        self.since.is_none()
    }

    pub(super) fn ends_at_a_time(&self) -> bool {
        self.until.is_some()
    }

    /// For how long new events can still fall into the window. `None` means without end.
    pub(super) fn time_left(&self) -> Option<Duration> {
        if self.events.end < Seq::MAX {
            return Some(Duration::ZERO);
        }
        let left = self.until?.0.saturating_sub(self.now.0).max(0);
        Some(Duration::from_micros(left as u64))
    }

    /// Whether all events that were received within `times` are outside the window.
    #[inline]
    pub(super) fn excludes(&self, times: TimeRange) -> bool {
        self.since.is_some_and(|since| times.latest < since) || self.is_past(times.earliest)
    }

    /// Whether an event is later than the time in `until`.
    #[inline]
    pub(super) fn is_past(&self, received: Micros) -> bool {
        self.until.is_some_and(|until| received > until)
    }

    /// Moves the search on to the next event, and returns whether `since` selects that event.
    #[inline]
    pub(super) fn advance_to(&mut self, received: Micros) -> bool {
        let Some(since) = self.since else { return true };
        if received >= since && (received <= self.now || since > self.now) {
            self.since = None;
        }
        received >= since
    }
}
