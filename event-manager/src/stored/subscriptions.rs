//! The rows that are stored for subscribers, streams and subscriptions.
//!
//! # What a stream is owed
//!
//! An event becomes owed to a stream if a subscription matches it when it is published, or when the
//! stream starts or moves to a position before it. It stays owed, until it is acknowledged, for as
//! long as any subscription of the stream matches it.
//!
//! That subscription may be younger than the event, as when a component replaces its filter. So a
//! removed subscription is kept as [`Retired`] until the stream has passed the events of its time.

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

/// Puts changes to subscriptions in order, also those with no event between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Generation(pub(super) u64);

#[derive(Clone)]
pub(crate) struct Subscriber {
    pub(crate) name: Name,
    /// The last that were saved, so that delivery can start while the directory is down.
    pub(crate) locations: Locations,
}

#[derive(Clone)]
pub(crate) struct Stream {
    pub(crate) key: StreamKey,
    pub(crate) subscriber: SubscriberId,
    /// As last saved: nothing before this event is left to deliver.
    pub(crate) position: Seq,
    /// Oldest first.
    pub(crate) retired: Option<Arc<VecDeque<Retired>>>,
    /// Earlier events are owed if any subscription matches them. This stands in for retired
    /// subscriptions that there was no room for.
    pub(crate) all_owed_before: Seq,
    /// A dropped stream's row stays until its subscriptions have been cleared away.
    pub(crate) is_dropped: bool,
    pub(super) epoch: Epoch,
    pub(super) moved: Generation,
    /// What its subscriptions count against the limit in bytes.
    pub(super) weight: usize,
}

#[derive(Clone)]
pub(crate) struct Subscription {
    pub(crate) stream: StreamId,
    pub(crate) selector: Arc<Selector>,
    pub(crate) pattern: Arc<EventPattern>,
    pub(crate) added: Generation,
    /// Read it with [`Stream::start_of`].
    pub(super) from: Seq,
    /// The user in whose quota it counts.
    pub(super) user: Option<Uid>,
}

/// A removed subscription, whose matches may still be owed through another.
#[derive(Clone)]
pub(crate) struct Retired {
    pub(crate) selector: Arc<Selector>,
    pub(crate) pattern: Arc<EventPattern>,
    pub(crate) life: Life,
}

/// When a retired subscription was there. Its serialised form is part of the format.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Life {
    /// It made its matches owed from this event on.
    pub(crate) from: Seq,
    /// The first event that was published after its removal.
    pub(crate) until: Seq,
    pub(crate) added: Generation,
    pub(crate) removed: Generation,
}

impl Generation {
    /// Later than any change.
    pub(crate) const NEVER: Self = Self(u64::MAX);
}

impl Stream {
    /// The first event that `subscription`, which is one of its own, makes owed.
    pub(crate) fn start_of(&self, subscription: &Subscription) -> Seq {
        // A move applies to every subscription, without touching each.
        if subscription.added < self.moved {
            0
        } else {
            subscription.from
        }
    }
}
