//! What a search must know about a block to skip it: its times, and a Bloom filter of its values.
//!
//! The serialised form and the hashing are part of the format.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use sss_schemas::EventField;
use sss_schemas::pattern::PatternSet;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::block::Block;
use super::segment::Seq;
use super::times::TimeRange;

const FILTERED_FIELDS: [EventField; 3] = [EventField::Component, EventField::Msg, EventField::Data];
/// With this and [`PROBES`], one block in a hundred is read for a value that it does not have.
const BITS_PER_VALUE: usize = 10;
const PROBES: u64 = 7;
/// For more patterns than this, nearly every block would be read anyway.
const MAX_PATTERNS: usize = 1024;

/// Describes a block in about a byte for each event, or a whole file by its times alone.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Summary<'a> {
    pub(crate) first: Seq,
    pub(crate) end: Seq,
    pub(crate) times: TimeRange,
    /// An empty filter matches every value.
    filter: &'a [u8],
}

/// For each pattern of a search, the hashes of the values that it asks for exactly.
pub(crate) struct SearchKeys(Vec<Vec<u64>>);

impl Summary<'_> {
    /// The serialised summary of `block`.
    pub(crate) fn encode(block: &Block) -> Vec<u8> {
        let mut hashes = Vec::new();
        let mut before = [None; 3];
        for event in block.events(block.seqs()) {
            let values = [event.values.component, event.values.msg, event.values.data];
            for (index, value) in values.into_iter().enumerate() {
                if before[index] != Some(value) {
                    before[index] = Some(value);
                    hashes.push(hash(index, value));
                }
            }
        }
        hashes.sort_unstable();
        hashes.dedup();

        let mut filter = vec![0; (hashes.len() * BITS_PER_VALUE).div_ceil(8).max(8)];
        for hash in hashes {
            for (byte, mask) in bits(hash, filter.len()) {
                filter[byte] |= mask;
            }
        }
        let summary = Summary {
            first: block.seqs().start,
            end: block.seqs().end,
            times: block.times(),
            filter: &filter,
        };
        postcard::to_stdvec(&summary).expect("summaries are plain data")
    }

    /// The serialised summary of a whole file, which has no filter.
    pub(crate) fn encode_span(events: Range<Seq>, times: TimeRange) -> Vec<u8> {
        let summary = Summary {
            first: events.start,
            end: events.end,
            times,
            filter: &[],
        };
        postcard::to_stdvec(&summary).expect("summaries are plain data")
    }

    /// Whether the block may have a match.
    pub(crate) fn may_have(&self, keys: &SearchKeys) -> bool {
        let is_set = |(byte, mask)| {
            self.filter
                .get(byte)
                .is_none_or(|bits: &u8| bits & mask != 0)
        };
        let has = |hash: &u64| bits(*hash, self.filter.len()).all(is_set);
        keys.0.iter().any(|hashes| hashes.iter().all(has))
    }
}

impl SearchKeys {
    pub(crate) fn of(patterns: &PatternSet<EventField>) -> Self {
        if patterns.patterns().len() > MAX_PATTERNS {
            return Self(vec![Vec::new()]);
        }
        let all = patterns.patterns().iter().map(|pattern| {
            let fields = FILTERED_FIELDS.into_iter().enumerate();
            fields
                .filter_map(|(index, field)| Some(hash(index, pattern.exact(field)?)))
                .collect()
        });
        Self(all.collect())
    }
}

fn hash(field_index: usize, value: &str) -> u64 {
    xxh3_64_with_seed(value.as_bytes(), field_index as u64)
}

/// The bits for `hash` in a filter of `bytes`, each as the index of a byte and a mask.
fn bits(hash: u64, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    (0..PROBES).map(move |probe| {
        let mixed = hash.wrapping_add(probe.wrapping_mul(hash >> 32)) as u32;
        let bit = (u64::from(mixed) * 8 * bytes as u64) >> 32;
        (bit as usize / 8, 1 << (bit % 8))
    })
}
