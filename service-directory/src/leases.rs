//! The leases of locations, and when each runs out.
//!
//! Leases are measured on a clock that stands still while the directory is stalled, since nobody
//! can renew during a stall. They are never stored: after a restart, every lease has a fresh term.
//! The caller passes in the time, so this module reads no clock of its own.
//!
//! A renewal only moves a lease's end. The queue of checks keeps the earlier time, and when that
//! comes, the lease is queued again for its new end.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use sss_daemon::table::Rows;

use crate::table::LocationId;

/// How often the clock is read while there are leases.
pub(crate) const TICK_INTERVAL: Duration = Duration::from_millis(100);
/// The most that the clock advances between two readings. A longer gap was a stall.
const MAX_CLOCK_STEP: Duration = Duration::from_millis(200);

/// Bounds how long one call holds the state's lock, since many leases may come up together.
const MAX_CHECKS_PER_CALL: usize = 50_000;

/// Milliseconds for which the directory has been able to take renewals.
type LeaseTime = u64;

#[derive(Default)]
pub(crate) struct Leases {
    elapsed: Duration,
    last_reading: Option<Instant>,
    /// There is a row only for a location that has a lease.
    terms: Rows<LocationId, Term>,
    /// One entry for each running lease, at or before its end.
    checks: BTreeSet<(LeaseTime, LocationId)>,
}

#[derive(Clone, Copy)]
enum Term {
    Running {
        ends: LeaseTime,
        /// The time of this lease's entry in [`Leases::checks`].
        check_at: LeaseTime,
    },
    /// The lease has run out, and its expiry is being written to the journal. It cannot be renewed.
    Ended,
}

impl Leases {
    /// Advances the clock to `now`, or by [`MAX_CLOCK_STEP`] if that is less.
    pub(crate) fn advance(&mut self, now: Instant) {
        let last = self.last_reading.unwrap_or(now);
        self.last_reading = Some(now);
        self.elapsed += now.saturating_duration_since(last).min(MAX_CLOCK_STEP);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.checks.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.checks.len()
    }

    /// Returns a function that tells how long a location's lease had left at the time of this call.
    /// The function works on a copy, so it needs no lock.
    pub(crate) fn time_left(&self) -> impl Fn(LocationId) -> Option<Duration> + Send + use<> {
        let terms = self.terms.clone();
        let now = self.now();
        move |id| match terms.get(id)? {
            Term::Running { ends, .. } => Some(Duration::from_millis(ends.saturating_sub(now))),
            Term::Ended => Some(Duration::ZERO),
        }
    }

    /// Gives a location a fresh term of `ttl`, or removes its lease if that is `None`.
    pub(crate) fn set(&mut self, id: LocationId, ttl: Option<Duration>) {
        let new_end = ttl.map(|ttl| self.now() + ttl.as_millis() as LeaseTime);
        if let Some(Term::Running { ends, check_at }) = self.terms.get_mut(id) {
            if let Some(new_end) = new_end
                && new_end >= *check_at
            {
                *ends = new_end;
                return;
            }
            self.checks.remove(&(*check_at, id));
        }
        match new_end {
            Some(ends) => self.run_until(id, ends),
            None => {
                self.terms.remove(id);
            }
        }
    }

    pub(crate) fn has_ended(&self, id: LocationId) -> bool {
        matches!(self.terms.get(id), Some(Term::Ended))
    }

    /// Whether any lease has run out.
    pub(crate) fn any_due(&mut self) -> bool {
        self.next_due().is_some()
    }

    /// Marks one lease that has run out as ended.
    pub(crate) fn end_next(&mut self) -> Option<LocationId> {
        let id = self.next_due()?;
        self.checks.pop_first();
        self.terms[id] = Term::Ended;
        Some(id)
    }

    /// Undoes [`Leases::end_next`]. The lease is still due, but a renewal can save it again.
    pub(crate) fn undo_end(&mut self, id: LocationId) {
        if self.has_ended(id) {
            self.run_until(id, self.now());
        }
    }

    /// Finds a lease that has run out, and queues the renewed leases before it again. It may give
    /// up early, and the next call then goes on from there.
    fn next_due(&mut self) -> Option<LocationId> {
        for _ in 0..MAX_CHECKS_PER_CALL {
            let &(check_at, id) = self.checks.first()?;
            if check_at > self.now() {
                return None;
            }
            match self.terms[id] {
                Term::Running { ends, .. } if ends > self.now() => {
                    self.checks.pop_first();
                    self.run_until(id, ends);
                }
                _ => return Some(id),
            }
        }
        None
    }

    fn run_until(&mut self, id: LocationId, ends: LeaseTime) {
        self.terms.set(
            id,
            Term::Running {
                ends,
                check_at: ends,
            },
        );
        self.checks.insert((ends, id));
    }

    fn now(&self) -> LeaseTime {
        self.elapsed.as_millis() as LeaseTime
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn tick(leases: &mut Leases, now: &mut Instant, ticks: u32) {
        for _ in 0..ticks {
            *now += TICK_INTERVAL;
            leases.advance(*now);
        }
    }

    fn started() -> (Leases, Instant) {
        let mut leases = Leases::default();
        let now = Instant::now();
        leases.advance(now);
        (leases, now)
    }

    #[test]
    fn a_lease_ends_one_term_after_its_last_renewal() {
        let (mut leases, mut now) = started();
        leases.set(3.into(), Some(SECOND));
        tick(&mut leases, &mut now, 9);
        leases.set(3.into(), Some(SECOND));
        tick(&mut leases, &mut now, 9);
        assert_eq!(leases.end_next(), None);
        tick(&mut leases, &mut now, 1);
        assert_eq!(leases.end_next(), Some(3.into()));
        assert_eq!(leases.end_next(), None);
    }

    #[test]
    fn a_stall_of_the_directory_does_not_count() {
        let (mut leases, now) = started();
        leases.set(0.into(), Some(SECOND));
        leases.advance(now + 3600 * SECOND);
        assert!(!leases.any_due());
    }

    #[test]
    fn a_shorter_term_replaces_a_longer_one_and_none_removes_it() {
        let (mut leases, mut now) = started();
        for id in [0_u32, 1] {
            leases.set(id.into(), Some(100 * SECOND));
        }
        leases.set(0.into(), Some(SECOND));
        leases.set(1.into(), None);
        tick(&mut leases, &mut now, 10);
        assert_eq!(leases.end_next(), Some(0.into()));
        assert!(leases.is_empty());
    }
}
