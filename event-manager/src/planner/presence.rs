//! Where subscribers are, and which of them the directory should be asked about.
//!
//! The directory's events are only hints, since they come late and others may publish them. What
//! counts is its answer to an [`Inquiry`].

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use sss_daemon::table::Rows;
use sss_schemas::{Event, Location};

use super::takeover::{Registrations, SignsOfLife};
use crate::stored::{Locations, Name, SubscriberId, Tables};

/// A question to the directory about one subscriber.
#[derive(Clone, Debug)]
pub(crate) struct Inquiry {
    pub(crate) subscriber: Name,
    pub(super) reason: Reason,
    sighting: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    /// Its locations may have changed.
    Check,
    /// The directory has announced that one of them is gone.
    Removal,
}

#[derive(Default)]
pub(super) struct Presence {
    rows: Rows<SubscriberId, Whereabouts>,
    /// The subscribers to ask about. Some may have gone since.
    queue: VecDeque<SubscriberId>,
    /// Where the check on every subscriber goes on, if one is under way.
    sweep_from: Option<SubscriberId>,
    last_sighting: u64,
    /// How many removals the directory has announced, about anyone.
    pub(super) removals: u64,
    pub(super) registrations: Registrations,
    pub(super) unsaved: BTreeSet<SubscriberId>,
}

#[derive(Clone)]
struct Whereabouts {
    /// The last that were known, so that delivery goes on while the directory is down.
    locations: Locations,
    /// Changes each time it subscribes, which voids what was found out about it before.
    sighting: u64,
    absent_since: Option<Instant>,
    queued_for: Option<Reason>,
    signs: SignsOfLife,
}

impl Presence {
    pub(super) fn add(&mut self, id: SubscriberId) {
        self.last_sighting += 1;
        let row = Whereabouts {
            locations: Locations::default(),
            sighting: self.last_sighting,
            absent_since: None,
            queued_for: None,
            signs: SignsOfLife::default(),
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

    /// Whether a subscriber is registered, and down wherever it is. Those that are up come first.
    pub(super) fn is_down(&self, id: SubscriberId) -> bool {
        self.locations(id)
            .first()
            .is_some_and(|best| best.down().is_some())
    }

    /// Says whether they are new.
    pub(super) fn set_locations(&mut self, id: SubscriberId, locations: &Locations) -> bool {
        let are_new = self.locations(id) != locations;
        if are_new {
            self.rows[id].locations = locations.clone();
        }
        are_new
    }

    /// Notes that a subscriber is registered and running.
    pub(super) fn sight(&mut self, id: SubscriberId, now: Instant) {
        self.last_sighting += 1;
        let row = &mut self.rows[id];
        row.sighting = self.last_sighting;
        row.absent_since = None;
        row.signs.note_subscribing(now);
    }

    /// Notes the directory's answer, and returns since when the subscriber has had no location.
    pub(super) fn note_answer(
        &mut self,
        id: SubscriberId,
        is_absent: bool,
        now: Instant,
    ) -> Option<Instant> {
        let row = &mut self.rows[id];
        row.absent_since = is_absent.then(|| row.absent_since.unwrap_or(now));
        row.absent_since
    }

    /// Has the directory asked about a subscriber.
    pub(super) fn ask_about(&mut self, id: SubscriberId, reason: Reason) {
        let queued_for = &mut self.rows[id].queued_for;
        if queued_for.is_none() {
            self.queue.push_back(id);
        }
        *queued_for = (*queued_for).max(Some(reason));
    }

    pub(super) fn ask_about_everyone(&mut self) {
        self.sweep_from.get_or_insert(0.into());
    }

    pub(super) fn has_inquiries(&self) -> bool {
        !self.queue.is_empty() || self.sweep_from.is_some()
    }

    pub(super) fn take_inquiries(&mut self, tables: &Tables, max: usize) -> Vec<Inquiry> {
        let mut inquiries = Vec::new();
        while inquiries.len() < max
            && let Some(id) = self.queue.pop_front().or_else(|| self.next_of_sweep())
        {
            if let Some(reason) = self.rows.get_mut(id).and_then(|row| row.queued_for.take()) {
                inquiries.push(self.inquiry(tables, id, reason));
            }
        }
        inquiries
    }

    pub(super) fn inquiry(&self, tables: &Tables, id: SubscriberId, reason: Reason) -> Inquiry {
        Inquiry {
            subscriber: tables.subscribers()[id].name.clone(),
            reason,
            sighting: self.rows[id].sighting,
        }
    }

    /// The subscriber of `inquiry`, unless it has gone. If it has subscribed since, the answer is
    /// void too, and the question is asked again.
    pub(super) fn subject_of(
        &mut self,
        tables: &Tables,
        inquiry: &Inquiry,
    ) -> Option<SubscriberId> {
        let id = tables.find_subscriber(&inquiry.subscriber)?;
        if self.rows[id].sighting != inquiry.sighting {
            self.ask_about(id, inquiry.reason);
            return None;
        }
        Some(id)
    }

    /// Notes that a connection to a subscriber has ended, or could not be opened.
    pub(super) fn lose_contact(&mut self, id: SubscriberId, now: Instant) {
        self.rows[id].signs.note_lost_contact(now);
    }

    /// Notes an acknowledgement from `location`.
    #[inline]
    pub(super) fn note_contact(&mut self, id: SubscriberId, location: &Location, now: Instant) {
        let address = self.registrations.address_of(location);
        self.rows[id].signs.note_acknowledgement(address, now);
    }

    /// Until when no connection may be opened to this location of a subscriber.
    pub(super) fn barred_until(
        &self,
        id: SubscriberId,
        location: &Location,
        now: Instant,
    ) -> Option<Instant> {
        self.registrations
            .barred_until(location, &self.rows[id].signs, now)
    }

    fn next_of_sweep(&mut self) -> Option<SubscriberId> {
        let (id, _) = self.rows.iter_from(self.sweep_from.take()?).next()?;
        self.sweep_from = Some((u32::from(id) + 1).into());
        let row = &mut self.rows[id];
        // Only a removal leaves it with no location, and a restart may have cut that short.
        let reason = if row.locations.is_empty() {
            Reason::Removal
        } else {
            Reason::Check
        };
        row.queued_for = row.queued_for.max(Some(reason));
        Some(id)
    }
}

/// Whether an event of the directory with this `msg` says that a location is gone.
pub(crate) fn is_removal(msg: &str) -> bool {
    matches!(msg, Event::LOCATION_REMOVED | Event::LOCATION_EXPIRED)
}
