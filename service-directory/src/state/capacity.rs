//! Checks that there is room for more locations, in the directory and in a user's quota.
//!
//! A state that is already over a limit still accepts any change that does not make it grow.

use std::sync::Arc;

use sss_daemon::Account;
use sss_schemas::{Location, Refusal, limits};

use super::{Draft, State};

impl State {
    /// Refuses `locations` if they do not fit, and otherwise counts them in `draft`. `account` is
    /// their sender, if that is a user with a quota.
    pub(super) fn check_capacity(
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
            let replaced = self.registered.get_same(location);
            let own = replaced.filter(|old| old.user() == Some(uid));
            units(location).saturating_sub(own.map_or(0, |old| units(old)))
        };
        let growth: usize = locations.iter().map(growth_by).sum();
        let planned = draft.quota_units_by_user.get(&uid).copied().unwrap_or(0) + growth;
        if growth > 0 && self.registered.quota_units_of(uid) + planned > account.quota.locations {
            return Err(account.past_limit("locations", account.quota.locations));
        }
        self.check_limits(locations, true, draft)?;
        draft.quota_units_by_user.insert(uid, planned);
        Ok(())
    }

    fn check_limits(
        &self,
        locations: &[Arc<Location>],
        has_quota: bool,
        draft: &mut Draft,
    ) -> Result<(), Refusal> {
        let usable = |limit| {
            if has_quota {
                limits::open_to_users(limit)
            } else {
                limit
            }
        };
        let room = Size {
            locations: usable(limits::LOCATIONS).saturating_sub(self.registered.len() + draft.new),
            bytes: usable(limits::LOCATION_BYTES)
                .saturating_sub(self.registered.bytes() + draft.bytes),
        };
        // Count every location as new at first. Looking up what each replaces is slower, and
        // matters only near a limit.
        let mut growth = Size {
            locations: locations.len(),
            bytes: locations.iter().map(|location| location.size()).sum(),
        };
        if growth.exceeds(room) {
            growth = self.exact_growth(locations, draft);
        }

        if has_quota && growth.exceeds(room) {
            return Err(Refusal::too_large(
                "the directory is nearly full, and keeps its last tenth for the system; delete some locations",
            ));
        }
        if growth.locations > room.locations {
            return Err(Refusal::too_large(
                "the directory holds at most 1,000,000 locations; delete some, or give them a ttl",
            ));
        }
        if growth.bytes > room.bytes {
            return Err(Refusal::too_large(
                "the directory holds at most 256 MiB of locations; delete some, or shorten their meta",
            ));
        }
        draft.new += growth.locations;
        draft.bytes += growth.bytes;
        Ok(())
    }

    /// How much `locations` add, allowing for the locations that they replace.
    fn exact_growth(&self, locations: &[Arc<Location>], draft: &mut Draft) -> Size {
        let tables = [draft.added(), &self.registered];
        let mut growth = Size::default();
        for location in locations {
            let replaced = tables.iter().find_map(|table| table.get_same(location));
            if replaced.is_none() {
                growth.locations += 1;
            }
            growth.bytes += location
                .size()
                .saturating_sub(replaced.map_or(0, |old| old.size()));
        }
        growth
    }
}

/// An amount in both of the units that the directory limits.
#[derive(Clone, Copy, Default)]
struct Size {
    locations: usize,
    bytes: usize,
}

impl Size {
    fn exceeds(self, room: Self) -> bool {
        self.locations > room.locations || self.bytes > room.bytes
    }
}

#[cfg(test)]
mod tests {
    use sss_conf::{Quota, User};
    use sss_daemon::Micros;
    use sss_daemon::journal::Machine;
    use sss_schemas::RefusalKind;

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
            let outcome = State::default().check_capacity(&location, account, &mut draft);
            outcome.is_ok()
        };
        assert!(fits(899_999, Some(&account)));
        assert!(!fits(900_000, Some(&account)));
        assert!(fits(900_000, None));
    }
}
