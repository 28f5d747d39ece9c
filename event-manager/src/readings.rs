//! The event manager's figures in `/metrics`.

use sss_daemon::Reading;

use crate::state::State;
use crate::stored::Seq;

/// `first_of_run` is the number that the log had reached at the start.
pub(crate) fn readings(state: &State, first_of_run: Seq) -> Vec<Reading> {
    let stored = &state.core().stored;
    let log = stored.log();
    let tables = stored.tables();
    let summary = state.core().planner.summary(stored);
    vec![
        Reading::new(
            "sss_events_published_total",
            "Events that were stored.",
            log.next() - first_of_run,
        ),
        Reading::new(
            "sss_cache_events",
            "Events in the cache.",
            log.next() - log.first(),
        ),
        Reading::new("sss_cache_bytes", "Bytes in the cache.", log.bytes() as u64),
        Reading::new(
            "sss_history_events",
            "Events that have left the cache, and can still be read.",
            log.first() - log.oldest(),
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
            summary.failing_streams,
        ),
        Reading::new(
            "sss_streams_overrun",
            "Streams that are owed events which are gone.",
            summary.overrun_streams,
        ),
        Reading::new(
            "sss_stream_lag_max_events",
            "Events published since the oldest one that any stream is owed.",
            summary.max_lag,
        ),
        Reading::new(
            "sss_events_delivered_total",
            "Acknowledged events, once for each subscription that they match.",
            summary.totals.delivered,
        ),
        Reading::new(
            "sss_delivery_failures_total",
            "Attempts to deliver that failed.",
            summary.totals.failures,
        ),
        Reading::new(
            "sss_events_lost_total",
            "Events that streams were told they have lost, at most.",
            summary.totals.lost,
        ),
        Reading::new(
            "sss_subscribers_dropped_total",
            "Subscribers that were dropped after the timeout.",
            state.dropped,
        ),
    ]
}
