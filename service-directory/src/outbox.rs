//! The changes to locations that have yet to be published as events.
//!
//! Applying a record pushes its changes here, so the outbox is stored and replicated with the rest
//! of the state. The relay task publishes them one batch at a time. It first *seals* a batch, which
//! stores its content and id in the journal. After a crash the same batch is sent under the same
//! id, so the event manager takes each change exactly once.
//!
//! The types here are part of the stored format. See `record.rs` before changing them.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::message::Shape;
use sss_schemas::{Event, Location, LocationField, Refusal, SERVICE_DIRECTORY, limits};

/// This is enough for the removal of every location at once.
const MAX_CHANGES: usize = limits::LOCATIONS;
const MAX_BYTES: usize = 128 << 20;
const MAX_BATCH_CHANGES: usize = 4096;
/// A batch must fit in one request, even though escaping a value twice can make it ten times as
/// long.
const MAX_BATCH_BYTES: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum ChangeKind {
    Added,
    Changed,
    Removed,
    Expired,
    /// This variant and `Up` are new in format 2.
    Down,
    Up,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) kind: ChangeKind,
    pub(crate) at: Micros,
    pub(crate) location: Arc<Location>,
}

/// The `producer` and `batch` of an `add-event`, by which the event manager recognizes a repeat.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BatchId {
    pub(crate) producer: u128,
    pub(crate) batch: u64,
}

/// A batch whose content and id are stored, and so never change.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SealedBatch {
    pub(crate) id: BatchId,
    /// How many changes were dropped just before these.
    dropped: u64,
    changes: Vec<Change>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outbox {
    /// The batch that is being published.
    sealed: Option<SealedBatch>,
    /// How many changes were dropped from the front of `waiting` because the outbox was full.
    dropped: u64,
    waiting: VecDeque<Change>,
    waiting_bytes: usize,
}

impl Outbox {
    pub(crate) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// Queues a change, and returns how many of the oldest changes were dropped to make room.
    pub(crate) fn push(&mut self, change: Change) -> u64 {
        let before = self.dropped;
        self.waiting_bytes += change.location.size();
        self.waiting.push_back(change);
        while self.waiting.len() > MAX_CHANGES || self.waiting_bytes > MAX_BYTES {
            self.pop();
            self.dropped += 1;
            sss_net::warn_throttled!(
                "the event manager has been away for so long that the oldest location events are lost"
            );
        }
        self.dropped - before
    }

    pub(crate) fn len(&self) -> usize {
        self.waiting.len()
            + self
                .sealed
                .as_ref()
                .map_or(0, |sealed| sealed.changes.len())
    }

    pub(crate) fn sealed(&self) -> Option<&SealedBatch> {
        self.sealed.as_ref()
    }

    pub(crate) fn has_full_batch(&self) -> bool {
        self.waiting.len() >= MAX_BATCH_CHANGES || self.waiting_bytes >= MAX_BATCH_BYTES
    }

    /// How many changes the next batch takes.
    pub(crate) fn next_batch_len(&self) -> usize {
        let mut count = 0;
        let mut bytes = 0;
        for change in self.waiting.iter().take(MAX_BATCH_CHANGES) {
            if bytes >= MAX_BATCH_BYTES {
                break;
            }
            bytes += change.location.size();
            count += 1;
        }
        count
    }

    /// Forgets the sealed batch, which has been published, and seals the next `count` changes.
    pub(crate) fn seal(&mut self, id: BatchId, count: usize) {
        let changes: Vec<Change> = std::iter::from_fn(|| self.pop()).take(count).collect();
        self.sealed = if changes.is_empty() {
            None
        } else {
            let dropped = std::mem::take(&mut self.dropped);
            Some(SealedBatch {
                id,
                dropped,
                changes,
            })
        };
        if self.waiting.is_empty() {
            self.waiting.shrink_to(MAX_BATCH_CHANGES);
        }
    }

    fn pop(&mut self) -> Option<Change> {
        let change = self.waiting.pop_front()?;
        self.waiting_bytes -= change.location.size();
        Some(change)
    }
}

impl SealedBatch {
    /// Writes the batch's `<event>` elements, after an `events-lost` if any changes were dropped.
    pub(crate) fn to_xml(&self) -> Result<String, Refusal> {
        let mut out = String::with_capacity(400 * self.changes.len());
        if self.dropped > 0 {
            Event::new(SERVICE_DIRECTORY, Event::LOST, self.dropped.to_string()).write(&mut out)?;
        }
        for change in &self.changes {
            change.to_event().write(&mut out)?;
        }
        Ok(out)
    }
}

impl Change {
    fn to_event(&self) -> Event {
        let msg = match self.kind {
            ChangeKind::Added => Event::LOCATION_ADDED,
            ChangeKind::Changed => Event::LOCATION_CHANGED,
            ChangeKind::Removed => Event::LOCATION_REMOVED,
            ChangeKind::Expired => Event::LOCATION_EXPIRED,
            ChangeKind::Down => Event::LOCATION_DOWN,
            ChangeKind::Up => Event::LOCATION_UP,
        };
        let mut body = String::with_capacity(160);
        Shape::of(Location::FIELDS_IN_EVENTS).write(&mut body, &self.location);
        if body.len() > limits::BODY_BYTES {
            // This takes several huge fields full of markup. The component and host always fit.
            body.clear();
            Shape::of(&[LocationField::Component, LocationField::Host])
                .write(&mut body, &self.location);
        }
        Event::new(SERVICE_DIRECTORY, msg, self.location.component())
            .with_time(self.at.to_text())
            .with_body(body)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(meta: &str) -> Change {
        let location = Location::new("pm", "node1", 7, "basic")
            .unwrap()
            .with(LocationField::Meta, meta)
            .unwrap();
        Change {
            kind: ChangeKind::Added,
            at: Micros(0),
            location: Arc::new(location),
        }
    }

    fn batch_id(batch: u64) -> BatchId {
        BatchId { producer: 1, batch }
    }

    #[test]
    fn an_overflow_is_counted_and_reported_ahead_of_what_is_left() {
        let mut outbox = Outbox::default();
        let change = change("");
        for _ in 0..MAX_CHANGES + 3 {
            outbox.push(change.clone());
        }
        assert_eq!(outbox.waiting.len(), MAX_CHANGES);

        outbox.seal(batch_id(1), 1);
        let xml = outbox.sealed().unwrap().to_xml().unwrap();
        assert!(
            xml.starts_with(
                r#"<event component="service-directory" msg="events-lost" data="3"/><event "#
            ),
            "{xml}"
        );
        outbox.seal(batch_id(2), 1);
        assert!(
            !outbox
                .sealed()
                .unwrap()
                .to_xml()
                .unwrap()
                .contains("events-lost")
        );
    }

    #[test]
    fn a_batch_of_the_worst_locations_fits_in_a_request() {
        let worst = "\"".repeat(limits::FIELD_BYTES);
        let mut change = change(&worst);
        for field in [
            LocationField::Component,
            LocationField::Host,
            LocationField::Tier,
        ] {
            let mut outbox = Outbox::default();
            change.location = Arc::new((*change.location).clone().with(field, &worst).unwrap());
            for _ in 0..100 {
                outbox.push(change.clone());
            }
            outbox.seal(batch_id(1), outbox.next_batch_len());
            assert!(outbox.sealed().unwrap().to_xml().unwrap().len() < limits::MESSAGE_BYTES);
        }
    }
}
