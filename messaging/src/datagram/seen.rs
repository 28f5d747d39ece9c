//! Telling a repeat from a new number, in bounded memory.

use std::collections::VecDeque;

/// A repeat is recognised among this many of the highest numbers. Anything lower counts as one.
const REMEMBERED: usize = 4096;

/// The numbers that have come from one sender.
#[derive(Debug, Default)]
pub struct Seen(VecDeque<u64>);

impl Seen {
    /// Whether `number` has come, or is too old to tell.
    pub fn contains(&self, number: u64) -> bool {
        self.0.back().is_some_and(|highest| number <= *highest)
            && (self.is_too_old(number) || self.0.binary_search(&number).is_ok())
    }

    /// Whether it is below all that are still remembered.
    pub fn is_too_old(&self, number: u64) -> bool {
        self.0.len() >= REMEMBERED && number < self.0[0]
    }

    /// Notes a number that it does not contain.
    pub fn insert(&mut self, number: u64) {
        if self.0.len() >= REMEMBERED {
            self.0.pop_front();
        }
        let is_highest = self.0.back().is_none_or(|highest| number > *highest);
        self.0.insert(
            if is_highest {
                self.0.len()
            } else {
                self.0.partition_point(|seen| *seen < number)
            },
            number,
        );
    }
}
