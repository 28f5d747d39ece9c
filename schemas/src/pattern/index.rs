//! Finds the few patterns that an item might match.
//!
//! A pattern is filed under the hash of what every match must have: its exact fields, and the fixed start or end of
//! one glob. Patterns that hash the same parts share a *recipe*. An item is hashed once for each recipe, and there
//! are few of those however many patterns there are.

use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use super::{Glob, Pattern, Postings, Test, with_normal};
use crate::{Field, Item};

/// Longer fixed text would add recipes without telling many more patterns apart.
const MOST_AFFIX_BYTES: usize = 64;

/// An index of patterns, each known by an id that its owner chose.
#[derive(Clone, Debug)]
pub struct PatternIndex<F> {
    /// Each recipe in use, and how many keys were made with it.
    recipes: HashMap<Recipe, usize>,
    postings: Postings,
    kind: PhantomData<F>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Recipe {
    exact_fields: u16,
    glob_field: u8,
    part: Part,
}

/// The part of the glob's field that is hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Part {
    Nothing,
    Start(u8),
    End(u8),
    /// The first `start` bytes, and the number in the next `digits` without its lowest `shift` bits.
    /// A span is filed under the one or two such buckets that cover it.
    Number {
        start: u8,
        digits: u8,
        shift: u8,
    },
}

type Key<'a> = (Part, &'a [u8], u64);

impl<F: Field> PatternIndex<F> {
    /// Files `pattern` as `id`.
    pub fn insert(&mut self, pattern: &Pattern<F>, id: u32) {
        for (recipe, hash) in self.keys(pattern) {
            *self.recipes.entry(recipe).or_default() += 1;
            self.postings.insert(hash, id);
        }
    }

    /// Undoes [`PatternIndex::insert`].
    pub fn remove(&mut self, pattern: &Pattern<F>, id: u32) {
        for (recipe, hash) in self.keys(pattern) {
            self.postings.remove(hash, id);
            match self.recipes.get_mut(&recipe) {
                Some(uses @ 2..) => *uses -= 1,
                _ => drop(self.recipes.remove(&recipe)),
            }
        }
    }

    /// Whether it holds no pattern.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.recipes.is_empty()
    }

    /// Replaces `ids` with those of the patterns that might match `item`, in order and each once.
    #[inline]
    pub fn candidates(&self, item: &impl Item<Field = F>, ids: &mut Vec<u32>) {
        ids.clear();
        for recipe in self.recipes.keys() {
            if let Some(found) = self
                .hash_item(*recipe, item)
                .and_then(|hash| self.postings.get(hash))
            {
                found.append_to(ids);
            }
        }
        if ids.len() > 1 {
            ids.sort_unstable();
            ids.dedup();
        }
    }

    #[inline]
    fn hash_item(&self, recipe: Recipe, item: &impl Item<Field = F>) -> Option<u64> {
        let mut hasher = self.postings.hasher();
        hasher.write_u16(recipe.exact_fields);
        for field in F::ALL
            .iter()
            .filter(|field| recipe.exact_fields & 1 << field.index() != 0)
        {
            with_normal(item, *field, |value| hasher.write(value.as_bytes()));
        }
        if recipe.part != Part::Nothing {
            let field = F::ALL[usize::from(recipe.glob_field)];
            with_normal(item, field, |value| {
                recipe
                    .part
                    .key(value.as_bytes())
                    .map(|key| key.hash(&mut hasher))
            })?;
        }
        Some(hasher.finish())
    }

    fn keys(&self, pattern: &Pattern<F>) -> SmallVec<[(Recipe, u64); 2]> {
        let exact = || {
            pattern.tests.iter().filter_map(|(f, test)| {
                if let Test::Equals(v) = test {
                    Some((f, v))
                } else {
                    None
                }
            })
        };
        let exact_fields = exact().fold(0, |fields, (field, _)| fields | 1 << field.index());
        let mut hasher = self.postings.hasher();
        hasher.write_u16(exact_fields);
        exact().for_each(|(_, value)| hasher.write(value.as_bytes()));

        let telling = |glob: &Glob| {
            (
                glob.start().1.is_some(),
                glob.start().0.len().max(glob.end().len()),
            )
        };
        let best = pattern
            .globs()
            .filter(|(_, glob)| telling(glob) > (false, 0))
            .max_by_key(|(_, glob)| telling(glob));
        let Some((field, glob)) = best else {
            return smallvec![(
                Recipe {
                    exact_fields,
                    glob_field: 0,
                    part: Part::Nothing
                },
                hasher.finish()
            )];
        };
        let finish = |key: Key<'_>| {
            let mut hasher = hasher.clone();
            key.hash(&mut hasher);
            (
                Recipe {
                    exact_fields,
                    glob_field: field.index() as u8,
                    part: key.0,
                },
                hasher.finish(),
            )
        };
        glob_keys(glob).into_iter().map(finish).collect()
    }
}

impl<F> Default for PatternIndex<F> {
    fn default() -> Self {
        Self {
            recipes: HashMap::default(),
            postings: Postings::default(),
            kind: PhantomData,
        }
    }
}

impl Part {
    /// This part of an item's value, if the value has it.
    fn key(self, value: &[u8]) -> Option<Key<'_>> {
        let (text, bucket) = match self {
            Self::Nothing => return None,
            Self::Start(length) => (value.get(..length.into())?, 0),
            Self::End(length) => (&value[value.len().checked_sub(length.into())?..], 0),
            Self::Number {
                start,
                digits,
                shift,
            } => {
                let (text, rest) = value.split_at_checked(start.into())?;
                let add = |number: u64, byte: &u8| {
                    byte.is_ascii_digit()
                        .then(|| number * 10 + u64::from(byte - b'0'))
                };
                (
                    text,
                    rest.get(..digits.into())?.iter().try_fold(0, add)? >> shift,
                )
            }
        };
        Some((self, text, bucket))
    }
}

fn glob_keys(glob: &Glob) -> Vec<Key<'_>> {
    let ((start, range), end) = (glob.start(), glob.end().as_bytes());
    let start = start.as_bytes();
    match range {
        Some(range) if start.len() <= MOST_AFFIX_BYTES => {
            let keys = range.spans.iter().flat_map(|span| {
                let shift = (span.high - span.low + 1).next_power_of_two().ilog2() as u8;
                let part = Part::Number {
                    start: start.len() as u8,
                    digits: span.digits as u8,
                    shift,
                };
                (span.low >> shift..=span.high >> shift).map(move |bucket| (part, start, bucket))
            });
            keys.collect()
        }
        // What tells names apart is more often at their start, as in `node17*.cluster.example.org`.
        _ if start.is_empty() => {
            let length = end.len().min(MOST_AFFIX_BYTES);
            vec![(Part::End(length as u8), &end[end.len() - length..], 0)]
        }
        _ => {
            let length = start.len().min(MOST_AFFIX_BYTES);
            vec![(Part::Start(length as u8), &start[..length], 0)]
        }
    }
}
