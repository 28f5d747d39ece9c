//! Pauses between attempts.

use std::time::Duration;

const FIRST: Duration = Duration::from_millis(50);

/// Doubling pauses. Every one is jittered, so that clients that failed together do not return together.
#[derive(Clone, Debug)]
pub struct Backoff {
    ceiling: Duration,
    most: Duration,
}

impl Backoff {
    /// Pauses that grow up to `most`.
    pub fn up_to(most: Duration) -> Self {
        Self {
            ceiling: FIRST.min(most),
            most,
        }
    }

    /// The next pause.
    pub fn pause(&mut self) -> Duration {
        let pause = jitter(self.ceiling);
        self.ceiling = (self.ceiling * 2).min(self.most);
        pause
    }

    /// Starts again from the shortest pause.
    pub fn reset(&mut self) {
        *self = Self::up_to(self.most);
    }
}

/// Between half of `most` and all of it.
pub(crate) fn jitter(most: Duration) -> Duration {
    most.mul_f64(rand::random_range(0.5..=1.0))
}
