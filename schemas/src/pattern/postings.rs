//! An index from keys to ids that keeps only the hashes of the keys.
//!
//! Two keys may share a hash, so the caller must check each id that a look-up returns. The pattern
//! index and both daemons' tables are built on this.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash};

use foldhash::HashMap;
use foldhash::fast::RandomState;
use smallvec::{SmallVec, smallvec};

/// A hash table grows all at once, which for a million keys would stall its caller. So past this
/// many keys the table is split into shards, which each grow alone.
const MAX_UNSHARDED_KEYS: usize = 8192;
const SHARDS: usize = 64;

/// The ids filed under each key.
#[derive(Clone, Debug)]
pub struct Postings {
    hasher: RandomState,
    /// There is one shard at first, and there are `SHARDS` after the split.
    shards: SmallVec<[HashMap<u64, Ids>; 1]>,
}

/// A set of ids that is never empty. Most keys have only one id, which needs no allocation.
#[derive(Clone, Debug)]
pub struct Ids {
    first: u32,
    #[expect(clippy::box_collection, reason = "keeps an entry of the table small")]
    others: Option<Box<BTreeSet<u32>>>,
}

impl Postings {
    /// The hash under which `key` is filed.
    #[inline]
    pub fn hash(&self, key: impl Hash) -> u64 {
        self.hasher.hash_one(key)
    }

    #[inline]
    pub(super) fn hasher(&self) -> impl std::hash::Hasher + Clone {
        self.hasher.build_hasher()
    }

    /// Files `id` under `hash`.
    pub fn insert(&mut self, hash: u64, id: u32) {
        if self.shards.len() == 1 && self.shards[0].len() >= MAX_UNSHARDED_KEYS {
            self.split();
        }
        let ids = self.shard_mut(hash).entry(hash).or_insert(Ids::of(id));
        ids.insert(id);
    }

    /// Undoes [`Postings::insert`].
    pub fn remove(&mut self, hash: u64, id: u32) {
        let Entry::Occupied(mut entry) = self.shard_mut(hash).entry(hash) else {
            return;
        };
        let has_others = entry.get_mut().remove_unless_last(id);
        if !has_others {
            entry.remove();
        }
    }

    /// The ids under `hash`.
    #[inline]
    pub fn get(&self, hash: u64) -> Option<&Ids> {
        self.shards[self.shard_of(hash)].get(&hash)
    }

    /// The ids under `hash`, one by one.
    #[inline]
    pub fn ids(&self, hash: u64) -> impl Iterator<Item = u32> {
        self.get(hash).into_iter().flat_map(Ids::iter)
    }

    /// How many ids are under `hash`.
    #[inline]
    pub fn count(&self, hash: u64) -> usize {
        self.get(hash).map_or(0, Ids::count)
    }

    #[inline]
    fn shard_of(&self, hash: u64) -> usize {
        hash as usize & (self.shards.len() - 1)
    }

    fn shard_mut(&mut self, hash: u64) -> &mut HashMap<u64, Ids> {
        let shard = self.shard_of(hash);
        &mut self.shards[shard]
    }

    fn split(&mut self) {
        let whole = std::mem::replace(&mut self.shards, smallvec![HashMap::default(); SHARDS]);
        for (hash, ids) in whole.into_iter().flatten() {
            self.shard_mut(hash).insert(hash, ids);
        }
    }
}

impl Default for Postings {
    fn default() -> Self {
        Self {
            hasher: RandomState::default(),
            shards: smallvec![HashMap::default()],
        }
    }
}

impl Ids {
    /// The set of one id.
    pub fn of(id: u32) -> Self {
        Self {
            first: id,
            others: None,
        }
    }

    /// Adds `id`, unless it is there.
    pub fn insert(&mut self, id: u32) {
        if self.first != id {
            self.others.get_or_insert_default().insert(id);
        }
    }

    /// Removes `id`, and returns `true`. If `id` is the only member, it stays and the result is
    /// `false`: the caller must then drop the whole set.
    pub fn remove_unless_last(&mut self, id: u32) -> bool {
        let others = self.others.as_mut();
        if self.first != id {
            if let Some(others) = others {
                others.remove(&id);
            }
            return true;
        }
        let Some(next) = others.and_then(|others| others.pop_first()) else {
            return false;
        };
        self.first = next;
        true
    }

    /// The number of ids, which is at least one.
    #[inline]
    pub fn count(&self) -> usize {
        1 + self.others.as_ref().map_or(0, |others| others.len())
    }

    /// Yields each id once, in no particular order.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        std::iter::once(self.first)
            .chain(self.others.iter().flat_map(|others| others.iter().copied()))
    }

    /// Appends every id to `out`.
    #[inline]
    pub fn append_to(&self, out: &mut impl Extend<u32>) {
        out.extend([self.first]);
        if let Some(others) = &self.others {
            out.extend(others.iter().copied());
        }
    }
}
