//! Saving the whole state as a snapshot, which replaces the journal's older records, and loading
//! it.
//!
//! A snapshot has no cached events. The journal keeps their records until they leave memory, and
//! passes them to [`Stored::restore`] together with the snapshot.
//!
//! The serialised types here are part of the format.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::journal::{Origin, Position, Snapshot, decode_snapshot, encode_snapshot};
use sss_daemon::table::Rows;
use sss_schemas::Epoch;

use super::change::{Change, Observer};
use super::latest::{self, Latest};
use super::lineage::Branch;
use super::producers::{Batches, ProducerId};
use super::record::{Counters, Locations, Name, Progress, Record, StreamKey, Uid};
use super::segment::Seq;
use super::selector::Selector;
use super::subscriptions::{
    Generation, Lifespan, RetiredSubscription, Stream, StreamId, Subscription, SubscriptionId,
};
use super::times::GoneUntil;
use super::{HeldStream, Stored};

/// The planner's positions and counts, which are newer than the last progress record.
pub(crate) trait DeliveryState: Send + 'static {
    fn stream(&self, id: StreamId) -> StreamState;

    fn counters(&self, id: SubscriptionId) -> Counters;
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StreamState {
    /// Nothing before this event is left to deliver.
    pub(crate) position: Seq,
    pub(crate) failures: u64,
}

/// The part of a snapshot that format 1 has.
#[derive(Serialize, Deserialize)]
struct Base {
    log: u64,
    first: Seq,
    next: Seq,
    producers: Vec<(ProducerId, Batches)>,
    last_epoch: Epoch,
    streams: Vec<SavedStream>,
    locations: Vec<(Name, Locations)>,
}

#[derive(Serialize, Deserialize)]
struct SavedStream {
    key: StreamKey,
    epoch: Epoch,
    position: Seq,
    failures: u64,
    subscriptions: Vec<SavedSubscription>,
}

#[derive(Serialize, Deserialize)]
struct SavedSubscription {
    selector: Arc<Selector>,
    from: Seq,
    counters: Counters,
}

/// The part of a snapshot that format 2 adds.
#[derive(Default, Serialize, Deserialize)]
struct Extension {
    branches: VecDeque<Branch>,
    origin: Option<Origin>,
    generation: Generation,
    held: Option<HeldStream>,
    /// Keyed by the index in [`Base::streams`]. Most streams have no entry.
    retired_by_stream: BTreeMap<usize, SavedRetired>,
    /// The user of each subscription of a stream, keyed in the same way.
    users: BTreeMap<usize, Vec<Option<Uid>>>,
    latest: Option<latest::Saved>,
    evicted_until: GoneUntil,
}

/// What a stream remembers of its removed subscriptions.
#[derive(Default, Serialize, Deserialize)]
struct SavedRetired {
    all_owed_before: Seq,
    /// When each of the stream's present subscriptions was added.
    added: Vec<Generation>,
    retired: Vec<(Arc<Selector>, Lifespan)>,
}

impl Stored {
    /// Takes a cheap copy of the state, and returns a closure that encodes it on another thread.
    /// The snapshot names `origin` as the place where it was taken.
    pub(crate) fn snapshot(
        &self,
        delivery: impl DeliveryState,
        origin: Option<Origin>,
    ) -> Snapshot {
        let mut base = Base {
            log: self.log.lineage.id,
            first: self.log.first_cached(),
            next: self.log.next_seq(),
            producers: self.producers.to_vec(),
            last_epoch: self.last_epoch,
            streams: Vec::new(),
            locations: Vec::new(),
        };
        let mut extension = Extension {
            branches: self.log.lineage.earlier.clone(),
            origin,
            generation: self.generation,
            held: self.held.clone(),
            retired_by_stream: BTreeMap::new(),
            users: BTreeMap::new(),
            latest: None,
            evicted_until: self.log.evicted_until,
        };
        let subscribers = self.tables.subscribers().clone();
        let streams = self.tables.streams().clone();
        let subscriptions = self.tables.subscriptions().clone();
        let min_epoch = self.min_epoch;
        let latest = self.latest().map(Latest::snapshot);
        Box::new(move || {
            extension.latest = latest.map(|save| save());
            // Group the subscriptions by stream.
            let mut ids: Vec<_> = subscriptions
                .iter()
                .map(|(id, row)| (row.stream, id))
                .collect();
            ids.sort_unstable();
            for own in ids.chunk_by(|one, other| one.0 == other.0) {
                let id = own[0].0;
                let stream = &streams[id];
                if stream.is_dropped {
                    continue;
                }
                let own = own.iter().map(|(_, id)| *id);
                let StreamState { position, failures } = delivery.stream(id);
                if let Some(saved_retired) =
                    SavedRetired::of(stream, position, own.clone(), &subscriptions)
                {
                    extension
                        .retired_by_stream
                        .insert(base.streams.len(), saved_retired);
                }
                let users = own.clone().map(|id| subscriptions[id].user);
                if users.clone().any(|user| user.is_some()) {
                    extension.users.insert(base.streams.len(), users.collect());
                }
                let save = |id| SavedSubscription {
                    selector: subscriptions[id].selector.clone(),
                    from: stream.start_of(&subscriptions[id]),
                    counters: delivery.counters(id),
                };
                base.streams.push(SavedStream {
                    key: stream.key.clone(),
                    epoch: stream.epoch.max(min_epoch),
                    position,
                    failures,
                    subscriptions: own.map(save).collect(),
                });
            }
            let located = subscribers
                .iter()
                .map(|(_, row)| (row.name.clone(), row.locations.clone()));
            base.locations.extend(located);
            encode_snapshot(&base, &extension)
        })
    }

    /// Fills a new state from a snapshot, and from the records before it that hold events.
    pub(crate) fn restore(
        &mut self,
        snapshot: &[u8],
        kept: impl Iterator<Item = (Position, Record)>,
        observe: Observer<'_>,
    ) -> Result<(), String> {
        let (base, mut extension): (Base, Extension) = decode_snapshot(snapshot)?;
        self.log.lineage.id = base.log;
        self.log.lineage.earlier = extension.branches;
        if let Some(latest) = &mut self.latest {
            latest.restore(extension.latest, base.first);
            latest.limit_growth(self.log.limits.latest_growth);
        }
        self.restore_events(base.first, base.next, extension.evicted_until, kept)?;
        observe(self, Change::LogLoaded);

        for (id, batches) in base.producers {
            self.producers.set(id, batches);
        }
        self.last_epoch = base.last_epoch;
        self.origin = extension.origin;
        self.generation = extension.generation;
        self.held = extension.held;
        for (index, stream) in base.streams.into_iter().enumerate() {
            let saved_retired = extension
                .retired_by_stream
                .remove(&index)
                .unwrap_or_default();
            let users = extension.users.remove(&index).unwrap_or_default();
            self.restore_stream(stream, saved_retired, users, observe)?;
        }
        let locations = Progress {
            streams: Vec::new(),
            locations: base.locations,
        };
        self.apply_progress(locations, observe);
        Ok(())
    }

    fn restore_events(
        &mut self,
        first: Seq,
        next: Seq,
        evicted_until: GoneUntil,
        kept: impl Iterator<Item = (Position, Record)>,
    ) -> Result<(), String> {
        let missing =
            |from: Seq, until: Seq| format!("the events from {from} to {} are missing", until - 1);
        self.log.restart_at(first);
        self.log.evicted_until = evicted_until;
        let mut has_seen_events = false;
        for (position, record) in kept {
            let Some(publication) = record.publication() else {
                continue;
            };
            let is_oldest = !has_seen_events;
            has_seen_events = true;
            // The oldest records may also hold events that had already left the cache, and there
            // may be gaps among those.
            let follows = publication.first == self.log.next_seq();
            if publication.first <= first && (is_oldest || !follows) {
                self.log.restart_at(publication.first);
            } else if !follows {
                return Err(missing(self.log.next_seq(), publication.first));
            }
            // The first release did not save `evicted_until`. The time of the oldest remaining
            // event is an upper bound for it.
            if is_oldest && first > 1 && evicted_until == GoneUntil::default() {
                self.log.evicted_until.add(publication.received);
            }
            self.append(publication, position);
            self.evict(first);
            while self.log.release().is_some() {}
        }
        self.log.evicted_until.include(evicted_until);
        if self.log.next_seq() != next {
            return Err(missing(self.log.next_seq(), next));
        }
        Ok(())
    }

    fn restore_stream(
        &mut self,
        saved: SavedStream,
        saved_retired: SavedRetired,
        users: Vec<Option<Uid>>,
        observe: Observer<'_>,
    ) -> Result<(), String> {
        let stream = self.add_stream(saved.key, observe);
        let row = self.tables.stream_mut(stream);
        row.epoch = saved.epoch;
        row.position = saved.position;
        row.all_owed_before = saved_retired.all_owed_before;
        for (selector, lifespan) in saved_retired.retired {
            cov_mark::hit!(retired_subscriptions_are_restored);
            let pattern = Arc::new(selector.compile().map_err(|refusal| refusal.to_string())?);
            let retired = RetiredSubscription {
                selector,
                pattern,
                lifespan,
            };
            self.tables.retire(stream, retired);
        }
        observe(self, Change::StreamPositioned(stream));
        let failures = saved.failures;
        observe(self, Change::SavedProgress { stream, failures });

        let mut generations = saved_retired.added.into_iter();
        let mut users = users.into_iter();
        for SavedSubscription {
            selector,
            from,
            counters,
        } in saved.subscriptions
        {
            let added = generations.next().unwrap_or_default();
            let user = users.next().flatten();
            let id = self.add_subscription(stream, selector, from, added, user, observe);
            if let Some(id) = id {
                observe(self, Change::SavedCounters(id, counters));
            }
        }
        Ok(())
    }
}

impl SavedRetired {
    /// Returns `None` if no removed subscription affects the events from `position` on.
    fn of(
        stream: &Stream,
        position: Seq,
        own: impl Iterator<Item = SubscriptionId>,
        subscriptions: &Rows<SubscriptionId, Subscription>,
    ) -> Option<Self> {
        let all = stream.retired.iter().flat_map(|retired| retired.iter());
        let needed = all.filter(|retired| retired.lifespan.until > position);
        let retired: Vec<_> = needed
            .map(|retired| (retired.selector.clone(), retired.lifespan))
            .collect();
        (!retired.is_empty() || stream.all_owed_before > position).then(|| Self {
            all_owed_before: stream.all_owed_before,
            added: own.map(|id| subscriptions[id].added).collect(),
            retired,
        })
    }
}
