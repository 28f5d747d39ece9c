//! Accounting for the work of matching, so that a caller can bound it.

use std::convert::Infallible;

/// A budget for matching. The matcher reports each piece of work before doing it, and the meter may
/// stop it.
///
/// Work is counted in *steps* of about a nanosecond. Counting needs no clock, so it is cheap and
/// gives the same result on every run.
pub trait Meter {
    /// Why the work was stopped.
    type Stop;

    /// Allows `steps` more, or stops the work.
    fn spend(&mut self, steps: usize) -> Result<(), Self::Stop>;
}

/// A [`Meter`] that allows everything.
#[derive(Clone, Copy, Debug)]
pub struct Unmetered;

impl Meter for Unmetered {
    type Stop = Infallible;

    #[inline]
    fn spend(&mut self, _: usize) -> Result<(), Infallible> {
        Ok(())
    }
}
