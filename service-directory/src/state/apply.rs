//! Applying a stored record to the state, and queueing the events that announce it.
//!
//! Followers, and the replay after a restart, run this code too. So what it does to the tables and
//! the outbox must depend only on the record and the stored state.

use std::sync::Arc;

use sss_daemon::Micros;
use sss_schemas::Location;

use super::{Outcome, State};
use crate::outbox::{Change, ChangeKind};
use crate::record::Record;
use crate::table::{Exclusivity, LocationId, Owner, Registration};

impl State {
    pub(super) fn apply_record(&mut self, record: Record) -> Outcome {
        match record {
            Record::Add { at, locations } => self.add(&locations, at),
            Record::AddExclusive { at, locations } => {
                let outcome = self.add(&locations, at);
                self.raise_exclusivity(&locations, Exclusivity::Stored);
                outcome
            }
            Record::AddOwned {
                at,
                location,
                owner,
            } => self.add_owned(location, owner, at),
            Record::Remove { at, locations } => {
                self.remove(&locations, ChangeKind::Removed, None, at)
            }
            Record::RemoveOwned {
                at,
                locations,
                owner,
            } => self.remove(&locations, ChangeKind::Removed, Some(&owner), at),
            Record::Expire { at, locations } => {
                self.remove(&locations, ChangeKind::Expired, None, at)
            }
            Record::EditMarks(edit) => {
                self.marks = self.marks.edited(&edit).into();
                Outcome::default()
            }
            Record::ApplyMarks { at, locations } => {
                self.apply_marks(&locations, at);
                Outcome::default()
            }
            Record::Seal { id, count } => {
                self.outbox.seal(id, count);
                Outcome::default()
            }
        }
    }

    /// Puts a location in the table and starts its lease. Returns its id and the row that it
    /// replaced.
    pub(super) fn put(&mut self, location: &Arc<Location>) -> (LocationId, Option<Registration>) {
        let (id, replaced) = self.registered.put(location.clone());
        let ttl = location.ttl();
        if ttl.is_some() && self.leases.is_empty() {
            self.lease_added.notify_one();
        }
        self.leases.set(id, ttl);
        (id, replaced)
    }

    fn add(&mut self, locations: &[Arc<Location>], at: Micros) -> Outcome {
        let mut outcome = Outcome::default();
        for location in locations {
            let (id, replaced) = self.put(location);
            // To clients, a row that was deleted is not there.
            let replaced = replaced.filter(|row| !row.is_deleted);
            match &replaced {
                None => {
                    outcome.new += 1;
                    self.announce(ChangeKind::Added, location, at);
                }
                Some(old) if old.location.agrees_in_event_fields(location) => {}
                Some(_) => self.announce(ChangeKind::Changed, location, at),
            }
            let was_down = replaced.as_ref().and_then(|old| old.listed()?.down());
            self.update_down(id, was_down, at);
        }
        outcome
    }

    /// An owner has only one location, so a new one replaces any other of its component.
    fn add_owned(&mut self, location: Arc<Location>, owner: Owner, at: Micros) -> Outcome {
        let outcome = self.add(std::slice::from_ref(&location), at);
        let Some(id) = self.registered.find(&location) else {
            return outcome;
        };
        if let Some(&previous) = self.owned_by_component.get(location.component())
            && previous != id
        {
            self.remove_row(previous, ChangeKind::Removed, at);
        }
        self.set_owner(id, owner);
        outcome
    }

    pub(super) fn set_owner(&mut self, id: LocationId, owner: Owner) {
        let row = self.registered.row_mut(id);
        row.exclusivity = Exclusivity::Stored;
        row.owner = Some(owner);
        self.owned_by_component
            .insert(row.location.component().into(), id);
    }

    /// Removes `locations`. `owner` is the token that the request gave, if any.
    fn remove(
        &mut self,
        locations: &[Arc<Location>],
        kind: ChangeKind,
        owner: Option<&Owner>,
        at: Micros,
    ) -> Outcome {
        let mut removed = Vec::with_capacity(locations.len());
        for location in locations {
            removed.push(self.remove_one(location, kind, owner, at));
        }
        Outcome {
            removed,
            ..Outcome::default()
        }
    }

    /// Returns whether the location counts as removed in the reply.
    fn remove_one(
        &mut self,
        location: &Location,
        kind: ChangeKind,
        owner: Option<&Owner>,
        at: Micros,
    ) -> bool {
        let Some(id) = self.registered.find(location) else {
            return false;
        };
        let row = self.registered.row_mut(id);
        // A location that has changed since the request matched it may no longer match. An owner
        // gives up its location whether or not it has gone down meanwhile.
        let is_unchanged = match owner {
            Some(_) => row.location.agrees_in_event_fields(location),
            None => row.is_stored_or_listed_as(location),
        };
        if !is_unchanged {
            return false;
        }
        if kind == ChangeKind::Expired || row.owner.as_ref() == owner {
            self.remove_row(id, kind, at);
            return true;
        }
        if owner.is_some() || row.is_deleted {
            return false;
        }
        // The location has an owner, and someone else is deleting it. The owner may still be
        // running, so the name stays reserved until the lease ends.
        row.is_deleted = true;
        let location = row.location.clone();
        self.announce(kind, &location, at);
        true
    }

    fn remove_row(&mut self, id: LocationId, kind: ChangeKind, at: Micros) {
        self.leases.set(id, None);
        let row = self.registered.remove(id);
        if row.owner.is_some() {
            self.owned_by_component.remove(row.location.component());
        }
        if !row.is_deleted {
            self.announce(kind, &row.location, at);
        }
    }

    /// Applies the current marks to those of `locations` that are still registered.
    fn apply_marks(&mut self, locations: &[Arc<Location>], at: Micros) {
        for location in locations {
            let Some(id) = self.registered.find(location) else {
                continue;
            };
            let listed = self.registered.row(id).listed().cloned();
            self.update_down(id, listed.as_deref().and_then(Location::down), at);
        }
    }

    /// Applies the marks to one row, and announces it if its reason for being down now differs from
    /// `was_down`.
    fn update_down(&mut self, id: LocationId, was_down: Option<&str>, at: Micros) {
        let row = self.registered.row_mut(id);
        row.set_maintenance(self.marks.reason_for(&row.location));
        let Some(listed) = row.listed() else {
            return;
        };
        let kind = match listed.down() {
            down if down == was_down => return,
            Some(_) => ChangeKind::Down,
            None => ChangeKind::Up,
        };
        let location = row.location.clone();
        self.announce(kind, &location, at);
    }

    /// Queues the event for a change.
    fn announce(&mut self, kind: ChangeKind, location: &Arc<Location>, at: Micros) {
        tracing::debug!(component = ?location.component(), %location, "{kind:?}");
        if kind == ChangeKind::Expired {
            self.totals.expiries += 1;
        }
        let location = location.clone();
        let dropped = self.outbox.push(Change { kind, at, location });
        self.totals.lost_events += dropped;
        self.outbox_filled.notify_one();
    }
}
