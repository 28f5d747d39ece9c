//! Keeps a repeating fault from flooding the log.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// The shortest time between two lines that pass one throttle.
const MIN_INTERVAL: Duration = Duration::from_secs(5);
const MAX_NAMES: usize = 256;

/// Lets one log line through every five seconds.
#[derive(Debug, Default)]
pub struct Throttle(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    last_admitted: Option<Instant>,
    held_back: u64,
}

impl Throttle {
    /// Creates a throttle that lets the first line through.
    pub const fn new() -> Self {
        Self(Mutex::new(State {
            last_admitted: None,
            held_back: 0,
        }))
    }

    /// Returns `None` if this line must be held back. Otherwise it returns how many were held back
    /// since the last line that passed.
    pub fn admit(&self) -> Option<u64> {
        let mut state = self.0.lock();
        if state.is_blocking() {
            state.held_back += 1;
            return None;
        }
        state.last_admitted = Some(Instant::now());
        Some(std::mem::take(&mut state.held_back))
    }
}

impl State {
    fn is_blocking(&self) -> bool {
        self.last_admitted
            .is_some_and(|last| last.elapsed() < MIN_INTERVAL)
    }
}

/// A [`Throttle`] for each name, so that one noisy peer does not hide the others.
#[derive(Debug, Default)]
pub struct Throttles {
    by_name: Mutex<BTreeMap<Box<str>, Throttle>>,
    /// Shared by the names that find `by_name` full.
    overflow: Throttle,
}

impl Throttles {
    /// Creates throttles that let the first line about each name through.
    pub const fn new() -> Self {
        Self {
            by_name: Mutex::new(BTreeMap::new()),
            overflow: Throttle::new(),
        }
    }

    /// Like [`Throttle::admit`], for the lines about `name`.
    pub fn admit(&self, name: &str) -> Option<u64> {
        let mut by_name = self.by_name.lock();
        if by_name.len() >= MAX_NAMES && !by_name.contains_key(name) {
            by_name.retain(|_, throttle| throttle.0.get_mut().is_blocking());
            if by_name.len() >= MAX_NAMES {
                return self.overflow.admit();
            }
        }
        by_name.entry(name.into()).or_default().admit()
    }
}

/// Like `tracing::warn!`, but each call site warns at most once every five seconds.
///
/// The lines in between are logged at debug level, and the next warning says how many there were.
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
