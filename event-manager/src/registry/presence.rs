//! Where subscribers are, and when one has been gone or failing for long enough to be dropped.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use sss_schemas::request::EventBatch;
use sss_schemas::{Event, EventField, Item, Location, SERVICE_DIRECTORY};
use tokio::sync::Notify;

use super::{Registry, Subscriber};
use crate::Name;
use crate::log::{Log, Stored};
use crate::record::{Locations, StreamKey};

/// The subscribers that are to be looked up.
#[derive(Default)]
pub(crate) struct Presence {
    /// Each with whether the directory has announced the loss of a location.
    wanted: HashMap<Name, bool>,
    pub(crate) bell: Arc<Notify>,
    /// How many such announcements there have been, about anyone.
    pub(crate) removals: u64,
    last_generation: u64,
}

/// A question to the directory.
#[derive(Clone, Debug)]
pub(crate) struct Inquiry {
    pub(crate) subscriber: Name,
    after_removal: bool,
    generation: u64,
}

/// A reason to drop streams, which holds as long as their subscriber does not subscribe again.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub(crate) inquiry: Inquiry,
    pub(crate) cause: Cause,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cause {
    /// Its last location was removed, which ends its plain subscriptions.
    Deregistered,
    /// It has had no location for the whole timeout.
    Absent,
    /// Deliveries to this stream have failed for the whole timeout.
    Failing(Option<Name>),
}

impl Presence {
    pub(crate) fn inquire(&mut self, subscriber: &Name, after_removal: bool) {
        *self.wanted.entry(subscriber.clone()).or_default() |= after_removal;
        self.bell.notify_one();
    }

    /// Asks again what could not be settled.
    pub(crate) fn repeat(&mut self, inquiry: &Inquiry) {
        self.inquire(&inquiry.subscriber, inquiry.after_removal);
    }

    pub(super) fn forget(&mut self, subscriber: &Name) {
        self.wanted.remove(subscriber);
    }

    pub(super) fn next_generation(&mut self) -> u64 {
        self.last_generation += 1;
        self.last_generation
    }
}

impl Registry {
    /// Takes the directory's events as hints. Anyone can publish one, so the directory itself is asked next.
    pub(crate) fn heed_directory(&mut self, events: &EventBatch) {
        if !events.text().contains(SERVICE_DIRECTORY) {
            return;
        }
        for event in events
            .iter()
            .filter(|event| event.component == SERVICE_DIRECTORY)
        {
            let is_removal = is_removal(event.msg);
            self.presence.removals += u64::from(is_removal);
            if let Some((name, _)) = self.subscribers.get_key_value(event.data) {
                self.presence.inquire(name, is_removal);
            }
        }
    }

    /// Asks again about removals that were announced before a restart, and that nothing since has settled.
    pub(crate) fn recall_removals(&mut self, log: &Log) {
        let mut last_removed = HashMap::<&Name, Option<Location>>::default();
        let is_announcement = |event: &Stored<'_>| {
            event
                .get(EventField::Component)
                .is_some_and(|from| from == SERVICE_DIRECTORY)
        };
        for event in log.events(0..log.next()).filter(is_announcement) {
            let field = |field| event.get(field).unwrap_or_default();
            if let Some((name, _)) = self.subscribers.get_key_value(&*field(EventField::Data)) {
                let removed = is_removal(&field(EventField::Msg))
                    .then(|| Location::from_xml(&field(EventField::Body)).ok());
                last_removed.insert(name, removed.flatten());
            }
        }
        for (name, Subscriber { locations, .. }) in &self.subscribers {
            let is_still_known =
                |removed: &Location| locations.iter().any(|known| known.has_identity_of(removed));
            if locations.is_empty()
                || last_removed
                    .get(name)
                    .and_then(Option::as_ref)
                    .is_some_and(is_still_known)
            {
                self.presence.inquire(name, true);
            }
        }
    }

    /// Notes that a registered subscriber is subscribing to a stream. That cancels a drop, and ends a pause between
    /// retries. `locations` may be empty if they are known already.
    pub(crate) fn greet(&mut self, key: &StreamKey, locations: &Locations) {
        let Some(subscriber) = self.subscribers.get_mut(&key.subscriber) else {
            return;
        };
        (subscriber.generation, subscriber.absent_since) = (self.presence.next_generation(), None);
        if let Some(stream) = subscriber
            .streams
            .get(&key.name)
            .map(|id| &mut self.streams[*id as usize])
            && let (Some(_), Some(bell)) = (stream.failing_since.take(), &stream.bell)
        {
            bell.notify_one();
        }
        if !locations.is_empty() {
            self.set_locations(&key.subscriber, locations.clone());
        }
    }

    /// Has every subscriber looked up, and returns the streams that have failed for longer than `timeout`.
    pub(crate) fn sweep(&mut self, now: Instant, timeout: Duration) -> Vec<Verdict> {
        self.subscribers
            .keys()
            .for_each(|name| self.presence.inquire(name, false));
        let hopeless = self.streams.iter().filter(|(_, stream)| {
            stream
                .failing_since
                .is_some_and(|since| now - since >= timeout)
        });
        let verdict = |key: &StreamKey| {
            Some(Verdict {
                inquiry: self.inquiry(&key.subscriber, false)?,
                cause: Cause::Failing(key.name.clone()),
            })
        };
        hopeless
            .filter_map(|(_, stream)| verdict(&stream.key))
            .collect()
    }

    pub(crate) fn take_inquiries(&mut self) -> Vec<Inquiry> {
        let wanted = std::mem::take(&mut self.presence.wanted);
        wanted
            .iter()
            .filter_map(|(name, after_removal)| self.inquiry(name, *after_removal))
            .collect()
    }

    /// Takes the directory's answer.
    pub(crate) fn settle(
        &mut self,
        inquiry: Inquiry,
        found: Locations,
        now: Instant,
        timeout: Duration,
    ) -> Option<Verdict> {
        let subscriber = self.subscribers.get_mut(&inquiry.subscriber)?;
        if subscriber.generation != inquiry.generation {
            self.presence.repeat(&inquiry);
            return None;
        }
        subscriber.absent_since = found
            .is_empty()
            .then(|| subscriber.absent_since.unwrap_or(now));
        let cause = match subscriber.absent_since {
            Some(since) if now - since >= timeout => Some(Cause::Absent),
            Some(_) if inquiry.after_removal => Some(Cause::Deregistered),
            // With no removal behind it, this may be a directory that has lost its state. The old locations stay.
            Some(_) => return None,
            None => None,
        };
        self.set_locations(&inquiry.subscriber, found);
        cause.map(|cause| Verdict { inquiry, cause })
    }

    /// The streams that `verdict` drops, which are none if it no longer holds.
    pub(crate) fn condemned(&mut self, verdict: &Verdict) -> Vec<StreamKey> {
        let Some(subscriber) = self.subscribers.get(&verdict.inquiry.subscriber) else {
            return Vec::new();
        };
        if subscriber.generation != verdict.inquiry.generation {
            self.presence.repeat(&verdict.inquiry);
            return Vec::new();
        }
        let streams = subscriber
            .streams
            .values()
            .map(|id| &self.streams[*id as usize]);
        let condemned = streams.filter(|stream| match &verdict.cause {
            Cause::Deregistered => stream.key.name.is_none(),
            Cause::Absent => true,
            Cause::Failing(name) => stream.key.name == *name && stream.failing_since.is_some(),
        });
        condemned.map(|stream| stream.key.clone()).collect()
    }

    pub(super) fn set_locations(&mut self, name: &Name, locations: Locations) {
        let Some(subscriber) = self
            .subscribers
            .get_mut(name)
            .filter(|known| known.locations != locations)
        else {
            return;
        };
        subscriber.locations = locations;
        subscriber
            .streams
            .values()
            .filter_map(|id| self.streams[*id as usize].bell.as_ref())
            .for_each(|bell| bell.notify_one());
        self.unsaved.note_subscriber(name);
    }

    fn inquiry(&self, name: &Name, after_removal: bool) -> Option<Inquiry> {
        Some(Inquiry {
            subscriber: name.clone(),
            after_removal,
            generation: self.subscribers.get(name)?.generation,
        })
    }
}

fn is_removal(msg: &str) -> bool {
    matches!(msg, Event::LOCATION_REMOVED | Event::LOCATION_EXPIRED)
}
