//! A piece of the log: consecutive events, already encoded as the XML that subscribers get.
//!
//! Segments are shared through `Arc`s with deliveries, scans and searches. Only the newest segment
//! grows, and the log copies it first if it is shared.

use std::borrow::Cow;
use std::ops::Range;

use sss_daemon::Micros;
use sss_daemon::journal::Position;
use sss_schemas::request::BatchedEvent;
use sss_schemas::{EventField, Item, xml};

use super::times::TimeRange;

/// An event's number in the total order. The first is 1.
pub(crate) type Seq = u64;

pub(crate) const SEGMENT_BYTES: usize = 64 << 10;
/// The markup before each of the four values in an event's element.
const VALUE_PREFIXES: [&str; 4] = [
    "<event component=\"",
    "\" msg=\"",
    "\" data=\"",
    "\" time=\"",
];
const ELEMENT_END: &str = "\"/>";

/// The unit in which the log's memory is shared and freed.
#[derive(Clone)]
pub(crate) struct Segment {
    first: Seq,
    /// The journal position of the record with the first event.
    position: Position,
    elements: String,
    bodies: String,
    entries: Vec<Entry>,
    times: TimeRange,
}

/// Where one event is in the segment's text.
#[derive(Clone, Copy)]
struct Entry {
    start: u32,
    /// Where each of the four values ends in `elements`.
    ends: [u32; 4],
    body_start: u32,
    body_end: u32,
    has_body: bool,
    /// Whether the values were escaped, and so must be unescaped to be read.
    is_escaped: bool,
    received: Micros,
}

/// One event of a segment.
#[derive(Clone, Copy)]
pub(crate) struct CachedEvent<'a> {
    pub(crate) seq: Seq,
    segment: &'a Segment,
    entry: &'a Entry,
}

/// An event of the log, wherever it is kept.
pub(crate) trait LoggedEvent: Item<Field = EventField> {
    fn seq(&self) -> Seq;

    fn received(&self) -> Micros;
}

impl Segment {
    pub(super) fn new(
        first: Seq,
        position: Position,
        expected_events: usize,
        bytes: usize,
    ) -> Self {
        Self {
            first,
            position,
            elements: String::with_capacity(bytes),
            bodies: String::new(),
            entries: Vec::with_capacity(expected_events),
            times: TimeRange::NONE,
        }
    }

    pub(crate) fn times(&self) -> TimeRange {
        self.times
    }

    /// The numbers of the segment's events.
    #[inline]
    pub(crate) fn seqs(&self) -> Range<Seq> {
        self.first..self.first + self.entries.len() as u64
    }

    /// The events' elements with the specification's four fields, back to back. So consecutive
    /// events are one slice.
    pub(crate) fn elements(&self) -> &str {
        &self.elements
    }

    /// The events' bodies, escaped and back to back.
    pub(crate) fn bodies(&self) -> &str {
        &self.bodies
    }

    /// Roughly how much memory the segment takes.
    pub(crate) fn bytes(&self) -> usize {
        self.elements.len() + self.bodies.len() + size_of_val(&*self.entries)
    }

    /// The segment's events in `range`.
    #[inline]
    pub(crate) fn events(&self, range: Range<Seq>) -> impl Iterator<Item = CachedEvent<'_>> {
        let seqs = range.start.max(self.first)..range.end.min(self.seqs().end);
        seqs.map(|seq| self.event(seq))
    }

    /// The event `seq`. Panics if the segment does not have it.
    #[inline]
    pub(crate) fn event(&self, seq: Seq) -> CachedEvent<'_> {
        CachedEvent {
            seq,
            segment: self,
            entry: self.entry(seq),
        }
    }

    /// Where `events` are in [`Segment::elements`]. The range must not be empty.
    #[inline]
    pub(crate) fn element_range(&self, events: &Range<Seq>) -> Range<usize> {
        self.entry(events.start).start as usize..self.entry(events.end - 1).end()
    }

    /// Where the bodies of `events` are in [`Segment::bodies`]. The range must not be empty.
    #[inline]
    pub(crate) fn body_range(&self, events: &Range<Seq>) -> Range<usize> {
        self.entry(events.start).body_start as usize..self.entry(events.end - 1).body_end as usize
    }

    pub(super) fn position(&self) -> Position {
        self.position
    }

    #[inline]
    pub(super) fn has_room_for(&self, event: &BatchedEvent<'_>, max_bytes: usize) -> bool {
        const MARKUP_BYTES: usize = 48;
        let size = MARKUP_BYTES
            + event.component.len()
            + event.msg.len()
            + event.data.len()
            + event.time.len()
            + event.body.map_or(0, str::len);
        self.entries.is_empty() || self.elements.len() + self.bodies.len() + size <= max_bytes
    }

    /// Adds an event, and returns how many bytes it counts against the cache's limit.
    #[inline]
    pub(super) fn push(
        &mut self,
        event: &BatchedEvent<'_>,
        received: Micros,
        is_escaped: bool,
    ) -> usize {
        let write = |out: &mut String, value: &str| {
            if is_escaped {
                xml::escape_into(out, value);
            } else {
                out.push_str(value);
            }
            out.len() as u32
        };
        let start = self.elements.len() as u32;
        let mut field = |prefix: &str, value: &str| {
            self.elements.push_str(prefix);
            write(&mut self.elements, value)
        };
        let ends = [
            field(VALUE_PREFIXES[0], event.component),
            field(VALUE_PREFIXES[1], event.msg),
            field(VALUE_PREFIXES[2], event.data),
            field(VALUE_PREFIXES[3], event.time),
        ];
        self.elements.push_str(ELEMENT_END);
        let body_start = self.bodies.len() as u32;
        let body_end = match event.body {
            Some(body) => write(&mut self.bodies, body),
            None => body_start,
        };
        let entry = Entry {
            start,
            ends,
            body_start,
            body_end,
            has_body: event.body.is_some(),
            is_escaped,
            received,
        };
        self.entries.push(entry);
        self.times.add(received);
        entry.size()
    }

    /// Frees the unused capacity of a segment that is full.
    pub(super) fn trim(&mut self) {
        for text in [&mut self.elements, &mut self.bodies] {
            if text.capacity() - text.len() > 1024 {
                // Copy the text, because shrinking in place would leave a hole in the heap that is
                // too small for the next segment.
                *text = text.as_str().into();
            }
        }
        self.entries.shrink_to_fit();
    }

    #[inline]
    fn entry(&self, seq: Seq) -> &Entry {
        &self.entries[(seq - self.first) as usize]
    }
}

impl Entry {
    fn end(&self) -> usize {
        self.ends[3] as usize + ELEMENT_END.len()
    }

    fn size(&self) -> usize {
        let element = self.end() - self.start as usize;
        let body = (self.body_end - self.body_start) as usize;
        element + body + size_of::<Self>()
    }
}

impl CachedEvent<'_> {
    /// Where the event's element is in [`Segment::elements`], without the closing `/>`.
    pub(crate) fn open_element(&self) -> Range<usize> {
        self.entry.start as usize..self.entry.end() - "/>".len()
    }

    /// Where the event's body is in [`Segment::bodies`].
    pub(crate) fn body(&self) -> Range<usize> {
        self.entry.body_start as usize..self.entry.body_end as usize
    }

    /// How many bytes the event counts against the cache's limit.
    pub(crate) fn size(&self) -> usize {
        self.entry.size()
    }

    /// Calls `read` with the event's values as they were published.
    #[inline]
    pub(super) fn with_values<T>(&self, read: impl FnOnce(&BatchedEvent<'_>) -> T) -> T {
        let value = |field| self.get(field).unwrap_or_default();
        read(&BatchedEvent {
            component: &value(EventField::Component),
            msg: &value(EventField::Msg),
            data: &value(EventField::Data),
            time: &value(EventField::Time),
            body: self.get(EventField::Body).as_deref(),
        })
    }
}

impl LoggedEvent for CachedEvent<'_> {
    #[inline]
    fn seq(&self) -> Seq {
        self.seq
    }

    #[inline]
    fn received(&self) -> Micros {
        self.entry.received
    }
}

impl Item for CachedEvent<'_> {
    type Field = EventField;

    #[inline]
    fn get(&self, field: EventField) -> Option<Cow<'_, str>> {
        let Entry { start, ends, .. } = *self.entry;
        let value = |after: u32, index: usize| {
            &self.segment.elements
                [after as usize + VALUE_PREFIXES[index].len()..ends[index] as usize]
        };
        let encoded = match field {
            EventField::Component => value(start, 0),
            EventField::Msg => value(ends[0], 1),
            EventField::Data => value(ends[1], 2),
            EventField::Time => value(ends[2], 3),
            EventField::Body if self.entry.has_body => &self.segment.bodies[self.body()],
            EventField::Seq => return Some(self.seq.to_string().into()),
            EventField::Received => return Some(self.entry.received.to_text().into()),
            _ => return None,
        };
        Some(if self.entry.is_escaped {
            xml::unescape(encoded)
        } else {
            encoded.into()
        })
    }
}
