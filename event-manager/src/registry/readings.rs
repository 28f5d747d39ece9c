//! The figures on delivery in `/metrics`.

use sss_daemon::Reading;

use super::Registry;
use crate::log::Log;

/// What has happened since the start.
#[derive(Default)]
pub(crate) struct Totals {
    pub(super) delivered: u64,
    pub(super) failures: u64,
    pub(super) lost: u64,
    pub(crate) dropped: u64,
}

impl Registry {
    pub(crate) fn readings(&self, log: &Log) -> Vec<Reading> {
        let (mut lag, mut overrun, mut failing) = (0, 0, 0);
        for (_, stream) in &self.streams {
            let start = stream.backlog.start().unwrap_or(log.next());
            lag = lag.max(log.next() - start);
            overrun += u64::from(start < log.first());
            failing += u64::from(stream.failing_since.is_some());
        }
        let Totals {
            delivered,
            failures,
            lost,
            dropped,
        } = self.totals;
        vec![
            Reading::new(
                "sss_subscriptions",
                "Subscriptions.",
                self.subscriptions.len() as u64,
            ),
            Reading::new(
                "sss_streams",
                "Streams, plain and named.",
                self.streams.len() as u64,
            ),
            Reading::new(
                "sss_streams_failing",
                "Streams whose last delivery failed.",
                failing,
            ),
            Reading::new(
                "sss_streams_overrun",
                "Streams that are owed events which have left the cache.",
                overrun,
            ),
            Reading::new(
                "sss_stream_lag_max_events",
                "Events published since the oldest one that any stream is owed.",
                lag,
            ),
            Reading::new(
                "sss_events_delivered_total",
                "Acknowledged events, once for each subscription that they match.",
                delivered,
            ),
            Reading::new(
                "sss_delivery_failures_total",
                "Attempts to deliver that failed.",
                failures,
            ),
            Reading::new(
                "sss_events_lost_total",
                "Events that streams were told they have lost, at most.",
                lost,
            ),
            Reading::new(
                "sss_subscribers_dropped_total",
                "Subscribers that were dropped after the timeout.",
                dropped,
            ),
        ]
    }
}
