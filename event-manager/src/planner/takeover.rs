//! Noticing that another component may have taken over a subscriber's port.
//!
//! A subscriber that dies stays listed until its lease runs out. If its port passes to another
//! component meanwhile, that one would acknowledge its events. So once another name is registered
//! at a leased address, no connection is opened to it for one lease. A subscriber that has died is
//! gone by then, and one that only shares the port has been delayed.

use std::hash::{BuildHasher, Hash};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use sss_schemas::Location;

/// The directory may take this long to announce a new location, or a lease that has run out.
const ANNOUNCING_TIME: Duration = Duration::from_secs(2);
/// At least this many registrations are remembered, and at most twice as many.
const REMEMBERED: usize = 16_384;

/// Who has last registered each address. Hashes stand for addresses and names, which may be long.
#[derive(Default)]
pub(super) struct Registrations {
    hasher: RandomState,
    newer: HashMap<u64, Registration>,
    older: HashMap<u64, Registration>,
}

struct Registration {
    component: u64,
    heard: Instant,
}

/// When a subscriber was last known to run. Whoever registered before that shares its port.
#[derive(Clone, Default)]
pub(super) struct SignsOfLife {
    /// It has subscribed, which speaks for all its addresses until this time.
    subscribed: Option<Instant>,
    /// The address and the time of its last acknowledgement.
    acknowledged: Option<(u64, Instant)>,
}

impl Registrations {
    pub(super) fn note(&mut self, location: &Location, now: Instant) {
        if self.newer.len() == REMEMBERED {
            self.older = std::mem::take(&mut self.newer);
        }
        let registration = Registration {
            component: self.hash(location.component()),
            heard: now,
        };
        self.newer.insert(self.address_of(location), registration);
    }

    /// Until when no connection may be opened to a subscriber's `location`.
    pub(super) fn barred_until(
        &self,
        location: &Location,
        signs: &SignsOfLife,
        now: Instant,
    ) -> Option<Instant> {
        // Without a lease there is no time by which the directory would tell.
        let lease = location.ttl()?;
        let address = self.address_of(location);
        let last = self.newer.get(&address).or(self.older.get(&address))?;
        let is_own = last.component == self.hash(location.component());
        if is_own || signs.last_at(address) >= Some(last.heard) {
            return None;
        }
        Some(last.heard + lease + ANNOUNCING_TIME).filter(|until| *until > now)
    }

    #[inline]
    pub(super) fn address_of(&self, location: &Location) -> u64 {
        self.hash((location.host(), location.port()))
    }

    fn hash(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }
}

impl SignsOfLife {
    /// A process with several names registers them as it subscribes, and they are announced later.
    pub(super) fn note_subscribing(&mut self, now: Instant) {
        self.subscribed = Some(now + ANNOUNCING_TIME);
    }

    #[inline]
    pub(super) fn note_acknowledgement(&mut self, address: u64, now: Instant) {
        self.acknowledged = Some((address, now));
    }

    /// A connection has ended or could not be opened, so the subscriber may have died just now.
    pub(super) fn note_lost_contact(&mut self, now: Instant) {
        self.subscribed = self.subscribed.map(|until| until.min(now));
    }

    fn last_at(&self, address: u64) -> Option<Instant> {
        let there = self.acknowledged.filter(|(at, _)| *at == address);
        self.subscribed.max(there.map(|(_, time)| time))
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

    /// For how long `qm` is barred from port 1, which `other` registers 10 s after the start.
    fn bar(
        history: impl FnOnce(&mut Registrations, &mut SignsOfLife, &dyn Fn(u64) -> Instant),
    ) -> Duration {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let (mut registrations, mut signs) = <(Registrations, SignsOfLife)>::default();
        registrations.note(&location("other", 1), at(10));
        history(&mut registrations, &mut signs, &at);
        let until = registrations.barred_until(&location("qm", 1), &signs, at(20));
        until.map_or(Duration::ZERO, |until| until - at(10))
    }

    #[test]
    fn a_subscriber_with_no_later_sign_of_life_at_that_address_is_barred_for_a_lease() {
        let bars = [
            bar(|_, _, _| {}),
            bar(|_, signs, at| signs.note_subscribing(at(0))),
            bar(|_, signs, at| {
                signs.note_subscribing(at(9));
                signs.note_lost_contact(at(9));
            }),
            bar(|all, signs, at| {
                signs.note_acknowledgement(all.address_of(&location("qm", 1)), at(9))
            }),
            bar(|all, signs, at| {
                signs.note_acknowledgement(all.address_of(&location("qm", 2)), at(11))
            }),
        ];
        assert_eq!(bars, [LEASE + ANNOUNCING_TIME; 5]);
    }

    #[test]
    fn a_subscriber_that_shares_its_port_is_not_barred() {
        let bars = [
            bar(|_, signs, at| signs.note_subscribing(at(9))),
            bar(|all, _, at| all.note(&location("qm", 1), at(11))),
            bar(|all, signs, at| {
                signs.note_acknowledgement(all.address_of(&location("qm", 1)), at(11));
                signs.note_lost_contact(at(12));
            }),
        ];
        assert_eq!(bars, [Duration::ZERO; 3]);
    }
}
