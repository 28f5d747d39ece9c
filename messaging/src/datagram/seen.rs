//! Duplicate detection for message numbers, in bounded memory.

use std::collections::VecDeque;

/// Only this many of the highest numbers are kept. Any lower number counts as a duplicate.
const MAX_REMEMBERED: usize = 4096;

/// The message numbers that have arrived from one sender, in ascending order.
#[derive(Debug, Default)]
pub struct Seen(VecDeque<u64>);

impl Seen {
    /// Whether `number` has arrived before, or is too old to tell.
    pub fn contains(&self, number: u64) -> bool {
        self.0.back().is_some_and(|highest| number <= *highest)
            && (self.is_too_old(number) || self.0.binary_search(&number).is_ok())
    }

    /// Whether `number` is lower than every number that is still remembered.
    pub fn is_too_old(&self, number: u64) -> bool {
        self.0.len() >= MAX_REMEMBERED && number < self.0[0]
    }

    /// Records `number`. The caller must have checked that it is new.
    pub fn insert(&mut self, number: u64) {
        if self.0.len() >= MAX_REMEMBERED {
            self.0.pop_front();
        }
        let is_highest = self.0.back().is_none_or(|highest| number > *highest);
        let index = if is_highest {
            self.0.len()
        } else {
            self.0.partition_point(|seen| *seen < number)
        };
        self.0.insert(index, number);
    }
}
