//! Carrying out changes to the locations, and announcing them.

use std::sync::Arc;

use sss_daemon::Micros;
use sss_schemas::Location;

use super::{Outcome, State};
use crate::outbox::{Change, Kind};
use crate::table::{Hold, LocationId, Owner};

impl State {
    /// Stores a location, and starts its lease. Returns what was registered and listed in its place.
    pub(super) fn put(&mut self, location: &Arc<Location>) -> (LocationId, Option<Listed>) {
        let (id, replaced) = self.registered.put(location.clone());
        let ttl = location.ttl();
        if ttl.is_some() && self.leases.is_empty() {
            self.leased.notify_one();
        }
        self.leases.set(id, ttl);
        let before = replaced.and_then(|row| {
            let down = row.listed()?.down().map(Into::into);
            Some(Listed {
                location: row.location,
                down,
            })
        });
        (id, before)
    }

    pub(super) fn add(&mut self, locations: &[Arc<Location>], at: Micros) -> Outcome {
        let mut new = 0;
        for location in locations {
            let (id, before) = self.put(location);
            match &before {
                None => {
                    new += 1;
                    self.announce(Kind::Added, location, at);
                }
                Some(old) if old.location.is_equivalent(location) => {}
                Some(_) => self.announce(Kind::Changed, location, at),
            }
            self.mark(id, before.and_then(|old| old.down), at);
        }
        Outcome {
            new,
            ..Outcome::default()
        }
    }

    /// An owner has one location, so a new one replaces any that it had.
    pub(super) fn add_owned(
        &mut self,
        location: Arc<Location>,
        owner: Owner,
        at: Micros,
    ) -> Outcome {
        let outcome = self.add(std::slice::from_ref(&location), at);
        let Some(id) = self.registered.find(&location) else {
            return outcome;
        };
        if let Some(old) = self
            .claims
            .get(location.component())
            .copied()
            .filter(|old| *old != id)
        {
            self.drop_row(old, Kind::Removed, at);
        }
        self.set_owner(id, owner);
        outcome
    }

    pub(super) fn set_owner(&mut self, id: LocationId, owner: Owner) {
        let row = self.registered.row_mut(id);
        row.hold = Hold::Recorded;
        row.owner = Some(owner);
        self.claims.insert(row.location.component().into(), id);
    }

    /// `owner` is the token that the request gave.
    pub(super) fn remove(
        &mut self,
        locations: &[Arc<Location>],
        kind: Kind,
        owner: Option<&Owner>,
        at: Micros,
    ) -> Outcome {
        let remove_one = |location: &Arc<Location>| {
            // One that was replaced since it was matched may match no longer.
            let unchanged = self
                .registered
                .find(location)
                .filter(|id| self.registered.get(*id).is_equivalent(location));
            let Some(id) = unchanged else { return false };
            let row = self.registered.row_mut(id);
            if kind == Kind::Expired || row.owner.as_ref() == owner {
                self.drop_row(id, kind, at);
                return true;
            }
            if owner.is_some() || row.is_deleted {
                return false;
            }
            // Its program may still be running, so the name stays taken until the lease ends.
            row.is_deleted = true;
            let location = row.location.clone();
            self.announce(kind, &location, at);
            true
        };
        Outcome {
            removed: locations.iter().map(remove_one).collect(),
            ..Outcome::default()
        }
    }

    /// Applies the marks as they are now to those of `locations` that are still there.
    pub(super) fn review(&mut self, locations: &[Arc<Location>], at: Micros) {
        for location in locations {
            if let Some(id) = self.registered.find(location) {
                let listed = self.registered.row(id).listed();
                self.mark(
                    id,
                    listed.and_then(|listed| listed.down()).map(Into::into),
                    at,
                );
            }
        }
    }

    /// `was_down` is the reason with which the location was listed before.
    fn mark(&mut self, id: LocationId, was_down: Option<Box<str>>, at: Micros) {
        let row = self.registered.row_mut(id);
        row.set_maintenance(self.marks.reason_for(&row.location));
        let Some(listed) = row
            .listed()
            .filter(|listed| listed.down() != was_down.as_deref())
        else {
            return;
        };
        let kind = if listed.down().is_some() {
            Kind::Down
        } else {
            Kind::Up
        };
        let location = row.location.clone();
        self.announce(kind, &location, at);
    }

    fn drop_row(&mut self, id: LocationId, kind: Kind, at: Micros) {
        self.leases.set(id, None);
        let row = self.registered.remove(id);
        if row.owner.is_some() {
            self.claims.remove(row.location.component());
        }
        if !row.is_deleted {
            self.announce(kind, &row.location, at);
        }
    }

    fn announce(&mut self, kind: Kind, location: &Arc<Location>, at: Micros) {
        tracing::debug!(component = ?location.component(), %location, "{kind:?}");
        self.totals.expiries += u64::from(kind == Kind::Expired);
        let location = location.clone();
        self.totals.lost_events += self.outbox.push(Change { kind, at, location });
        self.changed.notify_one();
    }
}

/// A location as it was registered, and the reason with which it was listed as down.
pub(super) struct Listed {
    location: Arc<Location>,
    down: Option<Box<str>>,
}
