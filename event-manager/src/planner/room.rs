//! Filling one delivery from a backlog.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use smallvec::SmallVec;

use super::backlog::Backlog;
use crate::stored::{Log, Segment, Seq};

/// What `seq` and `body` add to each event of a named stream.
const NUMBERING_BYTES: usize = 24;

/// Stretches of consecutive events, each with the segment that has them.
pub(super) type Spans<'s> = SmallVec<[(Cow<'s, Arc<Segment>>, Range<Seq>); 2]>;

/// What a delivery has room for.
pub(super) struct Room {
    pub(super) events: u64,
    pub(super) bytes: usize,
    pub(super) is_named: bool,
}

impl Room {
    pub(super) fn is_used_up(&self) -> bool {
        self.events == 0 || self.bytes == 0
    }

    /// Takes the first events of a backlog from among `within`, for as long as `find` has their segments.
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
                // Clients make the cursor of each event from the id in the delivery's own.
                horizon = horizon.min(log.next_fork(start).unwrap_or(Seq::MAX));
            }
            while start < events.end {
                if start >= horizon || self.is_used_up() {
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

    /// As many of these events as it has room for.
    pub(super) fn ranges_to_fill(
        &self,
        ranges: impl Iterator<Item = Range<Seq>>,
    ) -> Vec<Range<Seq>> {
        let mut left = self.events;
        let cut = |events: Range<Seq>| {
            let count = left.min(events.end - events.start);
            left -= count;
            (count > 0).then_some(events.start..events.start + count)
        };
        ranges.map_while(cut).collect()
    }

    /// Takes events until one fills it, and returns where it stopped.
    fn take(&mut self, segment: &Segment, span: Range<Seq>) -> Seq {
        let mut end = span.end;
        // Halving is close enough, and mostly the whole span fits.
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
