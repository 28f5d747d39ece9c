//! Subscribers, their streams and their subscriptions.

mod backlog;
mod delivery;
mod listing;
mod presence;
mod readings;
mod router;
mod saving;

use std::sync::Arc;
use std::time::Instant;

use foldhash::{HashMap, HashSet};
use slab::Slab;
use sss_daemon::Micros;
use sss_schemas::pattern::Postings;
use sss_schemas::request::EventBatch;
use sss_schemas::{Epoch, Field, SubscriptionField};
use tokio::sync::Notify;

pub(crate) use backlog::Backlog;
pub(crate) use delivery::{Duty, Post};
pub(crate) use listing::Listed;
pub(crate) use presence::{Cause, Verdict};

use self::delivery::Dispatch;
use self::presence::Presence;
use self::readings::Totals;
use self::router::{Member, RouteId, Router};
use self::saving::Unsaved;
use crate::record::{Enrolment, Locations, SavedSubscription, Selector, StreamKey, Tally};
use crate::{Name, Seq};

type StreamId = u32;
type SubscriptionId = u32;

#[derive(Default)]
pub(crate) struct Registry {
    subscribers: HashMap<Name, Subscriber>,
    streams: Slab<Stream>,
    subscriptions: Slab<Subscription>,
    router: Router,
    by_notify: Postings,
    by_data: Postings,
    last_epoch: Epoch,
    pub(crate) dispatch: Dispatch,
    pub(crate) presence: Presence,
    pub(crate) unsaved: Unsaved,
    pub(crate) totals: Totals,
}

#[derive(Default)]
struct Subscriber {
    streams: HashMap<Option<Name>, StreamId>,
    /// The last that were known, so that delivery goes on while the directory is down.
    locations: Locations,
    /// Changes each time it subscribes, which voids what was found out about it before.
    generation: u64,
    absent_since: Option<Instant>,
}

struct Stream {
    key: StreamKey,
    epoch: Epoch,
    subscriptions: HashMap<RouteId, SubscriptionId>,
    backlog: Backlog,
    failures: u64,
    failing_since: Option<Instant>,
    /// Calls its courier, if it has one.
    bell: Option<Arc<Notify>>,
    unsaved: HashSet<SubscriptionId>,
}

struct Subscription {
    /// Its `matches` lacks what its route has matched since `matched_before`.
    saved: SavedSubscription,
    matched_before: u64,
    stream: StreamId,
    route: RouteId,
    place: usize,
}

impl Registry {
    pub(crate) fn len(&self) -> usize {
        self.subscriptions.len()
    }

    pub(crate) fn has_stream(&self, key: &StreamKey) -> bool {
        self.find_stream(key).is_some()
    }

    pub(crate) fn contains(&self, stream: &StreamKey, selector: &Selector) -> bool {
        self.find(stream, selector).is_some()
    }

    /// Has the locations of a component checked, if it is a subscriber.
    pub(crate) fn look_up_again(&mut self, component: &str) {
        if let Some((name, _)) = self.subscribers.get_key_value(component) {
            self.presence.inquire(name, false);
        }
    }

    /// Notes which streams are owed each of `events`, the first of which has the number `first`.
    pub(crate) fn route(&mut self, events: &EventBatch, first: Seq) {
        if self.router.is_empty() {
            return;
        }
        for (event, seq) in events.iter().zip(first..) {
            self.router.route(&event, |_, route| {
                route.matched += 1;
                for member in &route.members {
                    let stream = &mut self.streams[member.stream as usize];
                    if stream.backlog.is_empty() {
                        self.dispatch.call(member.stream, stream);
                    }
                    stream.backlog.note(seq, member.subscription);
                }
            });
        }
    }

    /// Adds subscriptions to a stream. `next` is the end of the log.
    pub(crate) fn enrol(&mut self, enrolment: Enrolment, at: Micros, next: Seq) {
        let Enrolment {
            stream: key,
            locations,
            selectors,
            start,
            moves,
        } = enrolment;
        let existing = self.find_stream(&key);
        let id = existing.unwrap_or_else(|| self.open_stream(key.clone()));
        if !locations.is_empty() {
            self.set_locations(&key.subscriber, locations);
        }

        let mut from = next;
        if existing.is_none() || moves {
            from = start.unwrap_or(next);
            self.last_epoch = self.last_epoch.next(at.0.max(0) as u64, moves);
            self.reposition(id, from, next);
        }
        let earlier_failures = self.streams[id as usize].failures;
        for selector in selectors {
            let tally = Tally::default();
            self.add(
                id,
                SavedSubscription {
                    selector,
                    from,
                    counted_from: next,
                    matches: 0,
                    earlier_failures,
                    tally,
                },
            );
        }
    }

    /// Says whether it was there. A stream goes with its last subscription, and a subscriber with its last stream.
    pub(crate) fn remove(&mut self, stream: &StreamKey, selector: &Selector) -> bool {
        self.find(stream, selector)
            .map(|id| self.remove_by_id(id))
            .is_some()
    }

    pub(crate) fn remove_stream(&mut self, key: &StreamKey) {
        let Some(stream) = self
            .find_stream(key)
            .map(|id| &mut self.streams[id as usize])
        else {
            return;
        };
        stream.backlog = Backlog::default();
        let ids: Vec<SubscriptionId> = stream.subscriptions.values().copied().collect();
        ids.into_iter().for_each(|id| self.remove_by_id(id));
    }

    fn find_stream(&self, key: &StreamKey) -> Option<StreamId> {
        self.subscribers
            .get(&key.subscriber)?
            .streams
            .get(&key.name)
            .copied()
    }

    fn find(&self, stream: &StreamKey, selector: &Selector) -> Option<SubscriptionId> {
        self.streams[self.find_stream(stream)? as usize]
            .subscriptions
            .get(&self.router.find(selector)?)
            .copied()
    }

    fn open_stream(&mut self, key: StreamKey) -> StreamId {
        let id = self.streams.vacant_key() as StreamId;
        let generation = self.presence.next_generation();
        let subscriber = self
            .subscribers
            .entry(key.subscriber.clone())
            .or_insert_with(|| Subscriber {
                generation,
                ..Subscriber::default()
            });
        subscriber.streams.insert(key.name.clone(), id);
        self.streams.insert(Stream {
            key,
            epoch: Epoch::default(),
            subscriptions: HashMap::default(),
            backlog: Backlog::default(),
            failures: 0,
            failing_since: None,
            bell: None,
            unsaved: HashSet::default(),
        });
        id
    }

    /// Starts a stream's new epoch at `from`.
    fn reposition(&mut self, id: StreamId, from: Seq, next: Seq) {
        let stream = &mut self.streams[id as usize];
        let before = stream.backlog.start().unwrap_or(next);
        for subscription in stream.subscriptions.values() {
            let saved = &mut self.subscriptions[*subscription as usize].saved;
            (saved.from, saved.counted_from) = (from, saved.counted_from.max(before));
        }
        (stream.epoch, stream.backlog) = (self.last_epoch, Backlog::to_scan(from..next));
        if !stream.backlog.is_empty() {
            self.dispatch.call(id, stream);
        }
    }

    fn add(&mut self, stream_id: StreamId, saved: SavedSubscription) {
        let stream = &mut self.streams[stream_id as usize];
        if self
            .router
            .find(&saved.selector)
            .is_some_and(|route| stream.subscriptions.contains_key(&route))
        {
            return;
        }
        let id = self.subscriptions.vacant_key() as SubscriptionId;
        let (route, place) = match self.router.join(
            &saved.selector,
            Member {
                subscription: id,
                stream: stream_id,
            },
        ) {
            Ok(joined) => joined,
            Err(refusal) => {
                return tracing::error!(subscriber = ?stream.key.subscriber, "cannot load a subscription: {refusal}");
            }
        };
        stream.subscriptions.insert(route, id);
        self.subscriptions.insert(Subscription {
            saved,
            matched_before: self.router.matched(route),
            stream: stream_id,
            route,
            place,
        });
        self.file(id, Postings::insert);
    }

    fn remove_by_id(&mut self, id: SubscriptionId) {
        self.file(id, Postings::remove);
        let Subscription {
            stream: stream_id,
            route,
            place,
            ..
        } = self.subscriptions.remove(id as usize);
        if let Some(moved) = self.router.leave(route, place) {
            self.subscriptions[moved as usize].place = place;
        }
        let stream = &mut self.streams[stream_id as usize];
        stream.subscriptions.remove(&route);
        stream.unsaved.remove(&id);
        stream.backlog.forget(id);
        if stream.subscriptions.is_empty() {
            self.close_stream(stream_id);
        }
    }

    fn close_stream(&mut self, id: StreamId) {
        let Stream { key, bell, .. } = self.streams.remove(id as usize);
        bell.inspect(|bell| bell.notify_one());
        self.unsaved.streams.remove(&id);
        let Some(subscriber) = self.subscribers.get_mut(&key.subscriber) else {
            return;
        };
        subscriber.streams.remove(&key.name);
        if subscriber.streams.is_empty() {
            self.subscribers.remove(&key.subscriber);
            self.unsaved.subscribers.remove(&key.subscriber);
            self.presence.forget(&key.subscriber);
        }
    }

    fn file(&mut self, id: SubscriptionId, update: fn(&mut Postings, u64, u32)) {
        let subscription = &self.subscriptions[id as usize];
        let notify = self
            .by_notify
            .hash(&*self.streams[subscription.stream as usize].key.subscriber);
        let data = self
            .by_data
            .hash(SubscriptionField::Data.normalize(&subscription.saved.selector.values[2]));
        update(&mut self.by_notify, notify, id);
        update(&mut self.by_data, data, id);
    }

    /// A subscription with its count of matches brought up to date.
    fn current(&self, id: SubscriptionId) -> SavedSubscription {
        let Subscription {
            saved,
            matched_before,
            route,
            ..
        } = &self.subscriptions[id as usize];
        SavedSubscription {
            matches: saved.matches + self.router.matched(*route) - matched_before,
            ..saved.clone()
        }
    }
}
