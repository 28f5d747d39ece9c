//! The form in which the history stores events.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::request::{BatchedEvent, EventBatch};
use sss_schemas::{EventField, Item, xml};

use super::segment::{CachedEvent, LoggedEvent, Segment, Seq};

use super::times::TimeRange;

/// Consecutive events, in about a third of the room that a segment takes. Its serialised form is
/// part of the format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Block {
    first: Seq,
    events: EventBatch,
    /// For each event, how many microseconds after the previous one it was received. The first
    /// counts from 1970.
    time_deltas: Vec<i64>,
}

/// One event of a block.
#[derive(Clone, Copy)]
pub(crate) struct ArchivedEvent<'a> {
    pub(crate) seq: Seq,
    pub(crate) received: Micros,
    pub(crate) values: BatchedEvent<'a>,
}

impl Block {
    /// Builds a block from events, which must be consecutive.
    pub(crate) fn of<'a>(events: impl Iterator<Item = CachedEvent<'a>>) -> Self {
        let mut builder = Builder::default();
        for event in events {
            event.with_values(|values| builder.push(values, &event));
        }
        builder.block
    }

    /// Keeps only the events in `range`.
    pub(crate) fn cut_to(self, range: Range<Seq>) -> Self {
        if range == self.seqs() {
            return self;
        }
        let mut builder = Builder::default();
        for event in self.events(range) {
            builder.push(&event.values, &event);
        }
        builder.block
    }

    /// Encodes the events in `range` as a segment, so that they can be delivered.
    pub(crate) fn to_segment(&self, range: Range<Seq>) -> Segment {
        const USUAL_EVENT_BYTES: usize = 128;
        let count = range.clone().count();
        let mut segment = Segment::new(range.start, 0, count, count * USUAL_EVENT_BYTES);
        let is_escaped = xml::needs_escaping(self.text());
        for event in self.events(range) {
            segment.push(&event.values, event.received, is_escaped);
        }
        segment
    }

    pub(crate) fn seqs(&self) -> Range<Seq> {
        self.first..self.first + self.time_deltas.len() as u64
    }

    pub(crate) fn times(&self) -> TimeRange {
        let mut times = TimeRange::NONE;
        let mut time = 0_i64;
        for delta in &self.time_deltas {
            time = time.wrapping_add(*delta);
            times.add(Micros(time));
        }
        times
    }

    /// Text that contains each value of the block at least once.
    fn text(&self) -> &str {
        self.events.text()
    }

    /// The block's events in `range`.
    pub(crate) fn events(&self, range: Range<Seq>) -> impl Iterator<Item = ArchivedEvent<'_>> {
        let mut time = 0_i64;
        let all = (self.first..range.end)
            .zip(self.events.iter())
            .zip(&self.time_deltas)
            .map(move |((seq, values), delta)| {
                time = time.wrapping_add(*delta);
                ArchivedEvent {
                    seq,
                    received: Micros(time),
                    values,
                }
            });
        all.filter(move |event| event.seq >= range.start)
    }
}

impl Item for ArchivedEvent<'_> {
    type Field = EventField;

    #[inline]
    fn get(&self, field: EventField) -> Option<Cow<'_, str>> {
        match field {
            EventField::Seq => Some(self.seq.to_string().into()),
            EventField::Received => Some(self.received.to_text().into()),
            _ => self.values.get(field),
        }
    }
}

impl LoggedEvent for ArchivedEvent<'_> {
    #[inline]
    fn seq(&self) -> Seq {
        self.seq
    }

    #[inline]
    fn received(&self) -> Micros {
        self.received
    }
}

#[derive(Default)]
struct Builder {
    block: Block,
    last_received: Micros,
}

impl Builder {
    fn push(&mut self, values: &BatchedEvent<'_>, event: &impl LoggedEvent) {
        let block = &mut self.block;
        if block.time_deltas.is_empty() {
            block.first = event.seq();
        }
        block.events.push(values);
        let delta = event.received().0.wrapping_sub(self.last_received.0);
        block.time_deltas.push(delta);
        self.last_received = event.received();
    }
}
