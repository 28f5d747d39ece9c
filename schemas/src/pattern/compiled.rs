//! One compiled pattern, and how it tests an item.

use std::hash::Hash;
use std::sync::Arc;

use compact_str::CompactString;
use smallvec::SmallVec;

use super::{Glob, Meter, Unmetered};
use crate::field::is_wildcard;
use crate::message::{Row, Shape};
use crate::{Field, Item, Refusal, Syntax, limits};

/// The command that some patterns belong to. A delete needs a field in each pattern, and also finds
/// hidden items.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Get,
    Delete,
}

/// Tests on some fields of an item, and the shape in which a reply gives an item that passes them.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern<F> {
    /// Sorted by field. A field whose value is a wildcard has no test.
    pub(super) tests: SmallVec<[(F, Test); 3]>,
    pub(super) shape: Shape<F>,
    /// Whether an item that has the field [`Field::HIDDEN_BY`] fails to match.
    pub(super) skips_hidden: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Test {
    Equals(CompactString),
    Glob(Arc<Glob>),
}

impl<F: Field> Pattern<F> {
    /// Compiles a pattern from the values of some fields. It refuses a glob that exceeds a limit.
    pub fn new<'v>(
        values: impl IntoIterator<Item = (F, &'v str)>,
        syntax: Syntax,
    ) -> Result<Self, Refusal> {
        let mut pattern = Self {
            tests: SmallVec::new(),
            shape: Shape::of(&[]),
            skips_hidden: false,
        };
        for (field, value) in values {
            pattern.shape = pattern.shape.with(field);
            if syntax != Syntax::Exact && is_wildcard(value) {
                continue;
            }
            pattern
                .tests
                .push((field, Test::new(field, value, syntax)?));
        }
        pattern
            .tests
            .sort_unstable_by_key(|(field, _)| field.index());
        Ok(pattern)
    }

    pub(super) fn from_row(row: &Row<'_, F>, purpose: Purpose) -> Result<Self, Refusal> {
        let element = F::ELEMENT;
        if let Some(field) = row.given.fields().find(|field| field.is_instruction()) {
            return Err(Refusal::invalid(format!(
                "{} belongs in add-{element}, not in a pattern",
                field.name()
            )));
        }
        if row.given.is_empty() && purpose == Purpose::Delete {
            let advice = "to delete everything, say so with component=\"*\"";
            return Err(Refusal::invalid(format!(
                "del-{element} needs a field in each pattern; {advice}"
            )));
        }
        let tested = row
            .given
            .fields()
            .filter(|field| !row.unmatched.has(*field));
        let pattern = Self::new(
            tested.filter_map(|field| Some((field, row.value(field)?))),
            row.syntax.unwrap_or_default(),
        )?;
        Ok(Self {
            shape: if row.given.is_empty() {
                Shape::of(F::BASE)
            } else {
                row.given
            },
            skips_hidden: purpose == Purpose::Get
                && F::HIDDEN_BY.is_some_and(|field| !row.given.has(field)),
            ..pattern
        })
    }

    /// Whether `item` passes every test. A field that the item lacks counts as empty.
    #[inline]
    pub fn matches(&self, item: &impl Item<Field = F>) -> bool {
        let Ok(matches) = self.matches_metered(item, &mut Unmetered);
        matches
    }

    /// Like [`Pattern::matches`], but charges each test to `meter` before running it.
    #[inline]
    pub fn matches_metered<M: Meter>(
        &self,
        item: &impl Item<Field = F>,
        meter: &mut M,
    ) -> Result<bool, M::Stop> {
        if self.skips_hidden && F::HIDDEN_BY.is_some_and(|field| item.get(field).is_some()) {
            return Ok(false);
        }
        for (field, test) in &self.tests {
            let passes = with_normalized(item, *field, |value| {
                meter.spend(test.cost(value.len()))?;
                Ok(test.passes(value))
            })?;
            if !passes {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether an item with the `known` values could match, whatever its other fields are.
    pub fn may_match(&self, known: &[(F, &str)]) -> bool {
        self.tests.iter().all(|(tested, test)| {
            let mut values = known.iter().filter(|(field, _)| field == tested);
            values.all(|(field, value)| test.passes(&field.normalize(value)))
        })
    }

    /// About how many [steps](Meter) a match takes at worst, on an item with the longest values.
    pub fn worst_cost(&self) -> usize {
        let costs = self
            .tests
            .iter()
            .map(|(field, test)| test.cost(field.limit()));
        costs.sum()
    }

    /// The pattern's tests, without its shape, as a key for finding patterns that test the same.
    pub fn conditions(&self) -> impl Eq + Hash
    where
        F: Hash,
    {
        &self.tests
    }

    /// Returns the normalized value that `field` must have, if the pattern allows only one.
    pub fn exact(&self, field: F) -> Option<&str> {
        self.tests.iter().find_map(|test| match test {
            (tested, Test::Equals(value)) if *tested == field => Some(value.as_str()),
            _ => None,
        })
    }

    /// Adds the pattern's approximate size in memory to `total`, which counts all patterns of one
    /// request. It refuses if the total then exceeds [`limits::PATTERN_BYTES`].
    pub fn weigh(&self, total: &mut usize) -> Result<(), Refusal> {
        let tests = self.tests.iter().map(|(_, test)| match test {
            Test::Equals(value) => 48 + value.len(),
            Test::Glob(glob) => 48 + Glob::weight_of(glob.text()),
        });
        *total += 128 + tests.sum::<usize>();
        if *total > limits::PATTERN_BYTES {
            return Err(Refusal::too_large(
                "these patterns need more than 128 MiB of memory; send fewer or shorter ones",
            ));
        }
        Ok(())
    }

    pub(super) fn globs(&self) -> impl Iterator<Item = (F, &Glob)> {
        self.tests.iter().filter_map(|(field, test)| match test {
            Test::Glob(glob) => Some((*field, &**glob)),
            Test::Equals(_) => None,
        })
    }
}

impl Test {
    fn new(field: impl Field, value: &str, syntax: Syntax) -> Result<Self, Refusal> {
        let value = field.normalize(value);
        if syntax == Syntax::Glob {
            let too_large = |why| Refusal::too_large(format!("the glob in {} {why}", field.name()));
            if let Some(glob) = Glob::parse(&value).map_err(too_large)? {
                return Ok(Self::Glob(glob.into()));
            }
        }
        Ok(Self::Equals(value.into()))
    }

    #[inline]
    fn passes(&self, value: &str) -> bool {
        match self {
            Self::Equals(expected) => expected == value,
            Self::Glob(glob) => glob.matches(value),
        }
    }

    #[inline]
    fn cost(&self, value_bytes: usize) -> usize {
        match self {
            Self::Equals(_) => read_cost(value_bytes),
            Self::Glob(glob) => read_cost(value_bytes) + glob.cost(value_bytes),
        }
    }
}

impl Syntax {
    /// About how much memory `value` takes once it is compiled into a [`Pattern`].
    #[doc(hidden)]
    pub fn weight_of(self, value: &str) -> usize {
        if self == Self::Glob && !is_wildcard(value) && value.contains(['*', '?', '[']) {
            Glob::weight_of(value)
        } else {
            value.len()
        }
    }
}

/// The steps that it takes to read a value, which may have to be unescaped or normalized.
#[inline]
pub(super) fn read_cost(bytes: usize) -> usize {
    16 + 2 * bytes
}

/// Calls `read` with the normalized value of `field`. A missing value is empty.
#[inline]
pub(super) fn with_normalized<I: Item, T>(
    item: &I,
    field: I::Field,
    read: impl FnOnce(&str) -> T,
) -> T {
    read(&field.normalize(item.get(field).as_deref().unwrap_or_default()))
}
