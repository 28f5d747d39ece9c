//! The rows that are stored for subscribers, streams and subscriptions.
//!
//! # What a stream is owed
//!
//! An event becomes owed to a stream if one of the stream's subscriptions matches it, either when
//! it is published or when the stream starts or moves to a position before it. The event then stays
//! owed until it is acknowledged, for as long as any subscription of the stream matches it.
//!
//! That later subscription may be newer than the event, as when a component replaces its filter. So
//! a removed subscription is kept as a [`RetiredSubscription`] until the stream has passed all the
//! events that were published while it was active.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::id_type;
use sss_schemas::Epoch;

use super::record::{Locations, Name, StreamKey, Uid};
use super::segment::Seq;
use super::selector::{EventPattern, Selector};

id_type! {
    pub(crate) struct SubscriberId;
}
id_type! {
    pub(crate) struct StreamId;
}
id_type! {
    pub(crate) struct SubscriptionId;
}

/// A counter that orders the changes to subscriptions, even those with no event between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Generation(pub(super) u64);

#[derive(Clone)]
pub(crate) struct Subscriber {
    pub(crate) name: Name,
    /// The locations that were saved last, so that delivery can start while the directory is down.
    pub(crate) locations: Locations,
}

#[derive(Clone)]
pub(crate) struct Stream {
    pub(crate) key: StreamKey,
    pub(crate) subscriber: SubscriberId,
    /// The position that was saved last. Nothing before this event is left to deliver.
    pub(crate) position: Seq,
    /// The removed subscriptions that still matter, oldest first.
    pub(crate) retired: Option<Arc<VecDeque<RetiredSubscription>>>,
    /// Earlier events are owed if any present subscription matches them. This replaces the retired
    /// subscriptions when there is no room to keep them.
    pub(crate) all_owed_before: Seq,
    /// A dropped stream's row stays until its subscriptions have been cleared away.
    pub(crate) is_dropped: bool,
    pub(super) epoch: Epoch,
    /// When the stream was created or last moved.
    pub(super) moved: Generation,
    /// How many bytes the stream's subscriptions count against the limit.
    pub(super) weight: usize,
}

#[derive(Clone)]
pub(crate) struct Subscription {
    pub(crate) stream: StreamId,
    pub(crate) selector: Arc<Selector>,
    pub(crate) pattern: Arc<EventPattern>,
    pub(crate) added: Generation,
    /// The first event that the subscription makes owed, unless the stream has moved since. Read it
    /// with [`Stream::start_of`].
    pub(super) from: Seq,
    /// The user in whose quota it counts.
    pub(super) user: Option<Uid>,
}

/// A removed subscription. The events that it made owed stay so if another subscription matches
/// them.
#[derive(Clone)]
pub(crate) struct RetiredSubscription {
    pub(crate) selector: Arc<Selector>,
    pub(crate) pattern: Arc<EventPattern>,
    pub(crate) lifespan: Lifespan,
}

/// When a subscription was active. This type is part of the format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Lifespan {
    /// The first event that the subscription made owed.
    pub(crate) from: Seq,
    /// The first event that was published after the subscription was removed.
    pub(crate) until: Seq,
    pub(crate) added: Generation,
    pub(crate) removed: Generation,
}

impl Generation {
    /// Later than any change.
    pub(crate) const NEVER: Self = Self(u64::MAX);
}

impl Stream {
    /// The first event that one of this stream's subscriptions makes owed.
    pub(crate) fn start_of(&self, subscription: &Subscription) -> Seq {
        // After a move, all older subscriptions apply from wherever the stream is. Working that out
        // here saves a move from updating each of them.
        if subscription.added < self.moved {
            0
        } else {
            subscription.from
        }
    }
}
