//! The patterns of one `get-` or `del-` request.

use smallvec::SmallVec;

use super::{Meter, Pattern, PatternIndex, Unmetered};
use crate::message::{Message, Shape};
use crate::{Field, Item, Refusal};

/// Up to this many patterns are simply tried in turn.
const FEW: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Get,
    Delete,
}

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
        let (mut patterns, mut weight) = (SmallVec::<[Pattern<F>; 1]>::new(), 0);
        message.rows(|row| {
            let pattern = Pattern::from_row(row, purpose)?;
            // One that can never be the first to match is checked, but not kept.
            if !patterns.last().is_some_and(|last| {
                (last.tests.is_empty() || last.tests == pattern.tests)
                    && (pattern.skips_hidden || !last.skips_hidden)
            }) {
                pattern.weigh(&mut weight)?;
                patterns.push(pattern);
            }
            Ok(())
        })?;
        Ok(Self::indexed(patterns, weight))
    }

    /// It is refused if they take too much memory.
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
        let index = (patterns.len() > FEW).then(|| {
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

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The shape of the first pattern that matches `item`.
    #[inline]
    pub fn first_match(&self, item: &impl Item<Field = F>) -> Option<Shape<F>> {
        let Ok(shape) = self.first_match_metered(item, &mut Unmetered);
        shape
    }

    /// The same, charging the work to `meter` as it goes.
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
