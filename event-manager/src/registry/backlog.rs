//! The events that one stream has yet to deliver, in bounded memory.
//!
//! Publishing notes each match as part of a run. When a stream has too many runs, it only notes how far its matches
//! reach, and finds them again in the log once it has caught up. Replays and restarts use that same way.

use std::collections::VecDeque;
use std::ops::Range;

use super::SubscriptionId;
use crate::Seq;

const MOST_RUNS: usize = 1024;
/// Stands for the subscriptions of events that left the cache before they could be matched again.
const UNKNOWN: SubscriptionId = SubscriptionId::MAX;

#[derive(Debug, Default)]
pub(crate) struct Backlog {
    /// In order. Neighbours overlap by an event that matches both their subscriptions.
    runs: VecDeque<Run>,
    /// The part of the log after the runs that may hold more matches.
    unscanned: Option<Range<Seq>>,
}

#[derive(Debug)]
struct Run {
    events: Range<Seq>,
    subscription: SubscriptionId,
}

impl Backlog {
    /// A backlog of whatever matches among `events`.
    pub(super) fn to_scan(events: Range<Seq>) -> Self {
        Self {
            runs: VecDeque::new(),
            unscanned: Some(events).filter(|events| !events.is_empty()),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.unscanned.is_none()
    }

    /// The oldest event that may still have to be delivered.
    pub(super) fn start(&self) -> Option<Seq> {
        self.runs
            .front()
            .map(|run| &run.events)
            .or(self.unscanned.as_ref())
            .map(|events| events.start)
    }

    /// The known events, in order and each once.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = Range<Seq>> {
        let mut next = 0;
        self.runs.iter().filter_map(move |run| {
            let events = run.events.start.max(next)..run.events.end;
            next = next.max(events.end);
            (!events.is_empty()).then_some(events)
        })
    }

    /// Notes an event that has just been published.
    #[inline]
    pub(super) fn note(&mut self, seq: Seq, subscription: SubscriptionId) {
        match &mut self.unscanned {
            Some(unscanned) => unscanned.end = seq + 1,
            None => {
                if !self.try_push(seq, subscription) {
                    self.unscanned = Some(seq..seq + 1);
                }
            }
        }
    }

    /// Adds a match, unless there is no room. The further matches of one event always find room.
    #[inline]
    pub(super) fn try_push(&mut self, seq: Seq, subscription: SubscriptionId) -> bool {
        let is_full = self.runs.len() >= MOST_RUNS;
        match self.runs.back_mut() {
            Some(last) if last.subscription == subscription && last.events.end == seq => {
                last.events.end += 1
            }
            Some(last) if is_full && last.events.end <= seq => return false,
            _ => self.runs.push_back(Run {
                events: seq..seq + 1,
                subscription,
            }),
        }
        true
    }

    /// Gives up on finding matches before `first`, the oldest cached event. They count as lost.
    pub(super) fn write_off(&mut self, first: Seq) {
        let Some(lost) = self
            .unscanned
            .as_ref()
            .map(|events| events.start..events.end.min(first))
        else {
            return;
        };
        if lost.is_empty() {
            return;
        }
        self.scanned_to(lost.end);
        match self.runs.back_mut() {
            Some(last) if last.subscription == UNKNOWN && last.events.end == lost.start => {
                last.events.end = lost.end
            }
            _ => self.runs.push_back(Run {
                events: lost,
                subscription: UNKNOWN,
            }),
        }
    }

    /// What to scan, if nothing else is left to deliver.
    pub(super) fn due_for_scan(&self) -> Option<Range<Seq>> {
        self.unscanned.clone().filter(|_| self.runs.is_empty())
    }

    pub(super) fn scanned_to(&mut self, end: Seq) {
        self.unscanned = self
            .unscanned
            .take()
            .map(|events| events.start.max(end)..events.end)
            .filter(|events| !events.is_empty());
    }

    /// Removes the events before `end`, and tells `each` whose they were.
    pub(super) fn advance(&mut self, end: Seq, mut each: impl FnMut(SubscriptionId, Range<Seq>)) {
        while let Some(run) = self.runs.front_mut().filter(|run| run.events.start < end) {
            let passed = run.events.start..run.events.end.min(end);
            run.events.start = passed.end;
            if run.subscription != UNKNOWN {
                each(run.subscription, passed);
            }
            self.runs.pop_front_if(|run| run.events.is_empty());
        }
        self.scanned_to(end);
    }

    pub(super) fn forget(&mut self, subscription: SubscriptionId) {
        self.runs.retain(|run| run.subscription != subscription);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn events(backlog: &Backlog) -> Vec<Seq> {
        backlog.ranges().flatten().collect()
    }

    #[test]
    fn an_event_that_matches_twice_is_sent_once_and_counted_for_both() {
        let mut backlog = Backlog::default();
        for (seq, subscription) in [(1, 0), (2, 0), (2, 1), (3, 1), (5, 0)] {
            backlog.note(seq, subscription);
        }
        assert_eq!(events(&backlog), [1, 2, 3, 5]);

        let mut counted = Vec::new();
        backlog.advance(3, |subscription, events| {
            counted.push((subscription, events))
        });
        assert_eq!(counted, [(0, 1..3), (1, 2..3)]);
        assert_eq!(events(&backlog), [3, 5]);
    }

    #[test]
    fn a_long_backlog_keeps_only_its_reach() {
        let mut backlog = Backlog::default();
        (1..=100_000).for_each(|n| backlog.note(2 * n, 0));
        assert_eq!(backlog.runs.len(), MOST_RUNS);

        let known_end = 2 * MOST_RUNS as Seq + 1;
        backlog.advance(known_end, |_, _| {});
        assert_eq!(backlog.due_for_scan(), Some(known_end + 1..200_001));
    }

    #[test]
    fn repeated_write_offs_take_one_run() {
        let mut backlog = Backlog::to_scan(10..100);
        [5, 20, 30]
            .into_iter()
            .for_each(|first| backlog.write_off(first));
        assert_eq!(
            (backlog.runs.len(), events(&backlog)),
            (1, (10..30).collect())
        );
    }
}
