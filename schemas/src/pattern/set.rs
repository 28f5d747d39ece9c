//! The patterns of one `get-` or `del-` request.

use smallvec::SmallVec;

use super::{Pattern, PatternIndex};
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
    pub(crate) fn read_command(message: Message<'_>, purpose: Purpose) -> Result<Self, Refusal> {
        message.options([])?;
        Self::read(message, purpose)
    }

    pub(crate) fn read(message: Message<'_>, purpose: Purpose) -> Result<Self, Refusal> {
        let (mut patterns, mut weight) = (SmallVec::<[Pattern<F>; 1]>::new(), 0);
        message.rows(|row| {
            let pattern = Pattern::from_row(row, purpose)?;
            // One that can never be the first to match is checked, but not kept.
            if !patterns
                .last()
                .is_some_and(|last| last.tests.is_empty() || last.tests == pattern.tests)
            {
                pattern.weigh(&mut weight)?;
                patterns.push(pattern);
            }
            Ok(())
        })?;
        let index = (patterns.len() > FEW).then(|| {
            let mut index = Box::<PatternIndex<F>>::default();
            patterns
                .iter()
                .zip(0..)
                .for_each(|(pattern, id)| index.insert(pattern, id));
            index
        });
        Ok(Self {
            patterns,
            index,
            weight,
        })
    }

    /// About how much memory it takes.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// The shape of the first pattern that matches `item`.
    #[inline]
    pub fn first_match(&self, item: &impl Item<Field = F>) -> Option<Shape<F>> {
        let shape_if_matching =
            |pattern: &Pattern<F>| pattern.matches(item).then_some(pattern.shape);
        let Some(index) = &self.index else {
            return self.patterns.iter().find_map(shape_if_matching);
        };
        let mut ids = Vec::new();
        index.candidates(item, &mut ids);
        ids.into_iter()
            .map(|id| &self.patterns[id as usize])
            .find_map(shape_if_matching)
    }

    /// The patterns, in order.
    pub fn patterns(&self) -> &[Pattern<F>] {
        &self.patterns
    }

    /// Whether [`PatternSet::first_match`] is sure to be quick.
    pub fn is_cheap(&self) -> bool {
        self.index.is_none()
            && self
                .patterns
                .iter()
                .flat_map(Pattern::globs)
                .all(|(_, glob)| glob.is_cheap())
    }
}
