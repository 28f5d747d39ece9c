//! Scans, which find one stream's matches in a part of the log.
//!
//! The streams that need a scan are served round-robin, one slice each. A slice is a [`Scan`]. It
//! owns everything that it needs, so it runs on another thread while the state keeps changing.
//! [`Scans::finish`] then discards whatever those changes have made invalid.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use sss_schemas::Refusal;

use super::backlog::{Backlog, Run, Runs};
use super::matching::StepBudget;
use super::stream_matcher::{Edit, StreamMatcher};
use crate::stored::{
    Archive, ArchivePart, LoggedEvent, Segment, Seq, Stored, StreamId, SubscriptionId,
};

/// This is more than one slice has the budget to match.
const SEGMENTS_PER_SLICE: usize = 128;
/// A slice of the history is kept short, because it takes a processor away from publishers.
const BLOCKS_PER_SLICE: usize = 4;
/// A matcher is rebuilt once its edits outnumber its original subscriptions by this many. That
/// bounds the retired subscriptions which accumulate in it.
const SPARE_EDITS: usize = 4096;

/// The streams that wait for a slice, and the matchers of those that have had one.
#[derive(Default)]
pub(super) struct Scans {
    queue: VecDeque<StreamId>,
    queued: BTreeSet<StreamId>,
    scanners: BTreeMap<StreamId, Scanner>,
    /// Freeing a large matcher is slow, so that is left to the thread that scans.
    discarded: Vec<StreamMatcher>,
}

/// What is kept for one stream between the slices of its scan.
struct Scanner {
    /// `None` while a [`Scan`] has the matcher.
    matcher: Option<StreamMatcher>,
    /// What has changed since the last slice began.
    edits: Vec<Edit>,
    /// How many more edits are accepted before the matcher is rebuilt.
    edits_left: usize,
}

/// One slice of a scan.
pub(crate) struct Scan {
    pub(super) stream: StreamId,
    matcher: StreamMatcher,
    segments: Vec<Arc<Segment>>,
    /// The events that this slice has finished.
    scanned: Range<Seq>,
    end: Seq,
    /// Earlier events are in the history, and not in `segments`.
    disk_end: Seq,
    found: Runs,
    max_runs: usize,
}

impl Scans {
    pub(super) fn has_work(&self) -> bool {
        !self.queue.is_empty() || !self.discarded.is_empty()
    }

    pub(super) fn request(&mut self, stream: StreamId) {
        if self.queued.insert(stream) {
            self.queue.push_back(stream);
        }
    }

    /// Takes the stream that gets the next slice. It may have been removed, or no longer need a
    /// scan.
    pub(super) fn next_stream(&mut self) -> Option<StreamId> {
        let stream = self.queue.pop_front()?;
        self.queued.remove(&stream);
        Some(stream)
    }

    /// Passes a change on to the stream's matcher, if it has one.
    pub(super) fn edit(&mut self, stream: StreamId, edit: impl FnOnce() -> Edit) {
        let Some(scanner) = self.scanners.get_mut(&stream) else {
            return;
        };
        if scanner.edits_left == 0 {
            self.discard(stream);
            return;
        }
        scanner.edits_left -= 1;
        scanner.edits.push(edit());
    }

    /// Discards the stream's matcher, and with it the results of any slice that is running.
    pub(super) fn discard(&mut self, stream: StreamId) {
        let matcher = self
            .scanners
            .remove(&stream)
            .and_then(|scanner| scanner.matcher);
        self.discarded.extend(matcher);
    }

    pub(super) fn take_discarded(&mut self) -> impl Send + use<> {
        std::mem::take(&mut self.discarded)
    }

    /// Creates a slice that scans `events`, all of which must still be kept. No other slice may be
    /// running.
    pub(super) fn begin(
        &mut self,
        stored: &Stored,
        stream: StreamId,
        events: Range<Seq>,
        max_runs: usize,
    ) -> Scan {
        let scanner = self.scanners.entry(stream).or_insert(Scanner {
            matcher: None,
            edits: Vec::new(),
            edits_left: 0,
        });
        let mut matcher = match scanner.matcher.take() {
            Some(matcher) => matcher,
            None => {
                let matcher = StreamMatcher::new(stored.tables(), stream);
                scanner.edits_left = matcher.size() + SPARE_EDITS;
                matcher
            }
        };
        matcher.edit(std::mem::take(&mut scanner.edits));
        let spans = stored.log().spans(events.clone()).take(SEGMENTS_PER_SLICE);
        Scan {
            stream,
            matcher,
            segments: spans.map(|(segment, _)| segment.clone()).collect(),
            scanned: events.start..events.start,
            end: events.end,
            disk_end: stored.log().first_in_memory().min(events.end),
            found: Runs::default(),
            max_runs,
        }
    }

    /// Takes a slice back, and adds what it has found to its stream's backlog.
    pub(super) fn finish(&mut self, scan: Scan, backlog: Option<&mut Backlog>) {
        let Scan {
            stream,
            matcher,
            mut scanned,
            mut found,
            ..
        } = scan;
        let (Some(scanner), Some(backlog)) = (self.scanners.get_mut(&stream), backlog) else {
            cov_mark::hit!(scan_is_overtaken_by_a_move);
            self.discarded.push(matcher);
            return;
        };
        scanner.matcher = Some(matcher);

        // If a subscription was removed during the slice, its matches must be scanned again.
        let mut removed = BTreeSet::new();
        for edit in &scanner.edits {
            if let Edit::Remove(subscription, _) = edit {
                removed.insert(*subscription);
            }
        }
        if let Some(first_in_doubt) =
            found.first_of(0, |subscription| removed.contains(&subscription))
        {
            cov_mark::hit!(scan_is_overtaken_by_a_removal);
            found.keep_before(first_in_doubt);
            scanned.end = first_in_doubt;
        }
        backlog.accept_scan(scanned, found);
    }
}

impl Scan {
    /// Runs the slice, which needs no lock. After an error the slice is still valid, and has merely
    /// covered fewer events.
    pub(crate) fn run(
        &mut self,
        budget: &mut StepBudget,
        archive: Option<&mut dyn Archive>,
    ) -> Result<(), Refusal> {
        // Let go of the segments when this returns. A publisher has to copy the newest segment
        // while anyone else holds it.
        let segments = std::mem::take(&mut self.segments);
        if !self.matcher.prepare(budget) {
            return Ok(());
        }
        if let Some(subscription) = self.matcher.wants_everything(self.scanned.start) {
            self.add_run(self.end, Some(subscription));
            return Ok(());
        }
        if let Some(archive) = archive.filter(|_| self.scanned.end < self.disk_end) {
            drop(segments);
            return self.read_history(archive, budget);
        }
        let events = self.scanned.start..self.end;
        let cached = segments
            .iter()
            .flat_map(|segment| segment.events(events.clone()));
        self.match_all(cached, budget);
        Ok(())
    }

    fn read_history(
        &mut self,
        archive: &mut dyn Archive,
        budget: &mut StepBudget,
    ) -> Result<(), Refusal> {
        for _ in 0..BLOCKS_PER_SLICE {
            let should_continue = match archive.read(self.scanned.end)? {
                ArchivePart::Block { block, end } => {
                    let events = block.events(self.scanned.end..end.min(self.disk_end));
                    self.match_all(events, budget)
                }
                ArchivePart::Hole { end } => {
                    cov_mark::hit!(scan_meets_a_hole);
                    self.add_run(end.min(self.disk_end), None)
                }
            };
            if !should_continue || self.scanned.end >= self.disk_end {
                break;
            }
        }
        Ok(())
    }

    /// Returns `false` if the budget or the room for runs ran out before the last event.
    #[inline]
    fn match_all(
        &mut self,
        events: impl Iterator<Item = impl LoggedEvent>,
        budget: &mut StepBudget,
    ) -> bool {
        for event in events {
            let Some(subscriptions) = self.matcher.owed_for(&event, budget) else {
                return false;
            };
            let seq = event.seq();
            for subscription in subscriptions {
                let run = Run {
                    events: seq..seq + 1,
                    subscription: Some(subscription),
                };
                let has_room = self.found.try_push(run, self.max_runs);
                if !has_room {
                    return false;
                }
            }
            self.scanned.end = seq + 1;
        }
        true
    }

    /// Adds all remaining events before `end` as one run. Returns whether there was room for it.
    fn add_run(&mut self, end: Seq, subscription: Option<SubscriptionId>) -> bool {
        let run = Run {
            events: self.scanned.end..end,
            subscription,
        };
        let has_room = self.found.try_push(run, self.max_runs);
        if has_room {
            self.scanned.end = end;
        }
        has_room
    }
}
