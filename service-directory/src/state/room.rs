//! Whether there is room for more locations, in the directory and in a user's quota.
//!
//! A state that is past a limit still takes whatever does not make it grow.

use std::sync::Arc;

use sss_daemon::Account;
use sss_schemas::{Location, Refusal, limits};

use super::{Draft, State};

impl State {
    /// Counts `locations` in `draft` if they fit. `account` is their sender, if that has a quota.
    pub(super) fn check_room(
        &self,
        locations: &[Arc<Location>],
        account: Option<&Account>,
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        let Some(account) = account else {
            return self.check_limits(locations, false, draft);
        };
        let uid = account.user.uid();
        let units = |location: &Location| limits::quota_units(location.size());
        let growth_by = |location: &Arc<Location>| {
            let replaced = self.registered.find(location);
            let replaced = replaced.map(|id| self.registered.get(id));
            let own = replaced.filter(|old| old.user() == Some(uid));
            units(location).saturating_sub(own.map_or(0, |old| units(old)))
        };
        let growth: usize = locations.iter().map(growth_by).sum();
        let planned = draft.units_by_user.get(&uid).copied().unwrap_or(0) + growth;
        if growth > 0 && self.registered.units_of(uid) + planned > account.quota.locations {
            return Err(account.past_limit("locations", account.quota.locations));
        }
        self.check_limits(locations, true, draft)?;
        draft.units_by_user.insert(uid, planned);
        Ok(())
    }

    fn check_limits(
        &self,
        locations: &[Arc<Location>],
        has_quota: bool,
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        let open = |limit| match has_quota {
            true => limits::open_to_users(limit),
            false => limit,
        };
        let room = open(limits::LOCATIONS).saturating_sub(self.registered.len() + draft.new);
        let room_in_bytes =
            open(limits::LOCATION_BYTES).saturating_sub(self.registered.bytes() + draft.bytes);
        let mut new = locations.len();
        let mut bytes: usize = locations.iter().map(|location| location.size()).sum();
        if new > room || bytes > room_in_bytes {
            let added = draft.added();
            let replaced = |location: &Location| {
                let mut tables = [added, &self.registered].into_iter();
                tables.find_map(|table| Some(table.get(table.find(location)?).size()))
            };
            new = locations
                .iter()
                .filter(|one| replaced(one).is_none())
                .count();
            bytes = locations
                .iter()
                .map(|one| one.size().saturating_sub(replaced(one).unwrap_or(0)))
                .sum();
        }
        if has_quota && (new > room || bytes > room_in_bytes) {
            return Err(Refusal::too_large(
                "the directory is nearly full, and keeps its last tenth for the system; delete some locations",
            ));
        }
        if new > room {
            return Err(Refusal::too_large(
                "the directory holds at most 1,000,000 locations; delete some, or give them a ttl",
            ));
        }
        if bytes > room_in_bytes {
            return Err(Refusal::too_large(
                "the directory holds at most 256 MiB of locations; delete some, or shorten their meta",
            ));
        }
        draft.new += new;
        draft.bytes += bytes;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use sss_daemon::Micros;
    use sss_daemon::journal::Machine;
    use sss_schemas::RefusalKind;
    use sss_wire::internal::{Quota, User};

    use super::*;
    use crate::state::Command;

    fn refusals(mut draft: Draft, hosts: [&str; 3]) -> [Option<RefusalKind>; 3] {
        let mut state = State::default();
        hosts.map(|host| {
            let locations = vec![Arc::new(Location::new("pm", host, 1, "basic").unwrap())];
            let planned = state.plan(
                Command::Add {
                    locations,
                    account: None,
                    at: Micros(0),
                },
                &mut draft,
            );
            planned.err().map(|refusal| refusal.kind().clone())
        })
    }

    #[test]
    fn a_full_directory_refuses_new_locations_and_still_takes_known_ones() {
        let by_count = Draft {
            new: limits::LOCATIONS - 1,
            ..Draft::default()
        };
        let by_bytes = Draft {
            bytes: limits::LOCATION_BYTES - 20,
            ..Draft::default()
        };
        for draft in [by_count, by_bytes] {
            assert_eq!(
                refusals(draft, ["last", "one-more", "LAST"]),
                [None, Some(RefusalKind::TooLarge), None]
            );
        }
    }

    #[test]
    fn the_last_tenth_is_not_for_users() {
        let account = Account {
            user: User::new(7, None, false),
            quota: Quota {
                connections: 1,
                locations: 100,
                subscriptions: 1,
                bytes_per_second: 1,
            },
        };
        let location = [Arc::new(Location::new("7/a", "h", 1, "munge").unwrap())];
        let fits = |new, account| {
            let mut draft = Draft {
                new,
                ..Draft::default()
            };
            let outcome = State::default().check_room(&location, account, &mut draft);
            outcome.is_ok()
        };
        assert!(fits(899_999, Some(&account)));
        assert!(!fits(900_000, Some(&account)));
        assert!(fits(900_000, None));
    }
}
