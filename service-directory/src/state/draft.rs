//! The changes that have been planned, but not yet applied.

use std::sync::Arc;

use foldhash::HashMap;
use sss_schemas::Location;

use crate::record::Locations;
use crate::table::{LocationTable, Owner};

/// What the commands that have been planned will change once their records are applied.
///
/// The journal plans a group of commands before it applies any, so each check must look at this as
/// well as at the state. Two exclusive requests in one group would otherwise both succeed.
#[derive(Default)]
pub(crate) struct Draft {
    /// Added locations that are not in `indexed` yet. Few commands search the added locations, so
    /// they are indexed only on demand.
    pub(super) unindexed: Locations,
    pub(super) indexed: LocationTable,
    /// The exclusive locations that are being removed.
    pub(super) released: LocationTable,
    /// The locations that are getting an owner.
    pub(super) owned_by_component: HashMap<Box<str>, (Arc<Location>, Owner)>,
    /// An upper bound on the number of new locations.
    pub(super) new: usize,
    /// An upper bound on the bytes that are added.
    pub(super) bytes: usize,
    /// An upper bound on what each uid adds to its use of its quota.
    pub(super) quota_units_by_user: HashMap<u32, usize>,
}

impl Draft {
    /// Whether one of `locations` is an exclusive location that is being removed.
    pub(super) fn removes_any(&self, locations: &[Arc<Location>]) -> bool {
        locations
            .iter()
            .any(|location| self.released.find(location).is_some())
    }

    /// The locations that are being added.
    pub(super) fn added(&mut self) -> &LocationTable {
        for location in self.unindexed.drain(..) {
            self.indexed.put(location);
        }
        &self.indexed
    }
}
