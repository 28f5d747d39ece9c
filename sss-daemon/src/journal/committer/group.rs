//! One group: the commands that are written with one sync.
//!
//! The committer calls [`Group::plan`], writes [`Group::entries`], and calls [`Group::settle`].
//! Every record that was planned is then either applied or abandoned, in the order of planning.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use sss_schemas::Refusal;

use super::jobs::{Answer, Answers};
use crate::journal::entry::{Entry, Item, Position};
use crate::journal::large::{LargeAction, LargeRequest};
use crate::journal::machine::Machine;

/// An entry is closed at this size, so that kept records leave the store in small steps.
const MAX_ENTRY_BYTES: usize = 1 << 20;
/// After holding the state's lock for this long, the committer lets others have it.
const MAX_LOCK_TIME: Duration = Duration::from_millis(1);

pub(super) struct Group<M: Machine> {
    planned: Vec<Planned<M>>,
    /// What the group does for the large request. That comes after all its commands.
    action: LargeAction,
    entries: Vec<Entry>,
    /// The position just before the group's first entry.
    last: Position,
}

/// One command after planning.
struct Planned<M: Machine> {
    plan: Result<Option<M::Record>, Refusal>,
    /// The entry that holds its record, if it has one.
    position: Position,
    answer: Answer<M>,
}

impl<M: Machine> Group<M> {
    /// Plans `commands` and the next part of `large`, and encodes them as the entries after `last`.
    pub(super) fn plan(
        state: &Mutex<M>,
        commands: Vec<(M::Command, Answer<M>)>,
        mut large: Option<&mut LargeRequest<M>>,
        last: Position,
    ) -> Self {
        let mut lock = YieldingLock::new(state);
        let mut draft = M::Draft::default();
        let plan = |(command, answer)| Planned {
            plan: lock.get().plan(command, &mut draft),
            position: 0,
            answer,
        };
        let mut planned: Vec<Planned<M>> = commands.into_iter().map(plan).collect();
        let action = large
            .as_mut()
            .map_or(LargeAction::Nothing, |large| large.plan(lock.get()));
        drop(lock);

        let mut group = Self {
            planned: Vec::new(),
            action,
            entries: Vec::new(),
            last,
        };
        for one in &mut planned {
            if let Ok(Some(record)) = &one.plan {
                one.position = group.encode(Item::Record(record), M::is_kept(record));
            }
        }
        if let Some(item) = large.as_ref().and_then(|large| large.item(&group.action)) {
            group.encode(item, false);
        }
        Self { planned, ..group }
    }

    pub(super) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Applies the records if they were `written`, and otherwise takes them back.
    pub(super) fn settle(
        self,
        state: &Mutex<M>,
        large: Option<&mut LargeRequest<M>>,
        written: &Result<(), Refusal>,
    ) -> Answers<M> {
        let mut lock = YieldingLock::new(state);
        let settle = |planned: Planned<M>| {
            let outcome = match (written, planned.plan) {
                (Ok(()), Ok(Some(record))) => Ok(lock.get().apply(record, planned.position)),
                (Ok(()), Ok(None)) => Ok(M::Outcome::default()),
                (Ok(()), Err(refusal)) => Err(refusal),
                // Even a plan with no record may have counted on the others in its group.
                (Err(refusal), plan) => {
                    if let Ok(Some(record)) = plan {
                        lock.get().abandon(record);
                    }
                    Err(refusal.clone())
                }
            };
            (planned.answer, outcome)
        };
        let answers = self.planned.into_iter().map(settle).collect();
        match (large, written, self.action) {
            (Some(large), Ok(()), LargeAction::Step) => {
                large.step(lock.get(), self.last + self.entries.len() as Position);
            }
            (Some(large), Err(refusal), LargeAction::Stage | LargeAction::Step) => {
                large.fail(lock.get(), refusal.clone());
            }
            _ => {}
        }
        answers
    }

    /// Adds `item` to the last entry if it fits there, or else to a new one. Returns its position.
    fn encode(&mut self, item: Item<&M::Record>, kept: bool) -> Position {
        let has_room = |last: &mut Entry| last.kept == kept && last.records.len() < MAX_ENTRY_BYTES;
        let open = self.entries.pop_if(has_room);
        let position = self.last + 1 + self.entries.len() as Position;
        let mut entry = open.unwrap_or_else(|| Entry::new(position, kept));
        entry.push(item);
        self.entries.push(entry);
        position
    }
}

/// The state's lock, which is handed to whoever waits for it every [`MAX_LOCK_TIME`].
struct YieldingLock<'a, M> {
    guard: MutexGuard<'a, M>,
    since: Instant,
}

impl<'a, M> YieldingLock<'a, M> {
    fn new(state: &'a Mutex<M>) -> Self {
        Self {
            guard: state.lock(),
            since: Instant::now(),
        }
    }

    /// The state. Others may have changed it since the last call.
    fn get(&mut self) -> &mut M {
        if self.since.elapsed() > MAX_LOCK_TIME {
            MutexGuard::bump(&mut self.guard);
            self.since = Instant::now();
        }
        &mut self.guard
    }
}
