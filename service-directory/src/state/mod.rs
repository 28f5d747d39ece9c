//! The directory's state: the locations, their leases, the maintenance marks, and the outbox.
//!
//! The journal owns the [`State`], behind one lock, and drives it through `machine.rs`. To change
//! the state, `service/` or `tasks/` submits a [`Command`]. The journal *plans* that into a
//! [`Record`](crate::record::Record) (`plan.rs`, with the checks of `capacity.rs` and
//! `exclusivity.rs`), stores the record, and only then *applies* it (`apply.rs`).
//!
//! Only what is not stored may change in any other way: the leases, the static locations, and
//! [`Exclusivity::InMemory`](crate::table::Exclusivity). That is why a renewal needs no disk.

mod apply;
mod capacity;
mod command;
mod draft;
mod exclusivity;
mod machine;
mod plan;
mod snapshot;

use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use sss_daemon::Reading;
use sss_schemas::Location;
use tokio::sync::Notify;

pub(crate) use self::command::{Command, Outcome};
pub(crate) use self::draft::Draft;
use crate::leases::Leases;
use crate::marks::Marks;
use crate::outbox::Outbox;
use crate::record::Locations;
use crate::table::{LocationId, LocationTable, Owner};

#[derive(Default)]
pub(crate) struct State {
    /// The static locations, from `sss.conf`. They are listed, but never stored or removed.
    configured: LocationTable,
    registered: LocationTable,
    /// For each component that has an owner, its row in `registered`.
    owned_by_component: HashMap<Box<str>, LocationId>,
    leases: Leases,
    pub(crate) marks: Arc<Marks>,
    /// Notified when some locations may not agree with the marks.
    pub(crate) marks_unapplied: Arc<Notify>,
    pub(crate) outbox: Outbox,
    pub(crate) totals: Totals,
    /// Notified when a change is added to the outbox.
    pub(crate) outbox_filled: Arc<Notify>,
    /// Notified when there is a lease again, after there was none.
    pub(crate) lease_added: Arc<Notify>,
}

/// Counters for the metrics, since the daemon started.
#[derive(Default)]
pub(crate) struct Totals {
    expiries: u64,
    lost_events: u64,
}

/// What the task that expires leases has to do next.
pub(crate) enum LeaseStatus {
    NoLeases,
    NoneDue,
    SomeDue,
}

impl State {
    /// Sets the static locations, and returns the registered ones that they make redundant.
    pub(crate) fn set_configured(&mut self, locations: &[Location]) -> Locations {
        self.configured = locations.iter().cloned().map(Arc::new).collect();
        let redundant = locations
            .iter()
            .filter_map(|location| self.registered.get_same(location));
        redundant.cloned().collect()
    }

    pub(crate) fn configured(&self) -> &LocationTable {
        &self.configured
    }

    pub(crate) fn registered(&self) -> &LocationTable {
        &self.registered
    }

    pub(crate) fn leases(&self) -> &Leases {
        &self.leases
    }

    /// The number of locations, including the static ones.
    pub(crate) fn location_count(&self) -> usize {
        self.configured.len() + self.registered.len()
    }

    pub(crate) fn readings(&self) -> Vec<Reading> {
        let Totals {
            expiries,
            lost_events,
        } = self.totals;
        vec![
            Reading::new(
                "sss_locations",
                "Locations, static ones included.",
                self.location_count() as u64,
            ),
            Reading::new(
                "sss_leases",
                "Locations that have a lease.",
                self.leases.len() as u64,
            ),
            Reading::new(
                "sss_maintenance_marks",
                "Maintenance marks.",
                self.marks.len() as u64,
            ),
            Reading::new("sss_lease_expiries_total", "Leases that ran out.", expiries),
            Reading::new(
                "sss_outbox_events",
                "Location events that wait for the event manager.",
                self.outbox.len() as u64,
            ),
            Reading::new(
                "sss_outbox_lost_events_total",
                "Location events that were lost while they waited.",
                lost_events,
            ),
        ]
    }

    /// Renews the lease of each location that is already registered unchanged, with this `owner`.
    /// Returns whether that was true of them all. If not, the caller must submit a command.
    pub(crate) fn renew<'a>(
        &mut self,
        locations: impl Iterator<Item = &'a Location>,
        owner: Option<&Owner>,
        now: Instant,
    ) -> bool {
        self.leases.advance(now);
        let mut all_renewed = true;
        for location in locations {
            match self.find_renewable(location, owner) {
                Some(id) => self.leases.set(id, location.ttl()),
                None => all_renewed = false,
            }
        }
        all_renewed
    }

    /// The locations that `owner` holds, including those that someone else has deleted.
    pub(crate) fn owned_by(&self, owner: &Owner) -> impl Iterator<Item = &Arc<Location>> {
        let rows = self
            .owned_by_component
            .values()
            .map(|id| self.registered.row(*id));
        rows.filter(move |row| row.owner.as_ref() == Some(owner))
            .map(|row| &row.location)
    }

    /// Advances the lease clock to `now`, and says whether a lease has run out.
    pub(crate) fn check_leases(&mut self, now: Instant) -> LeaseStatus {
        self.leases.advance(now);
        if self.leases.is_empty() {
            LeaseStatus::NoLeases
        } else if self.leases.any_due() {
            LeaseStatus::SomeDue
        } else {
            LeaseStatus::NoneDue
        }
    }

    /// Returns the id of `location`, if adding it would change nothing but its lease.
    fn find_renewable(&self, location: &Location, owner: Option<&Owner>) -> Option<LocationId> {
        self.registered.find(location).filter(|id| {
            let row = self.registered.row(*id);
            *row.location == *location
                && row.owner.as_ref() == owner
                && !row.is_deleted
                && !self.leases.has_ended(*id)
        })
    }
}
