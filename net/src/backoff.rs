//! Pauses between attempts.

use std::fmt::Display;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::warn_throttled;

/// A duration that stands for "no limit". Unlike `Duration::MAX`, it can be added to an `Instant`
/// without overflow.
pub const FOREVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
const FIRST_PAUSE: Duration = Duration::from_millis(50);

/// Exponential backoff: a series of pauses that double up to a maximum.
///
/// Each pause is jittered, so that clients that failed together do not retry together.
#[derive(Clone, Debug)]
pub struct Backoff {
    /// The next pause before jitter is applied.
    ceiling: Duration,
    max: Duration,
}

impl Backoff {
    /// Creates a backoff whose pauses start at 50 ms and grow up to `max`.
    pub fn up_to(max: Duration) -> Self {
        Self {
            ceiling: FIRST_PAUSE.min(max),
            max,
        }
    }

    /// Returns the next pause. The caller does the sleeping.
    pub fn pause(&mut self) -> Duration {
        let pause = jitter(self.ceiling);
        self.ceiling = (self.ceiling * 2).min(self.max);
        pause
    }

    /// Starts again from the shortest pause.
    pub fn reset(&mut self) {
        *self = Self::up_to(self.max);
    }
}

/// Paces the attempts of a retry loop, and ends them at a deadline.
#[derive(Debug)]
pub struct Retry {
    deadline: Instant,
    backoff: Backoff,
}

impl Retry {
    /// Allows retries for `time` from now.
    pub fn within(time: Duration) -> Self {
        Self {
            deadline: Instant::now() + time.min(FOREVER),
            backoff: Backoff::up_to(Duration::from_secs(1)),
        }
    }

    /// Logs `error` and sleeps until the next attempt is due. If that would be past the deadline,
    /// it returns `error` at once.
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

/// Returns a random duration between half of `max` and `max`.
pub fn jitter(max: Duration) -> Duration {
    max.mul_f64(rand::random_range(0.5..=1.0))
}
