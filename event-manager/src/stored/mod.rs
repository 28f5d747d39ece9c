//! The stored state: the log and its latest events, the subscriptions, the streams' positions, and
//! the producers.
//!
//! This is everything that the journal keeps. It changes only through [`Stored::apply`], so
//! replaying the journal gives the same state on every replica. It does no I/O and knows nothing of
//! delivery. The planner reads it, and is told of each [`Change`]. The only input from outside the
//! journal is which events the history on disk has.
//!
//! A *subscriber* is a component's name. It has *streams*, each an ordered feed with a position in
//! the log. A stream has *subscriptions*, which say what it gets.
//!
//! | Modules | Job |
//! |---|---|
//! | `plan`, `record` | Turn a command into a record for the journal |
//! | `apply`, `apply_subscriptions`, `change` | Apply a record, and report what has changed |
//! | `log`, `segment`, `retention`, `times` | The events in memory, and how many are kept |
//! | `lineage` | Which cursors are valid after a restore |
//! | `latest` | The newest event of each component and data |
//! | `subscriptions`, `selector`, `tables` | Subscribers, streams and subscriptions |
//! | `producers` | Detect a batch that is sent twice |
//! | `block`, `summary`, `archive` | How the history holds events, and how they are read back |
//! | `snapshot`, `backup` | Copies of the whole state |
//!
//! A type that is said to be *part of the format* is serialised with postcard, so its fields and
//! variants must keep their order.

mod apply;
mod apply_subscriptions;
mod archive;
mod backup;
mod block;
mod change;
mod latest;
mod lineage;
mod log;
mod plan;
mod producers;
pub(crate) mod record;
mod retention;
mod segment;
mod selector;
mod snapshot;
mod subscriptions;
mod summary;
mod tables;
mod times;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_daemon::journal::Origin;
use sss_schemas::Epoch;

pub(crate) use self::archive::{Archive, ArchivePart};
pub(crate) use self::block::Block;
pub(crate) use self::change::Change;
use self::latest::Latest;
pub(crate) use self::latest::LatestView;
pub(crate) use self::lineage::Lineage;
pub(crate) use self::log::Log;
pub(crate) use self::plan::{Draft, NumberedBatch, Publish, RequestedUpdate, SubscribePart};
pub(crate) use self::producers::ProducerId;
use self::producers::Producers;
pub(crate) use self::record::{Locations, Name, StreamKey};
pub(crate) use self::retention::{CacheLimits, HistoryExtent};
#[cfg(test)]
pub(crate) use self::segment::SEGMENT_BYTES;
pub(crate) use self::segment::{CachedEvent, LoggedEvent, Segment, Seq};
pub(crate) use self::selector::{EventPattern, Selector};
pub(crate) use self::snapshot::{DeliveryState, StreamState};
pub(crate) use self::subscriptions::{
    Generation, Lifespan, Stream, StreamId, SubscriberId, Subscription, SubscriptionId,
};
pub(crate) use self::summary::{SearchKeys, Summary};
pub(crate) use self::tables::Tables;
pub(crate) use self::times::TimeRange;

/// Everything that the journal keeps.
pub(crate) struct Stored {
    log: Log,
    latest: Option<Latest>,
    tables: Tables,
    producers: Producers,
    generation: Generation,
    /// The epoch that was given out last, to any stream.
    last_epoch: Epoch,
    /// A lower bound on the epoch of every stream. A restore raises it.
    min_epoch: Epoch,
    held: Option<HeldStream>,
    origin: Option<Origin>,
    last_change: Option<Micros>,
    /// How many records that remove subscriptions are planned and not yet applied.
    planned_removals: usize,
    /// The dropped streams that still have rows.
    dropped: Vec<StreamId>,
}

/// A stream that starts at an earlier event, and gets its subscriptions in several parts of one
/// request. It must deliver nothing until it has them all, or it would skip their matches. This
/// type is part of the format.
#[derive(Clone, Serialize, Deserialize)]
struct HeldStream {
    stream: StreamKey,
    from: Seq,
}

impl Stored {
    pub(crate) fn new(log: Log) -> Self {
        let latest_bytes = log.limits.latest_bytes;
        Self {
            latest: (latest_bytes > 0).then(|| Latest::new(latest_bytes, log.first_cached())),
            log,
            tables: Tables::default(),
            producers: Producers::default(),
            generation: Generation::default(),
            last_epoch: Epoch::default(),
            min_epoch: Epoch::default(),
            held: None,
            origin: None,
            last_change: None,
            planned_removals: 0,
            dropped: Vec::new(),
        }
    }

    pub(crate) fn log(&self) -> &Log {
        &self.log
    }

    /// The table of latest events, unless it is turned off.
    pub(crate) fn latest(&self) -> Option<&Latest> {
        self.latest.as_ref()
    }

    pub(crate) fn tables(&self) -> &Tables {
        &self.tables
    }

    /// The generation of the latest change to subscriptions.
    pub(crate) fn generation(&self) -> Generation {
        self.generation
    }

    pub(crate) fn epoch_of(&self, stream: StreamId) -> Epoch {
        self.tables.streams()[stream].epoch.max(self.min_epoch)
    }

    /// Whether a stream must stay where it is, because more of its subscriptions are on their way.
    #[inline]
    pub(crate) fn is_held(&self, stream: StreamId) -> bool {
        let held = self.held.as_ref();
        held.is_some_and(|held| held.stream == self.tables.streams()[stream].key)
    }

    /// The origin that was recorded last. It is used to detect a restore.
    pub(crate) fn origin(&self) -> Option<Origin> {
        self.origin
    }

    /// When the latest event or subscription was stored, if the journal still has its record.
    pub(crate) fn last_change(&self) -> Option<Micros> {
        self.last_change
    }

    /// Brings the view of the latest events up to date for a search. This changes nothing that the
    /// journal keeps.
    pub(crate) fn update_latest_index(&mut self) {
        if let Some(latest) = &mut self.latest {
            latest.update_index();
        }
    }

    /// Sets `last_epoch` to a new epoch, which is later than all before it.
    fn advance_epoch(&mut self, at: Micros, is_move: bool) {
        self.last_epoch = self.last_epoch.next(at.0.max(0) as u64, is_move);
    }
}
