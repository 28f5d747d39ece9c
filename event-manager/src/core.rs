//! The event manager without its I/O: the stored state and the planner, joined together.
//!
//! The journal changes the state in two steps. [`Core::plan`] checks a [`Command`] and turns it
//! into a [`Record`]. Once that record is on disk, [`Core::apply`] applies it to the stored state,
//! and passes each resulting [`Change`] on to the planner. Every change goes that way, so the
//! planner is always in step with the stored state.
//!
//! Nothing here has a socket, a task or a clock. The daemon drives the core through `State`, and
//! the simulation drives it directly.

use std::time::Instant;

use sss_daemon::Micros;
use sss_daemon::journal::{Origin, Position, Snapshot};
use sss_schemas::request::{BatchedEvent, EventBatch};
use sss_schemas::{EVENT_MANAGER, Event, Refusal};

use crate::planner::{DropCause, DropDecision, Planner, SaveScope};
use crate::stored::record::{Fork, Publication, Record, SubscriptionKey};
use crate::stored::{Change, Draft, HistoryExtent, Log, Publish, Seq, Stored, SubscribePart};

/// The reason that publishers are given while [`Core::may_be_restored`] is set.
pub(crate) const UNRECORDED_RESTORE_MESSAGE: &str =
    "the journal may have been restored from a backup, and that cannot be recorded yet";

pub(crate) struct Core {
    pub(crate) stored: Stored,
    pub(crate) planner: Planner,
    /// The journal may come from a backup, and the log has not been forked yet. Events are refused
    /// meanwhile, because a new event could get the cursor of one that the restore has lost.
    pub(crate) may_be_restored: bool,
    /// Whether the last progress record was too small for all the unsaved progress.
    pub(crate) has_more_progress: bool,
}

/// A change that is submitted to the journal.
pub(crate) enum Command {
    /// Store the events of an `add-event`.
    Publish(Publish),
    /// Store an `add-subscription`, or one part of a large one.
    Subscribe(SubscribePart),
    /// Remove the subscriptions that a `del-subscription` has matched.
    Unsubscribe(Vec<SubscriptionKey>),
    /// Remove streams whose subscriber is gone.
    Drop { decision: DropDecision, at: Micros },
    /// Store how far deliveries have come.
    SaveProgress(SaveScope),
    /// Store where the journal is, and fork the log if the journal was restored from a backup.
    SetOrigin { origin: Origin, fork: Option<Fork> },
}

impl Core {
    /// Creates an empty core, from an empty `log` and a new `planner`.
    pub(crate) fn new(log: Log, planner: Planner) -> Self {
        Self {
            stored: Stored::new(log),
            planner,
            may_be_restored: false,
            has_more_progress: false,
        }
    }

    /// Turns a command into the record to write, or refuses it. Returns `None` if nothing would
    /// change.
    pub(crate) fn plan(
        &mut self,
        command: Command,
        draft: &mut Draft,
    ) -> Result<Option<Record>, Refusal> {
        Ok(match command {
            Command::Publish(publish) => {
                let user = publish.user;
                let publication = self.plan_publish(publish, draft)?;
                publication.map(|publication| match user {
                    Some(user) => Record::UserPublish { user, publication },
                    None => Record::Publish(publication),
                })
            }
            Command::Subscribe(part) => self.stored.plan_subscribe(part, draft)?,
            Command::Unsubscribe(keys) => Some(self.stored.plan_unsubscribe(keys)),
            Command::Drop { decision, at } => self.plan_drop(&decision, at, draft)?,
            Command::SaveProgress(scope) => {
                let progress = self.planner.take_progress(&self.stored, scope);
                self.has_more_progress = self.planner.has_unsaved_progress();
                progress.map(Record::Progress)
            }
            Command::SetOrigin { origin, fork } => Some(Record::Origin { origin, fork }),
        })
    }

    /// Applies a record that has been written. For each subscription or stream that the record
    /// removes, the result says whether it still existed.
    ///
    /// If the record has events, `on_publish` is called with the number of the first, before any of
    /// them can leave the cache.
    pub(crate) fn apply(
        &mut self,
        record: Record,
        position: Position,
        now: Instant,
        mut on_publish: impl FnMut(&Log, Seq),
    ) -> Vec<bool> {
        self.stored.apply(record, position, &mut |stored, change| {
            if let Change::Published(events) = &change {
                let first = stored.log().next_seq() - events.len() as u64;
                on_publish(stored.log(), first);
            }
            self.planner.observe(stored, change, now);
        })
    }

    /// Undoes the planning of a record that could not be written.
    pub(crate) fn abandon(&mut self, record: Record) {
        self.stored.finish_planned(&record);
        if let Record::Progress(progress) = record {
            self.planner.return_progress(&self.stored, progress);
        }
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        self.snapshot_at(self.stored.origin())
    }

    /// Takes a snapshot that names `origin` as the place where it was taken.
    pub(crate) fn snapshot_at(&self, origin: Option<Origin>) -> Snapshot {
        self.stored
            .snapshot(self.planner.report(&self.stored), origin)
    }

    /// Updates which events the history on disk has, which may free segments in memory.
    pub(crate) fn set_history_extent(&mut self, extent: HistoryExtent, now: Instant) {
        self.stored
            .set_history_extent(extent, &mut |stored, change| {
                self.planner.observe(stored, change, now);
            });
    }

    /// Fills a new core from a snapshot, and from the earlier records that hold the cached events.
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

    /// Whether applying records has left work for [`Core::do_deferred_work`].
    #[inline]
    pub(crate) fn has_deferred_work(&self) -> bool {
        self.planner.routed() < self.stored.log().next_seq() || self.stored.has_dropped_rows()
    }

    /// Does one slice of the work that applying records has left: routing new events, and clearing
    /// away the rows of dropped streams.
    pub(crate) fn do_deferred_work(&mut self, now: Instant) {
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
            return Err(Refusal::unavailable(UNRECORDED_RESTORE_MESSAGE));
        }
        self.stored.plan_publish(publish, draft)
    }

    fn plan_drop(
        &mut self,
        decision: &DropDecision,
        at: Micros,
        draft: &mut Draft,
    ) -> Result<Option<Record>, Refusal> {
        let streams = self.planner.streams_to_drop(&self.stored, decision);
        if streams.is_empty() {
            return Ok(None);
        }
        let notice = match drop_notice(decision, at) {
            Some(events) => {
                let publish = Publish {
                    events,
                    batch: None,
                    user: None,
                    at,
                };
                self.plan_publish(publish, draft)?
            }
            None => None,
        };
        Ok(Some(self.stored.plan_drop(streams, notice)))
    }
}

/// The event that announces a drop, if the drop needs one.
fn drop_notice(decision: &DropDecision, at: Micros) -> Option<EventBatch> {
    let reason = match &decision.cause {
        // The directory's own event has already said why.
        DropCause::Deregistered => return None,
        DropCause::Absent => "it had no location for the whole subscriber timeout".to_owned(),
        DropCause::Failing(None) => "deliveries failed for the whole subscriber timeout".to_owned(),
        DropCause::Failing(Some(stream)) => {
            format!("deliveries to the stream {stream} failed for the whole subscriber timeout")
        }
    };
    let mut events = EventBatch::default();
    events.push(&BatchedEvent {
        component: EVENT_MANAGER,
        msg: Event::SUBSCRIBER_DROPPED,
        data: &decision.lookup.subscriber,
        time: &at.to_text(),
        body: Some(&reason),
    });
    Some(events)
}
