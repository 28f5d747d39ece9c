//! When leases end, on a clock that stands still while the directory does.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::table::Id;

/// How often the clock is read while there are leases.
pub(crate) const TICK: Duration = Duration::from_millis(100);
/// A longer gap between two readings was a stall, during which nobody could renew.
const LONGEST_STEP: Duration = Duration::from_millis(200);

/// Milliseconds for which the directory has been able to take renewals.
type Time = u64;

#[derive(Default)]
pub(crate) struct Leases {
    elapsed: Duration,
    last_reading: Option<Instant>,
    /// By the id of the location.
    terms: Vec<Term>,
    /// When to look at each lease again. A renewal leaves this alone, which makes it one store.
    reminders: BTreeSet<(Time, Id)>,
}

#[derive(Clone, Copy, Default)]
enum Term {
    #[default]
    Unlimited,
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
        self.elapsed += now.saturating_duration_since(last).min(LONGEST_STEP);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.reminders.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.reminders.len()
    }

    /// The time that a location's lease has left, if it has one.
    pub(crate) fn left(&self, id: Id) -> Option<Duration> {
        match self.terms.get(id as usize)? {
            Term::Unlimited => None,
            Term::Running { ends, .. } => {
                Some(Duration::from_millis(ends.saturating_sub(self.now())))
            }
            Term::Ended => Some(Duration::ZERO),
        }
    }

    /// Gives a location a fresh term of `ttl`, or with `None` takes its lease away.
    pub(crate) fn set(&mut self, id: Id, ttl: Option<Duration>) {
        let ends = ttl.map(|ttl| self.now() + ttl.as_millis() as Time);
        if self.terms.len() <= id as usize {
            self.terms.resize(id as usize + 1, Term::Unlimited);
        }
        match (&mut self.terms[id as usize], ends) {
            (Term::Running { ends, reminder }, Some(later)) if later >= *reminder => {
                return *ends = later;
            }
            (Term::Running { reminder, .. }, _) => drop(self.reminders.remove(&(*reminder, id))),
            _ => {}
        }
        self.terms[id as usize] = Term::Unlimited;
        ends.inspect(|ends| self.run_until(id, *ends));
    }

    pub(crate) fn has_ended(&self, id: Id) -> bool {
        matches!(self.terms.get(id as usize), Some(Term::Ended))
    }

    /// Whether any lease has run out.
    pub(crate) fn any_due(&mut self) -> bool {
        self.next_due().is_some()
    }

    /// Marks one lease that has run out as ended.
    pub(crate) fn end_next(&mut self) -> Option<Id> {
        let id = self.next_due()?;
        self.reminders.pop_first();
        self.terms[id as usize] = Term::Ended;
        Some(id)
    }

    /// Undoes [`Leases::end_next`]. The lease is still due, but a renewal can save it again.
    pub(crate) fn reprieve(&mut self, id: Id) {
        if self.has_ended(id) {
            self.run_until(id, self.now());
        }
    }

    fn next_due(&mut self) -> Option<Id> {
        loop {
            let (_, id) = *self
                .reminders
                .first()
                .filter(|(reminder, _)| *reminder <= self.now())?;
            match self.terms[id as usize] {
                Term::Running { ends, .. } if ends > self.now() => {
                    self.reminders.pop_first();
                    self.run_until(id, ends);
                }
                _ => return Some(id),
            }
        }
    }

    fn run_until(&mut self, id: Id, ends: Time) {
        self.terms[id as usize] = Term::Running {
            ends,
            reminder: ends,
        };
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
        leases.set(3, Some(SECOND));
        tick(&mut leases, &mut now, 9);
        leases.set(3, Some(SECOND));
        tick(&mut leases, &mut now, 9);
        assert_eq!(leases.end_next(), None);
        tick(&mut leases, &mut now, 1);
        assert_eq!((leases.end_next(), leases.end_next()), (Some(3), None));
    }

    #[test]
    fn a_stall_of_the_directory_does_not_count() {
        let (mut leases, now) = started();
        leases.set(0, Some(SECOND));
        leases.advance(now + 3600 * SECOND);
        assert!(!leases.any_due());
    }

    #[test]
    fn a_shorter_term_replaces_a_longer_one_and_none_removes_it() {
        let (mut leases, mut now) = started();
        for id in [0, 1] {
            leases.set(id, Some(100 * SECOND));
        }
        leases.set(0, Some(SECOND));
        leases.set(1, None);
        tick(&mut leases, &mut now, 10);
        assert_eq!(leases.end_next(), Some(0));
        assert!(leases.is_empty());
    }
}
