//! Finds the few patterns that an item might match.
//!
//! A pattern is filed under the hash of what every match must have: its exact fields, and one
//! fragment of one of its globs. It takes a fragment that few other patterns are filed under, so
//! globs that share a start, or have none, are told apart by the rest of their text.
//!
//! Patterns that hash the same parts of an item share a *scheme*. An item is hashed once for each
//! scheme, and there are few of those however many patterns there are.

use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use foldhash::{HashMap, HashSet};
use smallvec::{SmallVec, smallvec};

use super::keys::{Anchor, Cut, Fragment};
use super::{Meter, Pattern, Postings, Test, Unmetered, read_cost, with_normal};
use crate::{Field, Item};

/// A key with fewer patterns than this under it is good enough, and no better one is sought.
const FEW: usize = 8;
/// These two bound the work for one item. A floating scheme costs a pass over a whole value.
const MAX_SCHEMES: usize = 512;
const MAX_FLOATING_SCHEMES: usize = 32;
const LOOKUP_STEPS: usize = 16;

/// An index of patterns. Each is known by an id that its owner chose, and ids should be small.
#[derive(Clone, Debug)]
pub struct PatternIndex<F> {
    /// Each scheme in use, and how many keys were made with it.
    schemes: HashMap<Scheme, usize>,
    floating_schemes: usize,
    postings: Postings,
    /// By id, which of its pattern's possible filings was chosen.
    choices: Vec<u32>,
    kind: PhantomData<F>,
}

/// Which parts of an item are hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Scheme {
    /// A bit for each field that is hashed whole.
    exact_fields: u16,
    /// The index of one more field, and the part of it that is hashed.
    fragment: Option<(u8, Cut)>,
}

/// One way to file a pattern: hashes of which every match has at least one.
type Filing = SmallVec<[(Scheme, u64); 2]>;

impl<F: Field> PatternIndex<F> {
    /// Files `pattern` as `id`.
    pub fn insert(&mut self, pattern: &Pattern<F>, id: u32) {
        self.try_insert(pattern, id, usize::MAX);
    }

    /// The same, unless it would share a key with more than `max_neighbours` other patterns.
    pub fn try_insert(&mut self, pattern: &Pattern<F>, id: u32, max_neighbours: usize) -> bool {
        let mut best: Option<(usize, u32, Filing)> = None;
        for (filing, choice) in self.filings(pattern).zip(0..) {
            let counts = filing.iter().map(|(_, hash)| self.postings.count(*hash));
            let neighbours = counts.max().unwrap_or(0);
            let is_better = best
                .as_ref()
                .is_none_or(|(fewest, ..)| neighbours < *fewest);
            if is_better && self.has_room_for(&filing) {
                best = Some((neighbours, choice, filing));
                if neighbours < FEW {
                    break;
                }
            }
        }
        let Some((_, choice, filing)) = best.filter(|(count, ..)| *count <= max_neighbours) else {
            return false;
        };
        for (scheme, hash) in filing {
            let uses = self.schemes.entry(scheme).or_default();
            self.floating_schemes += usize::from(*uses == 0 && scheme.is_floating());
            *uses += 1;
            self.postings.insert(hash, id);
        }
        if self.choices.len() <= id as usize {
            self.choices.resize(id as usize + 1, 0);
        }
        self.choices[id as usize] = choice;
        true
    }

    /// Undoes [`PatternIndex::insert`].
    pub fn remove(&mut self, pattern: &Pattern<F>, id: u32) {
        let choice = self.choices[id as usize] as usize;
        let filing = self.filings(pattern).nth(choice).unwrap_or_default();
        for (scheme, hash) in filing {
            self.postings.remove(hash, id);
            if let Some(uses @ 2..) = self.schemes.get_mut(&scheme) {
                *uses -= 1;
            } else if self.schemes.remove(&scheme).is_some() {
                self.floating_schemes -= usize::from(scheme.is_floating());
            }
        }
    }

    /// Whether it holds no pattern.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.schemes.is_empty()
    }

    /// Replaces `ids` with those of the patterns that might match `item`, in order and each once.
    pub fn candidates(&self, item: &impl Item<Field = F>, ids: &mut Vec<u32>) {
        let Ok(()) = self.candidates_metered(item, ids, &mut Unmetered);
    }

    /// The same, charging the work to `meter` as it goes.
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
                with_normal(item, *field, |value| {
                    hasher.write(value.as_bytes());
                    meter.spend(read_cost(value.len()))
                })?;
            }
            match scheme.fragment {
                None => self.append(hasher.finish(), ids, meter)?,
                Some((field, cut)) => with_normal(item, F::ALL[usize::from(field)], |value| {
                    self.append_fragments(hasher, cut, value.as_bytes(), ids, meter)
                })?,
            }
        }
        if ids.len() > 1 {
            ids.sort_unstable();
            ids.dedup();
        }
        Ok(())
    }

    /// Appends the ids under each key that `cut` finds in `value`.
    fn append_fragments<M: Meter>(
        &self,
        hasher: impl Hasher + Clone,
        cut: Cut,
        value: &[u8],
        ids: &mut Vec<u32>,
        meter: &mut M,
    ) -> Result<(), M::Stop> {
        let offsets = cut.offsets(value.len());
        meter.spend(read_cost(value.len()) + LOOKUP_STEPS * offsets.len())?;
        let keys = offsets.filter_map(|offset| cut.key(&value[offset..]));
        let hashes = keys.map(|key| finish(&hasher, key));
        let mut found: SmallVec<[u64; 4]> = hashes
            .filter(|hash| self.postings.count(*hash) > 0)
            .collect();
        // A value may have the same key thousands of times.
        found.sort_unstable();
        found.dedup();
        for hash in found {
            self.append(hash, ids, meter)?;
        }
        Ok(())
    }

    #[inline]
    fn append<M: Meter>(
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

    /// The ways to file `pattern`, always in the same order: those that cost an item least first.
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
                    scheme(Some((field.index() as u8, key.cut))),
                    finish(&hasher, key),
                )
            })
            .collect()
        })
    }

    /// Filing a pattern by its exact fields alone is always possible.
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
            choices: Vec::new(),
            kind: PhantomData,
        }
    }
}

impl Scheme {
    #[inline]
    fn is_exact(self, field: impl Field) -> bool {
        self.exact_fields & 1 << field.index() != 0
    }

    fn is_floating(self) -> bool {
        self.fragment
            .is_some_and(|(_, cut)| cut.anchor == Anchor::Anywhere)
    }
}

#[inline]
fn finish(hasher: &(impl Hasher + Clone), key: impl Hash) -> u64 {
    let mut hasher = hasher.clone();
    key.hash(&mut hasher);
    hasher.finish()
}
