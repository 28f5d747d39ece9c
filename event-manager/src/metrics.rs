//! The event manager's figures in `/metrics`.

use sss_daemon::Reading;

use crate::state::State;
use crate::stored::Seq;

/// `first_seq_of_run` is the number of the first event since this process started.
pub(crate) fn readings(state: &State, first_seq_of_run: Seq) -> Vec<Reading> {
    let stored = &state.core().stored;
    let log = stored.log();
    let tables = stored.tables();
    let stats = state.core().planner.stats(stored);
    vec![
        Reading::new(
            "sss_events_published_total",
            "Events that were stored.",
            log.next_seq() - first_seq_of_run,
        ),
        Reading::new(
            "sss_cache_events",
            "Events in the cache.",
            log.next_seq() - log.first_cached(),
        ),
        Reading::new("sss_cache_bytes", "Bytes in the cache.", log.bytes() as u64),
        Reading::new(
            "sss_history_events",
            "Events that have left the cache, and can still be read.",
            log.first_cached() - log.first_kept(),
        ),
        Reading::new(
            "sss_history_bytes",
            "Bytes that the history takes on disk.",
            state.history.as_ref().map_or(0, |history| history.bytes()),
        ),
        Reading::new(
            "sss_latest_bytes",
            "Bytes of the newest events of their component and data that have left the cache.",
            stored.latest().map_or(0, |latest| latest.bytes() as u64),
        ),
        Reading::new(
            "sss_subscriptions",
            "Subscriptions.",
            tables.subscription_count() as u64,
        ),
        Reading::new(
            "sss_streams",
            "Streams, plain and named.",
            tables.stream_count() as u64,
        ),
        Reading::new(
            "sss_streams_failing",
            "Streams whose last delivery failed.",
            stats.failing_streams,
        ),
        Reading::new(
            "sss_streams_overrun",
            "Streams that are owed events which are gone.",
            stats.overrun_streams,
        ),
        Reading::new(
            "sss_stream_lag_max_events",
            "Events published since the oldest one that any stream is owed.",
            stats.max_lag,
        ),
        Reading::new(
            "sss_events_delivered_total",
            "Acknowledged events, once for each subscription that they match.",
            stats.totals.delivered,
        ),
        Reading::new(
            "sss_delivery_failures_total",
            "Attempts to deliver that failed.",
            stats.totals.failures,
        ),
        Reading::new(
            "sss_events_lost_total",
            "Events that streams were told they have lost, at most.",
            stats.totals.lost,
        ),
        Reading::new(
            "sss_subscribers_dropped_total",
            "Subscribers that were dropped after the timeout.",
            state.dropped_subscribers,
        ),
    ]
}
