//! The record of which ranks owe how many answers.

use std::collections::BTreeMap;

use crate::error::Error;
use crate::participant::Rank;

/// The outcome of a scatter: how many answers each rank owes, and which ranks could not be reached.
///
/// Pass it to [`Grid::gather`](crate::Grid::gather), which counts off the answers that it takes.
#[derive(Clone, Debug, Default)]
pub struct Status {
    /// How many answers each rank owes. A rank that owes none has no entry.
    pub(crate) expected: BTreeMap<Rank, usize>,
    pub(crate) failures: BTreeMap<Rank, Error>,
    pub(crate) assignments: Vec<Rank>,
}

impl Status {
    /// Sets how many messages to expect from `rank`.
    pub fn expect(&mut self, rank: Rank, count: usize) {
        if count == 0 {
            self.expected.remove(&rank);
        } else {
            self.expected.insert(rank, count);
        }
    }

    /// The ranks that still owe answers, and how many each.
    pub fn missing(&self) -> impl Iterator<Item = (Rank, usize)> {
        self.expected.iter().map(|(rank, count)| (*rank, *count))
    }

    /// The ranks that a message could not be sent to, and why. No answer to such a message is
    /// expected.
    ///
    /// A gather adds the ranks that timed out while sending to this participant.
    pub fn failures(&self) -> impl Iterator<Item = (Rank, &Error)> {
        self.failures.iter().map(|(rank, error)| (*rank, error))
    }

    /// The rank that each item of a [`Grid::scatter_each`](crate::Grid::scatter_each) was for, in
    /// the items' order.
    pub fn assignments(&self) -> &[Rank] {
        &self.assignments
    }

    /// Whether everything was sent and everything answered.
    pub fn is_complete(&self) -> bool {
        self.expected.is_empty() && self.failures.is_empty()
    }

    /// Records the outcome of sending one message to `rank`.
    pub(crate) fn record(&mut self, rank: Rank, outcome: Result<(), Error>) {
        match outcome {
            Ok(()) => *self.expected.entry(rank).or_default() += 1,
            Err(error) => {
                self.failures.insert(rank, error);
            }
        }
    }

    /// Adds the outcome of sending to other ranks. The two statuses must have no rank in common.
    pub(crate) fn merge(&mut self, other: Self) {
        self.expected.extend(other.expected);
        self.failures.extend(other.failures);
    }
}
