//! Locations, indexed by identity, component and host.

use std::sync::Arc;

use foldhash::HashMap;
use sss_daemon::table::{Rows, Table};
use sss_daemon::{id_type, search};
use sss_schemas::pattern::{PatternSet, Postings};
use sss_schemas::{Location, LocationField, limits};

id_type! {
    pub(crate) struct LocationId;
}

/// The token of a location's owner. It is shared, since few locations have one and all pay for the field.
pub(crate) type Owner = Arc<String>;

#[derive(Clone)]
pub(crate) struct Registration {
    /// As it was given.
    pub(crate) location: Arc<Location>,
    /// While a mark covers it, the same with the mark's reason as its `down`.
    marked: Option<Arc<Location>>,
    pub(crate) hold: Hold,
    pub(crate) owner: Option<Owner>,
    /// Somebody other than its owner has deleted it. It stays only to keep its name taken.
    pub(crate) is_deleted: bool,
}

impl Registration {
    /// What look-ups see of it.
    #[inline]
    pub(crate) fn listed(&self) -> Option<&Arc<Location>> {
        (!self.is_deleted).then(|| self.marked.as_ref().unwrap_or(&self.location))
    }

    /// The reason of the mark that covers it.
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

/// Whether an exclusive request was granted for a location. That lasts as long as the location.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Hold {
    Shared,
    /// Only this replica knows, since the first format of the journal has no record for it.
    Granted,
    Recorded,
}

#[derive(Default)]
pub(crate) struct LocationTable {
    registrations: Table<LocationId, Registration>,
    /// The size of all values.
    bytes: usize,
    /// What the locations of each user count as in a quota.
    units_by_user: HashMap<u32, usize>,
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

    pub(crate) fn units_of(&self, uid: u32) -> usize {
        self.units_by_user.get(&uid).copied().unwrap_or(0)
    }

    pub(crate) fn get(&self, id: LocationId) -> &Arc<Location> {
        &self.registrations[id].location
    }

    pub(crate) fn row(&self, id: LocationId) -> &Registration {
        &self.registrations[id]
    }

    /// Its location may only be replaced through [`LocationTable::put`].
    pub(crate) fn row_mut(&mut self, id: LocationId) -> &mut Registration {
        &mut self.registrations[id]
    }

    pub(crate) fn rows(&self) -> &Rows<LocationId, Registration> {
        self.registrations.rows()
    }

    /// The location that adding `location` would replace.
    pub(crate) fn find(&self, location: &Location) -> Option<LocationId> {
        self.find_under(self.by_identity.hash(location.identity()), location)
    }

    pub(crate) fn of_component<'a>(
        &'a self,
        component: &'a str,
    ) -> impl Iterator<Item = &'a Arc<Location>> {
        let ids = self.by_component.ids(self.by_component.hash(component));
        ids.map(|id| self.get(id.into()))
            .filter(move |location| location.component() == component)
    }

    /// Adds `location`, and returns its id and the registration that it replaced.
    pub(crate) fn put(&mut self, location: Arc<Location>) -> (LocationId, Option<Registration>) {
        self.count(&location);
        let identity = self.by_identity.hash(location.identity());
        if let Some(id) = self.find_under(identity, &location) {
            let row = &mut self.registrations[id];
            let replaced = row.clone();
            row.location = location;
            row.marked = None;
            row.is_deleted = false;
            self.discount(&replaced.location);
            return (id, Some(replaced));
        }
        let id = self.registrations.insert(Registration {
            location,
            marked: None,
            hold: Hold::Shared,
            owner: None,
            is_deleted: false,
        });
        self.index(id, identity, Postings::insert);
        (id, None)
    }

    pub(crate) fn remove(&mut self, id: LocationId) -> Registration {
        let identity = self.by_identity.hash(self.get(id).identity());
        self.index(id, identity, Postings::remove);
        let row = self.registrations.remove(id);
        self.discount(&row.location);
        row
    }

    /// Appends the locations that might match, unless there are more than `max`.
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

    fn count(&mut self, location: &Location) {
        self.bytes += location.size();
        if let Some(uid) = location.user() {
            *self.units_by_user.entry(uid).or_default() += limits::quota_units(location.size());
        }
    }

    fn discount(&mut self, location: &Location) {
        self.bytes -= location.size();
        if let Some(uid) = location.user() {
            match self.units_of(uid) - limits::quota_units(location.size()) {
                0 => self.units_by_user.remove(&uid),
                left => self.units_by_user.insert(uid, left),
            };
        }
    }

    fn find_under(&self, identity: u64, location: &Location) -> Option<LocationId> {
        let mut ids = self.by_identity.ids(identity).map(LocationId::from);
        ids.find(|id| self.get(*id).has_identity_of(location))
    }

    fn index(&mut self, id: LocationId, identity: u64, update: fn(&mut Postings, u64, u32)) {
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
