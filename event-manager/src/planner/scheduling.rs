//! Filling the backlogs, from the router and from scans, and scheduling the work that follows.
//!
//! Whoever changes a backlog must then call [`Planner::schedule`]. Nothing else starts a stream's
//! sender or its scan, so a missing call would leave events undelivered.

use std::ops::Range;

use super::Planner;
use super::matching::StepBudget;
use super::router::Routed;
use super::scans::Scan;
use super::streams::SenderState;
use crate::stored::{Seq, Stored, StreamId, SubscriptionId};

/// A backlog may always have this many runs, however many streams share the overall limit.
const MIN_RUNS: usize = 4;

impl Planner {
    /// The first event that has yet to be routed.
    pub(crate) fn routed(&self) -> Seq {
        self.router.routed()
    }

    /// Does one slice of routing.
    pub(crate) fn route(&mut self, stored: &Stored) {
        self.route_within(stored, self.limits.steps_per_slice);
    }

    /// Routes new events into backlogs, until all are routed or `steps` are spent.
    pub(super) fn route_within(&mut self, stored: &Stored, steps: usize) {
        let mut budget = StepBudget::new(steps);
        let max_runs = self.max_runs(stored);
        while let Some(routed) = self.router.next(stored, &mut budget) {
            let changed = match routed {
                Routed::Match(subscription, events) => {
                    self.add_match(subscription, events, max_runs)
                }
                Routed::NeedsScan(id, events) => self.add_unscanned(id, events),
            };
            if let Some(id) = changed {
                self.schedule(stored, id);
            }
        }
    }

    /// Adds matching events to the backlog of a subscription's stream, and returns that stream.
    /// Returns `None` if the subscription or the stream has been removed, or if the subscription is
    /// newer than the events.
    #[inline]
    fn add_match(
        &mut self,
        id: SubscriptionId,
        events: Range<Seq>,
        max_runs: usize,
    ) -> Option<StreamId> {
        let subscription = self.subscriptions.get_mut(id)?;
        if events.start < subscription.counters.counted_from {
            return None;
        }
        subscription.counters.matches += events.end - events.start;
        let stream = self.streams.get_mut(subscription.stream)?;
        stream.backlog.add_match(events, id, max_runs);
        Some(subscription.stream)
    }

    /// Leaves `events` to a scan of the stream. Returns the stream, unless it has been removed.
    fn add_unscanned(&mut self, id: StreamId, events: Range<Seq>) -> Option<StreamId> {
        self.streams.get_mut(id)?.backlog.add_unscanned(events);
        Some(id)
    }

    /// Requests a scan for a stream and wakes its sender, as far as its backlog now calls for
    /// either.
    #[inline]
    pub(super) fn schedule(&mut self, stored: &Stored, id: StreamId) {
        if !self.is_leading || stored.is_held(id) {
            return;
        }
        let stream = &self.streams[id];
        let runs = stream.backlog.run_count();
        // Scan only when the backlog has mostly drained, so that a slice has room for its matches.
        if stream.backlog.unscanned().is_some()
            && runs < self.max_runs(stored) / MIN_RUNS
            && !self.is_far_ahead_on_disk(stored, id)
        {
            self.scans.request(id);
        }
        if stream.backlog.is_empty() {
            self.streams.clear_failing(id);
        } else if runs > 0 && stream.sender != SenderState::Active {
            self.streams.wake(id);
        }
    }

    /// Whether there is work for the thread that scans.
    pub(crate) fn has_scans(&self) -> bool {
        self.scans.has_work()
    }

    /// Takes the next slice of a scan. The caller must hand it to [`Planner::finish_scan`] before
    /// taking another.
    pub(crate) fn next_scan(&mut self, stored: &Stored) -> Option<Scan> {
        let max_runs = self.max_runs(stored);
        loop {
            let id = self.scans.next_stream()?;
            let Some(stream) = self.streams.get_mut(id).filter(|_| !stored.is_held(id)) else {
                continue;
            };
            stream.backlog.mark_lost_before(stored.log().first_kept());
            let room = max_runs.saturating_sub(stream.backlog.run_count());
            match stream.backlog.unscanned() {
                Some(events) if room > 0 => {
                    return Some(self.scans.begin(stored, id, events, room));
                }
                _ => self.schedule(stored, id),
            }
        }
    }

    /// Adds what a slice has found to its stream's backlog.
    pub(crate) fn finish_scan(&mut self, stored: &Stored, scan: Scan) {
        let id = scan.stream;
        let backlog = self.streams.get_mut(id).map(|stream| &mut stream.backlog);
        self.scans.finish(scan, backlog);
        let Some(stream) = self.streams.get(id) else {
            return;
        };
        // A stream with unrouted subscriptions keeps its matcher, since it will soon scan again.
        if stream.backlog.unscanned().is_none() && !self.router.has_unrouted_subscriptions(id) {
            self.scans.discard(id);
        }
        self.mark_unsaved(id);
        self.schedule(stored, id);
    }

    /// Takes the matchers that are no longer needed. They are slow to free, so the caller drops
    /// them outside the lock.
    pub(crate) fn take_discarded_matchers(&mut self) -> impl Send + use<> {
        self.scans.take_discarded()
    }

    /// Whether a scan of the history is far ahead of the stream's deliveries. Scanning further
    /// would only take processor time from others.
    fn is_far_ahead_on_disk(&self, stored: &Stored, id: StreamId) -> bool {
        let backlog = &self.streams[id].backlog;
        let is_on_disk = |events: Range<Seq>| events.start < stored.log().first_in_memory();
        let found = || backlog.ranges().map(|events| events.end - events.start);
        backlog.unscanned().is_some_and(is_on_disk)
            && found().sum::<u64>() >= self.limits.events_ahead
    }

    /// How many runs each backlog may have at present.
    fn max_runs(&self, stored: &Stored) -> usize {
        let share = self.limits.all_runs / stored.tables().stream_count().max(1);
        share.clamp(MIN_RUNS, self.limits.runs)
    }
}
