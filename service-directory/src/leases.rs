//! When leases end, on a clock that stands still while the directory does.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use sss_daemon::table::Rows;

use crate::table::LocationId;

/// How often the clock is read while there are leases.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// A longer gap between two readings was a stall, during which nobody could renew.
const MAX_STEP: Duration = Duration::from_millis(200);

const MAX_REMINDERS_AT_ONCE: usize = 50_000;

/// Milliseconds for which the directory has been able to take renewals.
type Time = u64;

#[derive(Default)]
pub(crate) struct Leases {
    elapsed: Duration,
    last_reading: Option<Instant>,
    /// A location with no lease has none.
    terms: Rows<LocationId, Term>,
    /// When to look at each lease again. A renewal leaves this alone, which makes it one store.
    reminders: BTreeSet<(Time, LocationId)>,
}

#[derive(Clone, Copy)]
enum Term {
    Running {
        ends: Time,
        reminder: Time,
    },
    /// Its expiry is on the way to the disk.
    Ended,
}

impl Leases {
    pub(crate) fn advance(&mut self, now: Instant) {
        let last = self.last_reading.replace(now).unwrap_or(now);
        self.elapsed += now.saturating_duration_since(last).min(MAX_STEP);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.reminders.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.reminders.len()
    }

    /// A way to tell what a location's lease has left just now, which needs no lock.
    pub(crate) fn time_left(&self) -> impl Fn(LocationId) -> Option<Duration> + Send + use<> {
        let terms = self.terms.clone();
        let now = self.now();
        move |id| match terms.get(id)? {
            Term::Running { ends, .. } => Some(Duration::from_millis(ends.saturating_sub(now))),
            Term::Ended => Some(Duration::ZERO),
        }
    }

    /// Gives a location a fresh term of `ttl`, or with `None` takes its lease away.
    pub(crate) fn set(&mut self, id: LocationId, ttl: Option<Duration>) {
        let new_end = ttl.map(|ttl| self.now() + ttl.as_millis() as Time);
        if let Some(Term::Running { ends, reminder }) = self.terms.get_mut(id) {
            if let Some(later) = new_end.filter(|later| later >= reminder) {
                *ends = later;
                return;
            }
            self.reminders.remove(&(*reminder, id));
        }
        match new_end {
            Some(ends) => self.run_until(id, ends),
            None => drop(self.terms.remove(id)),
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
        self.reminders.pop_first();
        self.terms[id] = Term::Ended;
        Some(id)
    }

    /// Undoes [`Leases::end_next`]. The lease is still due, but a renewal can save it again.
    pub(crate) fn reprieve(&mut self, id: LocationId) {
        if self.has_ended(id) {
            self.run_until(id, self.now());
        }
    }

    /// It looks at a bounded number of leases, since thousands may have been renewed together.
    fn next_due(&mut self) -> Option<LocationId> {
        for _ in 0..MAX_REMINDERS_AT_ONCE {
            let (_, id) = *self
                .reminders
                .first()
                .filter(|(reminder, _)| *reminder <= self.now())?;
            match self.terms[id] {
                Term::Running { ends, .. } if ends > self.now() => {
                    self.reminders.pop_first();
                    self.run_until(id, ends);
                }
                _ => return Some(id),
            }
        }
        None
    }

    fn run_until(&mut self, id: LocationId, ends: Time) {
        self.terms.set(
            id,
            Term::Running {
                ends,
                reminder: ends,
            },
        );
        self.reminders.insert((ends, id));
    }

    fn now(&self) -> Time {
        self.elapsed.as_millis() as Time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn tick(leases: &mut Leases, now: &mut Instant, ticks: u32) {
        for _ in 0..ticks {
            *now += TICK;
            leases.advance(*now);
        }
    }

    fn started() -> (Leases, Instant) {
        let (mut leases, now) = (Leases::default(), Instant::now());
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
        assert_eq!(
            (leases.end_next(), leases.end_next()),
            (Some(3.into()), None)
        );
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
