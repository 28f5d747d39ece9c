//! The records in the journal.
//!
//! All types here are part of the format. Add variants only at the end, and write a new variant
//! only to a journal whose format has it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_daemon::journal::Origin;
use sss_schemas::request::EventBatch;
use sss_schemas::{Epoch, Location};

use super::producers::{Batches, ProducerId};
use super::segment::Seq;
use super::selector::Selector;

/// The name of a subscriber or a stream.
pub(crate) type Name = Arc<str>;
/// The id of a user to whom a quota applies.
pub(crate) type Uid = u32;
/// Where a subscriber listens, lowest tier first.
pub(crate) type Locations = Arc<[Location]>;

/// One change to the stored state.
#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Publish(Publication),
    Subscribe {
        at: Micros,
        updates: Vec<StreamUpdate>,
    },
    Unsubscribe(Vec<SubscriptionKey>),
    /// Removes whole streams, and publishes the event that announces this.
    Drop {
        streams: Vec<StreamKey>,
        notice: Option<Publication>,
    },
    Progress(Progress),
    /// Since format 2: a `Subscribe` that shares a stream with the part before or after it.
    SubscribePart {
        at: Micros,
        updates: Vec<StreamUpdate>,
        links: PartLinks,
    },
    /// Since format 2: where the journal is now, and whether it was restored from a backup.
    Origin {
        origin: Origin,
        fork: Option<Fork>,
    },
    /// Since format 2: a `Publish` of a user who has a quota.
    UserPublish {
        user: Uid,
        publication: Publication,
    },
    /// Since format 2: a `SubscribePart` of such a user.
    UserSubscribe {
        user: Uid,
        at: Micros,
        updates: Vec<StreamUpdate>,
        links: PartLinks,
    },
}

/// Events that are added to the log together.
#[derive(Serialize, Deserialize)]
pub(crate) struct Publication {
    /// The number of the first event.
    pub(crate) first: Seq,
    pub(crate) received: Micros,
    /// The producer, and its stored batches including this one.
    pub(crate) producer: Option<(ProducerId, Batches)>,
    pub(crate) events: EventBatch,
}

/// The names that identify a stream.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct StreamKey {
    pub(crate) subscriber: Name,
    /// `None` for the stream of plain subscriptions.
    pub(crate) name: Option<Name>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SubscriptionKey {
    pub(crate) stream: StreamKey,
    pub(crate) selector: Arc<Selector>,
}

/// What one request does to one stream: it adds subscriptions, and may move the stream.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StreamUpdate {
    pub(crate) stream: StreamKey,
    /// The subscriber's locations, or empty to keep the known ones. Only the first update for each
    /// subscriber has them.
    pub(crate) locations: Locations,
    pub(crate) selectors: Vec<Arc<Selector>>,
    /// Where the stream starts if it is new or moves. `None` is the end of the log.
    pub(crate) start: Option<Seq>,
    /// Whether a stream that exists already is moved to `start`.
    pub(crate) moves: bool,
}

/// Whether a part of a large request shares a stream with the parts next to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PartLinks {
    /// The first stream of this part is the last of the previous part.
    pub(crate) continues_previous: bool,
    /// The last stream of this part is the first of the next part.
    pub(crate) continues_in_next: bool,
}

/// What deliveries and look-ups have changed since the last such record.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) streams: Vec<StreamProgress>,
    pub(crate) locations: Vec<(Name, Locations)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StreamProgress {
    pub(crate) stream: StreamKey,
    pub(crate) epoch: Epoch,
    /// Nothing before this event is left to deliver.
    pub(crate) position: Seq,
    pub(crate) failures: u64,
    pub(crate) tallies: Vec<(Arc<Selector>, Tally)>,
}

/// The counts of the events that were delivered for one subscription.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) delivered: u64,
    /// The delivered events that were not counted as matches when they were published.
    pub(crate) replayed: u64,
    /// The time of the last acknowledgement.
    pub(crate) last: Option<Micros>,
}

/// All that is counted for one subscription.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counters {
    /// Events from this one on were counted in `matches` when they were published.
    pub(crate) counted_from: Seq,
    pub(crate) matches: u64,
    /// How many failures the stream already had when the subscription was added.
    pub(crate) earlier_failures: u64,
    pub(crate) tally: Tally,
}

/// The start of a new branch of the log.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Fork {
    /// The log's new id.
    pub(crate) log: u64,
    pub(crate) at: Micros,
}

impl Record {
    pub(crate) fn publication(&self) -> Option<&Publication> {
        match self {
            Self::Publish(publication) | Self::UserPublish { publication, .. } => Some(publication),
            Self::Drop { notice, .. } => notice.as_ref(),
            _ => None,
        }
    }
}

impl StreamKey {
    /// The total length of the names, in bytes.
    pub(crate) fn size(&self) -> usize {
        self.subscriber.len() + self.name.as_deref().map_or(0, str::len)
    }
}
