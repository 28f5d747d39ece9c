//! Matching items against patterns, without trying every pattern on every item.

mod glob;
mod hosts;
mod index;
mod postings;
mod range;
mod set;

use std::str::FromStr;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub use glob::Glob;
pub use hosts::{fold_hosts, is_foldable, natural_order};
pub use index::PatternIndex;
pub use postings::{Ids, Postings};
pub use range::{expand_hosts, has_host_range};
pub use set::PatternSet;
pub(crate) use set::Purpose;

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
}

#[derive(Clone, Debug, PartialEq)]
enum Test {
    Equals(CompactString),
    Glob(Box<Glob>),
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
            ..pattern
        })
    }

    /// Whether `item` passes every test. A field that the item lacks counts as empty.
    #[inline]
    pub fn matches(&self, item: &impl Item<Field = F>) -> bool {
        self.tests.iter().all(|(field, test)| {
            with_normal(item, *field, |value| match test {
                Test::Equals(expected) => expected == value,
                Test::Glob(glob) => glob.matches(value),
            })
        })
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
            Test::Glob(glob) => 48 + glob.weight(),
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

#[inline]
fn with_normal<I: Item, T>(item: &I, field: I::Field, read: impl FnOnce(&str) -> T) -> T {
    read(&field.normalize(item.get(field).as_deref().unwrap_or_default()))
}
