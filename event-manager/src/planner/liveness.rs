//! Acting on the directory's answers, and deciding when a subscriber's streams are dropped.
//!
//! The task in `tasks/liveness.rs` drives this. It takes the queued look-ups, asks the directory,
//! and passes each answer to [`Planner::finish_lookup`]. That may yield a [`DropDecision`], which
//! the task submits to the journal. [`Planner::streams_to_drop`] checks the decision once more when
//! its record is planned, because the subscriber may have come back by then.

use std::time::{Duration, Instant};

use sss_schemas::Location;

use super::Planner;
use super::presence::{Lookup, LookupReason};
use crate::stored::{Locations, Name, Stored, StreamKey, SubscriberId};

/// The most look-ups, decisions or streams that one call handles, so that it holds the lock only
/// briefly.
const MAX_ITEMS_PER_CALL: usize = 1024;

/// A decision to drop streams. It becomes void if their subscriber subscribes again.
#[derive(Clone, Debug)]
pub(crate) struct DropDecision {
    pub(crate) lookup: Lookup,
    pub(crate) cause: DropCause,
}

/// Why streams are dropped. The `Debug` form appears in the log.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum DropCause {
    /// The subscriber's last location was removed, which ends only its plain subscriptions.
    Deregistered,
    /// The subscriber has had no location for the whole subscriber timeout.
    Absent,
    /// Deliveries to the stream with this name have failed for the whole subscriber timeout.
    Failing(Option<Name>),
}

impl Planner {
    /// Records that a subscriber is subscribing to a stream, and so is alive. That cancels a
    /// pending drop, and ends a sender's backoff. Empty `locations` leave the known ones as they
    /// are.
    pub(crate) fn on_subscribe(
        &mut self,
        stored: &Stored,
        key: &StreamKey,
        locations: &Locations,
        now: Instant,
    ) {
        let Some(subscriber) = stored.tables().find_subscriber(&key.subscriber) else {
            return;
        };
        let is_blocked = |location| {
            self.presence
                .blocked_until(subscriber, location, now)
                .is_some()
        };
        let was_blocked = self
            .presence
            .locations(subscriber)
            .first()
            .is_some_and(is_blocked);
        self.presence.mark_alive(subscriber, now);
        if was_blocked {
            self.retry_streams_of(stored, subscriber);
        }
        if let Some(stream) = stored.tables().find_stream(key)
            && self.streams.is_failing(stream)
        {
            self.streams.clear_failing(stream);
            self.streams.retry(stream);
        }
        if !locations.is_empty() {
            self.update_and_save_locations(stored, subscriber, locations);
        }
    }

    /// Whether a component is a subscriber with a known location.
    pub(crate) fn has_locations_of(&self, stored: &Stored, component: &str) -> bool {
        let subscriber = stored.tables().find_subscriber(component);
        subscriber.is_some_and(|id| !self.presence.locations(id).is_empty())
    }

    /// How many removals of locations the directory has announced, for any component.
    pub(crate) fn announced_removals(&self) -> u64 {
        self.presence.removals
    }

    /// Queues a look-up of `component`, if it is a subscriber.
    pub(crate) fn request_lookup(&mut self, stored: &Stored, component: &str) {
        self.queue_lookup(stored, component, LookupReason::Check);
    }

    /// Like [`Planner::request_lookup`], for a component that may have lost a location. If it has
    /// none left, its plain subscriptions end at once.
    pub(crate) fn request_lookup_after_removal(&mut self, stored: &Stored, component: &str) {
        self.queue_lookup(stored, component, LookupReason::Removal);
    }

    /// Queues a look-up for a removal that was announced before this replica began to lead, if the
    /// removed location is still among the known ones.
    pub(crate) fn recheck_removal(&mut self, stored: &Stored, removed: &Location) {
        if let Some(id) = stored.tables().find_subscriber(removed.component())
            && self
                .presence
                .locations(id)
                .iter()
                .any(|known| known.has_identity_of(removed))
        {
            self.presence.queue_lookup(id, LookupReason::Removal);
        }
    }

    pub(crate) fn request_lookup_of_all(&mut self) {
        self.presence.start_sweep();
    }

    pub(crate) fn has_lookups(&self) -> bool {
        self.presence.has_lookups()
    }

    /// Takes some of the queued look-ups. The caller must pass each to [`Planner::finish_lookup`]
    /// or [`Planner::retry_lookup`].
    pub(crate) fn take_lookups(&mut self, stored: &Stored) -> Vec<Lookup> {
        self.presence
            .take_lookups(stored.tables(), MAX_ITEMS_PER_CALL)
    }

    /// Queues a look-up again, because it got no answer or its drop could not be stored.
    pub(crate) fn retry_lookup(&mut self, stored: &Stored, lookup: &Lookup) {
        self.queue_lookup(stored, &lookup.subscriber, lookup.reason);
    }

    /// Acts on the locations that the directory has `found`. `timeout` is the subscriber timeout.
    pub(crate) fn finish_lookup(
        &mut self,
        stored: &Stored,
        lookup: Lookup,
        found: &Locations,
        now: Instant,
        timeout: Duration,
    ) -> Option<DropDecision> {
        let subscriber = self
            .presence
            .subscriber_if_current(stored.tables(), &lookup)?;
        let absent_since = self
            .presence
            .update_absence(subscriber, found.is_empty(), now);
        let cause = match absent_since {
            None => None,
            Some(since) if now - since >= timeout => Some(DropCause::Absent),
            Some(_) if lookup.reason == LookupReason::Removal => Some(DropCause::Deregistered),
            // No removal was announced, so the directory may have lost its state. Keep using the
            // old locations.
            Some(_) => return None,
        };
        self.update_and_save_locations(stored, subscriber, found);
        cause.map(|cause| DropDecision { lookup, cause })
    }

    /// Decides to drop streams whose deliveries have failed for the whole of `timeout`.
    pub(crate) fn overdue_streams(
        &self,
        stored: &Stored,
        now: Instant,
        timeout: Duration,
    ) -> Vec<DropDecision> {
        let overdue_streams = self
            .streams
            .failing()
            .take_while(|(since, _)| now - *since >= timeout);
        let decisions = overdue_streams.take(MAX_ITEMS_PER_CALL).map(|(_, id)| {
            let stream = &stored.tables().streams()[id];
            DropDecision {
                lookup: self.presence.lookup(
                    stored.tables(),
                    stream.subscriber,
                    LookupReason::Check,
                ),
                cause: DropCause::Failing(stream.key.name.clone()),
            }
        });
        decisions.collect()
    }

    /// The streams that `decision` drops. There are none if the decision has become void.
    pub(crate) fn streams_to_drop(
        &mut self,
        stored: &Stored,
        decision: &DropDecision,
    ) -> Vec<StreamKey> {
        let tables = stored.tables();
        let Some(subscriber) = self
            .presence
            .subscriber_if_current(tables, &decision.lookup)
        else {
            return Vec::new();
        };
        let find = |name: Option<Name>| {
            tables.find_stream(&StreamKey {
                subscriber: decision.lookup.subscriber.clone(),
                name,
            })
        };
        let streams: Vec<_> = match &decision.cause {
            DropCause::Deregistered => find(None).into_iter().collect(),
            DropCause::Failing(name) => find(name.clone())
                .into_iter()
                .filter(|id| self.streams.is_failing(*id))
                .collect(),
            DropCause::Absent => tables
                .streams_of(subscriber)
                .take(MAX_ITEMS_PER_CALL)
                .collect(),
        };
        if streams.len() == MAX_ITEMS_PER_CALL {
            // There may be more streams, which the next look-up will drop.
            self.presence.queue_lookup(subscriber, LookupReason::Check);
        }
        streams
            .into_iter()
            .map(|id| tables.streams()[id].key.clone())
            .collect()
    }

    /// Sets a subscriber's locations, and returns whether they have changed. If so, its senders
    /// retry at once.
    pub(super) fn update_locations(
        &mut self,
        stored: &Stored,
        id: SubscriberId,
        locations: &Locations,
    ) -> bool {
        let are_new = self.presence.set_locations(id, locations);
        if are_new {
            self.retry_streams_of(stored, id);
        }
        are_new
    }

    fn update_and_save_locations(
        &mut self,
        stored: &Stored,
        id: SubscriberId,
        locations: &Locations,
    ) {
        let have_changed = self.update_locations(stored, id, locations);
        if have_changed {
            self.presence.unsaved.insert(id);
        }
    }

    /// Ends the backoff of each of a subscriber's senders.
    fn retry_streams_of(&mut self, stored: &Stored, id: SubscriberId) {
        for stream in stored.tables().streams_of(id) {
            // A new stream is in the stored tables just before the planner is told of it.
            if self.streams.get(stream).is_some() {
                self.streams.retry(stream);
                // A subscriber is not dropped while it is marked as down.
                if self.presence.is_down(id) {
                    self.streams.clear_failing(stream);
                }
            }
        }
    }

    fn queue_lookup(&mut self, stored: &Stored, component: &str, reason: LookupReason) {
        if let Some(id) = stored.tables().find_subscriber(component) {
            self.presence.queue_lookup(id, reason);
        }
    }
}
