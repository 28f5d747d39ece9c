//! From entries to a state: the snapshot, the kept records before it, and every record after it.

use std::collections::VecDeque;

use super::entry::{Entry, Item, Position};
use super::machine::Machine;

/// Applies entries in order, at the start or on a follower.
pub(super) struct Replay<M: Machine> {
    /// The last entry that was applied.
    pub(super) last: Position,
    /// The records of a large request that wait for their steps.
    staged: VecDeque<M::Record>,
    /// Whether that request has had its first step.
    is_committed: bool,
}

impl<M: Machine> Replay<M> {
    /// Fills `machine` from the snapshot at `position`, and from the entries up to there.
    ///
    /// `damaged` turns the description of an inconsistency into the caller's error.
    pub(super) fn restore<E>(
        machine: &mut M,
        position: Position,
        snapshot: &[u8],
        entries: impl Iterator<Item = Result<Entry, E>>,
        damaged: impl Fn(String) -> E,
    ) -> Result<Self, E> {
        let read = |entry: Result<Entry, E>| {
            let entry = entry?;
            let items = if entry.kept {
                entry.items().map_err(&damaged)?
            } else {
                Vec::new()
            };
            Ok(items.into_iter().filter_map(move |item| match item {
                Item::Record(record) => Some((entry.position, record)),
                Item::Staged { .. } | Item::Step => None,
            }))
        };
        let mut failure = None;
        // The machine takes plain records, so the first error ends them and is reported afterwards.
        let kept = entries.map_while(|entry| match read(entry) {
            Ok(records) => Some(records),
            Err(error) => {
                failure = Some(error);
                None
            }
        });
        let restored = machine.restore(snapshot, kept.flatten());
        if let Some(error) = failure {
            return Err(error);
        }
        restored.map_err(damaged)?;
        Ok(Self {
            last: position,
            staged: VecDeque::new(),
            is_committed: false,
        })
    }

    /// Applies the next entry.
    pub(super) fn apply(&mut self, machine: &mut M, entry: &Entry) -> Result<(), String> {
        let items = self.read(entry)?;
        self.apply_items(machine, items)
    }

    /// Decodes the next entry. This is the half of [`Replay::apply`] that needs no lock on the
    /// state.
    pub(super) fn read(&self, entry: &Entry) -> Result<Vec<Item<M::Record>>, String> {
        if entry.position != self.last + 1 {
            return Err(format!("entry {} is missing", self.last + 1));
        }
        entry.items()
    }

    /// Applies the items that [`Replay::read`] returned.
    pub(super) fn apply_items(
        &mut self,
        machine: &mut M,
        items: Vec<Item<M::Record>>,
    ) -> Result<(), String> {
        let position = self.last + 1;
        for item in items {
            match item {
                Item::Record(record) => drop(machine.apply(record, position)),
                Item::Staged { is_first, record } => {
                    // Anything still staged is of a request that was never committed.
                    if is_first {
                        self.staged.clear();
                        self.is_committed = false;
                    }
                    self.staged.push_back(record);
                }
                Item::Step => {
                    let Some(record) = self.staged.pop_front() else {
                        return Err(format!("entry {position} applies a record that is missing"));
                    };
                    self.is_committed = true;
                    machine.apply(record, position);
                }
            }
        }
        self.last = position;
        Ok(())
    }

    /// The records of a large request that counts, and that the next writer must go on applying.
    pub(super) fn take_unfinished(&mut self) -> VecDeque<M::Record> {
        let staged = std::mem::take(&mut self.staged);
        if self.is_committed {
            staged
        } else {
            VecDeque::new()
        }
    }
}
