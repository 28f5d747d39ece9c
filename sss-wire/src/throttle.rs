//! Keeps a repeating fault from flooding the log.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

const QUIET: Duration = Duration::from_secs(5);

/// Lets one log line through every five seconds.
#[derive(Debug, Default)]
pub struct Throttle(Mutex<(Option<Instant>, u64)>);

impl Throttle {
    /// A throttle that lets the first line through.
    pub const fn new() -> Self {
        Self(Mutex::new((None, 0)))
    }

    /// If a line may be logged now, how many were held back before it.
    pub fn admit(&self) -> Option<u64> {
        let (last, held_back) = &mut *self.0.lock();
        if last.is_some_and(|last| last.elapsed() < QUIET) {
            *held_back += 1;
            return None;
        }
        *last = Some(Instant::now());
        Some(std::mem::take(held_back))
    }
}

/// Logs a warning, at most once every five seconds from one place, and counts those held back.
#[doc(hidden)]
#[macro_export]
macro_rules! warn_throttled {
    ($($line:tt)+) => {{
        static THROTTLE: $crate::internal::Throttle = $crate::internal::Throttle::new();
        match THROTTLE.admit() {
            Some(0) => tracing::warn!($($line)+),
            Some(similar_held_back) => tracing::warn!(similar_held_back, $($line)+),
            None => tracing::debug!($($line)+),
        }
    }};
}
