//! Planning: checking a command against the state, and deciding which record to store for it.
//!
//! Only the leader plans. A planned record may still fail to be written, so planning notes its
//! effects in a [`Draft`] and leaves the state alone. The one exception is expiry, which
//! `State::abandon` undoes.

use std::sync::Arc;

use sss_daemon::Account;
use sss_daemon::journal::Format;
use sss_schemas::{Field, Location, LocationField, Quoted, Refusal, RefusalKind};

use super::{Command, Draft, State};
use crate::record::{Locations, Record};
use crate::table::Exclusivity;

/// A mass expiry is written in records of this many locations, so that other work can go on between
/// them.
const MAX_EXPIRIES_PER_RECORD: usize = 4096;

impl State {
    /// Returns the record for `command`, or `None` if there is nothing to change.
    pub(super) fn plan_command(
        &mut self,
        command: Command,
        draft: &mut Draft,
    ) -> Result<Option<Record>, Refusal> {
        let record = match command {
            Command::Add {
                locations,
                account,
                at,
            } => {
                self.check_unowned(&locations, draft)?;
                let locations = self.plan_add(locations, account, draft)?;
                Record::Add { at, locations }
            }
            Command::AddExclusive {
                locations,
                format,
                account,
                at,
            } => {
                self.check_unowned(&locations, draft)?;
                self.check_exclusive(&locations, draft)?;
                let locations = self.plan_add(locations, account, draft)?;
                match format {
                    Format::FIRST => Record::Add { at, locations },
                    _ => Record::AddExclusive { at, locations },
                }
            }
            Command::AddOwned {
                location,
                owner,
                is_standby,
                account,
                at,
            } => {
                self.check_claim(&location, &owner, is_standby, draft)?;
                self.plan_add(vec![location.clone()], account, draft)?;
                let claim = (location.clone(), owner.clone());
                draft
                    .owned_by_component
                    .insert(location.component().into(), claim);
                Record::AddOwned {
                    at,
                    location,
                    owner,
                }
            }
            Command::Remove { locations, at } => {
                self.plan_removal(&locations, draft);
                Record::Remove { at, locations }
            }
            Command::RemoveOwned {
                locations,
                owner,
                at,
            } => {
                self.plan_removal(&locations, draft);
                Record::RemoveOwned {
                    at,
                    locations,
                    owner,
                }
            }
            Command::Expire { at } => Record::Expire {
                at,
                locations: self.plan_expiry(draft),
            },
            Command::EditMarks(edit) => Record::EditMarks(edit),
            Command::ApplyMarks { locations, at } => Record::ApplyMarks { at, locations },
            Command::Seal(id) => Record::Seal {
                id,
                count: self.outbox.next_batch_len(),
            },
        };
        Ok((!record.is_empty()).then_some(record))
    }

    /// Checks that `locations` may be added, and returns those that need storing.
    fn plan_add(
        &self,
        mut locations: Locations,
        account: Option<Account>,
        draft: &mut Draft,
    ) -> Result<Locations, Refusal> {
        for location in &locations {
            self.check_against_static(location)?;
        }
        locations.retain(|location| self.configured.find(location).is_none());

        self.check_capacity(&locations, account.as_ref(), draft)?;
        draft.unindexed.extend_from_slice(&locations);
        Ok(locations)
    }

    /// A component may register the location that `sss.conf` gives it, but nothing is stored then.
    /// So this refuses any extension that would silently be lost. A `ttl` and a `user` are no loss:
    /// they come with every lease and every registration on `munge`.
    fn check_against_static(&self, location: &Location) -> Result<(), Refusal> {
        use LocationField::{Down, Ttl, User};
        let Some(configured) = self.configured.get_same(location) else {
            return Ok(());
        };
        let would_be_lost = |field: &&LocationField| {
            let is_exempt = LocationField::BASE.contains(field) || matches!(field, Ttl | User);
            let value = location.value(**field);
            !is_exempt && value.is_some() && value != configured.value(**field)
        };
        let consequence = match LocationField::ALL.iter().find(would_be_lost) {
            None => return Ok(()),
            Some(Down) => "it cannot be down".to_owned(),
            Some(field) => format!("set its {} in sss.conf", field.name()),
        };
        let component = Quoted(location.component());
        let message = format!("{component} at {location} is static, so {consequence}");
        Err(Refusal::new(RefusalKind::Conflict, message))
    }

    fn plan_removal(&self, locations: &[Arc<Location>], draft: &mut Draft) {
        for location in locations {
            let id = self.registered.find(location);
            if id.is_some_and(|id| self.registered.row(id).exclusivity > Exclusivity::Shared) {
                draft.released.put(location.clone());
            }
        }
    }

    /// Ends a batch of the leases that have run out, and returns their locations.
    fn plan_expiry(&mut self, draft: &mut Draft) -> Locations {
        let ended: Vec<_> = std::iter::from_fn(|| self.leases.end_next())
            .take(MAX_EXPIRIES_PER_RECORD)
            .collect();
        let mut expired = Vec::with_capacity(ended.len());
        for id in ended {
            let location = self.registered.get(id);
            if draft.added().find(location).is_some() {
                // An earlier command of this group adds the location again, with a new term.
                self.leases.undo_end(id);
            } else {
                expired.push(location.clone());
            }
        }
        expired
    }
}
