//! The patterns of one `get-` or `del-` request.

use smallvec::SmallVec;

use super::{Meter, Pattern, PatternIndex, Purpose, Unmetered};
use crate::message::{Message, Shape};
use crate::{Field, Item, Refusal};

/// Up to this many patterns are tried one by one, with no index.
const MAX_UNINDEXED_PATTERNS: usize = 8;

/// The patterns of one request, in order.
#[derive(Clone, Debug)]
pub struct PatternSet<F> {
    patterns: SmallVec<[Pattern<F>; 1]>,
    index: Option<Box<PatternIndex<F>>>,
    weight: usize,
}

impl<F: Field> PatternSet<F> {
    /// Reads a command that has patterns and no options.
    pub(crate) fn read_command(
        message: &mut Message<'_>,
        purpose: Purpose,
    ) -> Result<Self, Refusal> {
        message.options([])?;
        Self::read(message, purpose)
    }

    pub(crate) fn read(message: &mut Message<'_>, purpose: Purpose) -> Result<Self, Refusal> {
        let mut patterns = SmallVec::<[Pattern<F>; 1]>::new();
        let mut weight = 0;
        message.rows(|row| {
            let pattern = Pattern::from_row(row, purpose)?;
            let is_redundant = patterns
                .last()
                .is_some_and(|previous| shadows(previous, &pattern));
            if !is_redundant {
                pattern.weigh(&mut weight)?;
                patterns.push(pattern);
            }
            Ok(())
        })?;
        Ok(Self::indexed(patterns, weight))
    }

    /// Collects compiled patterns. It stops at the first error, and refuses patterns that together
    /// take too much memory.
    pub fn new(
        given: impl IntoIterator<Item = Result<Pattern<F>, Refusal>>,
    ) -> Result<Self, Refusal> {
        let mut patterns = SmallVec::new();
        let mut weight = 0;
        for pattern in given {
            let pattern = pattern?;
            pattern.weigh(&mut weight)?;
            patterns.push(pattern);
        }
        Ok(Self::indexed(patterns, weight))
    }

    fn indexed(patterns: SmallVec<[Pattern<F>; 1]>, weight: usize) -> Self {
        let index = (patterns.len() > MAX_UNINDEXED_PATTERNS).then(|| {
            let mut index = Box::<PatternIndex<F>>::default();
            for (pattern, id) in patterns.iter().zip(0..) {
                index.insert(pattern, id);
            }
            index
        });
        Self {
            patterns,
            index,
            weight,
        }
    }

    /// About how many bytes of memory the patterns take.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The shape of the first pattern that matches `item`.
    #[inline]
    pub fn first_match(&self, item: &impl Item<Field = F>) -> Option<Shape<F>> {
        let Ok(shape) = self.first_match_metered(item, &mut Unmetered);
        shape
    }

    /// Like [`PatternSet::first_match`], but charges the work to `meter`.
    #[inline]
    pub fn first_match_metered<M: Meter>(
        &self,
        item: &impl Item<Field = F>,
        meter: &mut M,
    ) -> Result<Option<Shape<F>>, M::Stop> {
        let Some(index) = &self.index else {
            return first_among(&self.patterns, item, meter);
        };
        let mut ids = Vec::new();
        index.candidates_metered(item, &mut ids, meter)?;
        let candidates = ids.into_iter().map(|id| &self.patterns[id as usize]);
        first_among(candidates, item, meter)
    }

    /// The patterns, in order.
    pub fn patterns(&self) -> &[Pattern<F>] {
        &self.patterns
    }
}

#[inline]
fn first_among<'a, F: Field, M: Meter>(
    patterns: impl IntoIterator<Item = &'a Pattern<F>>,
    item: &impl Item<Field = F>,
    meter: &mut M,
) -> Result<Option<Shape<F>>, M::Stop> {
    for pattern in patterns {
        if pattern.matches_metered(item, meter)? {
            return Ok(Some(pattern.shape));
        }
    }
    Ok(None)
}

/// Whether `earlier` plainly matches all that `later` does, so that `later` is never the first
/// match.
fn shadows<F: Field>(earlier: &Pattern<F>, later: &Pattern<F>) -> bool {
    (earlier.tests.is_empty() || earlier.tests == later.tests)
        && (later.skips_hidden || !earlier.skips_hidden)
}
