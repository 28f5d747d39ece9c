//! Keeps a repeating fault from flooding the log.

use std::collections::BTreeMap;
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

/// A throttle for each name, so that one noisy peer does not hide the others. Past 256 at a time, they share one.
#[derive(Debug, Default)]
pub struct Throttles(Mutex<BTreeMap<Box<str>, Throttle>>, Throttle);

impl Throttles {
    /// Throttles that let the first line of each name through.
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()), Throttle::new())
    }

    /// As [`Throttle::admit`], for the lines about `name`.
    pub fn admit(&self, name: &str) -> Option<u64> {
        const MOST_NAMES: usize = 256;
        let mut named = self.0.lock();
        if named.len() >= MOST_NAMES && !named.contains_key(name) {
            named.retain(|_, throttle| {
                throttle
                    .0
                    .get_mut()
                    .0
                    .is_some_and(|last| last.elapsed() < QUIET)
            });
            if named.len() >= MOST_NAMES {
                return self.1.admit();
            }
        }
        named.entry(name.into()).or_default().admit()
    }
}

/// Logs a warning, at most once every five seconds from one place, and counts those held back.
#[macro_export]
macro_rules! warn_throttled {
    ($($line:tt)+) => {{
        static THROTTLE: $crate::Throttle = $crate::Throttle::new();
        match THROTTLE.admit() {
            Some(0) => tracing::warn!($($line)+),
            Some(similar_held_back) => tracing::warn!(similar_held_back, $($line)+),
            None => tracing::debug!($($line)+),
        }
    }};
}
