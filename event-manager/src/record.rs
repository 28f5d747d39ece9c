//! What the event manager stores. Add variants only at the end; any other change needs a new format version.

use std::sync::Arc;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::request::EventBatch;
use sss_schemas::{Epoch, Location, Syntax};

use crate::producers::{Batches, ProducerId};
use crate::{Name, Seq};

#[derive(Serialize, Deserialize)]
pub(crate) enum Record {
    Publish(Publication),
    Subscribe {
        at: Micros,
        enrolments: Vec<Enrolment>,
    },
    Unsubscribe(Vec<(StreamKey, Arc<Selector>)>),
    Drop {
        streams: Vec<StreamKey>,
        notice: Option<Publication>,
    },
    /// What deliveries and look-ups have changed since the last such record.
    Progress {
        streams: Vec<StreamProgress>,
        locations: Vec<(Name, Locations)>,
    },
}

pub(crate) type Locations = Arc<[Location]>;

#[derive(Serialize, Deserialize)]
pub(crate) struct Publication {
    pub(crate) first: Seq,
    pub(crate) received: Micros,
    pub(crate) producer: Option<(ProducerId, Batches)>,
    pub(crate) events: EventBatch,
}

/// What a subscription asks of `component`, `msg` and `data`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Selector {
    pub(crate) values: [CompactString; 3],
    pub(crate) syntax: Syntax,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct StreamKey {
    pub(crate) subscriber: Name,
    /// `None` for the stream of plain subscriptions.
    pub(crate) name: Option<Name>,
}

/// The subscriptions that one request adds to one stream.
#[derive(Serialize, Deserialize)]
pub(crate) struct Enrolment {
    pub(crate) stream: StreamKey,
    /// Empty on all but the first of a subscriber's enrolments in a record.
    pub(crate) locations: Locations,
    pub(crate) selectors: Vec<Arc<Selector>>,
    /// `None` is the end of the log.
    pub(crate) start: Option<Seq>,
    pub(crate) moves: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StreamProgress {
    pub(crate) stream: StreamKey,
    pub(crate) epoch: Epoch,
    /// Nothing before this is left to deliver.
    pub(crate) next: Seq,
    pub(crate) failures: u64,
    pub(crate) tallies: Vec<(Arc<Selector>, Tally)>,
}

/// What deliveries have done for one subscription.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) delivered: u64,
    /// Those that were not counted as matches when they were published.
    pub(crate) replayed: u64,
    pub(crate) last: Option<Micros>,
}

/// The events themselves stay in their records.
#[derive(Serialize, Deserialize)]
pub(crate) struct Snapshot {
    pub(crate) log: u64,
    pub(crate) first: Seq,
    pub(crate) next: Seq,
    pub(crate) producers: Vec<(ProducerId, Batches)>,
    pub(crate) registry: SavedRegistry,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SavedRegistry {
    pub(crate) last_epoch: Epoch,
    pub(crate) streams: Vec<SavedStream>,
    pub(crate) locations: Vec<(Name, Locations)>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SavedStream {
    pub(crate) key: StreamKey,
    pub(crate) epoch: Epoch,
    pub(crate) next: Seq,
    pub(crate) failures: u64,
    pub(crate) subscriptions: Vec<SavedSubscription>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedSubscription {
    pub(crate) selector: Arc<Selector>,
    /// It matches no event before this one.
    pub(crate) from: Seq,
    /// Events from here on were counted in `matches` when they were published.
    pub(crate) counted_from: Seq,
    pub(crate) matches: u64,
    /// Its stream's failures when it was added.
    pub(crate) earlier_failures: u64,
    pub(crate) tally: Tally,
}

impl Record {
    pub(crate) fn publication(&self) -> Option<&Publication> {
        match self {
            Self::Publish(publication) => Some(publication),
            Self::Drop { notice, .. } => notice.as_ref(),
            _ => None,
        }
    }
}
