//! The stored state and the planner together, and the commands that change them.
//!
//! This is the whole event manager but for sockets, tasks and clocks.

use std::time::Instant;

use sss_daemon::Micros;
use sss_daemon::journal::{Origin, Position, Snapshot};
use sss_schemas::request::{BatchedEvent, EventBatch};
use sss_schemas::{EVENT_MANAGER, Event, Refusal};

use crate::planner::{Cause, Planner, Verdict};
use crate::stored::record::{Fork, Publication, Record, SubscriptionKey};
use crate::stored::{Change, Draft, HistoryExtent, Log, Publish, Seq, Stored, SubscribePart};

/// Why no event is taken while [`Core::may_be_restored`] holds.
pub(crate) const UNRECORDED_RESTORE: &str =
    "the journal may have been restored from a backup, and that cannot be recorded yet";

pub(crate) struct Core {
    pub(crate) stored: Stored,
    pub(crate) planner: Planner,
    /// A new event might get the cursor of one that a restore has lost.
    pub(crate) may_be_restored: bool,
    /// Whether the last progress record had no room for all that was unsaved.
    pub(crate) has_more_progress: bool,
}

pub(crate) enum Command {
    Publish(Publish),
    Subscribe(SubscribePart),
    Unsubscribe(Vec<SubscriptionKey>),
    Drop { verdict: Verdict, at: Micros },
    SaveProgress { with_all_tallies: bool },
    SetOrigin { origin: Origin, fork: Option<Fork> },
}

impl Core {
    /// `log` is empty, and `planner` is new.
    pub(crate) fn new(log: Log, planner: Planner) -> Self {
        Self {
            stored: Stored::new(log),
            planner,
            may_be_restored: false,
            has_more_progress: false,
        }
    }

    /// Decides what `command` does. `None` means that there is nothing to change.
    pub(crate) fn plan(
        &mut self,
        command: Command,
        draft: &mut Draft,
    ) -> Result<Option<Record>, Refusal> {
        Ok(match command {
            Command::Publish(publish) => {
                let user = publish.user;
                self.plan_publish(publish, draft)?
                    .map(|publication| match user {
                        Some(user) => Record::UserPublish { user, publication },
                        None => Record::Publish(publication),
                    })
            }
            Command::Subscribe(part) => self.stored.plan_subscribe(part, draft)?,
            Command::Unsubscribe(keys) => Some(self.stored.plan_unsubscribe(keys)),
            Command::Drop { verdict, at } => self.plan_drop(&verdict, at, draft)?,
            Command::SaveProgress { with_all_tallies } => {
                let progress = self.planner.take_progress(&self.stored, with_all_tallies);
                self.has_more_progress = self.planner.has_unsaved_progress();
                progress.map(Record::Progress)
            }
            Command::SetOrigin { origin, fork } => Some(Record::Origin { origin, fork }),
        })
    }

    /// Carries out a record. `published` gets the first of its events, while they are all cached.
    pub(crate) fn apply(
        &mut self,
        record: Record,
        position: Position,
        now: Instant,
        mut published: impl FnMut(&Log, Seq),
    ) -> Vec<bool> {
        self.stored.apply(record, position, &mut |stored, change| {
            if let Change::Published(events) = &change {
                published(stored.log(), stored.log().next() - events.len() as u64);
            }
            self.planner.observe(stored, change, now);
        })
    }

    /// Takes back a record that could not be written.
    pub(crate) fn abandon(&mut self, record: Record) {
        self.stored.settle(&record);
        if let Record::Progress(progress) = record {
            self.planner.return_progress(&self.stored, progress);
        }
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        self.snapshot_at(self.stored.origin())
    }

    /// A snapshot that says it was taken at `origin`.
    pub(crate) fn snapshot_at(&self, origin: Option<Origin>) -> Snapshot {
        self.stored
            .snapshot(self.planner.report(&self.stored), origin)
    }

    /// Takes the history's word on how far it reaches now.
    pub(crate) fn note_history(&mut self, extent: HistoryExtent, now: Instant) {
        self.stored.note_history(extent, &mut |stored, change| {
            self.planner.observe(stored, change, now);
        });
    }

    pub(crate) fn restore(
        &mut self,
        snapshot: &[u8],
        kept: impl Iterator<Item = (Position, Record)>,
        now: Instant,
    ) -> Result<(), String> {
        self.stored.restore(snapshot, kept, &mut |stored, change| {
            self.planner.observe(stored, change, now);
        })
    }

    /// Whether applying records has left work for [`Core::catch_up`].
    #[inline]
    pub(crate) fn is_behind(&self) -> bool {
        self.planner.routed() < self.stored.log().next() || self.stored.has_dropped_rows()
    }

    /// Does one slice of that work.
    pub(crate) fn catch_up(&mut self, now: Instant) {
        self.planner.route(&self.stored);
        self.stored.clear_dropped(&mut |stored, change| {
            self.planner.observe(stored, change, now);
        });
    }

    fn plan_publish(
        &self,
        publish: Publish,
        draft: &mut Draft,
    ) -> Result<Option<Publication>, Refusal> {
        if self.may_be_restored {
            return Err(Refusal::unavailable(UNRECORDED_RESTORE));
        }
        self.stored.plan_publish(publish, draft)
    }

    fn plan_drop(
        &mut self,
        verdict: &Verdict,
        at: Micros,
        draft: &mut Draft,
    ) -> Result<Option<Record>, Refusal> {
        let streams = self.planner.streams_to_drop(&self.stored, verdict);
        if streams.is_empty() {
            return Ok(None);
        }
        let notice = match drop_notice(verdict, at) {
            Some(events) => self.plan_publish(
                Publish {
                    events,
                    batch: None,
                    user: None,
                    at,
                },
                draft,
            )?,
            None => None,
        };
        Ok(Some(self.stored.plan_drop(streams, notice)))
    }
}

/// The event that announces a drop, if it needs one.
fn drop_notice(verdict: &Verdict, at: Micros) -> Option<EventBatch> {
    let reason = match &verdict.cause {
        // The directory's own event has already said why.
        Cause::Deregistered => return None,
        Cause::Absent => "it had no location for the whole subscriber timeout".to_owned(),
        Cause::Failing(None) => "deliveries failed for the whole subscriber timeout".to_owned(),
        Cause::Failing(Some(stream)) => {
            format!("deliveries to the stream {stream} failed for the whole subscriber timeout")
        }
    };
    let mut events = EventBatch::default();
    events.push(&BatchedEvent {
        component: EVENT_MANAGER,
        msg: Event::SUBSCRIBER_DROPPED,
        data: &verdict.inquiry.subscriber,
        time: &at.to_text(),
        body: Some(&reason),
    });
    Some(events)
}
