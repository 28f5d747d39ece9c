//! Changes that the event manager has yet to hear of.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::message::Shape;
use sss_schemas::{Event, Location, LocationField, Refusal, SERVICE_DIRECTORY, limits};

/// Room for the removal of every location at once.
const MAX_CHANGES: usize = limits::LOCATIONS;
const MAX_BYTES: usize = 128 << 20;
const BATCH_CHANGES: usize = 4096;
/// Escaped twice, a value can grow tenfold, and a batch must still fit in a request.
const BATCH_BYTES: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Kind {
    Added,
    Changed,
    Removed,
    Expired,
    /// These two are from format 2 on.
    Down,
    Up,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Change {
    pub(crate) kind: Kind,
    pub(crate) at: Micros,
    pub(crate) location: Arc<Location>,
}

/// A producer id and a batch number.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub(crate) producer: u128,
    pub(crate) batch: u64,
}

/// A batch whose content and label are on disk, so that after a crash the event manager knows it for a repeat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sealed {
    pub(crate) label: Label,
    overflowed: u64,
    changes: Vec<Change>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Outbox {
    sealed: Option<Sealed>,
    /// How many changes were pushed out ahead of `waiting`.
    overflowed: u64,
    waiting: VecDeque<Change>,
    waiting_bytes: usize,
}

impl Outbox {
    pub(crate) fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// Returns how many of the oldest changes that pushes out.
    pub(crate) fn push(&mut self, change: Change) -> u64 {
        let before = self.overflowed;
        self.waiting_bytes += change.location.size();
        self.waiting.push_back(change);
        while self.waiting.len() > MAX_CHANGES || self.waiting_bytes > MAX_BYTES {
            self.pop();
            self.overflowed += 1;
            sss_net::warn_throttled!(
                "the event manager has been away for so long that the oldest location events are lost"
            );
        }
        self.overflowed - before
    }

    pub(crate) fn len(&self) -> usize {
        self.waiting.len()
            + self
                .sealed
                .as_ref()
                .map_or(0, |sealed| sealed.changes.len())
    }

    pub(crate) fn sealed(&self) -> Option<&Sealed> {
        self.sealed.as_ref()
    }

    pub(crate) fn has_full_batch(&self) -> bool {
        self.waiting.len() >= BATCH_CHANGES || self.waiting_bytes >= BATCH_BYTES
    }

    /// How many changes the next batch takes.
    pub(crate) fn next_batch_len(&self) -> usize {
        let mut bytes = 0;
        let has_room = |change: &&Change| {
            let fits = bytes < BATCH_BYTES;
            bytes += change.location.size();
            fits
        };
        self.waiting
            .iter()
            .take(BATCH_CHANGES)
            .take_while(has_room)
            .count()
    }

    /// Forgets the sealed batch, which has been published, and seals the next `count` changes.
    pub(crate) fn seal(&mut self, label: Label, count: usize) {
        let changes: Vec<Change> = (0..count).map_while(|_| self.pop()).collect();
        self.sealed = (!changes.is_empty()).then(|| Sealed {
            label,
            overflowed: std::mem::take(&mut self.overflowed),
            changes,
        });
        if self.waiting.is_empty() {
            self.waiting.shrink_to(BATCH_CHANGES);
        }
    }

    fn pop(&mut self) -> Option<Change> {
        self.waiting
            .pop_front()
            .inspect(|change| self.waiting_bytes -= change.location.size())
    }
}

impl Sealed {
    /// The `<event>` elements.
    pub(crate) fn to_xml(&self) -> Result<String, Refusal> {
        let lost = (self.overflowed > 0)
            .then(|| Event::new(SERVICE_DIRECTORY, Event::LOST, self.overflowed.to_string()));
        let mut out = String::with_capacity(400 * self.changes.len());
        lost.into_iter()
            .chain(self.changes.iter().map(Change::to_event))
            .try_for_each(|event| event.write(&mut out))?;
        Ok(out)
    }
}

impl Change {
    fn to_event(&self) -> Event {
        let msg = match self.kind {
            Kind::Added => Event::LOCATION_ADDED,
            Kind::Changed => Event::LOCATION_CHANGED,
            Kind::Removed => Event::LOCATION_REMOVED,
            Kind::Expired => Event::LOCATION_EXPIRED,
            Kind::Down => Event::LOCATION_DOWN,
            Kind::Up => Event::LOCATION_UP,
        };
        let mut body = String::with_capacity(160);
        Shape::of(Location::FIELDS_IN_EVENTS).write(&mut body, &self.location);
        if body.len() > limits::BODY_BYTES {
            // Only several huge fields full of markup get here. These two always fit.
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
            kind: Kind::Added,
            at: Micros(0),
            location: Arc::new(location),
        }
    }

    #[test]
    fn an_overflow_is_counted_and_reported_ahead_of_what_is_left() {
        let (mut outbox, change) = (Outbox::default(), change(""));
        (0..MAX_CHANGES + 3).for_each(|_| _ = outbox.push(change.clone()));
        assert_eq!(outbox.waiting.len(), MAX_CHANGES);

        outbox.seal(
            Label {
                producer: 1,
                batch: 1,
            },
            1,
        );
        let xml = outbox.sealed().unwrap().to_xml().unwrap();
        assert!(
            xml.starts_with(
                r#"<event component="service-directory" msg="events-lost" data="3"/><event "#
            ),
            "{xml}"
        );
        outbox.seal(
            Label {
                producer: 1,
                batch: 2,
            },
            1,
        );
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
            (0..100).for_each(|_| _ = outbox.push(change.clone()));
            outbox.seal(
                Label {
                    producer: 1,
                    batch: 1,
                },
                outbox.next_batch_len(),
            );
            assert!(outbox.sealed().unwrap().to_xml().unwrap().len() < limits::MESSAGE_BYTES);
        }
    }
}
