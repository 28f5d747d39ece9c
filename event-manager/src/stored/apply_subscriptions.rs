//! Applying the records that add and remove subscriptions.
//!
//! A stream exists while it has a subscription, and a subscriber while it has a stream. A stream
//! may have very many subscriptions, so dropping it only marks it. [`Stored::clear_dropped`] then
//! removes its rows a few at a time.

use std::sync::Arc;

use sss_daemon::Micros;

use super::change::{Change, Observer};
use super::record::{Locations, PartLinks, StreamKey, StreamUpdate, SubscriptionKey, Uid};
use super::segment::Seq;
use super::selector::Selector;
use super::subscriptions::{
    Generation, Lifespan, RetiredSubscription, StreamId, Subscription, SubscriptionId,
};
use super::{HeldStream, Stored};

const MAX_ROWS_CLEARED_PER_CALL: usize = 1024;

impl Stored {
    pub(super) fn subscribe(
        &mut self,
        updates: Vec<StreamUpdate>,
        links: PartLinks,
        user: Option<Uid>,
        at: Micros,
        observe: Observer<'_>,
    ) {
        self.last_change = Some(at);
        let count = updates.len();
        for (index, update) in updates.into_iter().enumerate() {
            // Only the first and the last stream of a part can be shared with another part.
            let links = PartLinks {
                continues_previous: links.continues_previous && index == 0,
                continues_in_next: links.continues_in_next && index + 1 == count,
            };
            self.update_stream(update, links, user, at, observe);
        }
    }

    /// Creates or moves one stream as `update` asks, and adds the subscriptions to it.
    fn update_stream(
        &mut self,
        update: StreamUpdate,
        links: PartLinks,
        user: Option<Uid>,
        at: Micros,
        observe: Observer<'_>,
    ) {
        let StreamUpdate {
            stream: key,
            locations,
            selectors,
            start,
            moves,
        } = update;
        self.generation.0 += 1;
        let existing = self.tables.find_stream(&key);
        let stream = match existing {
            Some(stream) => stream,
            None => self.add_stream(key.clone(), observe),
        };
        if !locations.is_empty() {
            let subscriber = self.tables.streams()[stream].subscriber;
            self.tables.set_locations(subscriber, locations);
            observe(self, Change::SubscriberMoved(subscriber));
        }

        // The first event that the new subscriptions make owed.
        let mut from = self.log.next_seq();
        let continues_held_stream = links.continues_previous && self.is_held(stream);
        if existing.is_none() || moves {
            from = start.unwrap_or(from);
            self.begin_epoch(stream, from, at, moves);
            if links.continues_in_next && start.is_some() {
                self.held = Some(HeldStream { stream: key, from });
            }
            observe(self, Change::StreamPositioned(stream));
        } else if let Some(held) = self.held.as_ref().filter(|_| continues_held_stream) {
            from = held.from;
            observe(self, Change::StreamPositioned(stream));
        }
        for selector in selectors {
            // Another request may have added this subscription between two parts of this request.
            // It must then reach back as far as the others.
            if continues_held_stream
                && let Some(id) = self.tables.find_subscription(stream, &selector)
            {
                self.tables.extend_back(id, from);
            }
            self.add_subscription(stream, selector, from, self.generation, user, observe);
        }
        if continues_held_stream && !links.continues_in_next {
            cov_mark::hit!(held_stream_is_released);
            self.held = None;
            observe(self, Change::StreamReleased(stream));
        }
    }

    /// Puts a new or moved stream at `position`, in a new epoch.
    fn begin_epoch(&mut self, id: StreamId, position: Seq, at: Micros, is_move: bool) {
        if self.is_held(id) {
            self.held = None;
        }
        self.advance_epoch(at, is_move);
        self.tables.forget_retired(id, Seq::MAX);
        let stream = self.tables.stream_mut(id);
        stream.epoch = self.last_epoch;
        stream.position = position;
        stream.moved = self.generation;
        stream.all_owed_before = 0;
    }

    /// Adds a stream, and its subscriber if that is new. The caller must set the stream's position.
    pub(super) fn add_stream(&mut self, key: StreamKey, observe: Observer<'_>) -> StreamId {
        let subscriber = match self.tables.find_subscriber(&key.subscriber) {
            Some(subscriber) => subscriber,
            None => {
                let subscriber = self
                    .tables
                    .add_subscriber(key.subscriber, Locations::default());
                observe(self, Change::SubscriberAdded(subscriber));
                subscriber
            }
        };
        self.tables.add_stream(subscriber, key.name)
    }

    /// Returns `None` if the stream already has this subscription, or if its pattern does not
    /// compile.
    pub(super) fn add_subscription(
        &mut self,
        stream: StreamId,
        selector: Arc<Selector>,
        from: Seq,
        added: Generation,
        user: Option<Uid>,
        observe: Observer<'_>,
    ) -> Option<SubscriptionId> {
        if self.tables.find_subscription(stream, &selector).is_some() {
            return None;
        }
        let pattern = match selector.compile() {
            Ok(pattern) => Arc::new(pattern),
            Err(refusal) => {
                let subscriber = &self.tables.streams()[stream].key.subscriber;
                tracing::error!(?subscriber, "cannot load a subscription: {refusal}");
                return None;
            }
        };
        let id = self.tables.add_subscription(Subscription {
            stream,
            selector,
            pattern,
            added,
            from,
            user,
        });
        observe(self, Change::SubscriptionAdded(id));
        Some(id)
    }

    /// Removes a subscription, and its stream if no other is left. Returns whether the subscription
    /// existed.
    pub(super) fn unsubscribe(&mut self, key: &SubscriptionKey, observe: Observer<'_>) -> bool {
        let Some(stream) = self.tables.find_stream(&key.stream) else {
            return false;
        };
        let Some(subscription) = self.tables.find_subscription(stream, &key.selector) else {
            return false;
        };
        self.generation.0 += 1;
        let removed = self.remove_subscription(subscription);
        let lifespan = removed.lifespan;
        let row = &self.tables.streams()[stream];
        // A subscription that was active for no event may still have inherited events from a
        // retired one.
        let saw_events = lifespan.from < lifespan.until || row.retired.is_some();
        if self.tables.subscriptions_of(stream).next().is_none() {
            self.drop_stream(stream, observe);
        } else if saw_events && row.position < lifespan.until {
            self.tables.retire(stream, removed);
        }
        observe(self, Change::SubscriptionRemoved(subscription, lifespan));
        true
    }

    fn remove_subscription(&mut self, id: SubscriptionId) -> RetiredSubscription {
        let subscription = self.tables.remove_subscription(id);
        RetiredSubscription {
            lifespan: Lifespan {
                from: self.tables.streams()[subscription.stream].start_of(&subscription),
                until: self.log.next_seq(),
                added: subscription.added,
                removed: self.generation,
            },
            selector: subscription.selector,
            pattern: subscription.pattern,
        }
    }

    /// Marks a stream as dropped, and removes its subscriber if no other stream is left.
    pub(super) fn drop_stream(&mut self, stream: StreamId, observe: Observer<'_>) {
        if self.is_held(stream) {
            self.held = None;
        }
        self.tables.drop_stream(stream);
        self.dropped.push(stream);
        observe(self, Change::StreamRemoved(stream));
        let subscriber = self.tables.streams()[stream].subscriber;
        if self.tables.streams_of(subscriber).next().is_none() {
            self.tables.remove_subscriber(subscriber);
            observe(self, Change::SubscriberRemoved(subscriber));
        }
    }

    /// Whether [`Stored::clear_dropped`] has work left.
    pub(crate) fn has_dropped_rows(&self) -> bool {
        !self.dropped.is_empty()
    }

    /// Removes some of the rows of dropped streams. Readers already ignore those rows, so they see
    /// no change.
    pub(crate) fn clear_dropped(&mut self, observe: Observer<'_>) {
        for _ in 0..MAX_ROWS_CLEARED_PER_CALL {
            let Some(&stream) = self.dropped.last() else {
                return;
            };
            let subscription = self.tables.subscriptions_of(stream).next();
            if let Some(subscription) = subscription {
                let removed = self.remove_subscription(subscription);
                observe(
                    self,
                    Change::SubscriptionRemoved(subscription, removed.lifespan),
                );
            } else {
                self.tables.remove_stream(stream);
                self.dropped.pop();
            }
        }
    }
}
