//! The events that one stream has yet to deliver, in bounded memory.
//!
//! ```text
//!  [run] [run]   [run]   [ unscanned range ]
//!  known to be owed      may hold more that is owed
//! ```
//!
//! A backlog is a list of *runs* of consecutive events that are known to be owed. After them comes
//! a range of the log that is *unscanned*. When the list is full, new matches only extend that
//! range, and a scan finds them again once the stream has caught up.
//!
//! The router and scans add at the back, and acknowledgements remove from the front. Every run ends
//! before a non-empty unscanned range starts.

use std::collections::VecDeque;
use std::ops::Range;

use crate::stored::{Seq, SubscriptionId};

/// A list that has become empty keeps the memory for this many runs.
const KEPT_CAPACITY: usize = 16;

/// Consecutive events that match one subscription.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Run {
    pub(super) events: Range<Seq>,
    /// `None` for events that were gone, or damaged, before they could be matched.
    pub(super) subscription: Option<SubscriptionId>,
}

/// Runs, sorted by their starts and also by their ends. They overlap where an event matches several
/// subscriptions.
#[derive(Clone, Debug, Default)]
pub(super) struct Runs(VecDeque<Run>);

#[derive(Clone, Debug)]
pub(super) struct Backlog {
    runs: Runs,
    /// Empty if there is nothing to scan. Its end matters even then: all earlier events are
    /// accounted for, so the router's reports of them are ignored.
    unscanned: Range<Seq>,
}

impl Runs {
    /// Adds a run, or returns `false` if there are `max` already. A run that overlaps the last one
    /// always fits, so that an event is never recorded for only some of its subscriptions.
    #[inline]
    pub(super) fn try_push(&mut self, run: Run, max: usize) -> bool {
        let is_full = self.0.len() >= max;
        match self.0.back_mut() {
            Some(last)
                if last.subscription == run.subscription && last.events.end == run.events.start =>
            {
                last.events.end = run.events.end;
            }
            Some(last) if is_full && last.events.end <= run.events.start => {
                cov_mark::hit!(backlog_is_full);
                return false;
            }
            _ => self.0.push_back(run),
        }
        true
    }

    /// The first event from `from` on whose subscription passes `test`.
    pub(super) fn first_of(&self, from: Seq, test: impl Fn(SubscriptionId) -> bool) -> Option<Seq> {
        let mut runs = self.0.iter().filter(|run| run.events.end > from);
        let run = runs.find(|run| run.subscription.is_some_and(&test))?;
        Some(run.events.start.max(from))
    }

    /// Removes the events from `end` on.
    pub(super) fn keep_before(&mut self, end: Seq) {
        self.0
            .truncate(self.0.partition_point(|run| run.events.start < end));
        for run in self
            .0
            .iter_mut()
            .rev()
            .take_while(|run| run.events.end > end)
        {
            run.events.end = end;
        }
    }

    /// Removes the events before `start`.
    fn keep_from(&mut self, start: Seq) {
        while self.0.pop_front_if(|run| run.events.end <= start).is_some() {}
        for run in self.0.iter_mut().take_while(|run| run.events.start < start) {
            run.events.start = start;
        }
        if self.0.is_empty() {
            self.0.shrink_to(KEPT_CAPACITY);
        }
    }
}

impl Backlog {
    /// A backlog in which all of `events` are still to be scanned. They must reach to the end of
    /// the log.
    pub(super) fn to_scan(events: Range<Seq>) -> Self {
        Self {
            runs: Runs::default(),
            unscanned: events,
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.runs.0.is_empty() && self.unscanned.is_empty()
    }

    #[inline]
    pub(super) fn run_count(&self) -> usize {
        self.runs.0.len()
    }

    pub(super) fn runs(&self) -> impl Iterator<Item = &Run> {
        self.runs.0.iter()
    }

    /// The events of all runs, in order and without overlaps.
    pub(super) fn ranges(&self) -> impl Iterator<Item = Range<Seq>> {
        let mut next = 0;
        self.runs().filter_map(move |run| {
            let events = run.events.start.max(next)..run.events.end;
            next = run.events.end;
            (!events.is_empty()).then_some(events)
        })
    }

    /// Like [`Backlog::ranges`], but cut to the events in `within`.
    #[inline]
    pub(super) fn ranges_within(&self, within: Range<Seq>) -> impl Iterator<Item = Range<Seq>> {
        let Range { start, end } = within;
        self.ranges()
            .take_while(move |events| events.start < end)
            .map(move |events| events.start.max(start)..events.end.min(end))
            .filter(|events| !events.is_empty())
    }

    #[inline]
    pub(super) fn unscanned(&self) -> Option<Range<Seq>> {
        Some(self.unscanned.clone()).filter(|events| !events.is_empty())
    }

    /// The event at which delivery can start, given that the events before `oldest` and those in
    /// `hole` are gone.
    #[inline]
    pub(super) fn first_deliverable(&self, oldest: Seq, hole: &Range<Seq>) -> Seq {
        let mut first = oldest;
        for run in self.runs() {
            if run.subscription.is_none() {
                first = first.max(run.events.end);
            } else if run.events.end > first && hole.contains(&run.events.start.max(first)) {
                first = hole.end;
            }
            if run.events.end > first {
                break;
            }
        }
        // Never start past the unscanned range. It has no runs yet, so its events would be skipped
        // without being counted as lost.
        self.unscanned()
            .map_or(first, |events| first.min(events.start))
    }

    /// The start of the first run past `from` whose events were gone before they could be matched.
    pub(super) fn first_unmatched(&self, from: Seq) -> Option<Seq> {
        let mut later = self.runs().filter(|run| run.events.end > from);
        let run = later.find(|run| run.subscription.is_none())?;
        Some(run.events.start)
    }

    /// The first event whose matches may not all be known yet, given that the router has finished
    /// the events before `routed`.
    pub(super) fn horizon(&self, routed: Seq) -> Seq {
        self.unscanned.end.max(routed)
    }

    /// The oldest event that may still have to be delivered.
    pub(super) fn position(&self, routed: Seq) -> Seq {
        match self.runs.0.front() {
            Some(run) => run.events.start,
            None => self
                .unscanned()
                .map_or(self.horizon(routed), |events| events.start),
        }
    }

    /// Records that the router has matched `events` with `subscription`.
    #[inline]
    pub(super) fn add_match(
        &mut self,
        events: Range<Seq>,
        subscription: SubscriptionId,
        max_runs: usize,
    ) {
        let events = events.start.max(self.unscanned.end)..events.end;
        if events.is_empty() {
            return;
        }
        let run = Run {
            events: events.clone(),
            subscription: Some(subscription),
        };
        // Runs must stay in order, so none can be added behind an unscanned range.
        if !self.unscanned.is_empty() {
            self.add_unscanned(events);
            return;
        }
        let has_room = self.runs.try_push(run, max_runs);
        if !has_room {
            self.add_unscanned(events);
        }
    }

    /// Records that some of `events` may match, which a scan has to find out.
    pub(super) fn add_unscanned(&mut self, events: Range<Seq>) {
        if events.end <= self.unscanned.end {
            return;
        }
        if self.unscanned.is_empty() {
            self.unscanned.start = events.start.max(self.unscanned.end);
            self.runs.keep_before(self.unscanned.start);
        }
        self.unscanned.end = events.end;
    }

    /// Makes the backlog unscanned from the first match of a removed subscription on, because
    /// another subscription may or may not want those events.
    ///
    /// Matches before `first` are gone from the log. They stay in the backlog, and are reported as
    /// lost.
    pub(super) fn rescan_matches_of(&mut self, subscription: SubscriptionId, first: Seq) {
        let Some(start) = self.runs.first_of(first, |id| id == subscription) else {
            return;
        };
        cov_mark::hit!(backlog_is_reconsidered);
        let runs_end = self.runs.0.back().map_or(start, |run| run.events.end);
        self.runs.keep_before(start);
        self.unscanned = start..self.unscanned.end.max(runs_end);
    }

    /// Counts the unscanned events before `first`, the oldest that is kept, as lost.
    pub(super) fn mark_lost_before(&mut self, first: Seq) {
        let events = self.unscanned.start..self.unscanned.end.min(first);
        if !events.is_empty() {
            cov_mark::hit!(unscanned_events_are_written_off);
            self.unscanned.start = events.end;
            let run = Run {
                events,
                subscription: None,
            };
            self.runs.try_push(run, usize::MAX);
        }
    }

    /// Adds the runs that a scan of `scanned` has `found`. The backlog may have changed during the
    /// scan, so only the part that is still unscanned counts.
    pub(super) fn accept_scan(&mut self, scanned: Range<Seq>, mut found: Runs) {
        if self.unscanned.is_empty() || !scanned.contains(&self.unscanned.start) {
            return;
        }
        found.keep_from(self.unscanned.start);
        for run in found.0 {
            self.runs.try_push(run, usize::MAX);
        }
        self.unscanned.start = scanned.end;
    }

    /// Removes the events before `position`.
    pub(super) fn advance(&mut self, position: Seq) {
        self.runs.keep_from(position);
        self.unscanned = self.unscanned.start.max(position)..self.unscanned.end.max(position);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAX_RUNS: usize = 100;

    fn backlog_of(matches: impl IntoIterator<Item = (Seq, u32)>) -> Backlog {
        let mut backlog = Backlog::to_scan(1..1);
        for (seq, subscription) in matches {
            backlog.add_match(seq..seq + 1, subscription.into(), MAX_RUNS);
        }
        backlog
    }

    fn events(backlog: &Backlog) -> Vec<Seq> {
        backlog.ranges().flatten().collect()
    }

    #[test]
    fn an_event_that_matches_twice_is_sent_once() {
        let mut backlog = backlog_of([(1, 0), (2, 0), (2, 1), (3, 1), (5, 0)]);
        assert_eq!(events(&backlog), [1, 2, 3, 5]);
        backlog.advance(3);
        assert_eq!(events(&backlog), [3, 5]);
    }

    #[test]
    fn matches_past_the_limit_on_runs_are_left_unscanned() {
        let backlog = backlog_of((1..=100_000).map(|n| (2 * n, 0)));
        assert_eq!(backlog.run_count(), MAX_RUNS);
        assert_eq!(backlog.unscanned(), Some(2 * MAX_RUNS as Seq + 2..200_001));
    }

    #[test]
    fn the_cached_events_of_a_removed_subscription_are_scanned_again() {
        let mut backlog = backlog_of([(1, 1), (3, 0), (4, 1), (6, 0)]);
        backlog.rescan_matches_of(1.into(), 2);
        assert_eq!(events(&backlog), [1, 3]);
        assert_eq!(backlog.unscanned(), Some(4..7));
    }

    #[test]
    fn repeated_losses_take_one_run() {
        let mut backlog = Backlog::to_scan(10..100);
        for first in [5, 20, 30] {
            backlog.mark_lost_before(first);
        }
        assert_eq!(backlog.run_count(), 1);
        assert_eq!(events(&backlog), Vec::from_iter(10..30));
    }
}
