//! Checks one reader's ticks as they come, in constant memory. Each publisher numbers its own from
//! 0.

use super::plan::PUBLISHERS;
use crate::history::{Promise, Violation};

#[derive(Clone, Copy, Debug)]
pub(super) struct Tick {
    pub(super) seq: u64,
    pub(super) publisher: usize,
    pub(super) number: u64,
}

#[derive(Debug, Default)]
pub(super) struct TickChecker {
    /// The number that is due from each publisher.
    next: [u64; PUBLISHERS],
    /// For a reader that joined late, whether a publisher's first tick may still be an earlier one.
    is_new: [bool; PUBLISHERS],
    last_seq: u64,
    /// Whether the reader has just come back, and may get what it had not acknowledged.
    may_repeat: bool,
    /// How many ticks may still be skipped, since they were reported lost.
    excused: u64,
    /// The publishers that have sent nothing since that report.
    may_skip: [bool; PUBLISHERS],
    pub(super) received: u64,
    pub(super) gaps: u64,
}

impl TickChecker {
    /// Makes the checker for a reader that had subscribed before each publisher sent the tick with
    /// this number.
    pub(super) fn joining_by(next: [u64; PUBLISHERS]) -> Self {
        Self {
            next,
            is_new: [true; PUBLISHERS],
            ..Self::default()
        }
    }

    pub(super) fn next(&self, publisher: usize) -> u64 {
        self.next[publisher]
    }

    pub(super) fn has_reached(&self, number: u64) -> bool {
        self.next.iter().all(|next| *next >= number)
    }

    pub(super) fn record_return(&mut self) {
        self.may_repeat = true;
    }

    pub(super) fn record_gap(&mut self, at_most: u64) {
        if !self.may_skip.contains(&true) {
            self.excused = 0;
        }
        self.excused = self.excused.saturating_add(at_most);
        self.may_skip = [true; PUBLISHERS];
        self.gaps += 1;
    }

    pub(super) fn record(&mut self, tick: Tick) -> Result<(), Violation> {
        let Tick {
            seq,
            publisher,
            number,
        } = tick;
        if self.may_repeat && seq <= self.last_seq {
            return Ok(());
        }
        let due = self.next[publisher];
        let is_first = std::mem::take(&mut self.is_new[publisher]);
        if seq <= self.last_seq || (number < due && !is_first) {
            let evidence = format!(
                "{tick:?} came after seq {}, when {due} was due",
                self.last_seq
            );
            return Err(Violation::new(Promise::Ordered, evidence));
        }
        let skipped = number.saturating_sub(due);
        let may_skip = std::mem::take(&mut self.may_skip[publisher]);
        let max_skipped = if may_skip { self.excused } else { 0 };
        if skipped > max_skipped {
            let evidence =
                format!("{skipped} ticks before {tick:?} never came, and were not reported");
            return Err(Violation::new(Promise::NeverSilent, evidence));
        }
        self.excused -= skipped;
        self.next[publisher] = number + 1;
        self.last_seq = seq;
        self.may_repeat = false;
        self.received += 1;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The promise that the first publisher's ticks break, each given as its seq and its number.
    fn broken(checker: &mut TickChecker, ticks: &[(u64, u64)]) -> Option<Promise> {
        let record = |&(seq, number): &(u64, u64)| {
            checker
                .record(Tick {
                    seq,
                    publisher: 0,
                    number,
                })
                .err()
        };
        ticks
            .iter()
            .find_map(record)
            .map(|violation| violation.promise)
    }

    #[test]
    fn it_finds_disorder_repeats_and_silent_losses() {
        let check = |ticks| broken(&mut TickChecker::default(), ticks);
        assert_eq!(check(&[(1, 0), (5, 1)]), None);
        assert_eq!(check(&[(5, 0), (1, 1)]), Some(Promise::Ordered));
        assert_eq!(check(&[(1, 0), (2, 0)]), Some(Promise::Ordered));
        assert_eq!(check(&[(1, 0), (3, 2)]), Some(Promise::NeverSilent));
    }

    #[test]
    fn a_report_excuses_one_loss_of_at_most_its_size() {
        let check = |ticks| {
            let mut checker = TickChecker::default();
            checker.record_gap(2);
            broken(&mut checker, ticks)
        };
        assert_eq!(check(&[(3, 2)]), None);
        assert_eq!(check(&[(4, 3)]), Some(Promise::NeverSilent));
        assert_eq!(check(&[(2, 1), (4, 3)]), Some(Promise::NeverSilent));
    }

    #[test]
    fn a_reader_may_join_early_but_not_late_and_gets_repeats_only_on_its_return() {
        let joined = || TickChecker::joining_by([5; PUBLISHERS]);
        assert_eq!(broken(&mut joined(), &[(7, 6)]), Some(Promise::NeverSilent));
        let mut checker = joined();
        assert_eq!(broken(&mut checker, &[(5, 4), (6, 5)]), None);
        checker.record_return();
        assert_eq!(broken(&mut checker, &[(6, 5), (7, 6)]), None);
        assert_eq!(broken(&mut checker, &[(7, 6)]), Some(Promise::Ordered));
    }
}
