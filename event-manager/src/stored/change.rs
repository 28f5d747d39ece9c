//! The changes that the stored state reports while it applies a record. The planner follows them.

use std::sync::Arc;

use sss_schemas::request::EventBatch;

use super::Stored;
use super::record::{Counters, Tally};
use super::segment::Segment;
use super::subscriptions::{Lifespan, StreamId, SubscriberId, SubscriptionId};

/// One step of applying a record. It is reported just after the stored state has changed.
pub(crate) enum Change<'a> {
    /// The log has been loaded from a snapshot. The subscriptions come next.
    LogLoaded,
    /// These events are now at the end of the log.
    Published(&'a EventBatch),
    /// The log no longer holds this segment in memory.
    Evicted(Arc<Segment>),
    SubscriberAdded(SubscriberId),
    /// A subscriber has subscribed, and the directory's locations for it have been stored.
    SubscriberMoved(SubscriberId),
    SubscriberRemoved(SubscriberId),
    /// A stream is new or has moved, and is owed its matches from its position on.
    StreamPositioned(StreamId),
    /// A stream now has all its subscriptions, and is no longer [held](Stored::is_held).
    StreamReleased(StreamId),
    StreamRemoved(StreamId),
    SubscriptionAdded(SubscriptionId),
    SubscriptionRemoved(SubscriptionId, Lifespan),
    /// This variant and those below pass on progress that a planner has saved earlier.
    SavedLocations(SubscriberId),
    SavedProgress {
        stream: StreamId,
        failures: u64,
    },
    SavedTally(SubscriptionId, Tally),
    SavedCounters(SubscriptionId, Counters),
}

/// A callback that is told of each [`Change`].
pub(super) type Observer<'a> = &'a mut dyn FnMut(&Stored, Change<'_>);
