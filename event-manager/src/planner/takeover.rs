//! Detecting that another component may have taken over a subscriber's port.
//!
//! A subscriber that dies stays registered until its lease runs out. If another component gets its
//! port in the meantime, that component would acknowledge the subscriber's events, and they would
//! be lost.
//!
//! So when another name is registered at a subscriber's leased address, new connections to that
//! address are *blocked* for one lease. A subscriber that has died is gone from the directory by
//! then. A subscriber that merely shares the port suffers only a delay.

use std::hash::{BuildHasher, Hash};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use sss_schemas::Location;

/// The directory may take this long to announce a new location, or a lease that has run out.
const MAX_ANNOUNCEMENT_DELAY: Duration = Duration::from_secs(2);
/// At least this many registrations are remembered, and at most twice as many.
const REGISTRATIONS_PER_MAP: usize = 16_384;

/// Which component has last registered each address. Addresses and names may be long, so only their
/// hashes are kept.
#[derive(Default)]
pub(super) struct Registrations {
    hasher: RandomState,
    /// When this map is full, it replaces `older`.
    newer: HashMap<u64, Registration>,
    older: HashMap<u64, Registration>,
}

struct Registration {
    component: u64,
    announced: Instant,
}

/// When a subscriber was last known to be running. A component that registered before then shares
/// the subscriber's port, and has not taken it over.
#[derive(Clone, Default)]
pub(super) struct LastSeen {
    /// A subscription shows that the subscriber was alive at all its addresses until this time.
    subscribed: Option<Instant>,
    acknowledged: Option<Acknowledgement>,
}

#[derive(Clone, Copy)]
struct Acknowledgement {
    /// The hash of the address that it came from.
    address: u64,
    at: Instant,
}

impl Registrations {
    pub(super) fn insert(&mut self, location: &Location, now: Instant) {
        if self.newer.len() == REGISTRATIONS_PER_MAP {
            self.older = std::mem::take(&mut self.newer);
        }
        let registration = Registration {
            component: self.hash(location.component()),
            announced: now,
        };
        self.newer.insert(self.address_of(location), registration);
    }

    /// Until when no connection may be opened to a subscriber's `location`.
    pub(super) fn blocked_until(
        &self,
        location: &Location,
        last_seen: &LastSeen,
        now: Instant,
    ) -> Option<Instant> {
        // Without a lease the directory would never notice a death, so a block could never end.
        let lease = location.ttl()?;
        let address = self.address_of(location);
        let last = self.newer.get(&address).or(self.older.get(&address))?;
        let is_own = last.component == self.hash(location.component());
        if is_own || last_seen.last_at(address) >= Some(last.announced) {
            return None;
        }
        Some(last.announced + lease + MAX_ANNOUNCEMENT_DELAY).filter(|until| *until > now)
    }

    #[inline]
    pub(super) fn address_of(&self, location: &Location) -> u64 {
        self.hash((location.host(), location.port()))
    }

    fn hash(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }
}

impl LastSeen {
    /// Counts a little ahead, because a process with several names registers them while it
    /// subscribes, and the directory announces them only later.
    pub(super) fn on_subscribe(&mut self, now: Instant) {
        self.subscribed = Some(now + MAX_ANNOUNCEMENT_DELAY);
    }

    #[inline]
    pub(super) fn on_acknowledgement(&mut self, address: u64, now: Instant) {
        self.acknowledged = Some(Acknowledgement { address, at: now });
    }

    /// The subscriber may have died just now, so its subscription proves nothing beyond this
    /// moment.
    pub(super) fn on_lost_contact(&mut self, now: Instant) {
        self.subscribed = self.subscribed.map(|until| until.min(now));
    }

    fn last_at(&self, address: u64) -> Option<Instant> {
        let there = self.acknowledged.filter(|last| last.address == address);
        self.subscribed.max(there.map(|last| last.at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(30);

    fn location(component: &str, port: u16) -> Location {
        let location = Location::new(component, "h", port, "basic").unwrap();
        location.with_ttl(LEASE).unwrap()
    }

    /// For how long `qm` is blocked from port 1, which `other` registers 10 s after the start.
    fn blocked_for(
        history: impl FnOnce(&mut Registrations, &mut LastSeen, &dyn Fn(u64) -> Instant),
    ) -> Duration {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut registrations = Registrations::default();
        let mut last_seen = LastSeen::default();
        registrations.insert(&location("other", 1), at(10));
        history(&mut registrations, &mut last_seen, &at);
        let until = registrations.blocked_until(&location("qm", 1), &last_seen, at(20));
        until.map_or(Duration::ZERO, |until| until - at(10))
    }

    #[test]
    fn a_subscriber_with_no_later_sign_of_life_at_that_address_is_blocked_for_a_lease() {
        let durations = [
            blocked_for(|_, _, _| {}),
            blocked_for(|_, last_seen, at| last_seen.on_subscribe(at(0))),
            blocked_for(|_, last_seen, at| {
                last_seen.on_subscribe(at(9));
                last_seen.on_lost_contact(at(9));
            }),
            blocked_for(|all, last_seen, at| {
                last_seen.on_acknowledgement(all.address_of(&location("qm", 1)), at(9))
            }),
            blocked_for(|all, last_seen, at| {
                last_seen.on_acknowledgement(all.address_of(&location("qm", 2)), at(11))
            }),
        ];
        assert_eq!(durations, [LEASE + MAX_ANNOUNCEMENT_DELAY; 5]);
    }

    #[test]
    fn a_subscriber_that_shares_its_port_is_not_blocked() {
        let durations = [
            blocked_for(|_, last_seen, at| last_seen.on_subscribe(at(9))),
            blocked_for(|all, _, at| all.insert(&location("qm", 1), at(11))),
            blocked_for(|all, last_seen, at| {
                last_seen.on_acknowledgement(all.address_of(&location("qm", 1)), at(11));
                last_seen.on_lost_contact(at(12));
            }),
        ];
        assert_eq!(durations, [Duration::ZERO; 3]);
    }
}
