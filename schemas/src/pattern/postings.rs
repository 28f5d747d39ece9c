//! An index from keys to ids that keeps only the keys' hashes. Whoever looks something up checks what comes back.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash};

use foldhash::HashMap;

/// The ids filed under each key.
#[derive(Clone, Debug, Default)]
pub struct Postings {
    by_hash: HashMap<u64, Ids>,
}

/// A set of ids. Most keys have one, which then needs no allocation.
#[derive(Clone, Debug)]
pub struct Ids {
    one: u32,
    #[expect(clippy::box_collection, reason = "keeps an entry of the table small")]
    others: Option<Box<BTreeSet<u32>>>,
}

impl Postings {
    /// The hash under which `key` is filed.
    #[inline]
    pub fn hash(&self, key: impl Hash) -> u64 {
        self.by_hash.hasher().hash_one(key)
    }

    #[inline]
    pub(super) fn hasher(&self) -> impl std::hash::Hasher + Clone {
        self.by_hash.hasher().build_hasher()
    }

    /// Files `id` under `hash`.
    pub fn insert(&mut self, hash: u64, id: u32) {
        let ids = self.by_hash.entry(hash).or_insert(Ids {
            one: id,
            others: None,
        });
        if ids.one != id {
            ids.others.get_or_insert_default().insert(id);
        }
    }

    /// Undoes [`Postings::insert`].
    pub fn remove(&mut self, hash: u64, id: u32) {
        let Entry::Occupied(mut entry) = self.by_hash.entry(hash) else {
            return;
        };
        let ids = entry.get_mut();
        if ids.one != id {
            ids.others.as_mut().map(|others| others.remove(&id));
        } else if let Some(next) = ids.others.as_mut().and_then(|others| others.pop_first()) {
            ids.one = next;
        } else {
            entry.remove();
        }
    }

    /// The ids under `hash`.
    #[inline]
    pub fn get(&self, hash: u64) -> Option<&Ids> {
        self.by_hash.get(&hash)
    }

    /// The ids under `hash`, one by one.
    #[inline]
    pub fn ids(&self, hash: u64) -> impl Iterator<Item = u32> {
        self.get(hash).into_iter().flat_map(Ids::iter)
    }
}

impl Ids {
    /// How many there are, which is at least one.
    #[inline]
    pub fn count(&self) -> usize {
        1 + self.others.as_ref().map_or(0, |others| others.len())
    }

    /// Each id once.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = u32> {
        std::iter::once(self.one)
            .chain(self.others.iter().flat_map(|others| others.iter().copied()))
    }

    /// Appends them all.
    #[inline]
    pub fn append_to(&self, out: &mut impl Extend<u32>) {
        out.extend([self.one]);
        if let Some(others) = &self.others {
            out.extend(others.iter().copied());
        }
    }
}
