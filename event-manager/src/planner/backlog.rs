//! The events that one stream has yet to deliver, in bounded memory.
//!
//! A backlog is a list of *runs* of events that are known to be owed, and after them a part of the
//! log that is *unscanned*: it may hold more. When the list is full, new matches only lengthen the
//! unscanned part, and a scan finds them again once the stream has caught up.

use std::collections::VecDeque;
use std::ops::Range;

use crate::stored::{Seq, SubscriptionId};

/// An emptied list keeps memory for this many runs.
const KEPT_CAPACITY: usize = 16;

/// Consecutive events that match one subscription.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Run {
    pub(super) events: Range<Seq>,
    /// `None` for events that were gone, or damaged, before they could be matched.
    pub(super) subscription: Option<SubscriptionId>,
}

/// Runs in order of both their starts and their ends. They overlap where an event matches several
/// subscriptions.
#[derive(Clone, Debug, Default)]
pub(super) struct Runs(VecDeque<Run>);

#[derive(Clone, Debug)]
pub(super) struct Backlog {
    runs: Runs,
    /// It is empty if there is nothing to scan. Its end still counts then: all earlier events are
    /// accounted for, so the router's word on them is ignored.
    unscanned: Range<Seq>,
}

impl Runs {
    /// Adds a run, unless there are `max` already. Further matches of the last events always fit,
    /// so that an event is never half noted.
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

    /// The first event from `from` on that is noted for a subscription which passes `test`.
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
    /// A backlog of whatever is owed among `events`, which reach to the end of the log.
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

    /// The events of the runs, in order and each once.
    pub(super) fn ranges(&self) -> impl Iterator<Item = Range<Seq>> {
        let mut next = 0;
        self.runs().filter_map(move |run| {
            let events = run.events.start.max(next)..run.events.end;
            next = run.events.end;
            (!events.is_empty()).then_some(events)
        })
    }

    /// Those of them that are among `within`.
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

    /// Where delivery can start, given that the events before `oldest` and those in `hole` are gone.
    #[inline]
    pub(super) fn first_readable(&self, oldest: Seq, hole: &Range<Seq>) -> Seq {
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
        // What is unscanned has no runs yet, and would be passed over without being counted.
        self.unscanned()
            .map_or(first, |events| first.min(events.start))
    }

    /// The first event from `from` on that could not be matched.
    pub(super) fn first_unmatched(&self, from: Seq) -> Option<Seq> {
        let mut later = self.runs().filter(|run| run.events.end > from);
        let run = later.find(|run| run.subscription.is_none())?;
        Some(run.events.start)
    }

    /// The first event that it may not have heard all about, when the router has finished those
    /// before `routed`.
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

    /// Takes the router's word that `events` match `subscription`.
    #[inline]
    pub(super) fn note(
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
        let is_noted = self.unscanned.is_empty() && self.runs.try_push(run, max_runs);
        if !is_noted {
            self.note_unscanned(events);
        }
    }

    /// Takes the router's word that some of `events` may match.
    pub(super) fn note_unscanned(&mut self, events: Range<Seq>) {
        if events.end <= self.unscanned.end {
            return;
        }
        if self.unscanned.is_empty() {
            self.unscanned.start = events.start.max(self.unscanned.end);
            self.runs.keep_before(self.unscanned.start);
        }
        self.unscanned.end = events.end;
    }

    /// Has the events of a removed subscription matched again, since another may want them.
    ///
    /// Those before `first`, which are gone, stay and are reported as lost.
    pub(super) fn reconsider(&mut self, subscription: SubscriptionId, first: Seq) {
        let Some(start) = self.runs.first_of(first, |noted| noted == subscription) else {
            return;
        };
        cov_mark::hit!(backlog_is_reconsidered);
        let noted_end = self.runs.0.back().map_or(start, |run| run.events.end);
        self.runs.keep_before(start);
        self.unscanned = start..self.unscanned.end.max(noted_end);
    }

    /// Gives up on scanning events before `first`, the oldest that is kept. They count as lost.
    pub(super) fn write_off(&mut self, first: Seq) {
        let events = self.unscanned.start..self.unscanned.end.min(first);
        if !events.is_empty() {
            cov_mark::hit!(unscanned_events_are_written_off);
            self.unscanned.start = events.end;
            self.runs.try_push(
                Run {
                    events,
                    subscription: None,
                },
                usize::MAX,
            );
        }
    }

    /// Takes what a scan of `scanned` has `found`, as far as that is still of use.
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

    fn noted(matches: impl IntoIterator<Item = (Seq, u32)>) -> Backlog {
        let mut backlog = Backlog::to_scan(1..1);
        for (seq, subscription) in matches {
            backlog.note(seq..seq + 1, subscription.into(), MAX_RUNS);
        }
        backlog
    }

    fn events(backlog: &Backlog) -> Vec<Seq> {
        backlog.ranges().flatten().collect()
    }

    #[test]
    fn an_event_that_matches_twice_is_sent_once() {
        let mut backlog = noted([(1, 0), (2, 0), (2, 1), (3, 1), (5, 0)]);
        assert_eq!(events(&backlog), [1, 2, 3, 5]);
        backlog.advance(3);
        assert_eq!(events(&backlog), [3, 5]);
    }

    #[test]
    fn a_long_backlog_keeps_only_its_reach() {
        let backlog = noted((1..=100_000).map(|n| (2 * n, 0)));
        assert_eq!(backlog.run_count(), MAX_RUNS);
        assert_eq!(backlog.unscanned(), Some(2 * MAX_RUNS as Seq + 2..200_001));
    }

    #[test]
    fn the_cached_events_of_a_removed_subscription_are_scanned_again() {
        let mut backlog = noted([(1, 1), (3, 0), (4, 1), (6, 0)]);
        backlog.reconsider(1.into(), 2);
        assert_eq!(
            (events(&backlog), backlog.unscanned()),
            (vec![1, 3], Some(4..7))
        );
    }

    #[test]
    fn repeated_write_offs_take_one_run() {
        let mut backlog = Backlog::to_scan(10..100);
        for first in [5, 20, 30] {
            backlog.write_off(first);
        }
        assert_eq!(
            (backlog.run_count(), events(&backlog)),
            (1, (10..30).collect())
        );
    }
}
