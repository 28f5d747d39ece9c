//! The locations as requests and the admin port read them.

use std::sync::Arc;

use sss_daemon::journal::Journal;
use sss_daemon::search::Source;
use sss_schemas::pattern::PatternSet;
use sss_schemas::{Location, LocationField};
use sss_status_page::ListedLocation;

use crate::record::Locations;
use crate::state::State;

/// The locations that a search goes through.
#[derive(Clone, Debug)]
pub(crate) struct Searched {
    pub(crate) journal: Journal<State>,
    /// Whether those of the configuration are among them.
    pub(crate) with_static: bool,
}

impl Source for Searched {
    type Item = Arc<Location>;

    fn candidates(&self, patterns: &PatternSet<LocationField>, max: usize) -> Option<Locations> {
        let state = self.journal.state();
        let mut found = Vec::new();
        if self.with_static {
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
        let configured = self.with_static.then(|| state.configured().rows().clone());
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

/// Quickly takes hold of all locations and their leases. The result lists them, on another thread.
///
/// Only the leader hears of renewals, so only it knows what a lease has left.
pub(crate) fn with_leases(
    state: &State,
    leads: bool,
) -> impl FnOnce() -> Vec<ListedLocation> + Send + use<> {
    let configured = state.configured().rows().clone();
    let registered = state.registered().rows().clone();
    let time_left = state.leases().time_left();
    move || {
        let configured = configured.iter().map(|(_, row)| (row, None));
        let registered = registered
            .iter()
            .map(|(id, row)| (row, time_left(id).filter(|_| leads)));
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
