//! How much work a run does. `SSS_SOAK_MINUTES` asks for the long form.

use std::time::Duration;

pub(super) const PUBLISHERS: usize = 4;
pub(super) const TICK_BYTES: u64 = 1000;
pub(super) const BALLAST_BYTES: u64 = 256 << 10;

/// A *tick* is an event that subscribers want. A run with too few of them to fill the store also
/// publishes *ballast*, which is large and which nobody wants.
#[derive(Clone, Copy)]
pub(super) struct Plan {
    pub(super) is_long: bool,
    /// The least time that the run takes.
    pub(super) duration: Duration,
    /// How many ticks each publisher sends.
    pub(super) rounds: u64,
    /// The least number of bytes that are published.
    pub(super) bytes: u64,
    pub(super) cache_bytes: u64,
    /// How many subscribers come and go, and how many leases are abandoned.
    pub(super) visits: u64,
    /// How many small lone events the cache has at the start.
    pub(super) seeds: u64,
}

impl Plan {
    pub(super) fn for_sqlite() -> Self {
        minutes().map_or(Self::short(48 << 20, 6 << 20), |minutes| {
            Self::long(minutes, 500)
        })
    }

    /// A snapshot is due after 32 MiB, and etcd has its full size after three.
    ///
    /// etcd takes lone events too slowly to gather several hundred thousand between two snapshots.
    /// So the long form starts with a cache full of them, which the first snapshots delete under
    /// load.
    pub(super) fn for_etcd() -> Self {
        match minutes() {
            Some(minutes) => Self {
                seeds: 15_000 * minutes.min(20),
                ..Self::long(minutes, 250)
            },
            None => Self {
                seeds: 200,
                ..Self::short(196 << 20, 8 << 20)
            },
        }
    }

    fn short(bytes: u64, cache_bytes: u64) -> Self {
        Self {
            is_long: false,
            // This outlasts a lease.
            duration: Duration::from_secs(15),
            rounds: 300,
            bytes,
            cache_bytes,
            visits: 36,
            seeds: 0,
        }
    }

    fn long(minutes: u64, ticks_per_second: u64) -> Self {
        let seconds = 60 * minutes;
        Self {
            is_long: true,
            duration: Duration::from_secs(seconds),
            rounds: seconds * ticks_per_second / PUBLISHERS as u64,
            bytes: 280 << 20,
            cache_bytes: 32 << 20,
            visits: seconds,
            seeds: 0,
        }
    }

    pub(super) fn ticks(&self) -> u64 {
        self.rounds * PUBLISHERS as u64
    }

    /// How much ballast goes with each tick.
    pub(super) fn ballast_bytes_per_tick(&self) -> u64 {
        (self.bytes / self.ticks()).saturating_sub(TICK_BYTES)
    }

    /// About how many ticks the cache holds.
    pub(super) fn cached_ticks(&self) -> u64 {
        self.cache_bytes / (TICK_BYTES + self.ballast_bytes_per_tick())
    }
}

fn minutes() -> Option<u64> {
    let minutes = std::env::var("SSS_SOAK_MINUTES").ok()?;
    Some(
        minutes
            .parse::<std::num::NonZeroU64>()
            .expect("SSS_SOAK_MINUTES is a number above zero")
            .get(),
    )
}
