//! The state behind the journal's lock, where requests, background tasks and senders meet.
//!
//! [`State`] wraps the [`Core`] and implements the journal's [`Machine`] trait: the journal calls
//! `plan` for each command, writes the records, and then calls `apply` for each.
//!
//! The core cannot wake a task by itself. So every change to the core must be followed by
//! [`State::wake_tasks`], which notifies each task that now has work. To ensure that, other modules
//! can change the core only through [`State::change`] and [`State::with_planner`].

use std::sync::Arc;
use std::time::Instant;

use sss_daemon::backup::Image;
use sss_daemon::journal::{Machine, Origin, Position, Snapshot};
use sss_schemas::Refusal;
use tokio::sync::Notify;

use crate::core::{Command, Core};
use crate::history::{self, History};
use crate::planner::Planner;
use crate::stored::record::Record;
use crate::stored::{Draft, Log, Stored};
use crate::watchers::Watchers;

pub(crate) struct State {
    core: Core,
    /// `None` unless the options ask for a history on disk.
    pub(crate) history: Option<Arc<History>>,
    pub(crate) watchers: Watchers,
    pub(crate) wakeups: Arc<Wakeups>,
    /// How many subscribers were dropped after the timeout, since the start.
    pub(crate) dropped_subscribers: u64,
}

/// One signal for each background task. A task that is woken works until nothing is left for it.
#[derive(Default)]
pub(crate) struct Wakeups {
    /// Segments have left the cache, and wait to be written to the history.
    pub(crate) archiving: Notify,
    /// Events wait to be routed, or dropped streams to be cleared away.
    pub(crate) deferred_work: Notify,
    /// A stream needs a scan.
    pub(crate) scans: Notify,
    /// A stream's sender has to be started or woken.
    pub(crate) senders: Notify,
    /// Positions or counts are unsaved.
    pub(crate) progress: Notify,
    /// The directory has to be asked about a subscriber.
    pub(crate) lookups: Notify,
    /// Waiting `get-event` requests are due to be woken.
    pub(crate) watchers: Notify,
}

impl State {
    pub(crate) fn new(core: Core) -> Self {
        Self {
            core,
            history: None,
            watchers: Watchers::default(),
            wakeups: Arc::default(),
            dropped_subscribers: 0,
        }
    }

    pub(crate) fn core(&self) -> &Core {
        &self.core
    }

    pub(crate) fn log(&self) -> &Log {
        self.core.stored.log()
    }

    /// Changes the core, and then wakes the tasks for which that has made work.
    #[inline]
    pub(crate) fn change<T>(&mut self, change: impl FnOnce(&mut Core) -> T) -> T {
        let result = change(&mut self.core);
        self.wake_tasks();
        result
    }

    /// Like [`State::change`], for a change to the planner alone.
    #[inline]
    pub(crate) fn with_planner<T>(&mut self, change: impl FnOnce(&mut Planner, &Stored) -> T) -> T {
        self.change(|core| change(&mut core.planner, &core.stored))
    }

    fn wake_tasks(&self) {
        let wake_if = |has_work: bool, task: &Notify| {
            if has_work {
                task.notify_one();
            }
        };
        let Self {
            core,
            watchers,
            wakeups,
            ..
        } = self;
        let planner = &core.planner;
        wake_if(planner.has_senders_to_wake(), &wakeups.senders);
        wake_if(core.has_deferred_work(), &wakeups.deferred_work);
        wake_if(planner.has_scans(), &wakeups.scans);
        wake_if(planner.has_unsaved_progress(), &wakeups.progress);
        wake_if(planner.has_postponed_tallies(), &wakeups.progress);
        wake_if(planner.has_lookups(), &wakeups.lookups);
        wake_if(watchers.has_due(), &wakeups.watchers);
        let has_evicted = self.history.is_some() && self.log().evicted_segments().next().is_some();
        wake_if(has_evicted, &wakeups.archiving);
    }
}

impl Machine for State {
    type Command = Command;
    type Record = Record;
    /// For each subscription or stream that a record removes, whether it still existed.
    type Outcome = Vec<bool>;
    type Draft = Draft;

    fn plan(&mut self, command: Command, draft: &mut Draft) -> Result<Option<Record>, Refusal> {
        self.change(|core| core.plan(command, draft))
    }

    fn apply(&mut self, record: Record, position: Position) -> Vec<bool> {
        let notify = |log: &Log, first| self.watchers.notify(log, first);
        let removed = self.core.apply(record, position, Instant::now(), notify);
        self.wake_tasks();
        removed
    }

    fn abandon(&mut self, record: Record) {
        self.change(|core| core.abandon(record));
    }

    fn is_kept(record: &Record) -> bool {
        record.publication().is_some()
    }

    fn oldest_kept(&self) -> Option<Position> {
        self.log().oldest_position()
    }

    fn weight(&self) -> usize {
        let stored = &self.core.stored;
        stored.tables().weight() + stored.latest().map_or(0, |latest| latest.bytes())
    }

    fn snapshot(&self) -> Snapshot {
        self.core.snapshot()
    }

    fn image(&self) -> Image {
        let log = self.log();
        let mut image = Image::of(self.core.snapshot_at(Some(Origin::BACKUP)));
        image.kept = Box::new(log.clone().into_entries());
        if let Some(history) = &self.history {
            let on_disk = log.first_kept()..log.first_in_memory();
            let attachments = history::attachments(history, on_disk, log.lineage().clone());
            image.attachments = Box::new(attachments);
        }
        image
    }

    fn restore(
        &mut self,
        snapshot: &[u8],
        kept: impl Iterator<Item = (Position, Record)>,
    ) -> Result<(), String> {
        self.change(|core| core.restore(snapshot, kept, Instant::now()))
    }
}
