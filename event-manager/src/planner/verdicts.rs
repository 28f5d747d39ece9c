//! What follows from the directory's answers, and when a subscriber is given up.

use std::time::{Duration, Instant};

use sss_schemas::Location;

use super::presence::{Inquiry, Reason};
use super::tracking::Planner;
use crate::stored::{Locations, Name, Stored, StreamKey};

/// The most inquiries, verdicts or streams that one call deals with.
const BATCH: usize = 1024;

/// A reason to drop streams. It holds as long as their subscriber does not subscribe again.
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
    /// Deliveries to the stream of this name have failed for the whole timeout.
    Failing(Option<Name>),
}

impl Planner {
    /// Notes that a registered subscriber is subscribing to a stream. That cancels a drop, and ends
    /// a pause between attempts. `locations` are empty if the known ones stay.
    pub(crate) fn note_subscribing(
        &mut self,
        stored: &Stored,
        key: &StreamKey,
        locations: &Locations,
        now: Instant,
    ) {
        let Some(subscriber) = stored.tables().find_subscriber(&key.subscriber) else {
            return;
        };
        let is_barred = |location| {
            self.presence
                .barred_until(subscriber, location, now)
                .is_some()
        };
        let was_barred = self
            .presence
            .locations(subscriber)
            .first()
            .is_some_and(is_barred);
        self.presence.sight(subscriber, now);
        if was_barred {
            self.retry_streams_of(stored, subscriber);
        }
        if let Some(stream) = stored.tables().find_stream(key)
            && self.streams.is_failing(stream)
        {
            self.streams.end_failing(stream);
            self.streams.retry(stream);
        }
        if !locations.is_empty() && self.relocate(stored, subscriber, locations) {
            self.presence.unsaved.insert(subscriber);
        }
    }

    /// Whether a component is a subscriber with a known location.
    pub(crate) fn has_located(&self, stored: &Stored, component: &str) -> bool {
        let subscriber = stored.tables().find_subscriber(component);
        subscriber.is_some_and(|id| !self.presence.locations(id).is_empty())
    }

    /// How many removals of locations the directory has announced, about anyone.
    pub(crate) fn removals_heard(&self) -> u64 {
        self.presence.removals
    }

    /// Has the locations of a component checked, if it is a subscriber.
    pub(crate) fn check_on(&mut self, stored: &Stored, component: &str) {
        self.ask_about(stored, component, Reason::Check);
    }

    /// The same when it may have lost a location.
    pub(crate) fn check_after_removal(&mut self, stored: &Stored, component: &str) {
        self.ask_about(stored, component, Reason::Removal);
    }

    /// Takes up a removal that was announced before the start, unless it was settled then.
    pub(crate) fn recall_removal(&mut self, stored: &Stored, removed: &Location) {
        if let Some(id) = stored.tables().find_subscriber(removed.component())
            && self
                .presence
                .locations(id)
                .iter()
                .any(|known| known.has_identity_of(removed))
        {
            self.presence.ask_about(id, Reason::Removal);
        }
    }

    pub(crate) fn check_on_everyone(&mut self) {
        self.presence.ask_about_everyone();
    }

    pub(crate) fn has_inquiries(&self) -> bool {
        self.presence.has_inquiries()
    }

    /// Some of the questions that wait. Each is then settled or repeated.
    pub(crate) fn take_inquiries(&mut self, stored: &Stored) -> Vec<Inquiry> {
        self.presence.take_inquiries(stored.tables(), BATCH)
    }

    /// Queues a question again that got no answer, or whose verdict could not be stored.
    pub(crate) fn repeat_inquiry(&mut self, stored: &Stored, inquiry: &Inquiry) {
        self.ask_about(stored, &inquiry.subscriber, inquiry.reason);
    }

    /// Takes the directory's answer. `timeout` is the subscriber timeout.
    pub(crate) fn settle(
        &mut self,
        stored: &Stored,
        inquiry: Inquiry,
        found: &Locations,
        now: Instant,
        timeout: Duration,
    ) -> Option<Verdict> {
        let subscriber = self.presence.subject_of(stored.tables(), &inquiry)?;
        let cause = match self.presence.note_answer(subscriber, found.is_empty(), now) {
            None => None,
            Some(since) if now - since >= timeout => Some(Cause::Absent),
            Some(_) if inquiry.reason == Reason::Removal => Some(Cause::Deregistered),
            // With no removal behind it, the directory may have lost its state. The old ones stay.
            Some(_) => return None,
        };
        if self.relocate(stored, subscriber, found) {
            self.presence.unsaved.insert(subscriber);
        }
        cause.map(|cause| Verdict { inquiry, cause })
    }

    /// Some of the streams that have failed for longer than `timeout`.
    pub(crate) fn overdue(&self, stored: &Stored, now: Instant, timeout: Duration) -> Vec<Verdict> {
        let overdue = self
            .streams
            .failing()
            .take_while(|(since, _)| now - *since >= timeout);
        let verdicts = overdue.take(BATCH).map(|(_, id)| {
            let stream = &stored.tables().streams()[id];
            Verdict {
                inquiry: self
                    .presence
                    .inquiry(stored.tables(), stream.subscriber, Reason::Check),
                cause: Cause::Failing(stream.key.name.clone()),
            }
        });
        verdicts.collect()
    }

    /// The streams that `verdict` drops, which are none if it no longer holds.
    pub(crate) fn streams_to_drop(&mut self, stored: &Stored, verdict: &Verdict) -> Vec<StreamKey> {
        let tables = stored.tables();
        let Some(subscriber) = self.presence.subject_of(tables, &verdict.inquiry) else {
            return Vec::new();
        };
        let find = |name: Option<Name>| {
            tables.find_stream(&StreamKey {
                subscriber: verdict.inquiry.subscriber.clone(),
                name,
            })
        };
        let streams: Vec<_> = match &verdict.cause {
            Cause::Deregistered => find(None).into_iter().collect(),
            Cause::Failing(name) => find(name.clone())
                .into_iter()
                .filter(|id| self.streams.is_failing(*id))
                .collect(),
            Cause::Absent => tables.streams_of(subscriber).take(BATCH).collect(),
        };
        if streams.len() == BATCH {
            // The next answer drops some more.
            self.presence.ask_about(subscriber, Reason::Check);
        }
        streams
            .into_iter()
            .map(|id| tables.streams()[id].key.clone())
            .collect()
    }

    fn ask_about(&mut self, stored: &Stored, component: &str, reason: Reason) {
        if let Some(id) = stored.tables().find_subscriber(component) {
            self.presence.ask_about(id, reason);
        }
    }
}
