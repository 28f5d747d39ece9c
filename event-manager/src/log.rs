//! The cache: events in order, already encoded as they are delivered.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use sss_daemon::Micros;
use sss_daemon::journal::Position;
use sss_schemas::request::{BatchedEvent, EventBatch};
use sss_schemas::{Cursor, EventField, Item, Refusal, RefusalKind, Since, xml};

use crate::Seq;

/// The unit in which memory is shared with deliveries and searches, and given back.
const SEGMENT_BYTES: usize = 64 << 10;
/// What comes before each value of an event's element.
const LEADS: [&str; 4] = [
    "<event component=\"",
    "\" msg=\"",
    "\" data=\"",
    "\" time=\"",
];
const ELEMENT_END: &str = "\"/>";

/// A clone shares the events, and is what a long search works on.
#[derive(Clone)]
pub(crate) struct Log {
    /// Tells this log's cursors from those of any other.
    pub(crate) id: u64,
    segments: VecDeque<Arc<Segment>>,
    /// The oldest segment may still hold events before this one.
    first: Seq,
    next: Seq,
    bytes: usize,
    most_events: usize,
    most_bytes: usize,
}

#[derive(Clone)]
pub(crate) struct Segment {
    first: Seq,
    /// Where the journal has its first event.
    position: Position,
    /// Whole elements with the specification's four fields, back to back, so a run of events is one slice.
    pub(crate) elements: String,
    /// Escaped.
    pub(crate) bodies: String,
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
struct Entry {
    start: u32,
    /// Where each of the four values ends in `elements`.
    ends: [u32; 4],
    body: (u32, u32),
    has_body: bool,
    is_escaped: bool,
    received: Micros,
}

/// One cached event.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a> {
    pub(crate) seq: Seq,
    pub(crate) segment: &'a Arc<Segment>,
    entry: &'a Entry,
}

impl Log {
    pub(crate) fn new(id: u64, most_events: usize, most_bytes: usize) -> Self {
        Self {
            id,
            segments: VecDeque::new(),
            first: 1,
            next: 1,
            bytes: 0,
            most_events,
            most_bytes,
        }
    }

    /// The oldest cached event, which is `next` if there is none.
    pub(crate) fn first(&self) -> Seq {
        self.first
    }

    /// The number that the next event gets.
    pub(crate) fn next(&self) -> Seq {
        self.next
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn oldest_position(&self) -> Option<Position> {
        self.segments.front().map(|segment| segment.position)
    }

    /// The cursor just before the event `seq`.
    pub(crate) fn cursor_before(&self, seq: Seq) -> Cursor {
        Cursor::new(self.id, seq - 1)
    }

    /// The first event to read. It may have left the cache.
    pub(crate) fn resolve(&self, since: Since) -> Result<Seq, Refusal> {
        let problem = match since {
            Since::Now => return Ok(self.next),
            Since::Cursor(cursor) if cursor.log() != self.id => {
                "is from another log, or from before this one was reset"
            }
            Since::Cursor(cursor) if cursor.seq() >= self.next => "is ahead of the log",
            Since::Cursor(cursor) => return Ok(cursor.seq() + 1),
            _ => return Ok(self.first),
        };
        Err(Refusal::new(
            RefusalKind::BadCursor,
            format!("the cursor {since} {problem}; use since start or now"),
        ))
    }

    /// Empties the log, and numbers on from `next`.
    pub(crate) fn restart_at(&mut self, next: Seq) {
        *self = Self {
            first: next,
            next,
            ..Self::new(self.id, self.most_events, self.most_bytes)
        };
    }

    /// Adds events. The cache may be over its limits until [`Log::evict`].
    pub(crate) fn append(&mut self, batch: &EventBatch, received: Micros, position: Position) {
        let is_escaped = xml::needs_escaping(batch.text());
        let mut events = batch.iter().peekable();
        while let Some(event) = events.peek() {
            if !self
                .segments
                .back()
                .is_some_and(|open| open.has_room_for(event))
            {
                self.open_segment(position);
            }
            let Some(segment) = self.segments.back_mut().map(Arc::make_mut) else {
                return;
            };
            while let Some(event) = events.next_if(|event| segment.has_room_for(event)) {
                self.bytes += segment.push(&event, received, is_escaped).size();
                self.next += 1;
            }
        }
    }

    /// Removes the oldest events until the limits are kept, and in any case those before `keep_from`.
    pub(crate) fn evict(&mut self, keep_from: Seq) {
        while let Some(oldest) = self.segments.front() {
            for entry in &oldest.entries[(self.first - oldest.first) as usize..] {
                if self.first >= keep_from
                    && self.next - self.first <= self.most_events as u64
                    && self.bytes <= self.most_bytes
                {
                    return;
                }
                self.bytes -= entry.size();
                self.first += 1;
            }
            self.segments.pop_front();
        }
    }

    /// The cached events among `range`, oldest first.
    pub(crate) fn events(&self, range: Range<Seq>) -> impl Iterator<Item = Stored<'_>> {
        self.spans(range).flat_map(|(segment, span)| {
            let entries = &segment.entries
                [(span.start - segment.first) as usize..(span.end - segment.first) as usize];
            entries.iter().zip(span).map(move |(entry, seq)| Stored {
                seq,
                segment,
                entry,
            })
        })
    }

    /// The same, as the part of each segment that is among them.
    pub(crate) fn spans(
        &self,
        range: Range<Seq>,
    ) -> impl Iterator<Item = (&Arc<Segment>, Range<Seq>)> {
        let start = range.start.max(self.first);
        let from = match self.segments.back() {
            Some(newest) if newest.first <= start => self.segments.len() - 1,
            _ => self
                .segments
                .partition_point(|segment| segment.end() <= start),
        };
        let spans = self.segments.range(from..).map(move |segment| {
            (
                segment,
                start.max(segment.first)..range.end.min(segment.end()),
            )
        });
        spans.take_while(|(_, span)| !span.is_empty())
    }

    fn open_segment(&mut self, position: Position) {
        let mut entries = 0;
        if let Some(full) = self.segments.back_mut().map(Arc::make_mut) {
            entries = full.entries.len();
            full.trim();
        }
        let (elements, entries) = (
            String::with_capacity(SEGMENT_BYTES),
            Vec::with_capacity(entries),
        );
        self.segments.push_back(Arc::new(Segment {
            first: self.next,
            position,
            elements,
            bodies: String::new(),
            entries,
        }));
    }
}

impl Segment {
    /// Where the elements of these events are in `elements`.
    pub(crate) fn element_range(&self, events: &Range<Seq>) -> Range<usize> {
        let entry = |seq: Seq| &self.entries[(seq - self.first) as usize];
        entry(events.start).start as usize..entry(events.end - 1).end()
    }

    fn end(&self) -> Seq {
        self.first + self.entries.len() as u64
    }

    #[inline]
    fn has_room_for(&self, event: &BatchedEvent<'_>) -> bool {
        const MARKUP: usize = 48;
        let size = MARKUP
            + event.component.len()
            + event.msg.len()
            + event.data.len()
            + event.time.len()
            + event.body.map_or(0, str::len);
        self.entries.is_empty() || self.elements.len() + self.bodies.len() + size <= SEGMENT_BYTES
    }

    #[inline]
    fn push(&mut self, event: &BatchedEvent<'_>, received: Micros, is_escaped: bool) -> &Entry {
        let write = |out: &mut String, value: &str| {
            if is_escaped {
                xml::escape_into(out, value)
            } else {
                out.push_str(value)
            }
            out.len() as u32
        };
        let start = self.elements.len() as u32;
        let mut field = |lead: &str, value: &str| {
            self.elements.push_str(lead);
            write(&mut self.elements, value)
        };
        let ends = [
            field(LEADS[0], event.component),
            field(LEADS[1], event.msg),
            field(LEADS[2], event.data),
            field(LEADS[3], event.time),
        ];
        self.elements.push_str(ELEMENT_END);
        let body = event.body.map_or((0, 0), |body| {
            (self.bodies.len() as u32, write(&mut self.bodies, body))
        });
        self.entries.push_mut(Entry {
            start,
            ends,
            body,
            has_body: event.body.is_some(),
            is_escaped,
            received,
        })
    }

    /// Gives back what a full segment does not use.
    fn trim(&mut self) {
        for text in [&mut self.elements, &mut self.bodies] {
            if text.capacity() - text.len() > 1024 {
                // A copy, since shrinking in place would leave a hole that the next segment is too large for.
                *text = text.as_str().into();
            }
        }
        self.entries.shrink_to_fit();
    }
}

impl Entry {
    fn end(&self) -> usize {
        self.ends[3] as usize + ELEMENT_END.len()
    }

    fn size(&self) -> usize {
        self.end() - self.start as usize + (self.body.1 - self.body.0) as usize + size_of::<Self>()
    }
}

impl Stored<'_> {
    /// Where its element is in its segment's `elements`, without the closing `/>`.
    pub(crate) fn open_element(&self) -> Range<usize> {
        self.entry.start as usize..self.entry.end() - "/>".len()
    }

    /// Where its body is in its segment's `bodies`.
    pub(crate) fn body(&self) -> Range<usize> {
        self.entry.body.0 as usize..self.entry.body.1 as usize
    }
}

impl Item for Stored<'_> {
    type Field = EventField;

    #[inline]
    fn get(&self, field: EventField) -> Option<Cow<'_, str>> {
        let Entry { start, ends, .. } = *self.entry;
        let value = |after: u32, at: usize| {
            &self.segment.elements[after as usize + LEADS[at].len()..ends[at] as usize]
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

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn batch(data: impl IntoIterator<Item = impl ToString>) -> EventBatch {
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
        let mut log = Log::new(1, 3000, usize::MAX);
        log.append(&batch(1..=5000), Micros(0), 0);
        log.evict(0);
        assert!(log.segments.len() > 2);
        assert_eq!((log.first(), log.next()), (2001, 5001));
        for start in 1995..5003 {
            let expected: Vec<String> = (start.max(2001)..(start + 3).min(5001))
                .map(|n| n.to_string())
                .collect();
            assert_eq!(data(&log, start..start + 3), expected);
        }
    }

    #[test]
    fn the_byte_limit_evicts_and_an_empty_log_keeps_counting() {
        let mut log = Log::new(1, usize::MAX, 1000);
        log.append(
            &batch(["x".repeat(400), "y".repeat(400), "z".repeat(400)]),
            Micros(0),
            7,
        );
        log.evict(0);
        assert_eq!((log.first(), log.oldest_position()), (2, Some(7)));
        log.append(&batch(["w".repeat(2000)]), Micros(0), 8);
        log.evict(0);
        assert_eq!(
            (log.first(), log.next(), log.bytes, log.oldest_position()),
            (5, 5, 0, None)
        );
    }

    #[test]
    fn a_clone_is_untouched_by_later_events() {
        let mut log = Log::new(1, 1, usize::MAX);
        log.append(&batch(["<a>\n"]), Micros(0), 0);
        let before = log.clone();
        log.append(&batch(["b"]), Micros(0), 0);
        log.evict(0);
        assert_eq!(
            (data(&before, 0..9), data(&log, 0..9)),
            (vec!["<a>\n".to_owned()], vec!["b".to_owned()])
        );
    }
}
