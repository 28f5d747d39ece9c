//! Gives searches and the status page access to the locations, holding the state's lock only
//! briefly.

use std::sync::Arc;

use sss_daemon::journal::Journal;
use sss_daemon::search::Source;
use sss_schemas::pattern::PatternSet;
use sss_schemas::{Location, LocationField};
use sss_status_page::ListedLocation;

use crate::record::Locations;
use crate::state::State;

/// The locations, as a [`Source`] for the searches of `sss-daemon`.
#[derive(Clone, Debug)]
pub(crate) struct LocationSource {
    pub(crate) journal: Journal<State>,
    /// Whether the locations of `sss.conf` are searched too. A delete leaves them out.
    pub(crate) includes_static: bool,
}

impl Source for LocationSource {
    type Item = Arc<Location>;

    fn candidates(&self, patterns: &PatternSet<LocationField>, max: usize) -> Option<Locations> {
        let state = self.journal.state();
        let mut found = Vec::new();
        if self.includes_static {
            state.configured().candidates(patterns, max, &mut found)?;
        }
        state.registered().candidates(patterns, max, &mut found)?;
        Some(found)
    }

    fn size(location: &Arc<Location>) -> usize {
        location.size()
    }

    fn all(&self) -> Box<dyn FnOnce() -> Locations + Send> {
        let state = self.journal.state();
        let configured = self
            .includes_static
            .then(|| state.configured().rows().clone());
        let registered = state.registered().rows().clone();
        Box::new(move || {
            let rows = configured
                .iter()
                .chain([&registered])
                .flat_map(|rows| rows.iter());
            rows.filter_map(|(_, row)| row.listed().cloned()).collect()
        })
    }
}

/// Takes a cheap copy of all locations and leases, and returns a function that lists them. Call
/// that on another thread.
///
/// Only the leader is told of renewals, so a follower does not say how long a lease has left.
pub(crate) fn with_leases(
    state: &State,
    is_leader: bool,
) -> impl FnOnce() -> Vec<ListedLocation> + Send + use<> {
    let configured = state.configured().rows().clone();
    let registered = state.registered().rows().clone();
    let time_left = state.leases().time_left();
    move || {
        let configured = configured.iter().map(|(_, row)| (row, None));
        let registered = registered
            .iter()
            .map(|(id, row)| (row, time_left(id).filter(|_| is_leader)));
        let listed = configured
            .chain(registered)
            .filter_map(|(row, lease_left)| {
                let location = row.listed()?.clone();
                Some(ListedLocation {
                    location,
                    lease_left,
                })
            });
        listed.collect()
    }
}
