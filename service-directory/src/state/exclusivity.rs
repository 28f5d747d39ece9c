//! Who may register under a component name that someone holds exclusively.
//!
//! An exclusive request succeeds only if the component has no other location. Without an owner,
//! that is all: others can still register the name with a plain request. With an owner, every
//! request that lacks the owner's token is refused, for as long as the lease lasts.

use std::sync::Arc;

use sss_schemas::{Location, Quoted, Refusal, RefusalKind};

use super::{Draft, State};
use crate::table::{Exclusivity, LocationTable, Owner};

impl State {
    /// Whether all of `locations`, apart from the static ones, are registered with at least this
    /// exclusivity. It is `false` if they are all static.
    pub(crate) fn are_exclusive(&self, locations: &[Arc<Location>], at_least: Exclusivity) -> bool {
        let mut not_static = locations
            .iter()
            .filter(|location| self.configured.find(location).is_none())
            .peekable();
        let is_held =
            |id| self.registered.row(id).exclusivity >= at_least && !self.leases.has_ended(id);
        not_static.peek().is_some()
            && not_static.all(|location| self.registered.find(location).is_some_and(is_held))
    }

    pub(crate) fn raise_exclusivity(
        &mut self,
        locations: &[Arc<Location>],
        exclusivity: Exclusivity,
    ) {
        for location in locations {
            if let Some(id) = self.registered.find(location) {
                let row = self.registered.row_mut(id);
                row.exclusivity = row.exclusivity.max(exclusivity);
            }
        }
    }

    /// Refuses if a component of `locations` has a location that is not among them.
    pub(crate) fn check_exclusive(
        &self,
        locations: &[Arc<Location>],
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        // A holder can always renew, even if others have since registered the name with plain
        // requests.
        if self.are_exclusive(locations, Exclusivity::InMemory) && !draft.removes_any(locations) {
            return Ok(());
        }
        let requested: LocationTable = locations.iter().cloned().collect();
        let components: foldhash::HashSet<&str> = locations
            .iter()
            .map(|location| location.component())
            .collect();
        for component in components {
            let mut all = [&self.configured, &self.registered, draft.added()]
                .into_iter()
                .flat_map(|table| table.of_component(component));
            if let Some(other) = all.find(|other| requested.find(other).is_none()) {
                return Err(conflict(other, "stop or delete that one first"));
            }
        }
        Ok(())
    }

    /// Refuses if a component of `locations` has an owner.
    pub(super) fn check_unowned(
        &self,
        locations: &[Arc<Location>],
        draft: &Draft,
    ) -> Result<(), Refusal> {
        match locations
            .iter()
            .find_map(|location| self.find_owned(location.component(), draft))
        {
            Some((held, _)) => Err(conflict(
                held,
                "stop that one first, or wait for its lease to run out",
            )),
            None => Ok(()),
        }
    }

    /// Refuses unless `owner` already owns the component of `location`, or can take it now.
    ///
    /// A standby may not take a name at a location that would be down for maintenance.
    pub(crate) fn check_claim(
        &self,
        location: &Arc<Location>,
        owner: &Owner,
        is_standby: bool,
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        let alone = std::slice::from_ref(location);
        if self
            .find_owned(location.component(), draft)
            .is_some_and(|(_, current_owner)| current_owner == owner)
        {
            return Ok(());
        }
        self.check_unowned(alone, draft)?;
        // A static location is always listed, so clients could not tell whether its owner runs.
        if self.configured.find(location).is_some() {
            let component = Quoted(location.component());
            let message =
                format!("{component} at {location} is static, so it cannot have an \"owner\"");
            return Err(Refusal::invalid(message));
        }
        if is_standby && let Some(reason) = self.marks.reason_for(location) {
            let message = format!("{location} is in maintenance: {}", Quoted(reason));
            return Err(Refusal::new(RefusalKind::Conflict, message));
        }
        self.check_exclusive(alone, draft)
    }

    /// Returns the owned location of `component` and its owner, counting planned changes too.
    fn find_owned<'a>(
        &'a self,
        component: &str,
        draft: &'a Draft,
    ) -> Option<(&'a Arc<Location>, &'a Owner)> {
        if let Some((location, owner)) = draft.owned_by_component.get(component) {
            return Some((location, owner));
        }
        let row = self
            .registered
            .row(*self.owned_by_component.get(component)?);
        Some((&row.location, row.owner.as_ref()?))
    }
}

fn conflict(other: &Location, advice: &str) -> Refusal {
    let message = format!(
        "{} is already at {other}; {advice}",
        Quoted(other.component())
    );
    Refusal::new(RefusalKind::Conflict, message)
}
