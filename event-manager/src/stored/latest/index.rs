//! A hash table from each pair to the number of its newest event, in 16 bytes for each entry.
//!
//! A pair is identified only by 80 bits of a hash with a random seed, because comparing its text
//! would cost each event another cache miss. With a million pairs, the chance that an event is
//! taken for one of another pair is 1 in 10^18.
//!
//! The table uses linear probing, so one plain read can prefetch an entry. The usual hash tables
//! take two cache misses, of which the second depends on the first.

use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128_with_seed};

use crate::stored::segment::Seq;

/// An entry has only the low bits of an event's number. The high bits are inferred from the event
/// that supersedes it.
const SEQ_BITS: u32 = 48;
const SEQ_MASK: u128 = (1 << SEQ_BITS) - 1;
/// Each shard grows separately, so that growing never holds the state's lock for long.
const SHARDS: usize = 64;
const MIN_SLOTS: usize = 16;
/// A real key is all zeros as rarely as two keys collide.
const EMPTY: u128 = 0;

/// A hash of two values, whose low [`SEQ_BITS`] are zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct PairKey(u128);

#[derive(Clone, Copy)]
pub(super) struct Hasher {
    seed: u64,
}

/// Hashes a series of pairs, and saves work when the first value repeats.
pub(super) struct SeriesHasher<'a> {
    hasher: Hasher,
    last: Option<(&'a str, u64)>,
}

pub(super) struct Index {
    shards: Box<[Shard; SHARDS]>,
}

struct Shard {
    /// Each slot is a key combined with a number, or [`EMPTY`]. The length is a power of two, and
    /// at least a quarter of the slots are empty.
    slots: Box<[u128]>,
    len: usize,
}

impl Hasher {
    pub(super) fn with_random_seed() -> Self {
        Self {
            seed: rand::random(),
        }
    }

    pub(super) fn key(self, first: &str, second: &str) -> PairKey {
        self.for_series().key(first, second)
    }

    pub(super) fn for_series<'a>(self) -> SeriesHasher<'a> {
        SeriesHasher {
            hasher: self,
            last: None,
        }
    }
}

impl<'a> SeriesHasher<'a> {
    #[inline(always)]
    pub(super) fn key(&mut self, first: &'a str, second: &str) -> PairKey {
        let seed = match self.last {
            // A batch gives the very same slice for a value that repeats.
            Some((last, seed)) if std::ptr::eq(last, first) => seed,
            _ => xxh3_64_with_seed(first.as_bytes(), self.hasher.seed),
        };
        self.last = Some((first, seed));
        PairKey(xxh3_128_with_seed(second.as_bytes(), seed) & !SEQ_MASK)
    }
}

impl PairKey {
    #[inline]
    fn shard(self) -> usize {
        (self.0 >> SEQ_BITS) as usize % SHARDS
    }

    #[inline]
    fn is_of(self, entry: u128) -> bool {
        entry & !SEQ_MASK == self.0
    }
}

impl Index {
    /// Loads the entries of these keys into the processor's cache, all at once.
    #[inline]
    pub(super) fn prefetch(&self, keys: &[PairKey]) {
        let mut all = 0;
        for key in keys {
            let shard = &self.shards[key.shard()];
            all ^= shard.slots[shard.home_of(key.0)];
        }
        std::hint::black_box(all);
    }

    /// Returns the number that the pair had before.
    #[inline]
    pub(super) fn insert(&mut self, key: PairKey, seq: Seq) -> Option<Seq> {
        let new = key.0 | (u128::from(seq) & SEQ_MASK);
        let shard = &mut self.shards[key.shard()];
        let slot = shard.find(key);
        match std::mem::replace(&mut shard.slots[slot], new) {
            EMPTY => {
                shard.len += 1;
                if shard.len > shard.slots.len() / 4 * 3 {
                    shard.grow();
                }
                None
            }
            old => Some(seq - (new.wrapping_sub(old) & SEQ_MASK) as Seq),
        }
    }

    pub(super) fn remove(&mut self, key: PairKey) {
        let shard = &mut self.shards[key.shard()];
        let slot = shard.find(key);
        if shard.slots[slot] != EMPTY {
            shard.close_gap(slot);
        }
    }
}

impl Default for Index {
    fn default() -> Self {
        let empty = |_| Shard {
            slots: [EMPTY; MIN_SLOTS].into(),
            len: 0,
        };
        Self {
            shards: Box::new(std::array::from_fn(empty)),
        }
    }
}

impl Shard {
    /// The first slot in which an entry may be.
    #[inline]
    fn home_of(&self, entry: u128) -> usize {
        self.wrap((entry >> 64) as usize)
    }

    #[inline]
    fn wrap(&self, slot: usize) -> usize {
        slot & (self.slots.len() - 1)
    }

    /// The slot that has `key`, or else the empty one in which it belongs.
    #[inline]
    fn find(&self, key: PairKey) -> usize {
        let mut slot = self.home_of(key.0);
        while !key.is_of(self.slots[slot]) && self.slots[slot] != EMPTY {
            slot = self.wrap(slot + 1);
        }
        slot
    }

    #[cold]
    fn grow(&mut self) {
        let doubled = vec![EMPTY; 2 * self.slots.len()].into();
        for entry in std::mem::replace(&mut self.slots, doubled) {
            if entry != EMPTY {
                self.slots[self.find(PairKey(entry & !SEQ_MASK))] = entry;
            }
        }
    }

    /// Empties a slot, and moves back the later entries that would otherwise not be found.
    fn close_gap(&mut self, mut gap: usize) {
        let mut slot = self.wrap(gap + 1);
        while self.slots[slot] != EMPTY {
            let distance_from = |start: usize| self.wrap(slot.wrapping_sub(start));
            if distance_from(self.home_of(self.slots[slot])) >= distance_from(gap) {
                self.slots[gap] = self.slots[slot];
                gap = slot;
            }
            slot = self.wrap(slot + 1);
        }
        self.slots[gap] = EMPTY;
        self.len -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_hash_map_through_growth_and_removals() {
        let mut rng = StdRng::seed_from_u64(1);
        let hasher = Hasher { seed: 1 };
        let mut index = Index::default();
        let mut model = HashMap::new();
        // The numbers pass the highest that an entry can hold.
        for seq in (1 << SEQ_BITS) - 100_000..(1 << SEQ_BITS) + 100_000 {
            let key = hasher.key("c", &rng.random_range(0..8000).to_string());
            if rng.random_ratio(1, 3) {
                index.remove(key);
                model.remove(&key);
            } else {
                assert_eq!(index.insert(key, seq), model.insert(key, seq));
            }
        }
        assert_eq!(
            index.shards.iter().map(|shard| shard.len).sum::<usize>(),
            model.len()
        );
    }
}
