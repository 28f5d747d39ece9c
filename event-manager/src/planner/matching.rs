//! Matching one event against many patterns, in a way that can be suspended and resumed.
//!
//! The router and scans both use this, so that neither runs past the end of its slice.

use std::convert::Infallible;

use sss_schemas::EventField;
use sss_schemas::pattern::{Meter, PatternIndex};

use crate::stored::{EventPattern, LoggedEvent};

/// The fixed cost of each event and each pattern, on top of the matching itself.
const SETUP_STEPS: usize = 10;

/// How much work one slice may do, in steps of about a nanosecond.
///
/// The budget is checked only between patterns. So a slice may overrun by one pattern, but always
/// makes progress.
#[derive(Debug)]
pub(crate) struct StepBudget {
    steps_left: usize,
}

impl StepBudget {
    pub(crate) fn new(steps: usize) -> Self {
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

impl Meter for StepBudget {
    type Stop = Infallible;

    #[inline]
    fn spend(&mut self, steps: usize) -> Result<(), Infallible> {
        self.charge(steps);
        Ok(())
    }
}

/// The state of matching one event. Patterns are identified by their ids in a [`PatternIndex`].
#[derive(Default)]
pub(super) struct EventMatching {
    has_begun: bool,
    untried: Vec<u32>,
    matched: Vec<u32>,
}

impl EventMatching {
    /// Continues to match `event`, and returns `None` if the budget runs out first. Once finished,
    /// it returns the ids that matched, on every call until [`EventMatching::reset`].
    #[inline]
    pub(super) fn advance<'p>(
        &mut self,
        event: &impl LoggedEvent,
        index: &PatternIndex<EventField>,
        pattern_of: impl Fn(u32) -> Option<&'p EventPattern>,
        budget: &mut StepBudget,
    ) -> Option<&mut Vec<u32>> {
        if !self.has_begun {
            if budget.is_spent() {
                return None;
            }
            self.has_begun = true;
            self.matched.clear();
            budget.charge(SETUP_STEPS);
            let Ok(()) = index.candidates_metered(event, &mut self.untried, budget);
        }
        while let Some(&id) = self.untried.last() {
            if budget.is_spent() {
                return None;
            }
            self.untried.pop();
            budget.charge(SETUP_STEPS);
            if let Some(pattern) = pattern_of(id)
                && pattern.matches_metered(event, budget) == Ok(true)
            {
                self.matched.push(id);
            }
        }
        Some(&mut self.matched)
    }

    /// Includes a pattern that was added to the index after the matching of this event began.
    pub(super) fn also_try(&mut self, id: u32) {
        if self.has_begun {
            self.untried.push(id);
        }
    }

    /// Prepares for the next event.
    #[inline]
    pub(super) fn reset(&mut self) {
        self.has_begun = false;
    }
}
