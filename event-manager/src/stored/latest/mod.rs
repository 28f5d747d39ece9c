//! The newest event of each *pair* of `component` and `data`.
//!
//! While such an event is cached, only its number is kept, so a pair that is published again and
//! again costs one look-up and one bit. If it is still the newest when it leaves the cache, it is
//! copied to a table, as a *survivor*. When that is full, the largest group of one *kind*, which is
//! a `component` and a `msg`, gives up its oldest. Users with a quota have groups of their own, which
//! go before the system's.
//!
//! New events are only hashed at first, and are *filed* in the index thousands at a time. Among other
//! work, each look-up would wait for memory. They are filed before anything depends on them.
//!
//! Invariant: the index has exactly the survivors, and the filed events that are not superseded.

mod groups;
mod index;
mod losses;
mod saved;
mod sources;
mod superseded;
mod survivors;

use std::ops::Range;
use std::sync::Arc;

use sss_schemas::request::{BatchedEvent, EventBatch};

use self::groups::Groups;
use self::index::{Hasher, Index, PairKey};
use self::losses::Losses;
pub(super) use self::saved::Saved;
use self::sources::Sources;
use self::superseded::Superseded;
use self::survivors::{Survivor, Survivors};
use super::block::ArchivedEvent;
use super::log::Log;
use super::record::Uid;
use super::segment::{LoggedEvent, Seq};

/// Look-ups of this many pairs are made in one go, so that their cache misses overlap.
const PAIRS_AT_ONCE: usize = 64;
/// Filing this many takes a fraction of a millisecond.
const MAX_UNFILED: usize = 16_384;
/// A table that is full gives up one part in this many.
const SHARE_FREED_AT_ONCE: usize = 2048;

pub(crate) struct Latest {
    max_bytes: usize,
    hasher: Hasher,
    index: Index,
    groups: Groups,
    sources: Sources,
    /// The oldest cached event.
    first_cached: Seq,
    /// The pairs of the events from `first_unfiled` on.
    unfiled: Vec<PairKey>,
    first_unfiled: Seq,
    view: LatestView,
}

/// What a search needs. A clone shares most of it.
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
            hasher: Hasher::random(),
            index: Index::default(),
            groups: Groups::default(),
            sources: Sources::default(),
            first_cached,
            unfiled: Vec::new(),
            first_unfiled: first_cached,
            view: LatestView {
                survivors: Survivors::default(),
                superseded: Superseded::starting_at(first_cached),
                losses: Arc::default(),
            },
        }
    }

    /// It is up to date only after [`Latest::file`].
    pub(crate) fn view(&self) -> &LatestView {
        &self.view
    }

    /// What the survivors count against the limit.
    pub(crate) fn bytes(&self) -> usize {
        self.groups.bytes()
    }

    /// Lowers the limit to `bytes` more than it has now, if that is less.
    pub(super) fn limit_growth(&mut self, bytes: usize) {
        self.max_bytes = self.max_bytes.min(self.bytes().saturating_add(bytes));
    }

    /// Notes new events, of which the first has the number `first`.
    pub(super) fn note(&mut self, events: &EventBatch, first: Seq) {
        self.view.superseded.reach(first + events.len() as u64);
        // At a start, the oldest records also hold events that had left the cache.
        let gone = self.first_unfiled.saturating_sub(first) as usize;
        let mut hasher = self.hasher.for_series();
        events.iter().skip(gone).for_each(|event| {
            self.unfiled.push(hasher.key(event.component, event.data));
        });
        if self.unfiled.len() >= MAX_UNFILED {
            self.file();
        }
    }

    /// Notes that the next events are from a user with a quota.
    pub(super) fn note_user(&mut self, user: Uid, events: Range<Seq>) {
        self.sources.note(user, events);
    }

    /// Brings the index and the view up to date. When that is done makes no difference to the result.
    pub(super) fn file(&mut self) {
        let mut unfiled = std::mem::take(&mut self.unfiled);
        for keys in unfiled.chunks(PAIRS_AT_ONCE) {
            self.index.touch(keys);
            for key in keys {
                self.replace(*key, self.first_unfiled);
                self.first_unfiled += 1;
            }
        }
        unfiled.clear();
        unfiled.shrink_to(2 * MAX_UNFILED);
        self.unfiled = unfiled;
    }

    /// Copies those of the events that have just left the cache which are still the newest of their pairs.
    #[inline]
    pub(super) fn keep_survivors(&mut self, log: &Log) {
        // Those that are known to be superseded stay so, whatever is filed later.
        if self
            .view
            .superseded
            .first_unset(self.first_cached..log.first())
            .is_some()
        {
            self.file();
        }
        let mut reader = log.reader();
        while let Some(seq) = self
            .view
            .superseded
            .first_unset(self.first_cached..log.first())
            && let Some(segment) = reader.segment_with(seq)
        {
            let event = segment.event(seq);
            event.with_values(|values| {
                let user = self.sources.user_of(seq, values);
                self.keep(values, &event, user);
            });
            self.first_cached = seq + 1;
        }
        self.first_cached = self.first_cached.max(log.first());
        self.view.superseded.forget_before(self.first_cached);
        self.sources.forget_before(self.first_cached);
    }

    #[inline]
    fn replace(&mut self, key: PairKey, seq: Seq) {
        match self.index.insert(key, seq) {
            Some(older) if older >= self.first_cached => self.view.superseded.set(older),
            Some(older) => drop(self.remove_survivor(older)),
            None => {}
        }
    }

    fn keep(&mut self, values: &BatchedEvent<'_>, event: &impl LoggedEvent, user: Option<Uid>) {
        let kind = self.groups.kind_of(&self.hasher, values, user);
        let survivor = Survivor::new(kind, values, event);
        self.groups.add(&survivor);
        self.view.survivors.push(survivor);
        if self.groups.bytes() > self.max_bytes {
            self.make_room();
        }
    }

    /// Frees a little more than it must, since many at once cost far less.
    fn make_room(&mut self) {
        let target = self.max_bytes - self.max_bytes / SHARE_FREED_AT_ONCE;
        let mut dropped = Vec::new();
        while self.groups.bytes() > target
            && let Some(oldest) = self.groups.next_to_go()
            && let Some(survivor) = self.remove_survivor(oldest)
        {
            cov_mark::hit!(survivor_is_given_up);
            dropped.push(survivor);
        }
        let mut hasher = self.hasher.for_series();
        let values = dropped.iter().map(|survivor| survivor.event().values);
        let keys: Vec<_> = values
            .map(|values| hasher.key(values.component, values.data))
            .collect();
        self.index.touch(&keys);
        for key in keys {
            self.index.remove(key);
        }
        let losses = Arc::make_mut(&mut self.view.losses);
        for same_kind in dropped.chunk_by(|one, next| Arc::ptr_eq(&one.kind, &next.kind)) {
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

    /// The first of some cached events that is the newest of its pair.
    #[inline]
    pub(crate) fn first_newest(&self, events: Range<Seq>) -> Option<Seq> {
        self.superseded.first_unset(events)
    }
}
