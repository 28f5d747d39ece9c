//! What `/metrics` reports. No label holds a user's text, so the number of series is fixed.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use prometheus::core::Collector;
use prometheus::{
    Counter, Gauge, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts,
    TextEncoder,
};
use sss_wire::{Refusal, RefusalKind};

const VALID_METRIC: &str = "the names and labels of metrics are constants";
const BUCKETS: [f64; 13] = [
    25e-6, 100e-6, 250e-6, 500e-6, 1e-3, 2.5e-3, 5e-3, 10e-3, 25e-3, 0.1, 0.5, 2.5, 10.0,
];

/// The kinds of request that are counted apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    /// Adding locations or events.
    Add,
    /// Reading locations or events.
    Get,
    /// A `get-event` with `wait`, whose time says nothing about the daemon.
    Wait,
    /// Deleting locations.
    Delete,
    /// Anything about subscriptions.
    Subscription,
    /// `get-info`, or a request that could not be read.
    Other,
}

impl Verb {
    const LABELS: [&str; 6] = ["add", "get", "wait", "delete", "subscription", "other"];
}

/// A figure that is read at each scrape.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    name: &'static str,
    help: &'static str,
    value: f64,
}

impl Reading {
    /// It is a counter if its name ends in `_total`, and otherwise a gauge.
    pub fn new(name: &'static str, help: &'static str, value: u64) -> Self {
        Self {
            name,
            help,
            value: value as f64,
        }
    }

    fn collector(self) -> Box<dyn Collector> {
        if self.name.ends_with("_total") {
            let counter = Counter::new(self.name, self.help).expect(VALID_METRIC);
            counter.inc_by(self.value);
            return Box::new(counter);
        }
        let gauge = Gauge::new(self.name, self.help).expect(VALID_METRIC);
        gauge.set(self.value);
        Box::new(gauge)
    }
}

/// The figures that every daemon keeps as it goes.
#[derive(Debug)]
pub(crate) struct Metrics {
    requests: IntCounterVec,
    durations: HistogramVec,
    /// The counter and the histogram of each verb, so that a request looks up no label.
    by_verb: [(IntCounter, Histogram); Verb::LABELS.len()],
    refusals: IntCounterVec,
    pub(crate) journal: JournalMetrics,
    /// Only a replica reports it.
    pub(crate) etcd_compaction_failures: Arc<AtomicU64>,
}

/// The metrics of the journal's writes.
#[derive(Clone, Debug)]
pub(crate) struct JournalMetrics {
    durations: Histogram,
    failures: IntCounter,
    snapshots: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        use RefusalKind::*;
        let counters = |name, help, label| {
            IntCounterVec::new(Opts::new(name, help), &[label]).expect(VALID_METRIC)
        };
        let requests = counters("sss_requests_total", "Requests that were answered.", "verb");
        let refusals = counters(
            "sss_refusals_total",
            "Requests that were answered with an error.",
            "type",
        );
        // A rate needs the series to exist before its first increase.
        for kind in [
            Malformed,
            UnknownCommand,
            Invalid,
            UnknownSubscriber,
            BadCursor,
            Conflict,
            TooLarge,
            Forbidden,
            Unavailable,
        ] {
            refusals.with_label_values(&[kind.name()]);
        }
        let durations = HistogramVec::new(
            seconds(
                "sss_request_duration_seconds",
                "Time from a whole request to its reply.",
            ),
            &["verb"],
        );
        let durations = durations.expect(VALID_METRIC);
        let by_verb = Verb::LABELS.map(|verb| {
            (
                requests.with_label_values(&[verb]),
                durations.with_label_values(&[verb]),
            )
        });
        Self {
            requests,
            durations,
            by_verb,
            refusals,
            journal: JournalMetrics::default(),
            etcd_compaction_failures: Arc::default(),
        }
    }

    #[inline]
    pub(crate) fn note_request(&self, verb: Verb, started: Instant, refusal: Option<&Refusal>) {
        let (requests, durations) = &self.by_verb[verb as usize];
        requests.inc();
        durations.observe(started.elapsed().as_secs_f64());
        if let Some(refusal) = refusal {
            self.refusals
                .with_label_values(&[refusal.kind().name()])
                .inc();
        }
    }

    /// All of them and `readings`, in Prometheus's text format.
    pub(crate) fn to_text(
        &self,
        component: &str,
        readings: Vec<Reading>,
    ) -> prometheus::Result<String> {
        let Self {
            requests,
            durations,
            refusals,
            journal,
            ..
        } = self;
        let own: [&dyn Collector; 6] = [
            requests,
            durations,
            refusals,
            &journal.durations,
            &journal.failures,
            &journal.snapshots,
        ];
        metrics_text(component, &own, readings)
    }
}

/// A server's metrics, with those that every server has, in Prometheus's text format.
pub fn metrics_text(
    component: &str,
    collectors: &[&dyn Collector],
    mut readings: Vec<Reading>,
) -> prometheus::Result<String> {
    let build = Opts::new("sss_build_info", "Which daemon this is.")
        .const_label("component", component)
        .const_label("version", env!("CARGO_PKG_VERSION"));
    let build = Gauge::with_opts(build)?;
    build.set(1.0);
    readings.push(Reading::new(
        "sss_log_lines_dropped_total",
        "Log lines that standard error did not take.",
        crate::log::dropped_lines(),
    ));
    let mut families = build.collect();
    families.extend(collectors.iter().flat_map(|one| one.collect()));
    families.extend(readings.iter().flat_map(|one| one.collector().collect()));
    TextEncoder::new().encode_to_string(&families)
}

impl JournalMetrics {
    pub(crate) fn note(&self, time: Duration, has_failed: bool) {
        self.durations.observe(time.as_secs_f64());
        self.failures.inc_by(has_failed.into());
    }

    pub(crate) fn note_snapshot(&self) {
        self.snapshots.inc();
    }
}

impl Default for JournalMetrics {
    fn default() -> Self {
        let durations = seconds(
            "sss_sync_duration_seconds",
            "Time to write and sync one group of changes.",
        );
        Self {
            durations: Histogram::with_opts(durations).expect(VALID_METRIC),
            failures: IntCounter::new(
                "sss_sync_failures_total",
                "Writes to the store that failed.",
            )
            .expect(VALID_METRIC),
            snapshots: IntCounter::new("sss_snapshots_total", "Snapshots that it has stored.")
                .expect(VALID_METRIC),
        }
    }
}

fn seconds(name: &str, help: &str) -> HistogramOpts {
    HistogramOpts::new(name, help).buckets(BUCKETS.to_vec())
}
