//! The tables of subscribers, streams and subscriptions, and their indexes.
//!
//! Only the methods here change the tables, and they keep the indexes and totals in step. No change
//! takes longer for a larger table, or for a subscriber with more streams.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;
use sss_daemon::search;
use sss_daemon::table::{Id, Rows, Table};
use sss_schemas::pattern::{PatternSet, Postings};
use sss_schemas::{Epoch, Field, SubscriptionField, limits};

use super::record::{Locations, Name, StreamKey, Uid};
use super::segment::Seq;
use super::selector::Selector;
use super::subscriptions::{
    Generation, RetiredSubscription, Stream, StreamId, Subscriber, SubscriberId, Subscription,
    SubscriptionId,
};

/// The memory that a retired subscription takes on top of its values.
const RETIRED_ROW_BYTES: usize = 512;
/// The memory for all retired subscriptions.
const MAX_RETIRED_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Tables {
    subscribers: Table<SubscriberId, Subscriber>,
    subscribers_by_name: Postings,
    streams: Table<StreamId, Stream>,
    streams_by_key: Postings,
    streams_by_subscriber: Postings,
    subscriptions: Table<SubscriptionId, Subscription>,
    subscriptions_by_identity: Postings,
    subscriptions_by_stream: Postings,
    /// This index and the next two serve `get-subscription` and `del-subscription`.
    subscriptions_by_notify: Postings,
    subscriptions_by_stream_name: Postings,
    subscriptions_by_data: Postings,
    /// This total and the next two leave out dropped streams.
    stream_count: usize,
    subscription_count: usize,
    weight: usize,
    retired_bytes: usize,
    /// How much of each user's quota is in use. Rows of dropped streams count until they are
    /// cleared away.
    units_by_user: HashMap<Uid, usize>,
}

/// Reading.
impl Tables {
    pub(crate) fn subscribers(&self) -> &Rows<SubscriberId, Subscriber> {
        self.subscribers.rows()
    }

    pub(crate) fn streams(&self) -> &Rows<StreamId, Stream> {
        self.streams.rows()
    }

    pub(crate) fn subscriptions(&self) -> &Rows<SubscriptionId, Subscription> {
        self.subscriptions.rows()
    }

    pub(crate) fn stream_count(&self) -> usize {
        self.stream_count
    }

    pub(crate) fn subscription_count(&self) -> usize {
        self.subscription_count
    }

    /// How many bytes all subscriptions count against the limit.
    pub(crate) fn weight(&self) -> usize {
        self.weight
    }

    pub(super) fn units_of(&self, user: Uid) -> usize {
        self.units_by_user.get(&user).copied().unwrap_or(0)
    }

    pub(crate) fn find_subscriber(&self, name: &str) -> Option<SubscriberId> {
        let index = &self.subscribers_by_name;
        ids_under(index, index.hash(name)).find(|id| *self.subscribers[*id].name == *name)
    }

    pub(crate) fn find_stream(&self, key: &StreamKey) -> Option<StreamId> {
        let index = &self.streams_by_key;
        ids_under(index, index.hash(key)).find(|id| self.streams[*id].key == *key)
    }

    pub(crate) fn find_subscription(
        &self,
        stream: StreamId,
        selector: &Selector,
    ) -> Option<SubscriptionId> {
        let identity = selector.identity();
        ids_under(
            &self.subscriptions_by_identity,
            self.subscriptions_by_identity.hash((stream, identity)),
        )
        .find(|id| {
            let subscription = &self.subscriptions[*id];
            subscription.stream == stream && subscription.selector.identity() == identity
        })
    }

    pub(crate) fn streams_of(&self, subscriber: SubscriberId) -> impl Iterator<Item = StreamId> {
        ids_under(&self.streams_by_subscriber, key_of(subscriber))
    }

    pub(crate) fn subscriptions_of(
        &self,
        stream: StreamId,
    ) -> impl Iterator<Item = SubscriptionId> {
        ids_under(&self.subscriptions_by_stream, key_of(stream))
    }

    /// The subscriptions that might match, unless there are more than `max`.
    pub(crate) fn candidates(
        &self,
        patterns: &PatternSet<SubscriptionField>,
        max: usize,
    ) -> Option<search::CandidateIds<SubscriptionId>> {
        let indexes = [
            (SubscriptionField::Notify, &self.subscriptions_by_notify),
            (
                SubscriptionField::Stream,
                &self.subscriptions_by_stream_name,
            ),
            (SubscriptionField::Data, &self.subscriptions_by_data),
        ];
        let all = self.subscriptions().iter().map(|(id, _)| id);
        search::candidate_ids(patterns, &indexes, (self.subscriptions.len(), all), max)
    }
}

/// Changing.
impl Tables {
    pub(super) fn add_subscriber(&mut self, name: Name, locations: Locations) -> SubscriberId {
        let hash = self.subscribers_by_name.hash(&*name);
        let id = self.subscribers.insert(Subscriber { name, locations });
        self.subscribers_by_name.insert(hash, id.into());
        id
    }

    pub(super) fn set_locations(&mut self, id: SubscriberId, locations: Locations) {
        self.subscribers[id].locations = locations;
    }

    pub(super) fn remove_subscriber(&mut self, id: SubscriberId) {
        let subscriber = self.subscribers.remove(id);
        let hash = self.subscribers_by_name.hash(&*subscriber.name);
        self.subscribers_by_name.remove(hash, id.into());
    }

    pub(super) fn add_stream(&mut self, subscriber: SubscriberId, name: Option<Name>) -> StreamId {
        let key = StreamKey {
            subscriber: self.subscribers[subscriber].name.clone(),
            name,
        };
        let hash = self.streams_by_key.hash(&key);
        let id = self.streams.insert(Stream {
            key,
            subscriber,
            position: 0,
            retired: None,
            all_owed_before: 0,
            is_dropped: false,
            epoch: Epoch::default(),
            moved: Generation::default(),
            weight: 0,
        });
        self.streams_by_key.insert(hash, id.into());
        self.streams_by_subscriber
            .insert(key_of(subscriber), id.into());
        self.stream_count += 1;
        id
    }

    pub(super) fn stream_mut(&mut self, id: StreamId) -> &mut Stream {
        &mut self.streams[id]
    }

    /// Moves a subscription's first event back to `from`, if that is earlier.
    pub(super) fn extend_back(&mut self, id: SubscriptionId, from: Seq) {
        let start = &mut self.subscriptions[id].from;
        *start = from.min(*start);
    }

    /// Makes a stream and its subscriptions count as gone. Their rows are removed later.
    pub(super) fn drop_stream(&mut self, id: StreamId) {
        self.forget_retired(id, Seq::MAX);
        let stream = &mut self.streams[id];
        stream.is_dropped = true;
        self.streams_by_key
            .remove(self.streams_by_key.hash(&stream.key), id.into());
        self.streams_by_subscriber
            .remove(key_of(stream.subscriber), id.into());
        self.stream_count -= 1;
        self.subscription_count -= self.subscriptions_by_stream.count(key_of(id));
        self.weight -= stream.weight;
    }

    /// Removes the row of a dropped stream that has no subscription left.
    pub(super) fn remove_stream(&mut self, id: StreamId) {
        self.streams.remove(id);
    }

    pub(super) fn add_subscription(&mut self, subscription: Subscription) -> SubscriptionId {
        let stream = &mut self.streams[subscription.stream];
        let weight = weight_of(&stream.key, &subscription.selector);
        stream.weight += weight;
        self.weight += weight;
        self.subscription_count += 1;
        if let Some(user) = subscription.user {
            *self.units_by_user.entry(user).or_default() += limits::quota_units(weight);
        }
        let id = self.subscriptions.insert(subscription);
        self.update_indexes(id, Postings::insert);
        id
    }

    pub(super) fn remove_subscription(&mut self, id: SubscriptionId) -> Subscription {
        self.update_indexes(id, Postings::remove);
        let subscription = self.subscriptions.remove(id);
        let stream = &mut self.streams[subscription.stream];
        let weight = weight_of(&stream.key, &subscription.selector);
        if !stream.is_dropped {
            stream.weight -= weight;
            self.weight -= weight;
            self.subscription_count -= 1;
        }
        if let Some(user) = subscription.user {
            match self.units_of(user) - limits::quota_units(weight) {
                0 => self.units_by_user.remove(&user),
                left => self.units_by_user.insert(user, left),
            };
        }
        subscription
    }

    /// Keeps a removed subscription. If there is no room for it, the stream errs towards being owed
    /// too much.
    pub(super) fn retire(&mut self, id: StreamId, retired: RetiredSubscription) {
        let bytes = retired_bytes(&retired);
        if self.retired_bytes + bytes > MAX_RETIRED_BYTES {
            self.forget_retired(id, Seq::MAX);
            self.streams[id].all_owed_before = retired.lifespan.until;
            return;
        }
        self.retired_bytes += bytes;
        let all = self.streams[id].retired.get_or_insert_default();
        Arc::make_mut(all).push_back(retired);
    }

    /// Forgets the retired subscriptions that matter only to events before `position`.
    pub(super) fn forget_retired(&mut self, id: StreamId, position: Seq) {
        let slot = &mut self.streams[id].retired;
        let Some(all) = slot else { return };
        let count = all.partition_point(|retired| retired.lifespan.until <= position);
        self.retired_bytes -= all.range(..count).map(retired_bytes).sum::<usize>();
        if count == all.len() {
            *slot = None;
        } else if count > 0 {
            Arc::<VecDeque<_>>::make_mut(all).drain(..count);
        }
    }

    fn update_indexes(&mut self, id: SubscriptionId, update: fn(&mut Postings, u64, u32)) {
        let Subscription {
            stream, selector, ..
        } = &self.subscriptions[id];
        let key = &self.streams[*stream].key;
        let identity = self
            .subscriptions_by_identity
            .hash((*stream, selector.identity()));
        update(&mut self.subscriptions_by_identity, identity, id.into());
        update(
            &mut self.subscriptions_by_stream,
            key_of(*stream),
            id.into(),
        );

        let stream_name = key.name.as_deref().unwrap_or_default();
        for (index, field, value) in [
            (
                &mut self.subscriptions_by_notify,
                SubscriptionField::Notify,
                &*key.subscriber,
            ),
            (
                &mut self.subscriptions_by_stream_name,
                SubscriptionField::Stream,
                stream_name,
            ),
            (
                &mut self.subscriptions_by_data,
                SubscriptionField::Data,
                &*selector.data,
            ),
        ] {
            let hash = index.hash(&*field.normalize(value));
            update(index, hash, id.into());
        }
    }
}

/// How many bytes a subscription counts against the limit.
pub(super) fn weight_of(stream: &StreamKey, selector: &Selector) -> usize {
    stream.size() + selector.weight()
}

fn retired_bytes(retired: &RetiredSubscription) -> usize {
    RETIRED_ROW_BYTES + retired.selector.weight()
}

fn ids_under<I: Id>(index: &Postings, key: u64) -> impl Iterator<Item = I> {
    index.ids(key).map(I::from)
}

/// An id serves as its own hash. It has no collisions, so the entries under it need no further
/// check.
fn key_of(id: impl Id) -> u64 {
    u64::from(id.into())
}
