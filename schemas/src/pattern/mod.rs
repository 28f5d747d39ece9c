//! Matching items against patterns, without trying every pattern on every item.

mod glob;
mod host_list;
mod hosts;
mod index;
mod keys;
mod meter;
mod postings;
mod range;
mod set;
mod typed;

use std::hash::Hash;
use std::str::FromStr;
use std::sync::Arc;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub use glob::Glob;
pub use host_list::HostList;
pub use hosts::{fold_hosts, is_foldable, natural_order};
pub use index::PatternIndex;
pub use meter::{Meter, Unmetered};
pub use postings::{Ids, Postings};
pub use range::has_host_range;
pub use set::PatternSet;
pub(crate) use set::Purpose;
pub use typed::{Alternative, Combination, Subject, alternatives, combinations, globs_for_hosts};

use crate::field::is_wildcard;
use crate::message::{Row, Shape};
use crate::{Field, Item, Quoted, Refusal, limits, xml};

/// How the values of a pattern or a subscription are read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Syntax {
    /// `*` and `**` match anything, and any other value matches itself.
    #[default]
    Plain,
    /// Values may hold `*`, `?` and host ranges.
    Glob,
    /// Every value matches only itself.
    Exact,
}

impl Syntax {
    /// The name on the wire.
    pub fn name(self) -> &'static str {
        match self {
            Self::Plain => "plain",
            Self::Glob => "glob",
            Self::Exact => "exact",
        }
    }

    /// About how much memory `value` takes once it is compiled into a [`Pattern`].
    #[doc(hidden)]
    pub fn weight_of(self, value: &str) -> usize {
        if self == Self::Glob && !is_wildcard(value) && value.contains(['*', '?', '[']) {
            Glob::weight_of(value)
        } else {
            value.len()
        }
    }

    pub(crate) fn write(self, out: &mut String) {
        if self != Self::Plain {
            xml::write_attribute(out, "syntax", self.name());
        }
    }
}

impl FromStr for Syntax {
    type Err = Refusal;

    fn from_str(name: &str) -> Result<Self, Refusal> {
        [Self::Plain, Self::Glob, Self::Exact]
            .into_iter()
            .find(|syntax| syntax.name() == name)
            .ok_or_else(|| {
                Refusal::invalid(format!(
                    "syntax must be plain, glob or exact, not {}",
                    Quoted(name)
                ))
            })
    }
}

/// Tests on some fields of an item, and the shape in which a match is to be written.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern<F> {
    /// In the order of the fields. A wildcard needs no test.
    tests: SmallVec<[(F, Test); 3]>,
    shape: Shape<F>,
    /// Whether it passes over items that have the [hiding](Field::HIDING) field.
    skips_hidden: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Test {
    Equals(CompactString),
    Glob(Arc<Glob>),
}

impl<F: Field> Pattern<F> {
    /// A pattern that names these fields.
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
            let value = field.normalize(value);
            let glob = if syntax == Syntax::Glob {
                Glob::parse(&value)
            } else {
                Ok(None)
            };
            let glob = glob
                .map_err(|why| Refusal::too_large(format!("the glob in {} {why}", field.name())))?;
            pattern.tests.push((
                field,
                glob.map_or_else(
                    || Test::Equals(value.into()),
                    |glob| Test::Glob(glob.into()),
                ),
            ));
        }
        pattern
            .tests
            .sort_unstable_by_key(|(field, _)| field.index());
        Ok(pattern)
    }

    fn from_row(row: &Row<'_, F>, purpose: Purpose) -> Result<Self, Refusal> {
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
            tested.filter_map(|f| Some((f, row.value(f)?))),
            row.syntax.unwrap_or_default(),
        )?;
        Ok(Self {
            shape: if row.given.is_empty() {
                Shape::of(F::BASE)
            } else {
                row.given
            },
            skips_hidden: purpose == Purpose::Get
                && F::HIDING.is_some_and(|field| !row.given.has(field)),
            ..pattern
        })
    }

    /// Whether `item` passes every test. A field that the item lacks counts as empty.
    #[inline]
    pub fn matches(&self, item: &impl Item<Field = F>) -> bool {
        let Ok(matches) = self.matches_metered(item, &mut Unmetered);
        matches
    }

    /// The same, charging each test to `meter` before it runs.
    #[inline]
    pub fn matches_metered<M: Meter>(
        &self,
        item: &impl Item<Field = F>,
        meter: &mut M,
    ) -> Result<bool, M::Stop> {
        if self.skips_hidden && F::HIDING.is_some_and(|field| item.get(field).is_some()) {
            return Ok(false);
        }
        for (field, test) in &self.tests {
            let passes = with_normal(item, *field, |value| {
                meter.spend(test.cost(value.len()))?;
                Ok(test.passes(value))
            })?;
            if !passes {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether an item could match of which only these values are known.
    pub fn may_match(&self, known: &[(F, &str)]) -> bool {
        self.tests.iter().all(|(tested, test)| {
            let mut values = known.iter().filter(|(field, _)| field == tested);
            values.all(|(field, value)| test.passes(&field.normalize(value)))
        })
    }

    /// About how many [steps](Meter) it takes at worst, on an item with the longest values.
    pub fn worst_cost(&self) -> usize {
        let costs = self
            .tests
            .iter()
            .map(|(field, test)| test.cost(field.limit()));
        costs.sum()
    }

    /// What it asks of an item, without its shape. Patterns with equal conditions match the same.
    pub fn conditions(&self) -> impl Eq + Hash
    where
        F: Hash,
    {
        &self.tests
    }

    /// The one value, in normal form, that `field` may have.
    pub fn exact(&self, field: F) -> Option<&str> {
        self.tests.iter().find_map(|test| match test {
            (tested, Test::Equals(value)) if *tested == field => Some(value.as_str()),
            _ => None,
        })
    }

    /// Adds about how much memory it takes to the `total` of its request, and refuses if that is too much.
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

    fn globs(&self) -> impl Iterator<Item = (F, &Glob)> {
        self.tests.iter().filter_map(|(field, test)| match test {
            Test::Glob(glob) => Some((*field, &**glob)),
            Test::Equals(_) => None,
        })
    }
}

impl Test {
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

/// The steps that it takes to get a value, which may have to be unescaped or put in normal form.
#[inline]
fn read_cost(bytes: usize) -> usize {
    16 + 2 * bytes
}

#[inline]
fn with_normal<I: Item, T>(item: &I, field: I::Field, read: impl FnOnce(&str) -> T) -> T {
    read(&field.normalize(item.get(field).as_deref().unwrap_or_default()))
}
