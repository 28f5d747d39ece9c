//! Choosing the events of one delivery from the front of a backlog, until the delivery is full.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::backlog::Backlog;
use crate::stored::{Log, Segment, Seq};

/// What `seq` and `body` add to each event of a named stream.
const NUMBERING_BYTES: usize = 24;

/// Ranges of consecutive events, each with the segment that holds it.
pub(super) type Spans<'s> = SmallVec<[(Cow<'s, Arc<Segment>>, Range<Seq>); 2]>;

/// How many more events and bytes a delivery can take.
pub(super) struct Capacity {
    pub(super) events: u64,
    pub(super) bytes: usize,
    /// Whether the stream is named, and so also gets each event's `seq` and `body`.
    pub(super) is_named: bool,
}

impl Capacity {
    pub(super) fn is_exhausted(&self) -> bool {
        self.events == 0 || self.bytes == 0
    }

    /// Takes the backlog's first events in `within`. Stops when the capacity is exhausted, or when
    /// `find` has no segment for the next event.
    #[inline]
    pub(super) fn fill<'s>(
        &mut self,
        log: &Log,
        backlog: &Backlog,
        within: Range<Seq>,
        mut find: impl FnMut(Seq) -> Option<Cow<'s, Arc<Segment>>>,
    ) -> Spans<'s> {
        let mut taken = Spans::with_capacity(backlog.run_count().min(self.events as usize));
        let mut horizon = within.end;
        for events in backlog.ranges_within(within) {
            let mut start = events.start;
            if taken.is_empty() {
                // A delivery must not cross a fork of the log, because clients build each event's
                // cursor from the log id in the delivery's cursor.
                horizon = horizon.min(log.next_fork(start).unwrap_or(Seq::MAX));
            }
            while start < events.end {
                if start >= horizon || self.is_exhausted() {
                    return taken;
                }
                let Some(segment) = find(start) else {
                    return taken;
                };
                let limit = horizon.min(segment.seqs().end).min(start + self.events);
                let end = self.take(&segment, start..events.end.min(limit));
                taken.push((segment, start..end));
                start = end;
            }
        }
        taken
    }

    /// Cuts `ranges` down to the number of events that still fit.
    pub(super) fn ranges_to_fill(
        &self,
        ranges: impl Iterator<Item = Range<Seq>>,
    ) -> Vec<Range<Seq>> {
        let mut left = self.events;
        let mut fitting = Vec::new();
        for events in ranges {
            let count = left.min(events.end - events.start);
            if count == 0 {
                break;
            }
            left -= count;
            fitting.push(events.start..events.start + count);
        }
        fitting
    }

    /// Takes as much of `span` as fits, but at least one event. Returns the end of what it took.
    fn take(&mut self, segment: &Segment, span: Range<Seq>) -> Seq {
        let mut end = span.end;
        // The whole span usually fits, and otherwise halving it is precise enough.
        while end - span.start > 1 && self.bytes_of(segment, span.start..end) > self.bytes {
            end = span.start + (end - span.start) / 2;
        }
        self.events -= end - span.start;
        self.bytes = self
            .bytes
            .saturating_sub(self.bytes_of(segment, span.start..end));
        if end < span.end {
            self.bytes = 0;
        }
        end
    }

    fn bytes_of(&self, segment: &Segment, events: Range<Seq>) -> usize {
        let elements = segment.element_range(&events).len();
        if !self.is_named {
            return elements;
        }
        elements + segment.body_range(&events).len() + NUMBERING_BYTES * events.count()
    }
}
