//! Locations, indexed by identity, component and host.

use std::sync::Arc;

use slab::Slab;
use sss_daemon::search;
use sss_schemas::pattern::{PatternSet, Postings};
use sss_schemas::{Location, LocationField};

pub(crate) type Id = u32;

#[derive(Default)]
pub(crate) struct Table {
    locations: Slab<Arc<Location>>,
    by_identity: Postings,
    by_component: Postings,
    by_host: Postings,
}

impl Table {
    pub(crate) fn len(&self) -> usize {
        self.locations.len()
    }

    pub(crate) fn get(&self, id: Id) -> &Arc<Location> {
        &self.locations[id as usize]
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Arc<Location>> {
        self.locations.iter().map(|(_, location)| location)
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = (Id, &Arc<Location>)> {
        self.locations
            .iter()
            .map(|(id, location)| (id as Id, location))
    }

    /// The location that adding `location` would replace.
    pub(crate) fn find(&self, location: &Location) -> Option<Id> {
        self.find_under(self.identity_hash(location), location)
    }

    pub(crate) fn of_component<'a>(
        &'a self,
        component: &'a str,
    ) -> impl Iterator<Item = &'a Arc<Location>> {
        let filed = self
            .by_component
            .ids(self.by_component.hash(component))
            .map(|id| self.get(id));
        filed.filter(move |location| location.component() == component)
    }

    /// Adds `location`, and returns its id and the location that it replaced.
    pub(crate) fn put(&mut self, location: Arc<Location>) -> (Id, Option<Arc<Location>>) {
        let identity = self.identity_hash(&location);
        if let Some(id) = self.find_under(identity, &location) {
            return (
                id,
                Some(std::mem::replace(
                    &mut self.locations[id as usize],
                    location,
                )),
            );
        }
        let id = self.locations.vacant_key() as Id;
        self.file(&location, identity, |index, hash| index.insert(hash, id));
        self.locations.insert(location);
        (id, None)
    }

    pub(crate) fn remove(&mut self, id: Id) -> Arc<Location> {
        let location = self.locations.remove(id as usize);
        self.file(&location, self.identity_hash(&location), |index, hash| {
            index.remove(hash, id)
        });
        location
    }

    /// Appends the locations that might match, unless that would make more than `most`.
    pub(crate) fn candidates(
        &self,
        patterns: &PatternSet<LocationField>,
        most: usize,
        found: &mut Vec<Arc<Location>>,
    ) -> Option<()> {
        let indexes = [
            (LocationField::Component, &self.by_component),
            (LocationField::Host, &self.by_host),
        ];
        let all = self.locations.iter().map(|(id, _)| id as Id);
        let ids = search::candidate_ids(patterns, &indexes, all, most.checked_sub(found.len())?)?;
        found.extend(ids.into_iter().map(|id| self.get(id).clone()));
        Some(())
    }

    fn find_under(&self, identity: u64, location: &Location) -> Option<Id> {
        self.by_identity
            .ids(identity)
            .find(|id| self.get(*id).has_identity_of(location))
    }

    fn identity_hash(&self, location: &Location) -> u64 {
        self.by_identity.hash(location.identity())
    }

    fn file(
        &mut self,
        location: &Location,
        identity: u64,
        mut update: impl FnMut(&mut Postings, u64),
    ) {
        let hashes = [
            identity,
            self.by_component.hash(location.component()),
            self.by_host.hash(location.host()),
        ];
        for (index, hash) in [
            &mut self.by_identity,
            &mut self.by_component,
            &mut self.by_host,
        ]
        .into_iter()
        .zip(hashes)
        {
            update(index, hash);
        }
    }
}
