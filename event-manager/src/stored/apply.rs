//! The stored state, and what each record does to it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_daemon::journal::{Origin, Position};
use sss_schemas::Epoch;
use sss_schemas::request::EventBatch;

use super::latest::Latest;
use super::log::Log;
use super::producers::Producers;
use super::record::{
    Counters, Enrolment, Fork, Links, Locations, Progress, Publication, Record, StreamKey,
    SubscriptionKey, Tally, Uid,
};
use super::retention::HistoryExtent;
use super::segment::{Segment, Seq};
use super::selector::Selector;
use super::subscriptions::{
    Generation, Life, Retired, StreamId, SubscriberId, Subscription, SubscriptionId,
};
use super::tables::Tables;

/// How many rows of dropped streams are cleared away at a time.
const ROWS_CLEARED_AT_ONCE: usize = 1024;

/// All that the journal keeps.
pub(crate) struct Stored {
    pub(super) log: Log,
    pub(super) latest: Option<Latest>,
    pub(super) tables: Tables,
    pub(super) producers: Producers,
    pub(super) generation: Generation,
    pub(super) last_epoch: Epoch,
    /// No stream's epoch is lower. A restore raises it.
    pub(super) min_epoch: Epoch,
    pub(super) filling: Option<Filling>,
    pub(super) origin: Option<Origin>,
    pub(super) last_change: Option<Micros>,
    /// Records that remove subscriptions, and are planned but not yet applied.
    pub(super) planned_removals: usize,
    /// The dropped streams that still have rows.
    dropped: Vec<StreamId>,
}

/// A stream that replays from an earlier event, and gets its subscriptions in several parts. It
/// must deliver nothing until it has them all.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Filling {
    stream: StreamKey,
    from: Seq,
}

/// One step of a record, which has just been carried out.
pub(crate) enum Change<'a> {
    /// The log has been loaded from a snapshot. The subscriptions come next.
    LogLoaded,
    /// These events are now at the end of the log.
    Published(&'a EventBatch),
    /// A segment has left the memory of the log.
    Evicted(Arc<Segment>),
    SubscriberAdded(SubscriberId),
    /// A subscriber has subscribed again, and was found at other locations.
    SubscriberMoved(SubscriberId),
    SubscriberRemoved(SubscriberId),
    /// A stream is new or has moved, and is owed its matches from its position on.
    StreamPositioned(StreamId),
    /// A stream has all its subscriptions, and [is held](Stored::is_held) no longer.
    StreamReleased(StreamId),
    StreamRemoved(StreamId),
    SubscriptionAdded(SubscriptionId),
    SubscriptionRemoved(SubscriptionId, Life),
    /// The rest pass on what a planner once saved.
    SavedLocations(SubscriberId),
    SavedProgress {
        stream: StreamId,
        failures: u64,
    },
    SavedTally(SubscriptionId, Tally),
    SavedCounters(SubscriptionId, Counters),
}

/// Hears of each [`Change`].
pub(super) type Observer<'a> = &'a mut dyn FnMut(&Stored, Change<'_>);

impl Stored {
    pub(crate) fn new(log: Log) -> Self {
        let latest_bytes = log.limits.latest_bytes;
        Self {
            latest: (latest_bytes > 0).then(|| Latest::new(latest_bytes, log.first())),
            log,
            tables: Tables::default(),
            producers: Producers::default(),
            generation: Generation::default(),
            last_epoch: Epoch::default(),
            min_epoch: Epoch::default(),
            filling: None,
            origin: None,
            last_change: None,
            planned_removals: 0,
            dropped: Vec::new(),
        }
    }

    pub(crate) fn log(&self) -> &Log {
        &self.log
    }

    /// The newest event of each pair, unless no such table is kept.
    pub(crate) fn latest(&self) -> Option<&Latest> {
        self.latest.as_ref()
    }

    /// Brings the view of the latest events up to date. Nothing that the journal keeps changes.
    pub(crate) fn file_latest(&mut self) {
        self.latest.iter_mut().for_each(Latest::file);
    }

    /// Takes the history's word on how far it reaches now.
    pub(crate) fn note_history(&mut self, extent: HistoryExtent, observe: Observer<'_>) {
        self.log.set_history(extent);
        self.release_segments(observe);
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
        let filling = self.filling.as_ref();
        filling.is_some_and(|filling| filling.stream == self.tables.streams()[stream].key)
    }

    /// Where the journal was when that was last recorded.
    pub(crate) fn origin(&self) -> Option<Origin> {
        self.origin
    }

    /// When the latest event or subscription was stored, as far as the journal still says.
    pub(crate) fn last_change(&self) -> Option<Micros> {
        self.last_change
    }

    /// Carries out a record. For each subscription or stream of a removal, it says whether that
    /// was still there.
    pub(crate) fn apply(
        &mut self,
        record: Record,
        position: Position,
        observe: Observer<'_>,
    ) -> Vec<bool> {
        self.settle(&record);
        let mut removed = Vec::new();
        match record {
            Record::Publish(publication) => self.publish(&publication, position, observe),
            Record::UserPublish { user, publication } => {
                if let Some(latest) = &mut self.latest {
                    let first = self.log.next();
                    latest.note_user(user, first..first + publication.events.len() as u64);
                }
                self.publish(&publication, position, observe);
            }
            Record::UserSubscribe {
                user,
                at,
                enrolments,
                links,
            } => self.subscribe(enrolments, links, Some(user), at, observe),
            Record::Subscribe { at, enrolments } => {
                self.subscribe(enrolments, Links::default(), None, at, observe)
            }
            Record::SubscribePart {
                at,
                enrolments,
                links,
            } => self.subscribe(enrolments, links, None, at, observe),
            Record::Unsubscribe(keys) => {
                removed.extend(keys.iter().map(|key| self.unsubscribe(key, observe)));
            }
            Record::Drop { streams, notice } => {
                for key in &streams {
                    let stream = self.tables.find_stream(key);
                    removed.push(stream.is_some());
                    if let Some(stream) = stream {
                        self.drop_stream(stream, observe);
                    }
                }
                if let Some(notice) = notice {
                    self.publish(&notice, position, observe);
                }
            }
            Record::Progress(progress) => self.advance(progress, observe),
            Record::Origin { origin, fork } => {
                self.origin = Some(origin);
                if let Some(fork) = fork {
                    self.fork(fork);
                }
            }
        }
        self.clear_dropped(observe);
        removed
    }

    /// Notes that a record is no longer just planned: it is being applied, or was not written.
    pub(crate) fn settle(&mut self, record: &Record) {
        if matches!(record, Record::Unsubscribe(_) | Record::Drop { .. }) {
            // A replayed record was planned by another process.
            self.planned_removals = self.planned_removals.saturating_sub(1);
        }
    }

    /// Whether [`Stored::clear_dropped`] has work left.
    pub(crate) fn has_dropped_rows(&self) -> bool {
        !self.dropped.is_empty()
    }

    /// Removes some rows of dropped streams. Nothing that can be read changes.
    pub(crate) fn clear_dropped(&mut self, observe: Observer<'_>) {
        for _ in 0..ROWS_CLEARED_AT_ONCE {
            let Some(&stream) = self.dropped.last() else {
                return;
            };
            let subscription = self.tables.subscriptions_of(stream).next();
            if let Some(subscription) = subscription {
                let removed = self.remove_subscription(subscription);
                observe(
                    self,
                    Change::SubscriptionRemoved(subscription, removed.life),
                );
            } else {
                self.tables.remove_stream(stream);
                self.dropped.pop();
            }
        }
    }

    /// Adds a stream, and its subscriber if that is new. The caller gives it a position.
    pub(super) fn add_stream(&mut self, key: StreamKey, observe: Observer<'_>) -> StreamId {
        let subscriber = self
            .tables
            .find_subscriber(&key.subscriber)
            .unwrap_or_else(|| {
                let subscriber = self
                    .tables
                    .add_subscriber(key.subscriber, Locations::default());
                observe(self, Change::SubscriberAdded(subscriber));
                subscriber
            });
        self.tables.add_stream(subscriber, key.name)
    }

    /// Returns `None` if the stream has it already.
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

    fn publish(&mut self, publication: &Publication, position: Position, observe: Observer<'_>) {
        if let Some((id, batches)) = publication.producer {
            self.producers.set(id, batches);
        }
        self.append(publication, position);
        observe(self, Change::Published(&publication.events));
        self.evict(0);
        self.release_segments(observe);
    }

    pub(super) fn append(&mut self, publication: &Publication, position: Position) {
        let Publication {
            events, received, ..
        } = publication;
        self.last_change = Some(*received);
        if let Some(latest) = &mut self.latest {
            latest.note(events, self.log.next());
        }
        self.log.append(events, *received, position);
    }

    /// Brings the cache within its limits, and in any case takes out the events before `keep_from`.
    pub(super) fn evict(&mut self, keep_from: Seq) {
        self.log.evict(keep_from);
        if let Some(latest) = &mut self.latest {
            latest.keep_survivors(&self.log);
        }
    }

    fn release_segments(&mut self, observe: Observer<'_>) {
        while let Some(segment) = self.log.release() {
            observe(self, Change::Evicted(segment));
        }
    }

    fn subscribe(
        &mut self,
        enrolments: Vec<Enrolment>,
        links: Links,
        user: Option<Uid>,
        at: Micros,
        observe: Observer<'_>,
    ) {
        self.last_change = Some(at);
        let count = enrolments.len();
        for (index, enrolment) in enrolments.into_iter().enumerate() {
            let links = Links {
                continues: links.continues && index == 0,
                is_continued: links.is_continued && index + 1 == count,
            };
            self.enrol(enrolment, links, user, at, observe);
        }
    }

    fn enrol(
        &mut self,
        enrolment: Enrolment,
        links: Links,
        user: Option<Uid>,
        at: Micros,
        observe: Observer<'_>,
    ) {
        let Enrolment {
            stream: key,
            locations,
            selectors,
            start,
            moves,
        } = enrolment;
        self.generation.0 += 1;
        let existing = self.tables.find_stream(&key);
        let stream = existing.unwrap_or_else(|| self.add_stream(key.clone(), observe));
        if !locations.is_empty() {
            let subscriber = self.tables.streams()[stream].subscriber;
            self.tables.set_locations(subscriber, locations);
            observe(self, Change::SubscriberMoved(subscriber));
        }

        let mut from = self.log.next();
        let is_filled_further = links.continues && self.is_held(stream);
        if existing.is_none() || moves {
            from = start.unwrap_or(from);
            self.begin_epoch(stream, from, at, moves);
            if links.is_continued && start.is_some() {
                self.filling = Some(Filling { stream: key, from });
            }
            observe(self, Change::StreamPositioned(stream));
        } else if let Some(filling) = self.filling.as_ref().filter(|_| is_filled_further) {
            from = filling.from;
            observe(self, Change::StreamPositioned(stream));
        }
        for selector in selectors {
            // Another request may have added it between two parts of this one.
            if is_filled_further && let Some(id) = self.tables.find_subscription(stream, &selector)
            {
                self.tables.extend_back(id, from);
            }
            self.add_subscription(stream, selector, from, self.generation, user, observe);
        }
        if is_filled_further && !links.is_continued {
            cov_mark::hit!(held_stream_is_released);
            self.filling = None;
            observe(self, Change::StreamReleased(stream));
        }
    }

    fn begin_epoch(&mut self, id: StreamId, position: Seq, at: Micros, is_move: bool) {
        if self.is_held(id) {
            self.filling = None;
        }
        self.last_epoch = next_epoch(self.last_epoch, at, is_move);
        self.tables.forget_retired(id, Seq::MAX);
        let stream = self.tables.stream_mut(id);
        stream.epoch = self.last_epoch;
        stream.position = position;
        stream.moved = self.generation;
        stream.all_owed_before = 0;
    }

    /// A stream goes with its last subscription.
    fn unsubscribe(&mut self, key: &SubscriptionKey, observe: Observer<'_>) -> bool {
        let Some(stream) = self.tables.find_stream(&key.stream) else {
            return false;
        };
        let Some(subscription) = self.tables.find_subscription(stream, &key.selector) else {
            return false;
        };
        self.generation.0 += 1;
        let removed = self.remove_subscription(subscription);
        let life = removed.life;
        let row = &self.tables.streams()[stream];
        // One that saw no event may still have carried over what an earlier one made owed.
        let saw_events = life.from < life.until || row.retired.is_some();
        if self.tables.subscriptions_of(stream).next().is_none() {
            self.drop_stream(stream, observe);
        } else if saw_events && row.position < life.until {
            self.tables.retire(stream, removed);
        }
        observe(self, Change::SubscriptionRemoved(subscription, life));
        true
    }

    fn remove_subscription(&mut self, id: SubscriptionId) -> Retired {
        let subscription = self.tables.remove_subscription(id);
        Retired {
            life: Life {
                from: self.tables.streams()[subscription.stream].start_of(&subscription),
                until: self.log.next(),
                added: subscription.added,
                removed: self.generation,
            },
            selector: subscription.selector,
            pattern: subscription.pattern,
        }
    }

    /// A subscriber goes with its last stream.
    fn drop_stream(&mut self, stream: StreamId, observe: Observer<'_>) {
        if self.is_held(stream) {
            self.filling = None;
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

    pub(super) fn advance(&mut self, progress: Progress, observe: Observer<'_>) {
        for saved in progress.streams {
            // A stream may have been moved, or made anew, in the same group as this record.
            let stream = self.tables.find_stream(&saved.stream);
            let Some(stream) = stream.filter(|stream| self.epoch_of(*stream) == saved.epoch) else {
                cov_mark::hit!(progress_is_of_an_old_epoch);
                continue;
            };
            self.tables.stream_mut(stream).position = saved.position;
            self.tables.forget_retired(stream, saved.position);
            observe(
                self,
                Change::SavedProgress {
                    stream,
                    failures: saved.failures,
                },
            );
            for (selector, tally) in saved.tallies {
                if let Some(subscription) = self.tables.find_subscription(stream, &selector) {
                    observe(self, Change::SavedTally(subscription, tally));
                }
            }
        }
        for (name, locations) in progress.locations {
            if let Some(subscriber) = self.tables.find_subscriber(&name) {
                self.tables.set_locations(subscriber, locations);
                observe(self, Change::SavedLocations(subscriber));
            }
        }
    }

    /// From here on, neither a cursor nor a pair of `epoch` and `seq` repeats one of the lost part.
    fn fork(&mut self, fork: Fork) {
        let next = self.log.next();
        self.log.lineage.fork(fork.log, next);
        self.last_epoch = next_epoch(self.last_epoch, fork.at, false);
        self.min_epoch = self.last_epoch;
    }
}

fn next_epoch(last: Epoch, at: Micros, is_move: bool) -> Epoch {
    last.next(at.0.max(0) as u64, is_move)
}
