//! The records in the journal.
//!
//! Their serialised form is the format. Add variants only at the end, and write a new one only to
//! a journal whose format has it.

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
/// A user who has a quota.
pub(crate) type Uid = u32;
/// Where a subscriber listens, lowest tier first.
pub(crate) type Locations = Arc<[Location]>;

#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Publish(Publication),
    Subscribe {
        at: Micros,
        enrolments: Vec<Enrolment>,
    },
    Unsubscribe(Vec<SubscriptionKey>),
    Drop {
        streams: Vec<StreamKey>,
        notice: Option<Publication>,
    },
    Progress(Progress),
    /// Since format 2: a `Subscribe` that shares a stream with the part before or after it.
    SubscribePart {
        at: Micros,
        enrolments: Vec<Enrolment>,
        links: Links,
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
        enrolments: Vec<Enrolment>,
        links: Links,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Publication {
    pub(crate) first: Seq,
    pub(crate) received: Micros,
    pub(crate) producer: Option<(ProducerId, Batches)>,
    pub(crate) events: EventBatch,
}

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

/// The subscriptions that one request adds to one stream.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Enrolment {
    pub(crate) stream: StreamKey,
    /// Empty if the known ones stay, as on all but the first enrolment of a subscriber.
    pub(crate) locations: Locations,
    pub(crate) selectors: Vec<Arc<Selector>>,
    /// Where the stream starts if it is new or moves. `None` is the end of the log.
    pub(crate) start: Option<Seq>,
    pub(crate) moves: bool,
}

/// How a part of a large request hangs together with its neighbours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Links {
    /// Its first stream is the last of the part before.
    pub(crate) continues: bool,
    /// Its last stream is the first of the next part.
    pub(crate) is_continued: bool,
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

/// What deliveries have done for one subscription.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) delivered: u64,
    /// The delivered events that were not counted as matches when they were published.
    pub(crate) replayed: u64,
    pub(crate) last: Option<Micros>,
}

/// All that is counted for one subscription.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Counters {
    /// Events from this one on were counted in `matches` when they were published.
    pub(crate) counted_from: Seq,
    pub(crate) matches: u64,
    /// The failures that its stream had when it was added.
    pub(crate) earlier_failures: u64,
    pub(crate) tally: Tally,
}

/// The start of a new branch of the log.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Fork {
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
    /// The bytes in its names.
    pub(crate) fn size(&self) -> usize {
        self.subscriber.len() + self.name.as_deref().map_or(0, str::len)
    }
}
