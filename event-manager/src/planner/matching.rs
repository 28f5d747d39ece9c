//! Matching one event against many patterns, in a way that can stop and go on later.

use std::convert::Infallible;

use sss_schemas::EventField;
use sss_schemas::pattern::{Meter, PatternIndex};

use crate::stored::{EventPattern, LoggedEvent};

/// What it costs to take up an event or a pattern, beside the matching itself.
const SETUP_STEPS: usize = 10;

/// How much work one slice may do, in steps of about a nanosecond.
///
/// It is checked between patterns, so each slice gets further, and may overrun by one pattern.
#[derive(Debug)]
pub(crate) struct Allowance {
    steps_left: usize,
}

impl Allowance {
    pub(crate) fn of(steps: usize) -> Self {
        Self { steps_left: steps }
    }

    #[inline]
    pub(super) fn charge(&mut self, steps: usize) {
        self.steps_left = self.steps_left.saturating_sub(steps);
    }

    #[inline]
    pub(super) fn is_spent(&self) -> bool {
        self.steps_left == 0
    }
}

impl Meter for Allowance {
    type Stop = Infallible;

    #[inline]
    fn spend(&mut self, steps: usize) -> Result<(), Infallible> {
        self.charge(steps);
        Ok(())
    }
}

/// The matching of one event. Patterns are known by their ids in a [`PatternIndex`].
#[derive(Default)]
pub(super) struct Trial {
    has_begun: bool,
    untried: Vec<u32>,
    matched: Vec<u32>,
}

impl Trial {
    /// Goes on matching `event`. Once that is done it returns what matched, and does so again until
    /// it is [reset](Trial::reset).
    #[inline]
    pub(super) fn advance<'p>(
        &mut self,
        event: &impl LoggedEvent,
        index: &PatternIndex<EventField>,
        pattern_of: impl Fn(u32) -> Option<&'p EventPattern>,
        allowance: &mut Allowance,
    ) -> Option<&mut Vec<u32>> {
        if !self.has_begun {
            if allowance.is_spent() {
                return None;
            }
            self.has_begun = true;
            self.matched.clear();
            allowance.charge(SETUP_STEPS);
            let Ok(()) = index.candidates_metered(event, &mut self.untried, allowance);
        }
        while let Some(&id) = self.untried.last() {
            if allowance.is_spent() {
                return None;
            }
            self.untried.pop();
            allowance.charge(SETUP_STEPS);
            if let Some(pattern) = pattern_of(id)
                && pattern.matches_metered(event, allowance) == Ok(true)
            {
                self.matched.push(id);
            }
        }
        Some(&mut self.matched)
    }

    /// Has a pattern tried too that was added to the index after this trial began.
    pub(super) fn also_try(&mut self, id: u32) {
        if self.has_begun {
            self.untried.push(id);
        }
    }

    /// Makes ready for another event.
    #[inline]
    pub(super) fn reset(&mut self) {
        self.has_begun = false;
    }
}
