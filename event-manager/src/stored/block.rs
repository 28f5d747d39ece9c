//! Events in the form in which the history has them, and what its readers need of it.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::request::{BatchedEvent, EventBatch};
use sss_schemas::{EventField, Item, Refusal};

use super::segment::{CachedEvent, LoggedEvent, Seq};
use super::summary::Summary;
use super::times::Times;

/// Consecutive events, in about a third of the room that a segment takes. Its serialised form is
/// part of the format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Block {
    first: Seq,
    events: EventBatch,
    /// How much later than the one before each event was received. The first counts from 1970.
    steps: Vec<i64>,
}

/// One event of a block.
#[derive(Clone, Copy)]
pub(crate) struct ArchivedEvent<'a> {
    pub(crate) seq: Seq,
    pub(crate) received: Micros,
    pub(crate) values: BatchedEvent<'a>,
}

/// The history, as searches, scans and deliveries read it. An error is one that will pass.
pub(crate) trait Archive {
    /// What there is at the event `seq`. It ends after that event.
    fn read(&mut self, seq: Seq) -> Result<Stretch, Refusal>;

    /// Passes over the blocks from `seq` on for as long as `is_needless` holds, and returns where it
    /// has stopped. It may stop sooner.
    fn skip(
        &mut self,
        seq: Seq,
        is_needless: &mut dyn FnMut(&Summary<'_>) -> bool,
    ) -> Result<Seq, Refusal>;
}

/// A part of the history.
pub(crate) enum Stretch {
    /// Only the events before `end` count.
    Block { block: Block, end: Seq },
    /// The events before `end` are damaged, or have expired.
    Hole { end: Seq },
}

#[derive(Default)]
struct Builder {
    block: Block,
    last_received: Micros,
}

impl Builder {
    fn push(&mut self, values: &BatchedEvent<'_>, event: &impl LoggedEvent) {
        let block = &mut self.block;
        if block.steps.is_empty() {
            block.first = event.seq();
        }
        block.events.push(values);
        block
            .steps
            .push(event.received().0.wrapping_sub(self.last_received.0));
        self.last_received = event.received();
    }
}

impl Block {
    /// `events` are consecutive.
    pub(crate) fn of<'a>(events: impl Iterator<Item = CachedEvent<'a>>) -> Self {
        let mut builder = Builder::default();
        for event in events {
            event.with_values(|values| builder.push(values, &event));
        }
        builder.block
    }

    /// The block with only those of its events that are among `range`.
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

    pub(crate) fn seqs(&self) -> Range<Seq> {
        self.first..self.first + self.steps.len() as u64
    }

    pub(crate) fn times(&self) -> Times {
        let mut times = Times::NONE;
        let mut time = 0_i64;
        for step in &self.steps {
            time = time.wrapping_add(*step);
            times.add(Micros(time));
        }
        times
    }

    /// Text that has each of its values at least once.
    pub(crate) fn text(&self) -> &str {
        self.events.text()
    }

    /// Those of its events that are among `range`.
    pub(crate) fn events(&self, range: Range<Seq>) -> impl Iterator<Item = ArchivedEvent<'_>> {
        let mut time = 0_i64;
        let all = (self.first..range.end)
            .zip(self.events.iter())
            .zip(&self.steps)
            .map(move |((seq, values), step)| {
                time = time.wrapping_add(*step);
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
