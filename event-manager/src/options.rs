//! The event manager's own command-line options.

use std::num::{NonZeroU32, NonZeroUsize};
use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use sss_daemon::{Durability, parse_age, parse_size};

use crate::history::Retention;
use crate::stored::CacheLimits;

const DEFAULT_HISTORY_BYTES: u64 = 10 << 30;
const ETCD_DEFAULT_QUOTA: usize = 2 << 30;

/// How much is kept, and how long a subscriber is waited for.
#[derive(Debug, Args)]
#[command(about = None, long_about = None)]
#[group(skip)]
pub struct Options {
    /// The most events to cache
    #[arg(
        long,
        env = "SSS_CACHE_EVENTS",
        value_name = "N",
        default_value = "1000000"
    )]
    pub(crate) cache_events: NonZeroUsize,
    /// The most bytes of events to cache, such as 500MB or 1GiB
    #[arg(long, env = "SSS_CACHE_BYTES", value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    pub(crate) cache_bytes: usize,
    /// The most bytes for the newest event of each component and data, once it has left the cache; 0 turns --latest off
    #[arg(long, env = "SSS_LATEST_BYTES", value_name = "SIZE", default_value = "64MiB", value_parser = parse_size_or_zero)]
    pub(crate) latest_bytes: usize,
    /// Keep the events that leave the cache on disk for this long, such as 30d. Without it a start removes them
    #[arg(long, env = "SSS_HISTORY", value_name = "AGE", value_parser = parse_age)]
    pub(crate) history: Option<Duration>,
    /// The most bytes of such events. By itself it keeps them to any age [default: 10GiB]
    #[arg(long, env = "SSS_HISTORY_BYTES", value_name = "SIZE", value_parser = parse_size)]
    pub(crate) history_bytes: Option<usize>,
    /// Drop a subscriber that has been absent or failing for this long
    #[arg(
        long,
        env = "SSS_SUBSCRIBER_TIMEOUT",
        value_name = "SECONDS",
        default_value = "600"
    )]
    pub(crate) subscriber_timeout: NonZeroU32,
}

impl Options {
    pub(crate) fn cache_limits(&self) -> CacheLimits {
        CacheLimits {
            latest_bytes: self.latest_bytes,
            has_history: self.retention().is_some(),
            ..CacheLimits::of(self.cache_events.get(), self.cache_bytes)
        }
    }

    /// The limits of the history on disk, or `None` if no history is kept.
    pub(crate) fn retention(&self) -> Option<Retention> {
        if self.history.is_none() && self.history_bytes.is_none() {
            return None;
        }
        Some(Retention {
            age: self.history.unwrap_or(Duration::MAX),
            bytes: self
                .history_bytes
                .map_or(DEFAULT_HISTORY_BYTES, |bytes| bytes as u64),
        })
    }

    /// This only warns, because etcd does not reveal the quota that it really has.
    pub(crate) fn warn_if_too_large_for_etcd(&self) {
        let bytes = self.bytes_in_etcd();
        if bytes > ETCD_DEFAULT_QUOTA {
            tracing::warn!(
                "the cache and the latest events can take {} MiB in etcd, whose default quota is {} MiB; lower \
                 --cache-bytes or --latest-bytes, unless etcd has a larger --quota-backend-bytes",
                bytes >> 20,
                ETCD_DEFAULT_QUOTA >> 20
            );
        }
    }

    /// Estimates the most that etcd has to hold: the cache, two snapshots, and three times the
    /// records that are written between two snapshots.
    fn bytes_in_etcd(&self) -> usize {
        /// The overhead of an etcd key. At worst, each event is written under a key of its own.
        const KEY_BYTES: usize = 128;
        const SMALL_EVENT_BYTES: usize = 100;
        const MIN_BYTES_BETWEEN_SNAPSHOTS: usize = 32 << 20;
        let events = (self.cache_bytes / SMALL_EVENT_BYTES).min(self.cache_events.get());
        let snapshots = self.latest_bytes.saturating_mul(2);
        let records = snapshots.max(MIN_BYTES_BETWEEN_SNAPSHOTS).saturating_mul(3);
        let keys = events.saturating_mul(KEY_BYTES);
        [keys, snapshots, records]
            .into_iter()
            .fold(self.cache_bytes, usize::saturating_add)
    }

    /// Refuses a history together with options that leave it no place on this machine's disk.
    pub(crate) fn check(&self, common: &sss_daemon::Options) -> anyhow::Result<()> {
        let given = match (self.history, self.history_bytes) {
            (Some(_), _) => "--history",
            (_, Some(_)) => "--history-bytes",
            _ => return Ok(()),
        };
        ensure!(
            common.etcd.is_empty(),
            "{given} keeps events in this machine's state folder, so it cannot go with --etcd"
        );
        ensure!(
            common.durability == Durability::Sync,
            "--durability memory stores nothing, so it cannot go with {given}"
        );
        Ok(())
    }
}

fn parse_size_or_zero(text: &str) -> Result<usize, String> {
    if text == "0" { Ok(0) } else { parse_size(text) }
}
