//! The log: the newest events in memory, and which older ones the history has on disk.
//!
//! An event is encoded once, into this one log. A stream is only a position in it, so a subscriber
//! that falls behind causes no copy of the events that it is owed.
//!
//! ```text
//!      first_kept()      first_in_memory()      first_cached()      next_seq()
//!  gone     │   on disk only     │   waiting for the disk │    the cache    │
//! ```
//!
//! Without a history, the first three are the same. An event leaves in two steps: it is *evicted*
//! from the cache, and its segment is *released* from memory once the history has all of it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use sss_daemon::Micros;
use sss_daemon::journal::Position;
use sss_schemas::request::EventBatch;
use sss_schemas::{Cursor, Refusal, RefusalKind, Since, xml};

use super::lineage::Lineage;
use super::retention::{CacheLimits, HistoryExtent};
use super::segment::{CachedEvent, LoggedEvent, Segment, Seq};
use super::times::GoneUntil;

/// The events in memory. A clone shares their segments, so a long search can work on one.
#[derive(Clone)]
pub(crate) struct Log {
    pub(super) lineage: Lineage,
    segments: VecDeque<Arc<Segment>>,
    /// The oldest segment may still hold events before this one, which have been evicted.
    first_cached: Seq,
    next_seq: Seq,
    /// The size of the cached events.
    bytes: usize,
    /// The size of the events that have been evicted, but whose segments are still held.
    evicted_bytes: usize,
    /// The latest time of arrival among the evicted events.
    pub(super) evicted_until: GoneUntil,
    history: Option<HistoryExtent>,
    pub(super) limits: CacheLimits,
}

/// Finds the segments of events. It is fastest if they are asked for in order.
pub(crate) struct SegmentFinder<'l> {
    log: &'l Log,
    /// The index of the segment that was found last.
    index: usize,
}

impl Log {
    /// An empty log. `id` tells its cursors from those of any other.
    pub(crate) fn new(id: u64, limits: CacheLimits) -> Self {
        Self {
            lineage: Lineage {
                id,
                earlier: VecDeque::new(),
            },
            segments: VecDeque::new(),
            first_cached: 1,
            next_seq: 1,
            bytes: 0,
            evicted_bytes: 0,
            evicted_until: GoneUntil::default(),
            // Until the history has been opened, assume that it has nothing, so that no segment is
            // released.
            history: limits
                .has_history
                .then(|| HistoryExtent::starting_at(1, None, 1)),
            limits,
        }
    }

    /// The oldest cached event, or [`Log::next_seq`] if the cache is empty.
    pub(crate) fn first_cached(&self) -> Seq {
        self.first_cached
    }

    /// The oldest event that can still be read, in the cache or in the history.
    #[inline]
    pub(crate) fn first_kept(&self) -> Seq {
        self.history.map_or(self.first_cached, |history| {
            history.first.min(self.first_cached)
        })
    }

    /// The oldest event that can be read without the disk.
    #[inline]
    pub(crate) fn first_in_memory(&self) -> Seq {
        let first_held = self
            .segments
            .front()
            .map_or(self.next_seq, |oldest| oldest.seqs().start);
        first_held.max(self.first_kept())
    }

    /// Whether an event that was received at `time` or later may have left the cache.
    pub(crate) fn has_evicted_since(&self, time: Micros) -> bool {
        self.evicted_until.reaches(time)
    }

    /// Whether an event that was received at `time` or later may be gone from the history too.
    pub(crate) fn has_lost_since(&self, time: Micros) -> bool {
        let gone_until = self
            .history
            .map_or(self.evicted_until, |history| history.gone_until);
        self.has_evicted_since(time) && gone_until.plausibly_reaches(time)
    }

    pub(crate) fn lineage(&self) -> &Lineage {
        &self.lineage
    }

    /// Whether `cursor` is valid for this log.
    pub(crate) fn has_cursor(&self, cursor: Cursor) -> bool {
        self.lineage.problem_with(cursor, self.next_seq).is_none()
    }

    /// The segments that wait for the history to take them, oldest first.
    #[inline]
    pub(crate) fn evicted_segments(&self) -> impl Iterator<Item = &Arc<Segment>> {
        let all = self.segments.iter();
        all.take_while(|segment| segment.seqs().end <= self.first_cached)
    }

    /// Roughly how much memory the [evicted segments](Log::evicted_segments) take.
    pub(crate) fn evicted_bytes(&self) -> usize {
        self.evicted_bytes
    }

    /// The extent to give a history that has no file yet.
    pub(crate) fn extent_of_memory(&self) -> HistoryExtent {
        let first = self.first_in_memory();
        let oldest = self.events(first..self.next_seq).next();
        HistoryExtent::starting_at(first, oldest.map(|event| event.received()), first)
    }

    /// The number that the next event gets.
    pub(crate) fn next_seq(&self) -> Seq {
        self.next_seq
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The journal position of the oldest event in memory. The journal must keep the records from
    /// there on.
    pub(crate) fn oldest_position(&self) -> Option<Position> {
        self.segments.front().map(|segment| segment.position())
    }

    /// The cursor just before the event `seq`.
    pub(crate) fn cursor_before(&self, seq: Seq) -> Cursor {
        self.lineage.cursor_after(seq - 1)
    }

    /// The first event after `seq` whose cursor has another id, if there is one.
    pub(crate) fn next_fork(&self, seq: Seq) -> Option<Seq> {
        self.lineage.next_fork(seq)
    }

    /// The first event that `since` selects, which may be gone.
    ///
    /// For a time that lies in the history, the result is only a lower bound, because finding the
    /// exact event would need the disk.
    pub(crate) fn resolve(&self, since: Since) -> Result<Seq, Refusal> {
        let cursor = match since {
            Since::Now => return Ok(self.next_seq),
            Since::Cursor(cursor) => cursor,
            Since::Time(time) => return Ok(self.first_since(time.into())),
            _ => return Ok(self.first_kept()),
        };
        match self.lineage.problem_with(cursor, self.next_seq) {
            None => Ok(cursor.seq() + 1),
            Some(problem) => Err(Refusal::new(
                RefusalKind::BadCursor,
                format!("the cursor {since} {problem}; use since start or now"),
            )),
        }
    }

    /// The events among `range` that are in memory, oldest first.
    pub(crate) fn events(&self, range: Range<Seq>) -> impl Iterator<Item = CachedEvent<'_>> {
        self.spans(range)
            .flat_map(|(segment, span)| segment.events(span))
    }

    /// Like [`Log::events`], but yields each segment together with its part of `range`.
    pub(crate) fn spans(
        &self,
        range: Range<Seq>,
    ) -> impl Iterator<Item = (&Arc<Segment>, Range<Seq>)> {
        let start = range.start.max(self.first_in_memory());
        let spans = self
            .segments
            .range(self.index_of(start)..)
            .map(move |segment| {
                let seqs = segment.seqs();
                (segment, start.max(seqs.start)..range.end.min(seqs.end))
            });
        spans.take_while(|(_, span)| !span.is_empty())
    }

    /// The segment that has the event `seq`, even if that event no longer counts as cached.
    pub(crate) fn segment_with(&self, seq: Seq) -> Option<&Arc<Segment>> {
        self.segment_finder().segment_with(seq)
    }

    /// The finder starts at the newest segment, because nearly all reads are of the newest events.
    pub(crate) fn segment_finder(&self) -> SegmentFinder<'_> {
        SegmentFinder {
            log: self,
            index: self.segments.len().saturating_sub(1),
        }
    }

    /// Empties the log, and makes `next` the number of the next event.
    pub(super) fn restart_at(&mut self, next: Seq) {
        self.segments.clear();
        self.first_cached = next;
        self.next_seq = next;
        self.bytes = 0;
        self.evicted_bytes = 0;
    }

    /// Adds events. The cache may be over its limits until [`Log::evict`].
    pub(super) fn append(&mut self, batch: &EventBatch, received: Micros, position: Position) {
        let is_escaped = xml::needs_escaping(batch.text());
        let max_bytes = self.limits.segment_bytes;
        let mut events = batch.iter().peekable();
        while let Some(event) = events.peek() {
            let has_room = self
                .segments
                .back()
                .is_some_and(|open| open.has_room_for(event, max_bytes));
            if !has_room {
                self.open_segment(position);
            }
            let Some(segment) = self.segments.back_mut().map(Arc::make_mut) else {
                return;
            };
            while let Some(event) = events.next_if(|event| segment.has_room_for(event, max_bytes)) {
                self.bytes += segment.push(&event, received, is_escaped);
                self.next_seq += 1;
            }
        }
    }

    /// Evicts the oldest events until the cache is within its limits, and in any case those before
    /// `keep_from`. Their memory stays in use until it is [released](Log::release).
    #[inline]
    pub(super) fn evict(&mut self, keep_from: Seq) {
        let index = match self.history {
            Some(_) => self.index_of(self.first_cached),
            None => 0,
        };
        let mut last_received = None;
        for segment in self.segments.range(index..) {
            for event in segment.events(self.first_cached..self.next_seq) {
                let is_within_limits = self.next_seq - self.first_cached
                    <= self.limits.events as u64
                    && self.bytes <= self.limits.bytes;
                if is_within_limits && self.first_cached >= keep_from {
                    return;
                }
                self.bytes -= event.size();
                self.evicted_bytes += event.size();
                if last_received != Some(event.received()) {
                    last_received = Some(event.received());
                    self.evicted_until.add(event.received());
                }
                self.first_cached += 1;
            }
        }
    }

    /// Removes the oldest segment, if neither the cache nor the history still needs it.
    #[inline]
    pub(super) fn release(&mut self) -> Option<Arc<Segment>> {
        let needed = self.history.map_or(self.first_cached, |history| {
            history.end.min(self.first_cached)
        });
        let segment = self
            .segments
            .pop_front_if(|oldest| oldest.seqs().end <= needed)?;
        self.evicted_bytes -= segment.bytes();
        Some(segment)
    }

    pub(super) fn set_history(&mut self, extent: HistoryExtent) {
        self.history = Some(extent);
    }

    pub(super) fn into_segments(self) -> VecDeque<Arc<Segment>> {
        self.segments
    }

    fn first_since(&self, time: Micros) -> Seq {
        if self.has_lost_since(time) {
            // Start at the very beginning, so that the reader is told of a loss, with an upper
            // bound.
            return 1;
        }
        if self.history.is_some() && self.has_evicted_since(time) {
            return self.first_kept();
        }
        let spans = self.spans(self.first_cached..self.next_seq);
        spans
            .filter(|(segment, _)| segment.times().latest >= time)
            .flat_map(|(segment, span)| segment.events(span))
            .find(|event| event.received() >= time)
            .map_or(self.next_seq, |event| event.seq)
    }

    /// The index of the first segment that ends after the event `seq`.
    #[inline]
    fn index_of(&self, seq: Seq) -> usize {
        self.segments
            .partition_point(|segment| segment.seqs().end <= seq)
    }

    fn open_segment(&mut self, position: Position) {
        let mut expected_events = 0;
        if let Some(full) = self.segments.back_mut().map(Arc::make_mut) {
            expected_events = full.seqs().count();
            full.trim();
        }
        let segment = Segment::new(
            self.next_seq,
            position,
            expected_events,
            self.limits.segment_bytes,
        );
        self.segments.push_back(Arc::new(segment));
    }
}

impl<'l> SegmentFinder<'l> {
    /// See [`Log::segment_with`].
    #[inline]
    pub(crate) fn segment_with(&mut self, seq: Seq) -> Option<&'l Arc<Segment>> {
        let Self { log, index: last } = *self;
        let mut try_index = |index| {
            self.index = index;
            log.segments
                .get(index)
                .filter(|segment| segment.seqs().contains(&seq))
        };
        try_index(last)
            .or_else(|| try_index(last + 1))
            .or_else(|| try_index(log.index_of(seq)))
    }
}

#[cfg(test)]
mod tests {
    use sss_schemas::request::BatchedEvent;
    use sss_schemas::{EventField, Item};

    use super::*;

    fn log_of(events: usize, bytes: usize) -> Log {
        Log::new(1, CacheLimits::of(events, bytes))
    }

    fn evict(log: &mut Log) {
        log.evict(0);
        while log.release().is_some() {}
    }

    fn batch(data: impl IntoIterator<Item = impl ToString>) -> EventBatch {
        let mut batch = EventBatch::default();
        for data in data {
            batch.push(&BatchedEvent {
                component: "c",
                msg: "m",
                data: &data.to_string(),
                time: "t",
                body: None,
            });
        }
        batch
    }

    fn data(log: &Log, range: Range<Seq>) -> Vec<String> {
        log.events(range)
            .map(|event| event.get(EventField::Data).unwrap().into_owned())
            .collect()
    }

    #[test]
    fn every_range_reads_the_same_across_segments_and_the_edge_of_the_cache() {
        let mut log = log_of(3000, usize::MAX);
        log.append(&batch(1..=5000), Micros(0), 0);
        evict(&mut log);
        assert!(log.segments.len() > 2);
        assert_eq!(log.first_cached(), 2001);
        assert_eq!(log.next_seq(), 5001);
        for start in 1995..5003 {
            let expected: Vec<String> = (start.max(2001)..(start + 3).min(5001))
                .map(|n| n.to_string())
                .collect();
            assert_eq!(data(&log, start..start + 3), expected);
        }
    }

    #[test]
    fn the_byte_limit_evicts_and_an_empty_log_keeps_counting() {
        let mut log = log_of(usize::MAX, 1000);
        log.append(
            &batch(["x".repeat(400), "y".repeat(400), "z".repeat(400)]),
            Micros(0),
            7,
        );
        evict(&mut log);
        assert_eq!(log.first_cached(), 2);
        assert_eq!(log.oldest_position(), Some(7));
        log.append(&batch(["w".repeat(2000)]), Micros(0), 8);
        evict(&mut log);
        assert_eq!(log.first_cached(), 5);
        assert_eq!(log.next_seq(), 5);
        assert_eq!(log.bytes, 0);
        assert_eq!(log.oldest_position(), None);
    }

    #[test]
    fn a_clone_is_untouched_by_later_events() {
        let mut log = log_of(1, usize::MAX);
        log.append(&batch(["<a>\n"]), Micros(0), 0);
        let before = log.clone();
        log.append(&batch(["b"]), Micros(0), 0);
        evict(&mut log);
        assert_eq!(data(&before, 0..9), ["<a>\n"]);
        assert_eq!(data(&log, 0..9), ["b"]);
    }
}
