//! How the planner keeps in step with the stored state.
//!
//! The core calls [`Planner::observe`] for each [`Change`], right after the stored state has made
//! it. That happens on followers too, and while a snapshot is loaded, which is how a new planner is
//! filled.

use std::time::Instant;

use sss_schemas::request::EventBatch;
use sss_schemas::{Event, Location, SERVICE_DIRECTORY};

use super::backlog::Backlog;
use super::presence::{LookupReason, is_removal};
use super::router::Router;
use super::stream_matcher::{Edit, Filter};
use super::{LiveSubscription, Planner};
use crate::stored::record::Counters;
use crate::stored::{Change, Lifespan, Stored, StreamId, SubscriptionId};

/// The most new locations that are parsed from one batch of events. The directory's own batches are
/// smaller than this.
const MAX_REGISTRATIONS_READ: usize = 4096;

impl Planner {
    /// Updates the planner after one change to the stored state.
    pub(crate) fn observe(&mut self, stored: &Stored, change: Change<'_>, now: Instant) {
        let tables = stored.tables();
        match change {
            Change::LogLoaded => {
                self.router = Router::new(stored.log().next_seq(), self.limits.router)
            }
            Change::Published(events) => {
                self.read_directory_events(stored, events, now);
                // Route the new events right away, as far as a small budget allows.
                let steps = self.limits.steps_per_event * events.len();
                self.route_within(stored, steps.min(self.limits.steps_per_slice));
            }
            Change::Evicted(segment) => self.router.keep_evicted(segment),
            Change::SubscriberAdded(id) => {
                self.presence.add(id);
                if self.is_leading {
                    self.presence.mark_alive(id, now);
                }
            }
            Change::SubscriberMoved(id) => {
                self.update_locations(stored, id, &tables.subscribers()[id].locations);
            }
            Change::SubscriberRemoved(id) => self.presence.remove(id),
            Change::StreamPositioned(id) => self.reset_backlog(stored, id),
            Change::StreamReleased(id) => self.schedule(stored, id),
            Change::StreamRemoved(id) => {
                self.streams.remove(id);
                self.scans.discard(id);
                self.postponed.remove(&id);
            }
            Change::SubscriptionAdded(id) => self.add_subscription(stored, id),
            Change::SubscriptionRemoved(id, lifespan) => {
                self.remove_subscription(stored, id, lifespan)
            }
            // The remaining changes are saved progress. On the leader, that progress came from this
            // very planner, which has moved on since.
            _ if self.is_leading => {}
            Change::SavedLocations(id) => {
                self.presence
                    .set_locations(id, &tables.subscribers()[id].locations);
            }
            Change::SavedProgress { stream, failures } => {
                let live = &mut self.streams[stream];
                live.backlog.advance(tables.streams()[stream].position);
                live.failures = failures;
            }
            Change::SavedTally(id, tally) => self.subscriptions[id].counters.tally = tally,
            Change::SavedCounters(id, counters) => self.subscriptions[id].counters = counters,
        }
    }

    /// Gives a new or moved stream a backlog that covers the log from its position on.
    fn reset_backlog(&mut self, stored: &Stored, id: StreamId) {
        let position = stored.tables().streams()[id].position;
        let backlog = Backlog::to_scan(position..stored.log().next_seq());
        match self.streams.get_mut(id) {
            Some(stream) => {
                let before = stream.backlog.position(self.router.routed());
                stream.counted_from = stream.counted_from.max(before);
                stream.backlog = backlog;
                self.scans.discard(id);
            }
            None => self.streams.add(id, backlog),
        }
        self.schedule(stored, id);
    }

    fn add_subscription(&mut self, stored: &Stored, id: SubscriptionId) {
        let subscription = &stored.tables().subscriptions()[id];
        let stream = subscription.stream;
        let counters = Counters {
            counted_from: stored.log().next_seq(),
            earlier_failures: self.streams[stream].failures,
            ..Counters::default()
        };
        let has_route = self
            .router
            .add_subscription(id, subscription, stored.log().next_seq());
        self.subscriptions.set(
            id,
            LiveSubscription {
                stream,
                added: subscription.added,
                has_route,
                counters,
                is_unsaved: false,
            },
        );
        let filter = || Filter::present(id, subscription, &stored.tables().streams()[stream]);
        self.scans.edit(stream, || Edit::Add(filter()));
    }

    fn remove_subscription(&mut self, stored: &Stored, id: SubscriptionId, lifespan: Lifespan) {
        self.router.remove_subscription(id);
        let Some(removed) = self.subscriptions.remove(id) else {
            return;
        };
        let stream_id = removed.stream;
        let Some(stream) = self.streams.get_mut(stream_id) else {
            return;
        };
        // The router has forgotten this subscription, so it cannot tell whether the events that it
        // has yet to route were owed. A scan has to find that out.
        let unrouted = self.router.routed()..stored.log().next_seq();
        if !unrouted.is_empty() {
            stream.backlog.add_unscanned(unrouted);
        }
        stream
            .backlog
            .rescan_matches_of(id, stored.log().first_kept());
        self.scans.edit(stream_id, || Edit::Remove(id, lifespan));
        // The stored state keeps the retired subscription until a later position is saved.
        self.mark_unsaved(stream_id);
        self.schedule(stored, stream_id);
    }

    /// Looks for the directory's events among new ones. They hint that a subscriber has moved or
    /// gone, or that another component has taken over its port.
    fn read_directory_events(&mut self, stored: &Stored, events: &EventBatch, now: Instant) {
        if !self.is_leading || !events.text().contains(SERVICE_DIRECTORY) {
            return;
        }
        let mut registrations_read = 0;
        for event in events
            .iter()
            .filter(|event| event.component == SERVICE_DIRECTORY)
        {
            let reason = if is_removal(event.msg) {
                LookupReason::Removal
            } else {
                LookupReason::Check
            };
            if reason == LookupReason::Removal {
                self.presence.removals += 1;
            }
            if let Some(subscriber) = stored.tables().find_subscriber(event.data) {
                self.presence.queue_lookup(subscriber, reason);
            }
            if event.msg == Event::LOCATION_ADDED
                && stored.tables().stream_count() > 0
                && registrations_read < MAX_REGISTRATIONS_READ
            {
                registrations_read += 1;
                if let Ok(location) = Location::from_xml(event.body.unwrap_or_default()) {
                    self.presence.registrations.insert(&location, now);
                }
            }
        }
    }
}
