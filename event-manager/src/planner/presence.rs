//! Where each subscriber listens, and the queue of subscribers to look up in the directory.
//!
//! The directory's events are only hints, because they arrive late and others could publish them
//! too. A hint merely queues a [`Lookup`], and only the directory's answer to that changes
//! anything.

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use sss_daemon::table::Rows;
use sss_schemas::{Event, Location};

use super::takeover::{LastSeen, Registrations};
use crate::stored::{Locations, Name, SubscriberId, Tables};

/// A question to the directory about one subscriber.
#[derive(Clone, Debug)]
pub(crate) struct Lookup {
    pub(crate) subscriber: Name,
    pub(super) reason: LookupReason,
    /// The subscriber's [`SubscriberPresence::version`] when the question was asked.
    version: u64,
}

/// Why a subscriber is looked up. If there are several reasons, the greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum LookupReason {
    /// The subscriber's locations may have changed.
    Check,
    /// The directory has announced that one of the subscriber's locations is gone.
    Removal,
}

#[derive(Default)]
pub(super) struct Presence {
    rows: Rows<SubscriberId, SubscriberPresence>,
    /// The subscribers to look up. Some may have been removed since.
    queue: VecDeque<SubscriberId>,
    /// The next subscriber of the *sweep*, which looks up all of them, if one is under way.
    sweep_from: Option<SubscriberId>,
    last_version: u64,
    /// How many removals of locations the directory has announced, for any component.
    pub(super) removals: u64,
    pub(super) registrations: Registrations,
    /// The subscribers whose locations have changed since they were last saved.
    pub(super) unsaved: BTreeSet<SubscriberId>,
}

#[derive(Clone)]
struct SubscriberPresence {
    /// The last known locations, so that delivery can continue while the directory is down.
    locations: Locations,
    /// Changes each time the subscriber subscribes. That voids the answers to earlier look-ups, so
    /// a subscriber that has just come back is not dropped.
    version: u64,
    absent_since: Option<Instant>,
    queued_for: Option<LookupReason>,
    last_seen: LastSeen,
}

impl Presence {
    pub(super) fn add(&mut self, id: SubscriberId) {
        self.last_version += 1;
        let row = SubscriberPresence {
            locations: Locations::default(),
            version: self.last_version,
            absent_since: None,
            queued_for: None,
            last_seen: LastSeen::default(),
        };
        self.rows.set(id, row);
    }

    pub(super) fn remove(&mut self, id: SubscriberId) {
        self.unsaved.remove(&id);
        self.rows.remove(id);
    }

    pub(super) fn locations(&self, id: SubscriberId) -> &Locations {
        &self.rows[id].locations
    }

    /// Whether a subscriber is registered, but all its locations are marked as down. Locations that
    /// are up sort first, so only the first needs checking.
    pub(super) fn is_down(&self, id: SubscriberId) -> bool {
        self.locations(id)
            .first()
            .is_some_and(|best| best.down().is_some())
    }

    /// Returns whether the locations have changed.
    pub(super) fn set_locations(&mut self, id: SubscriberId, locations: &Locations) -> bool {
        let are_new = self.locations(id) != locations;
        if are_new {
            self.rows[id].locations = locations.clone();
        }
        are_new
    }

    /// Records that a subscriber has just subscribed, and so is registered and running.
    pub(super) fn mark_alive(&mut self, id: SubscriberId, now: Instant) {
        self.last_version += 1;
        let row = &mut self.rows[id];
        row.version = self.last_version;
        row.absent_since = None;
        row.last_seen.on_subscribe(now);
    }

    /// Records whether the directory has found the subscriber. If it has not, returns since when
    /// the subscriber has been absent.
    pub(super) fn update_absence(
        &mut self,
        id: SubscriberId,
        is_absent: bool,
        now: Instant,
    ) -> Option<Instant> {
        let row = &mut self.rows[id];
        if is_absent {
            row.absent_since.get_or_insert(now);
        } else {
            row.absent_since = None;
        }
        row.absent_since
    }

    pub(super) fn queue_lookup(&mut self, id: SubscriberId, reason: LookupReason) {
        let queued_for = &mut self.rows[id].queued_for;
        if queued_for.is_none() {
            self.queue.push_back(id);
        }
        *queued_for = (*queued_for).max(Some(reason));
    }

    pub(super) fn start_sweep(&mut self) {
        self.sweep_from.get_or_insert(0.into());
    }

    pub(super) fn has_lookups(&self) -> bool {
        !self.queue.is_empty() || self.sweep_from.is_some()
    }

    pub(super) fn take_lookups(&mut self, tables: &Tables, max: usize) -> Vec<Lookup> {
        let mut lookups = Vec::new();
        while lookups.len() < max
            && let Some(id) = self.queue.pop_front().or_else(|| self.next_of_sweep())
        {
            let Some(row) = self.rows.get_mut(id) else {
                continue;
            };
            let reason = row.queued_for.take();
            if let Some(reason) = reason {
                lookups.push(self.lookup(tables, id, reason));
            }
        }
        lookups
    }

    pub(super) fn lookup(&self, tables: &Tables, id: SubscriberId, reason: LookupReason) -> Lookup {
        Lookup {
            subscriber: tables.subscribers()[id].name.clone(),
            reason,
            version: self.rows[id].version,
        }
    }

    /// The subscriber that `lookup` is about, unless it has been removed or has subscribed again
    /// since. In the latter case the answer is void, and the look-up is queued again.
    pub(super) fn subscriber_if_current(
        &mut self,
        tables: &Tables,
        lookup: &Lookup,
    ) -> Option<SubscriberId> {
        let id = tables.find_subscriber(&lookup.subscriber)?;
        if self.rows[id].version != lookup.version {
            self.queue_lookup(id, lookup.reason);
            return None;
        }
        Some(id)
    }

    /// Records that a connection to a subscriber has ended, or could not be opened.
    pub(super) fn on_lost_contact(&mut self, id: SubscriberId, now: Instant) {
        self.rows[id].last_seen.on_lost_contact(now);
    }

    /// Records an acknowledgement from `location`.
    #[inline]
    pub(super) fn on_acknowledgement(
        &mut self,
        id: SubscriberId,
        location: &Location,
        now: Instant,
    ) {
        let address = self.registrations.address_of(location);
        self.rows[id].last_seen.on_acknowledgement(address, now);
    }

    /// Until when no connection may be opened to `location`, because another component may have
    /// taken over its port.
    pub(super) fn blocked_until(
        &self,
        id: SubscriberId,
        location: &Location,
        now: Instant,
    ) -> Option<Instant> {
        self.registrations
            .blocked_until(location, &self.rows[id].last_seen, now)
    }

    fn next_of_sweep(&mut self) -> Option<SubscriberId> {
        let (id, _) = self.rows.iter_from(self.sweep_from.take()?).next()?;
        self.sweep_from = Some((u32::from(id) + 1).into());
        let row = &mut self.rows[id];
        // Only a removal leaves a subscriber with no location. A restart may have interrupted the
        // handling of that removal, so it is taken up again.
        let reason = if row.locations.is_empty() {
            LookupReason::Removal
        } else {
            LookupReason::Check
        };
        row.queued_for = row.queued_for.max(Some(reason));
        Some(id)
    }
}

/// Whether an event of the directory with this `msg` says that a location is gone.
pub(crate) fn is_removal(msg: &str) -> bool {
    matches!(msg, Event::LOCATION_REMOVED | Event::LOCATION_EXPIRED)
}
