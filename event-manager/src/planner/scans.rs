//! Scans, which find a stream's matches in a part of the log.
//!
//! Streams take turns, one slice each. A slice is a [`Scan`]: it holds all that it needs, so it runs
//! on another thread while the state goes on changing. What it finds is checked when it comes back.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use sss_schemas::Refusal;

use super::backlog::{Backlog, Run, Runs};
use super::matcher::{Edit, Matcher};
use super::matching::Allowance;
use crate::stored::{
    Archive, LoggedEvent, Segment, Seq, Stored, StreamId, Stretch, SubscriptionId,
};

/// More than one slice can match.
const SEGMENTS_A_SLICE: usize = 128;
/// A slice of the history is short, since it keeps a processor from the publishers.
const BLOCKS_A_SLICE: usize = 4;
/// A matcher is made anew after this many edits more than it had subscriptions, which bounds the
/// retired ones in it.
const SPARE_EDITS: usize = 4096;

/// The streams that wait for a slice, and the matchers of those that have had one.
#[derive(Default)]
pub(super) struct Scans {
    queue: VecDeque<StreamId>,
    queued: BTreeSet<StreamId>,
    scanners: BTreeMap<StreamId, Scanner>,
    /// Freeing a large matcher takes long, so that is left to the thread that scans.
    discarded: Vec<Matcher>,
}

struct Scanner {
    /// `None` while a [`Scan`] has it.
    matcher: Option<Matcher>,
    /// What has changed since the last slice began.
    edits: Vec<Edit>,
    edits_left: usize,
}

/// One slice of a scan.
pub(crate) struct Scan {
    pub(super) stream: StreamId,
    matcher: Matcher,
    segments: Vec<Arc<Segment>>,
    /// The events that it is done with.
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

    /// The stream whose turn it is. It may have gone, or need no scan any more.
    pub(super) fn next_turn(&mut self) -> Option<StreamId> {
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

    /// Forgets the stream's matcher, and whatever a slice that is under way will find.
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

    /// Begins a slice of `events`, which are all still kept. No other slice may be under way.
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
        let mut matcher = scanner.matcher.take().unwrap_or_else(|| {
            let matcher = Matcher::new(stored.tables(), stream);
            scanner.edits_left = matcher.size() + SPARE_EDITS;
            matcher
        });
        matcher.edit(std::mem::take(&mut scanner.edits));
        let spans = stored.log().spans(events.clone()).take(SEGMENTS_A_SLICE);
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

        // The matches of a subscription that has gone meanwhile must be looked at again.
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
    /// Does the work, which needs no lock. After an error it has merely got less far.
    pub(crate) fn run(
        &mut self,
        allowance: &mut Allowance,
        archive: Option<&mut dyn Archive>,
    ) -> Result<(), Refusal> {
        // Holding the newest segment for longer would make a publisher copy it.
        let segments = std::mem::take(&mut self.segments);
        if !self.matcher.prepare(allowance) {
            return Ok(());
        }
        if let Some(subscription) = self.matcher.wants_everything(self.scanned.start) {
            self.add_run(self.end, Some(subscription));
            return Ok(());
        }
        if let Some(archive) = archive.filter(|_| self.scanned.end < self.disk_end) {
            drop(segments);
            return self.read_history(archive, allowance);
        }
        let events = self.scanned.start..self.end;
        let cached = segments
            .iter()
            .flat_map(|segment| segment.events(events.clone()));
        self.match_all(cached, allowance);
        Ok(())
    }

    fn read_history(
        &mut self,
        archive: &mut dyn Archive,
        allowance: &mut Allowance,
    ) -> Result<(), Refusal> {
        for _ in 0..BLOCKS_A_SLICE {
            let goes_on = match archive.read(self.scanned.end)? {
                Stretch::Block { block, end } => {
                    let events = block.events(self.scanned.end..end.min(self.disk_end));
                    self.match_all(events, allowance)
                }
                Stretch::Hole { end } => {
                    cov_mark::hit!(scan_meets_a_hole);
                    self.add_run(end.min(self.disk_end), None)
                }
            };
            if !goes_on || self.scanned.end >= self.disk_end {
                break;
            }
        }
        Ok(())
    }

    /// Says whether it got through them all.
    #[inline]
    fn match_all(
        &mut self,
        events: impl Iterator<Item = impl LoggedEvent>,
        allowance: &mut Allowance,
    ) -> bool {
        for event in events {
            let Some(subscriptions) = self.matcher.owed_for(&event, allowance) else {
                return false;
            };
            let seq = event.seq();
            for subscription in subscriptions {
                let run = Run {
                    events: seq..seq + 1,
                    subscription: Some(subscription),
                };
                if !self.found.try_push(run, self.max_runs) {
                    return false;
                }
            }
            self.scanned.end = seq + 1;
        }
        true
    }

    /// Takes all the events before `end` as one run, and says whether there was room for it.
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
