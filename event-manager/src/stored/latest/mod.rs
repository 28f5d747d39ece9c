//! The table of latest events: the newest event of each *pair* of `component` and `data`.
//!
//! While such an event is cached, only its number is kept. So a pair that is published again and
//! again costs one look-up in the `index`, and one bit in `superseded`.
//!
//! An event that is still the newest of its pair when it leaves the cache is copied, and becomes a
//! *survivor* (`survivors`). Survivors with the same `component` and `msg` are of one *kind*, and
//! form a group (`groups`). When the table is full, the largest group loses its oldest survivor,
//! and `losses` records that. Users with a quota have groups of their own (`owners`), which lose
//! survivors before the system's do.
//!
//! New events are only hashed at first, and are added to the index thousands at a time, so that
//! their cache misses overlap. That always happens before anything depends on them.
//!
//! Invariant: the index has exactly the survivors, and the indexed cached events that are not
//! superseded.

mod groups;
mod index;
mod kind;
mod losses;
mod owners;
mod saved;
mod superseded;
mod survivors;

use std::ops::Range;
use std::sync::Arc;

use sss_schemas::request::{BatchedEvent, EventBatch};

use self::groups::Groups;
use self::index::{Hasher, Index, PairKey};
use self::losses::Losses;
use self::owners::Owners;
pub(super) use self::saved::Saved;
use self::superseded::Superseded;
use self::survivors::{Survivor, Survivors};
use super::block::ArchivedEvent;
use super::log::Log;
use super::record::Uid;
use super::segment::{LoggedEvent, Seq};

/// The index entries of this many pairs are fetched together, so that their cache misses overlap.
const PREFETCH_BATCH: usize = 64;
/// Indexing this many events takes a fraction of a millisecond.
const MAX_UNINDEXED: usize = 16_384;
/// A table that is full frees its limit divided by this.
const EVICTION_DIVISOR: usize = 2048;

pub(crate) struct Latest {
    max_bytes: usize,
    hasher: Hasher,
    index: Index,
    groups: Groups,
    owners: Owners,
    /// The oldest cached event.
    first_cached: Seq,
    /// The pairs of the events from `first_unindexed` on.
    unindexed: Vec<PairKey>,
    first_unindexed: Seq,
    view: LatestView,
}

/// The parts of the table that a search needs. A clone shares most of their memory.
#[derive(Clone)]
pub(crate) struct LatestView {
    survivors: Survivors,
    superseded: Superseded,
    pub(crate) losses: Arc<Losses>,
}

impl Latest {
    /// An empty table, for a log whose cache will start at `first_cached`.
    pub(super) fn new(max_bytes: usize, first_cached: Seq) -> Self {
        Self {
            max_bytes,
            hasher: Hasher::with_random_seed(),
            index: Index::default(),
            groups: Groups::default(),
            owners: Owners::default(),
            first_cached,
            unindexed: Vec::new(),
            first_unindexed: first_cached,
            view: LatestView {
                survivors: Survivors::default(),
                superseded: Superseded::starting_at(first_cached),
                losses: Arc::default(),
            },
        }
    }

    /// The view is up to date only after [`Latest::update_index`].
    pub(crate) fn view(&self) -> &LatestView {
        &self.view
    }

    /// How many bytes the survivors count against the limit.
    pub(crate) fn bytes(&self) -> usize {
        self.groups.bytes()
    }

    /// Lowers the limit, so that the table can grow by at most `bytes`.
    pub(super) fn limit_growth(&mut self, bytes: usize) {
        self.max_bytes = self.max_bytes.min(self.bytes().saturating_add(bytes));
    }

    /// Adds new events, the first of which has the number `first`.
    pub(super) fn add(&mut self, events: &EventBatch, first: Seq) {
        self.view.superseded.grow_to(first + events.len() as u64);
        // While the journal is loaded, the oldest records also hold events that had already left
        // the cache.
        let gone = self.first_unindexed.saturating_sub(first) as usize;
        let mut hasher = self.hasher.for_series();
        for event in events.iter().skip(gone) {
            self.unindexed.push(hasher.key(event.component, event.data));
        }
        if self.unindexed.len() >= MAX_UNINDEXED {
            self.update_index();
        }
    }

    /// Records that `events`, which are added next, come from a user with a quota.
    pub(super) fn set_owner(&mut self, user: Uid, events: Range<Seq>) {
        self.owners.add(user, events);
    }

    /// Brings the index and the view up to date. The result is the same whenever this is called.
    pub(super) fn update_index(&mut self) {
        let mut unindexed = std::mem::take(&mut self.unindexed);
        for keys in unindexed.chunks(PREFETCH_BATCH) {
            self.index.prefetch(keys);
            for key in keys {
                self.set_newest(*key, self.first_unindexed);
                self.first_unindexed += 1;
            }
        }
        unindexed.clear();
        unindexed.shrink_to(2 * MAX_UNINDEXED);
        self.unindexed = unindexed;
    }

    /// Copies the events that have just left the cache and are still the newest of their pairs.
    #[inline]
    pub(super) fn keep_survivors(&mut self, log: &Log) {
        // An event that is superseded stays so. If all these are, the index can wait.
        let evicted = self.first_cached..log.first_cached();
        if self.view.first_newest(evicted).is_some() {
            self.update_index();
        }
        let mut finder = log.segment_finder();
        while let Some(seq) = self
            .view
            .first_newest(self.first_cached..log.first_cached())
            && let Some(segment) = finder.segment_with(seq)
        {
            let event = segment.event(seq);
            event.with_values(|values| {
                let user = self.owners.user_of(seq, values);
                self.add_survivor(values, &event, user);
            });
            self.first_cached = seq + 1;
        }
        self.first_cached = self.first_cached.max(log.first_cached());
        self.view.superseded.forget_before(self.first_cached);
        self.owners.forget_before(self.first_cached);
    }

    /// Makes the event `seq` the newest of its pair.
    #[inline]
    fn set_newest(&mut self, key: PairKey, seq: Seq) {
        match self.index.insert(key, seq) {
            Some(older) if older >= self.first_cached => self.view.superseded.set(older),
            Some(older) => {
                self.remove_survivor(older);
            }
            None => {}
        }
    }

    fn add_survivor(
        &mut self,
        values: &BatchedEvent<'_>,
        event: &impl LoggedEvent,
        user: Option<Uid>,
    ) {
        let kind = self.groups.kind_of(&self.hasher, values, user);
        let survivor = Survivor::new(kind, values, event);
        self.groups.add(&survivor);
        self.view.survivors.push(survivor);
        if self.groups.bytes() > self.max_bytes {
            self.evict_survivors();
        }
    }

    /// Frees a little more than necessary, because evicting many survivors at once is far cheaper.
    fn evict_survivors(&mut self) {
        let target = self.max_bytes - self.max_bytes / EVICTION_DIVISOR;
        let mut evicted = Vec::new();
        while self.groups.bytes() > target
            && let Some(oldest) = self.groups.next_to_evict()
            && let Some(survivor) = self.remove_survivor(oldest)
        {
            cov_mark::hit!(survivor_is_given_up);
            evicted.push(survivor);
        }
        let mut hasher = self.hasher.for_series();
        let values = evicted.iter().map(|survivor| survivor.event().values);
        let keys: Vec<_> = values
            .map(|values| hasher.key(values.component, values.data))
            .collect();
        self.index.prefetch(&keys);
        for key in keys {
            self.index.remove(key);
        }
        let losses = Arc::make_mut(&mut self.view.losses);
        for same_kind in evicted.chunk_by(|one, next| Arc::ptr_eq(&one.kind, &next.kind)) {
            let newest = &same_kind[same_kind.len() - 1];
            losses.add(&newest.kind, same_kind.len() as u64, newest.seq);
        }
    }

    fn remove_survivor(&mut self, seq: Seq) -> Option<Survivor> {
        let survivor = self.view.survivors.remove(seq)?;
        self.groups.remove(&survivor);
        Some(survivor)
    }
}

impl LatestView {
    /// The survivors from the event `from` on, in order. They are all older than the cache.
    pub(crate) fn survivors(&self, from: Seq) -> impl Iterator<Item = ArchivedEvent<'_>> {
        self.survivors.starting_at(from).map(Survivor::event)
    }

    /// The first of the cached `events` that is the newest of its pair.
    #[inline]
    pub(crate) fn first_newest(&self, events: Range<Seq>) -> Option<Seq> {
        self.superseded.first_unset(events)
    }
}
