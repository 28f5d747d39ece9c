//! A table of locations, indexed by identity, component and host.
//!
//! The state has one table for static locations and one for registered ones. No two rows of a table
//! have the same [identity](Location::identity). The rows can be copied cheaply, so a long search
//! or a snapshot works on a copy and holds no lock.

use std::sync::Arc;

use foldhash::HashMap;
use sss_daemon::table::{Rows, Table};
use sss_daemon::{id_type, search};
use sss_schemas::pattern::{PatternSet, Postings};
use sss_schemas::{Field, Location, LocationField, limits};

id_type! {
    pub(crate) struct LocationId;
}

/// The token of a location's owner. It is an `Arc<String>` because that takes only one word in each
/// row, and most rows have no owner.
pub(crate) type Owner = Arc<String>;

/// One row of the table.
#[derive(Clone)]
pub(crate) struct Registration {
    /// The location as it was registered.
    pub(crate) location: Arc<Location>,
    /// While a maintenance mark covers the location, a copy with the mark's reason as its `down`.
    marked: Option<Arc<Location>>,
    pub(crate) exclusivity: Exclusivity,
    pub(crate) owner: Option<Owner>,
    /// Whether someone other than the owner has deleted the location. Such a row is not listed, and
    /// stays only to keep its name reserved.
    pub(crate) is_deleted: bool,
}

impl Registration {
    /// The location as look-ups see it.
    #[inline]
    pub(crate) fn listed(&self) -> Option<&Arc<Location>> {
        (!self.is_deleted).then(|| self.marked.as_ref().unwrap_or(&self.location))
    }

    /// Whether `location` agrees in every field with this one, as it was registered or as it is
    /// listed.
    pub(crate) fn is_stored_or_listed_as(&self, location: &Location) -> bool {
        let agrees = |own: &Arc<Location>| own.agrees_in(location, LocationField::ALL);
        agrees(&self.location) || self.listed().is_some_and(agrees)
    }

    /// The reason of the mark that covers the location.
    pub(crate) fn maintenance(&self) -> Option<&str> {
        self.marked.as_ref()?.down()
    }

    pub(crate) fn set_maintenance(&mut self, reason: Option<&str>) {
        if self.maintenance() != reason {
            let marked =
                reason.map(|reason| Location::clone(&self.location).with_down(Some(reason)));
            self.marked = marked.and_then(Result::ok).map(Arc::new);
        }
    }
}

/// Whether an exclusive request was granted for a location. A grant lasts as long as the location
/// does.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Exclusivity {
    Shared,
    /// Granted, but known only to this replica, since format 1 of the journal has no record for it.
    InMemory,
    /// Granted, and stored in the journal.
    Stored,
}

#[derive(Default)]
pub(crate) struct LocationTable {
    registrations: Table<LocationId, Registration>,
    /// The total [size](Location::size) of the locations.
    bytes: usize,
    /// How much of its quota each uid has used.
    quota_units_by_user: HashMap<u32, usize>,
    by_identity: Postings,
    by_component: Postings,
    by_host: Postings,
}

impl LocationTable {
    pub(crate) fn len(&self) -> usize {
        self.registrations.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn quota_units_of(&self, uid: u32) -> usize {
        self.quota_units_by_user.get(&uid).copied().unwrap_or(0)
    }

    pub(crate) fn get(&self, id: LocationId) -> &Arc<Location> {
        &self.registrations[id].location
    }

    pub(crate) fn row(&self, id: LocationId) -> &Registration {
        &self.registrations[id]
    }

    /// The caller must not replace the row's `location`. Only [`LocationTable::put`] keeps the
    /// totals right.
    pub(crate) fn row_mut(&mut self, id: LocationId) -> &mut Registration {
        &mut self.registrations[id]
    }

    pub(crate) fn rows(&self) -> &Rows<LocationId, Registration> {
        self.registrations.rows()
    }

    /// Finds the row that has the identity of `location`, which is the one that adding it would
    /// replace.
    pub(crate) fn find(&self, location: &Location) -> Option<LocationId> {
        self.find_by_hash(self.by_identity.hash(location.identity()), location)
    }

    /// Returns the location that has the same identity as `location`.
    pub(crate) fn get_same(&self, location: &Location) -> Option<&Arc<Location>> {
        self.find(location).map(|id| self.get(id))
    }

    pub(crate) fn of_component<'a>(
        &'a self,
        component: &'a str,
    ) -> impl Iterator<Item = &'a Arc<Location>> {
        let ids = self.by_component.ids(self.by_component.hash(component));
        ids.map(|id| self.get(id.into()))
            .filter(move |location| location.component() == component)
    }

    /// Adds `location`, and returns its id and the row that it replaced. A replacement keeps the
    /// old row's exclusivity and owner.
    pub(crate) fn put(&mut self, location: Arc<Location>) -> (LocationId, Option<Registration>) {
        self.add_to_totals(&location);
        let identity = self.by_identity.hash(location.identity());
        if let Some(id) = self.find_by_hash(identity, &location) {
            let row = &mut self.registrations[id];
            let replaced = row.clone();
            row.location = location;
            row.marked = None;
            row.is_deleted = false;
            self.subtract_from_totals(&replaced.location);
            return (id, Some(replaced));
        }
        let id = self.registrations.insert(Registration {
            location,
            marked: None,
            exclusivity: Exclusivity::Shared,
            owner: None,
            is_deleted: false,
        });
        self.update_indexes(id, identity, Postings::insert);
        (id, None)
    }

    pub(crate) fn remove(&mut self, id: LocationId) -> Registration {
        let identity = self.by_identity.hash(self.get(id).identity());
        self.update_indexes(id, identity, Postings::remove);
        let row = self.registrations.remove(id);
        self.subtract_from_totals(&row.location);
        row
    }

    /// Appends the listed locations that might match `patterns`. Returns `None` if the indexes
    /// leave more than `max`.
    pub(crate) fn candidates(
        &self,
        patterns: &PatternSet<LocationField>,
        max: usize,
        found: &mut Vec<Arc<Location>>,
    ) -> Option<()> {
        let indexes = [
            (LocationField::Component, &self.by_component),
            (LocationField::Host, &self.by_host),
        ];
        let all = self.rows().iter().map(|(id, _)| id);
        let ids = search::candidate_ids(patterns, &indexes, (self.len(), all), max)?;
        found.extend(
            ids.into_iter()
                .filter_map(|id| self.row(id).listed().cloned()),
        );
        Some(())
    }

    fn add_to_totals(&mut self, location: &Location) {
        self.bytes += location.size();
        if let Some(uid) = location.user() {
            *self.quota_units_by_user.entry(uid).or_default() +=
                limits::quota_units(location.size());
        }
    }

    fn subtract_from_totals(&mut self, location: &Location) {
        self.bytes -= location.size();
        if let Some(uid) = location.user() {
            let left = self.quota_units_of(uid) - limits::quota_units(location.size());
            if left == 0 {
                self.quota_units_by_user.remove(&uid);
            } else {
                self.quota_units_by_user.insert(uid, left);
            }
        }
    }

    fn find_by_hash(&self, identity: u64, location: &Location) -> Option<LocationId> {
        let mut ids = self.by_identity.ids(identity).map(LocationId::from);
        ids.find(|id| self.get(*id).has_identity_of(location))
    }

    fn update_indexes(
        &mut self,
        id: LocationId,
        identity: u64,
        update: fn(&mut Postings, u64, u32),
    ) {
        let component = self.by_component.hash(self.get(id).component());
        let host = self.by_host.hash(self.get(id).host());
        update(&mut self.by_identity, identity, id.into());
        update(&mut self.by_component, component, id.into());
        update(&mut self.by_host, host, id.into());
    }
}

impl FromIterator<Arc<Location>> for LocationTable {
    fn from_iter<T: IntoIterator<Item = Arc<Location>>>(locations: T) -> Self {
        let mut table = Self::default();
        for location in locations {
            table.put(location);
        }
        table
    }
}
