//! The part of the log that `since` and `until` select.
//!
//! A time in `since` selects the events that were received then or later, and all that follow the
//! first of them. So a clock that has stepped back hides none. An event whose time is still to come
//! selects only itself, or one leap of the clock would flood every search for as long as it is kept.

use std::ops::Range;
use std::time::Duration;

use sss_daemon::Micros;
use sss_schemas::request::Paging;
use sss_schemas::{Refusal, Since};

use crate::stored::{Log, Seq, Times};

#[derive(Clone, Debug)]
pub(crate) struct Window {
    pub(super) events: Range<Seq>,
    /// It is `None` once an event has been seen that lets in all after it.
    since: Option<Micros>,
    until: Option<Micros>,
    now: Micros,
    start: Start,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Start {
    Cache,
    Oldest,
    /// The reader has a place, so whatever is gone after that is a loss.
    Cursor,
}

impl Window {
    pub(crate) fn of(paging: &Paging, log: &Log, now: Micros) -> Result<Self, Refusal> {
        let time_of = |place| match place {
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
        // Times are shown to the millisecond, and one that is given back must select its event.
        let end_of_millisecond = |time: Micros| Micros(time.0 / 1000 * 1000 + 999);
        Ok(Self {
            events: first..end,
            since: time_of(paging.since),
            until: time_of(paging.until).map(end_of_millisecond),
            now,
            start,
        })
    }

    /// The same, for a search that goes on at the event `seq`.
    pub(super) fn resumed_at(&self, seq: Seq) -> Self {
        Self {
            events: seq..self.events.end,
            start: Start::Cursor,
            ..self.clone()
        }
    }

    /// The same, for a search of all events that have been received by `now`.
    pub(super) fn as_of(&self, now: Micros) -> Self {
        Self {
            now,
            ..self.clone()
        }
    }

    pub(crate) fn reaches_disk(&self, log: &Log) -> bool {
        self.events_in(log).start < log.first_in_memory()
    }

    /// Those of its events that `log` still has.
    pub(super) fn events_in(&self, log: &Log) -> Range<Seq> {
        let is_all_cached = self.start == Start::Cache
            || self
                .since
                .is_some_and(|since| !log.has_evicted_since(since));
        let oldest = if is_all_cached {
            log.first()
        } else {
            log.oldest()
        };
        self.events.start.max(oldest)..self.events.end.min(log.next())
    }

    /// The most of its events that `log` no longer has.
    pub(super) fn lost_in(&self, log: &Log) -> u64 {
        let has_lost = match self.since {
            Some(since) => log.has_lost_since(since),
            None => self.start == Start::Cursor,
        };
        let end = log.oldest().min(self.events.end);
        if has_lost {
            end.saturating_sub(self.events.start)
        } else {
            0
        }
    }

    pub(super) fn has_begun(&self) -> bool {
        self.since.is_none()
    }

    pub(super) fn ends_at_a_time(&self) -> bool {
        self.until.is_some()
    }

    /// For how long new events may still belong to it, if that ends.
    pub(super) fn time_left(&self) -> Option<Duration> {
        let left = match self.until {
            _ if self.events.end < Seq::MAX => 0,
            until => until?.0.saturating_sub(self.now.0).max(0),
        };
        Some(Duration::from_micros(left as u64))
    }

    /// Whether it has none of some events that were received at `times`.
    #[inline]
    pub(super) fn excludes(&self, times: Times) -> bool {
        self.since.is_some_and(|since| times.latest < since) || self.is_past(times.earliest)
    }

    #[inline]
    pub(super) fn is_past(&self, received: Micros) -> bool {
        self.until.is_some_and(|until| received > until)
    }

    /// Whether `since` lets the next event in.
    #[inline]
    pub(super) fn admits(&mut self, received: Micros) -> bool {
        let Some(since) = self.since else { return true };
        if received >= since && (received <= self.now || since > self.now) {
            self.since = None;
        }
        received >= since
    }
}
