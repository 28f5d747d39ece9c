//! The whole state as one piece of the journal. The events themselves stay in their records.
//!
//! The serialised form of the types here is part of the format.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::journal::{Origin, Position, Snapshot, decode_snapshot, encode_snapshot};
use sss_daemon::table::Rows;
use sss_schemas::Epoch;

use super::apply::{Change, Filling, Observer, Stored};
use super::latest::{self, Latest};
use super::lineage::Branch;
use super::producers::{Batches, ProducerId};
use super::record::{Counters, Locations, Name, Progress, Record, StreamKey, Uid};
use super::segment::Seq;
use super::selector::Selector;
use super::subscriptions::{
    Generation, Life, Retired, Stream, StreamId, Subscription, SubscriptionId,
};

use super::times::GoneUntil;

/// How far delivery has come. It is newer than the last progress record.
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

/// What format 1 has.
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

/// What format 2 adds.
#[derive(Default, Serialize, Deserialize)]
struct Extension {
    branches: VecDeque<Branch>,
    origin: Option<Origin>,
    generation: Generation,
    filling: Option<Filling>,
    /// For the streams that have one, by their index in [`Base::streams`].
    pasts: BTreeMap<usize, Past>,
    /// In the same way, the user of each subscription of a stream.
    users: BTreeMap<usize, Vec<Option<Uid>>>,
    latest: Option<latest::Saved>,
    evicted_until: GoneUntil,
}

/// What a stream remembers of its removed subscriptions.
#[derive(Default, Serialize, Deserialize)]
struct Past {
    all_owed_before: Seq,
    /// When each of its present subscriptions was added.
    added: Vec<Generation>,
    retired: Vec<(Arc<Selector>, Life)>,
}

impl Stored {
    /// Takes hold of the state, as one that is at `origin`. The work is done when the result is called.
    pub(crate) fn snapshot(
        &self,
        delivery: impl DeliveryState,
        origin: Option<Origin>,
    ) -> Snapshot {
        let mut base = Base {
            log: self.log.lineage.id,
            first: self.log.first(),
            next: self.log.next(),
            producers: self.producers.to_vec(),
            last_epoch: self.last_epoch,
            streams: Vec::new(),
            locations: Vec::new(),
        };
        let mut extension = Extension {
            branches: self.log.lineage.earlier.clone(),
            origin,
            generation: self.generation,
            filling: self.filling.clone(),
            pasts: BTreeMap::new(),
            users: BTreeMap::new(),
            latest: None,
            evicted_until: self.log.evicted_until,
        };
        let subscribers = self.tables.subscribers().clone();
        let streams = self.tables.streams().clone();
        let subscriptions = self.tables.subscriptions().clone();
        let min_epoch = self.min_epoch;
        let latest = self.latest().map(Latest::take_hold);
        Box::new(move || {
            extension.latest = latest.map(|save| save());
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
                if let Some(past) = Past::of(stream, position, own.clone(), &subscriptions) {
                    extension.pasts.insert(base.streams.len(), past);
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
        self.filling = extension.filling;
        for (index, stream) in base.streams.into_iter().enumerate() {
            let past = extension.pasts.remove(&index).unwrap_or_default();
            let users = extension.users.remove(&index).unwrap_or_default();
            self.restore_stream(stream, past, users, observe)?;
        }
        let locations = Progress {
            streams: Vec::new(),
            locations: base.locations,
        };
        self.advance(locations, observe);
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
        let mut is_oldest = true;
        for (position, record) in kept {
            let Some(publication) = record.publication() else {
                continue;
            };
            // The oldest records also hold events that had already left the cache.
            let is_oldest = std::mem::take(&mut is_oldest);
            let follows = publication.first == self.log.next();
            if publication.first <= first && (is_oldest || !follows) {
                self.log.restart_at(publication.first);
            } else if !follows {
                return Err(missing(self.log.next(), publication.first));
            }
            // The first release did not note this, and the oldest event that is left is a bound.
            if is_oldest && first > 1 && evicted_until == GoneUntil::default() {
                self.log.evicted_until.add(publication.received);
            }
            self.append(publication, position);
            self.evict(first);
            while self.log.release().is_some() {}
        }
        self.log.evicted_until.include(evicted_until);
        if self.log.next() != next {
            return Err(missing(self.log.next(), next));
        }
        Ok(())
    }

    fn restore_stream(
        &mut self,
        saved: SavedStream,
        past: Past,
        users: Vec<Option<Uid>>,
        observe: Observer<'_>,
    ) -> Result<(), String> {
        let stream = self.add_stream(saved.key, observe);
        let row = self.tables.stream_mut(stream);
        row.epoch = saved.epoch;
        row.position = saved.position;
        row.all_owed_before = past.all_owed_before;
        for (selector, life) in past.retired {
            cov_mark::hit!(retired_subscriptions_are_restored);
            let pattern = Arc::new(selector.compile().map_err(|refusal| refusal.to_string())?);
            self.tables.retire(
                stream,
                Retired {
                    selector,
                    pattern,
                    life,
                },
            );
        }
        observe(self, Change::StreamPositioned(stream));
        observe(
            self,
            Change::SavedProgress {
                stream,
                failures: saved.failures,
            },
        );

        let mut generations = past.added.into_iter();
        let mut users = users.into_iter();
        for SavedSubscription {
            selector,
            from,
            counters,
        } in saved.subscriptions
        {
            let added = generations.next().unwrap_or_default();
            let user = users.next().flatten();
            if let Some(id) = self.add_subscription(stream, selector, from, added, user, observe) {
                observe(self, Change::SavedCounters(id, counters));
            }
        }
        Ok(())
    }
}

impl Past {
    /// Returns `None` if it has no bearing on the events from `position` on.
    fn of(
        stream: &Stream,
        position: Seq,
        own: impl Iterator<Item = SubscriptionId>,
        subscriptions: &Rows<SubscriptionId, Subscription>,
    ) -> Option<Self> {
        let all = stream.retired.iter().flat_map(|retired| retired.iter());
        let needed = all.filter(|retired| retired.life.until > position);
        let retired: Vec<_> = needed
            .map(|retired| (retired.selector.clone(), retired.life))
            .collect();
        (!retired.is_empty() || stream.all_owed_before > position).then(|| Self {
            all_owed_before: stream.all_owed_before,
            added: own.map(|id| subscriptions[id].added).collect(),
            retired,
        })
    }
}
