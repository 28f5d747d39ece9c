//! Who may register under a name that somebody holds exclusively.
//!
//! A plain exclusive hold only keeps other exclusive requests out. A hold with an owner keeps out
//! everyone without its token, for as long as its lease lasts.

use std::sync::Arc;

use sss_schemas::{Location, Quoted, Refusal, RefusalKind};

use super::{Draft, State};
use crate::table::{Hold, LocationTable, Owner};

impl State {
    /// Whether each of `locations` has at least this hold, or is static and needs no holding.
    ///
    /// Their holder keeps them whatever else has been registered under its name since.
    pub(crate) fn are_held(&self, locations: &[Arc<Location>], least: Hold) -> bool {
        let mut own = locations
            .iter()
            .filter(|location| self.configured.find(location).is_none())
            .peekable();
        own.peek().is_some()
            && own.all(|location| {
                let id = self.registered.find(location);
                id.is_some_and(|id| {
                    self.registered.row(id).hold >= least && !self.leases.has_ended(id)
                })
            })
    }

    pub(crate) fn raise_holds(&mut self, locations: &[Arc<Location>], hold: Hold) {
        for location in locations {
            if let Some(id) = self.registered.find(location) {
                let row = self.registered.row_mut(id);
                row.hold = row.hold.max(hold);
            }
        }
    }

    /// Refuses if a component of `locations` has a location that is not among them.
    pub(crate) fn check_exclusive(
        &self,
        locations: &[Arc<Location>],
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        if self.are_held(locations, Hold::Granted) && !draft.removes_any(locations) {
            return Ok(());
        }
        let own: LocationTable = locations.iter().cloned().collect();
        let components: foldhash::HashSet<&str> = locations
            .iter()
            .map(|location| location.component())
            .collect();
        for component in components {
            let mut all = [&self.configured, &self.registered, draft.added()]
                .into_iter()
                .flat_map(|table| table.of_component(component));
            if let Some(other) = all.find(|other| own.find(other).is_none()) {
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
            .find_map(|location| self.owned(location.component(), draft))
        {
            Some((held, _)) => Err(conflict(
                held,
                "stop that one first, or wait for its lease to run out",
            )),
            None => Ok(()),
        }
    }

    /// Refuses unless `owner` has the component of `location` already, or can take it now.
    ///
    /// A standby takes no turn where it would be down for maintenance.
    pub(crate) fn check_claim(
        &self,
        location: &Arc<Location>,
        owner: &Owner,
        is_standby: bool,
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        let alone = std::slice::from_ref(location);
        if self
            .owned(location.component(), draft)
            .is_some_and(|(_, holder)| holder == owner)
        {
            return Ok(());
        }
        self.check_unowned(alone, draft)?;
        // Nobody could tell who holds a location that is always listed.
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

    fn owned<'a>(
        &'a self,
        component: &str,
        draft: &'a Draft,
    ) -> Option<(&'a Arc<Location>, &'a Owner)> {
        if let Some((location, owner)) = draft.claims.get(component) {
            return Some((location, owner));
        }
        let row = self.registered.row(*self.claims.get(component)?);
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
