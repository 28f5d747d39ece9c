//! An index that finds the few patterns which an item might match.
//!
//! A pattern is filed under the hash of what every match must have: its exact fields, and at most
//! one fragment of one of its globs. Each possible choice of fragment is a *filing*. The index
//! prefers a filing that few other patterns share, so globs with the same start, or with no fixed
//! start, are told apart by the rest of their text.
//!
//! Patterns that hash the same parts of an item share a *scheme*. An item is hashed once for each
//! scheme, and there are few schemes however many patterns there are.
//!
//! A look-up never misses a pattern that matches, but may return some that do not. The caller keeps
//! the patterns, and tests each candidate.

use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use foldhash::{HashMap, HashSet};
use smallvec::{SmallVec, smallvec};

use super::compiled::{Test, read_cost, with_normalized};
use super::keys::{Anchor, Fragment, KeyLayout};
use super::{Meter, Pattern, Postings, Unmetered};
use crate::{Field, Item};

/// If fewer patterns than this share a filing's keys, no better filing is sought.
const GOOD_ENOUGH_NEIGHBOURS: usize = 8;
/// Bounds the work for one item, which is hashed once for each scheme.
const MAX_SCHEMES: usize = 512;
/// A floating scheme, whose fragment may be anywhere in a value, costs a pass over that value.
const MAX_FLOATING_SCHEMES: usize = 32;
/// What a [`Meter`] is charged for one look-up in the table, or for one id found.
const LOOKUP_STEPS: usize = 16;

/// An index of patterns. The caller gives each pattern an id, which should be small, since it
/// indexes a vector.
#[derive(Clone, Debug)]
pub struct PatternIndex<F> {
    /// Each scheme in use, and how many keys were made with it.
    schemes: HashMap<Scheme, usize>,
    floating_schemes: usize,
    postings: Postings,
    /// For each id, which of its pattern's [filings](Self::filings) was chosen.
    filing_indexes: Vec<u32>,
    kind: PhantomData<F>,
}

/// Which parts of an item are hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Scheme {
    /// A bit for each field that is hashed whole.
    exact_fields: u16,
    /// The index of one more field, and the part of it that is hashed.
    fragment: Option<(u8, KeyLayout)>,
}

/// One way to file a pattern: hashes of which every match has at least one.
type Filing = SmallVec<[(Scheme, u64); 2]>;

/// The filing that was chosen for a pattern.
struct Choice {
    filing: Filing,
    /// The filing's position among those of its pattern.
    index: u32,
    /// The most other patterns under any one of the filing's keys.
    neighbours: usize,
}

impl<F: Field> PatternIndex<F> {
    /// Files `pattern` as `id`.
    pub fn insert(&mut self, pattern: &Pattern<F>, id: u32) {
        self.try_insert(pattern, id, usize::MAX);
    }

    /// Files `pattern` as `id`, unless it would share a key with more than `max_neighbours` other
    /// patterns. Returns whether the pattern was filed.
    pub fn try_insert(&mut self, pattern: &Pattern<F>, id: u32, max_neighbours: usize) -> bool {
        let Some(choice) = self.choose_filing(pattern) else {
            return false;
        };
        if choice.neighbours > max_neighbours {
            return false;
        }
        for (scheme, hash) in choice.filing {
            let uses = self.schemes.entry(scheme).or_default();
            if *uses == 0 && scheme.is_floating() {
                self.floating_schemes += 1;
            }
            *uses += 1;
            self.postings.insert(hash, id);
        }
        if self.filing_indexes.len() <= id as usize {
            self.filing_indexes.resize(id as usize + 1, 0);
        }
        self.filing_indexes[id as usize] = choice.index;
        true
    }

    /// Undoes [`PatternIndex::insert`].
    pub fn remove(&mut self, pattern: &Pattern<F>, id: u32) {
        let choice = self.filing_indexes[id as usize] as usize;
        let filing = self.filings(pattern).nth(choice).unwrap_or_default();
        for (scheme, hash) in filing {
            self.postings.remove(hash, id);
            let Some(uses) = self.schemes.get_mut(&scheme) else {
                continue;
            };
            *uses -= 1;
            if *uses == 0 {
                self.schemes.remove(&scheme);
                if scheme.is_floating() {
                    self.floating_schemes -= 1;
                }
            }
        }
    }

    /// Whether the index has no patterns.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.schemes.is_empty()
    }

    /// Replaces `ids` with those of the patterns that might match `item`, in order and each once.
    pub fn candidates(&self, item: &impl Item<Field = F>, ids: &mut Vec<u32>) {
        let Ok(()) = self.candidates_metered(item, ids, &mut Unmetered);
    }

    /// Like [`PatternIndex::candidates`], but charges the work to `meter`.
    #[inline]
    pub fn candidates_metered<M: Meter>(
        &self,
        item: &impl Item<Field = F>,
        ids: &mut Vec<u32>,
        meter: &mut M,
    ) -> Result<(), M::Stop> {
        ids.clear();
        for scheme in self.schemes.keys() {
            let mut hasher = self.postings.hasher();
            hasher.write_u16(scheme.exact_fields);
            for field in F::ALL.iter().filter(|field| scheme.is_exact(**field)) {
                with_normalized(item, *field, |value| {
                    hasher.write(value.as_bytes());
                    meter.spend(read_cost(value.len()))
                })?;
            }
            match scheme.fragment {
                None => self.append_ids(hasher.finish(), ids, meter)?,
                Some((field, layout)) => {
                    with_normalized(item, F::ALL[usize::from(field)], |value| {
                        self.append_fragments(hasher, layout, value.as_bytes(), ids, meter)
                    })?
                }
            }
        }
        if ids.len() > 1 {
            ids.sort_unstable();
            ids.dedup();
        }
        Ok(())
    }

    /// Appends the ids under each key that `layout` finds in `value`.
    fn append_fragments<M: Meter>(
        &self,
        hasher: impl Hasher + Clone,
        layout: KeyLayout,
        value: &[u8],
        ids: &mut Vec<u32>,
        meter: &mut M,
    ) -> Result<(), M::Stop> {
        let offsets = layout.offsets(value.len());
        meter.spend(read_cost(value.len()) + LOOKUP_STEPS * offsets.len())?;
        let keys = offsets.filter_map(|offset| layout.key(&value[offset..]));
        let hashes = keys.map(|key| hash_with_key(&hasher, key));
        let mut found: SmallVec<[u64; 4]> = hashes
            .filter(|hash| self.postings.count(*hash) > 0)
            .collect();
        // A value may have the same key thousands of times.
        found.sort_unstable();
        found.dedup();
        for hash in found {
            self.append_ids(hash, ids, meter)?;
        }
        Ok(())
    }

    #[inline]
    fn append_ids<M: Meter>(
        &self,
        hash: u64,
        ids: &mut Vec<u32>,
        meter: &mut M,
    ) -> Result<(), M::Stop> {
        let Some(found) = self.postings.get(hash) else {
            return meter.spend(LOOKUP_STEPS);
        };
        meter.spend(LOOKUP_STEPS * found.count())?;
        found.append_to(ids);
        Ok(())
    }

    /// Picks the first filing that is good enough, or else the one with the fewest neighbours.
    fn choose_filing(&self, pattern: &Pattern<F>) -> Option<Choice> {
        let mut best: Option<Choice> = None;
        for (filing, index) in self.filings(pattern).zip(0..) {
            let counts = filing.iter().map(|(_, hash)| self.postings.count(*hash));
            let neighbours = counts.max().unwrap_or(0);
            let is_better = best
                .as_ref()
                .is_none_or(|best| neighbours < best.neighbours);
            if is_better && self.has_room_for(&filing) {
                best = Some(Choice {
                    filing,
                    index,
                    neighbours,
                });
                if neighbours < GOOD_ENOUGH_NEIGHBOURS {
                    break;
                }
            }
        }
        best
    }

    /// Lists the ways to file `pattern`, with those that are cheapest to look up first. The order
    /// must be repeatable, since [`PatternIndex::remove`] finds a filing by its position.
    fn filings(&self, pattern: &Pattern<F>) -> impl Iterator<Item = Filing> {
        let exact = pattern.tests.iter().filter_map(|(field, test)| match test {
            Test::Equals(value) => Some((*field, value)),
            Test::Glob(_) => None,
        });
        let bits = exact.clone().map(|(field, _)| 1 << field.index());
        let exact_fields = bits.sum();
        let mut hasher = self.postings.hasher();
        hasher.write_u16(exact_fields);
        for (_, value) in exact {
            hasher.write(value.as_bytes());
        }

        let anchored = pattern.globs().flat_map(|(field, glob)| {
            Fragment::anchored(glob).map(move |fragment| Some((field, fragment)))
        });
        let floating = pattern.globs().flat_map(|(field, glob)| {
            let fragments = Fragment::floating(glob).into_iter();
            fragments.map(move |fragment| Some((field, fragment)))
        });
        let scheme = move |fragment| Scheme {
            exact_fields,
            fragment,
        };
        anchored.chain([None]).chain(floating).map(move |choice| {
            let Some((field, fragment)) = choice else {
                return smallvec![(scheme(None), hasher.finish())];
            };
            let keys = fragment.keys().into_iter();
            keys.map(|key| {
                (
                    scheme(Some((field.index() as u8, key.layout))),
                    hash_with_key(&hasher, key),
                )
            })
            .collect()
        })
    }

    /// Whether the new schemes of `filing` are within the limits. A filing by exact fields alone
    /// always is.
    fn has_room_for(&self, filing: &Filing) -> bool {
        let schemes = filing.iter().map(|(scheme, _)| *scheme);
        let new: HashSet<Scheme> = schemes
            .filter(|scheme| scheme.fragment.is_some() && !self.schemes.contains_key(scheme))
            .collect();
        let floating = new.iter().filter(|scheme| scheme.is_floating()).count();
        new.is_empty()
            || self.schemes.len() + new.len() <= MAX_SCHEMES
                && self.floating_schemes + floating <= MAX_FLOATING_SCHEMES
    }
}

impl<F> Default for PatternIndex<F> {
    fn default() -> Self {
        Self {
            schemes: HashMap::default(),
            floating_schemes: 0,
            postings: Postings::default(),
            filing_indexes: Vec::new(),
            kind: PhantomData,
        }
    }
}

impl Scheme {
    #[inline]
    fn is_exact(self, field: impl Field) -> bool {
        self.exact_fields & (1 << field.index()) != 0
    }

    fn is_floating(self) -> bool {
        self.fragment
            .is_some_and(|(_, layout)| layout.anchor == Anchor::Anywhere)
    }
}

#[inline]
fn hash_with_key(hasher: &(impl Hasher + Clone), key: impl Hash) -> u64 {
    let mut hasher = hasher.clone();
    key.hash(&mut hasher);
    hasher.finish()
}
