//! Pauses between attempts.

use std::fmt::Display;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::warn_throttled;

/// Stands for no limit, and can still be added to an instant.
pub const FOREVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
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

/// Attempts that go on for a limited time.
#[derive(Debug)]
pub struct Retry {
    deadline: Instant,
    backoff: Backoff,
}

impl Retry {
    /// For `time` from now.
    pub fn within(time: Duration) -> Self {
        Self {
            deadline: Instant::now() + time.min(FOREVER),
            backoff: Backoff::up_to(Duration::from_secs(1)),
        }
    }

    /// Pauses before the next attempt, or gives `error` back if there is no time for one.
    pub async fn pause_or<E: Display>(&mut self, error: E) -> Result<(), E> {
        let pause = self.backoff.pause();
        if Instant::now() + pause >= self.deadline {
            return Err(error);
        }
        warn_throttled!("retrying: {error}");
        sleep(pause).await;
        Ok(())
    }
}

/// Between half of `most` and all of it.
pub fn jitter(most: Duration) -> Duration {
    most.mul_f64(rand::random_range(0.5..=1.0))
}
