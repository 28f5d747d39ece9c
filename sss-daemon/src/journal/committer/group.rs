//! The commands that are written with one sync.

use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use sss_schemas::Refusal;

use super::jobs::{Answer, Answers};
use crate::journal::entry::{Entry, Item, Position};
use crate::journal::large::{LargeRequest, Turn};
use crate::journal::machine::Machine;

/// An entry is closed at this size, so that kept records leave the store in small steps.
const ENTRY_BYTES: usize = 1 << 20;
/// After holding the state's lock for this long, the committer lets others have it.
const LOCK_TIME: Duration = Duration::from_millis(1);

pub(super) struct Group<M: Machine> {
    planned: Vec<Planned<M>>,
    /// What it does for the large request, which comes last.
    turn: Turn,
    entries: Vec<Entry>,
    /// The entry before the first of these.
    last: Position,
}

struct Planned<M: Machine> {
    plan: Result<Option<M::Record>, Refusal>,
    /// Where the record is written.
    position: Position,
    answer: Answer<M>,
}

impl<M: Machine> Group<M> {
    pub(super) fn plan(
        state: &Mutex<M>,
        commands: Vec<(M::Command, Answer<M>)>,
        mut large: Option<&mut LargeRequest<M>>,
        last: Position,
    ) -> Self {
        let mut lock = SharedLock::new(state);
        let mut draft = M::Draft::default();
        let plan = |(command, answer)| Planned {
            plan: lock.get().plan(command, &mut draft),
            position: 0,
            answer,
        };
        let mut planned: Vec<Planned<M>> = commands.into_iter().map(plan).collect();
        let turn = large
            .as_mut()
            .map_or(Turn::Nothing, |large| large.plan(lock.get()));
        drop(lock);

        let mut group = Self {
            planned: Vec::new(),
            turn,
            entries: Vec::new(),
            last,
        };
        for one in &mut planned {
            if let Ok(Some(record)) = &one.plan {
                one.position = group.encode(Item::Record(record), M::is_kept(record));
            }
        }
        if let Some(item) = large.as_ref().and_then(|large| large.item(&group.turn)) {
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
        let mut lock = SharedLock::new(state);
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
        match (large, written, self.turn) {
            (Some(large), Ok(()), Turn::Step) => {
                large.step(lock.get(), self.last + self.entries.len() as Position);
            }
            (Some(large), Err(refusal), Turn::Stage | Turn::Step) => {
                large.fail(lock.get(), refusal.clone());
            }
            _ => {}
        }
        answers
    }

    fn encode(&mut self, item: Item<&M::Record>, kept: bool) -> Position {
        let has_room = |last: &mut Entry| last.kept == kept && last.records.len() < ENTRY_BYTES;
        let open = self.entries.pop_if(has_room);
        let position = self.last + 1 + self.entries.len() as Position;
        let mut entry = open.unwrap_or_else(|| Entry::new(position, kept));
        entry.push(item);
        self.entries.push(entry);
        position
    }
}

/// The state's lock, which is handed to whoever waits for it every [`LOCK_TIME`].
struct SharedLock<'a, M> {
    guard: MutexGuard<'a, M>,
    since: Instant,
}

impl<'a, M> SharedLock<'a, M> {
    fn new(state: &'a Mutex<M>) -> Self {
        Self {
            guard: state.lock(),
            since: Instant::now(),
        }
    }

    fn get(&mut self) -> &mut M {
        if self.since.elapsed() > LOCK_TIME {
            MutexGuard::bump(&mut self.guard);
            self.since = Instant::now();
        }
        &mut self.guard
    }
}
