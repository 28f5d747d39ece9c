//! One page of a `get-event`: from the history or the table of latest events, and then from the cache.

use std::ops::{ControlFlow, Range};
use std::time::{Duration, Instant};

use sss_daemon::search::ITEM_STEPS;
use sss_schemas::pattern::{Meter, PatternSet};
use sss_schemas::{EventField, Refusal, limits};

use super::window::Window;
use crate::stored::{Archive, LatestView, Log, LoggedEvent, Needles, Seq, Stretch, Times};

/// Leaves room for the root element.
const PAGE_BYTES: usize = limits::MESSAGE_BYTES - 256;
/// What it costs to read a block, or a file's summaries.
const READING_STEPS: usize = 100_000;
/// After this long in the history, a page ends with what it has. Other searches then get a turn.
const HISTORY_TIME: Duration = Duration::from_secs(2);

/// What one search has found.
pub(crate) struct Page {
    /// Their elements, back to back.
    pub(crate) events: String,
    pub(crate) lost: u64,
    pub(crate) more: bool,
    /// The event after the last that was not too late for it.
    end: Seq,
    /// Where its window ended in the log as it was then.
    pub(super) searched_until: Seq,
    /// The window for a search that goes on from there.
    pub(crate) window: Window,
}

pub(crate) struct Search<'a, M> {
    patterns: &'a PatternSet<EventField>,
    meter: &'a mut M,
    room: u64,
    page: Page,
}

/// `Break` means that the page is finished.
type Flow<M> = Result<ControlFlow<()>, <M as Meter>::Stop>;

impl<'a, M: Meter<Stop: From<Refusal>>> Search<'a, M> {
    pub(crate) fn new(
        patterns: &'a PatternSet<EventField>,
        window: Window,
        limit: u64,
        meter: &'a mut M,
    ) -> Self {
        let page = Page {
            events: String::new(),
            lost: 0,
            more: false,
            end: window.events.start,
            searched_until: window.events.start,
            window,
        };
        Self {
            patterns,
            meter,
            room: limit,
            page,
        }
    }

    /// Searches all events. There must be an `archive` if the window [reaches the disk](Window::reaches_disk).
    pub(crate) fn all(
        mut self,
        log: &Log,
        archive: Option<&mut dyn Archive>,
    ) -> Result<Page, M::Stop> {
        self.page.lost = self.page.window.lost_in(log);
        let Range { start, end } = self.page.window.events_in(log);
        self.page.end = start;
        self.page.searched_until = end;
        if let Some(archive) = archive
            && self
                .disk(archive, start..end.min(log.first_in_memory()))?
                .is_break()
        {
            return Ok(self.page);
        }
        for (segment, span) in log.spans(start..end) {
            self.meter.spend(ITEM_STEPS)?;
            if self.page.window.excludes(segment.times()) {
                self.pass_over(segment.times(), span.end);
                continue;
            }
            for event in segment.events(span) {
                if self.offer(&event)?.is_break() {
                    return Ok(self.page);
                }
            }
        }
        Ok(self.page)
    }

    /// Searches the newest event of each pair.
    pub(crate) fn latest(mut self, log: &Log, latest: &LatestView) -> Result<Page, M::Stop> {
        let start = self.page.window.events.start;
        let end = self.page.window.events.end.min(log.next());
        self.page.searched_until = end;
        self.page.lost = latest.losses.count(self.patterns, start, self.meter)?;
        for event in latest.survivors(start).take_while(|event| event.seq < end) {
            if self.offer(&event)?.is_break() {
                return Ok(self.page);
            }
        }
        let mut reader = log.reader();
        let mut next = start.max(log.first());
        while let Some(seq) = latest.first_newest(next..end)
            && let Some(segment) = reader.segment_with(seq)
        {
            if self.offer(&segment.event(seq))?.is_break() {
                return Ok(self.page);
            }
            next = seq + 1;
        }
        Ok(self.page)
    }

    fn disk(&mut self, archive: &mut dyn Archive, mut events: Range<Seq>) -> Flow<M> {
        let needles = Needles::of(self.patterns);
        let started = Instant::now();
        while !events.is_empty() {
            // The next page has only a cursor, so it must not begin before the time that was asked for.
            if started.elapsed() > HISTORY_TIME && self.page.window.has_begun() {
                return Ok(self.stop_before(events.start));
            }
            self.meter.spend(READING_STEPS)?;
            let skipped_to = archive.skip(events.start, &mut |summary| {
                let is_needless = summary.first < events.end
                    && (self.page.window.excludes(summary.times) || !summary.may_have(&needles));
                if is_needless {
                    self.pass_over(summary.times, summary.end.min(events.end));
                }
                is_needless
            })?;
            if skipped_to > events.start {
                events.start = skipped_to;
                continue;
            }
            match archive.read(events.start)? {
                Stretch::Block { block, end } => {
                    for event in block.events(events.start..end.min(events.end)) {
                        if self.offer(&event)?.is_break() {
                            return Ok(ControlFlow::Break(()));
                        }
                    }
                    events.start = end;
                }
                Stretch::Hole { end } => {
                    cov_mark::hit!(search_meets_a_hole);
                    self.page.end = end.min(events.end);
                    self.page.lost += self.page.end - events.start;
                    events.start = end;
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    #[inline]
    fn offer(&mut self, event: &impl LoggedEvent) -> Flow<M> {
        self.meter.spend(ITEM_STEPS)?;
        let received = event.received();
        if self.page.window.is_past(received) {
            return Ok(ControlFlow::Continue(()));
        }
        if self.page.window.admits(received)
            && let Some(shape) = self.patterns.first_match_metered(event, self.meter)?
        {
            if self.room == 0 {
                return Ok(self.stop_before(event.seq()));
            }
            let length = self.page.events.len();
            shape.write(&mut self.page.events, event);
            self.meter.spend(self.page.events.len() - length)?;
            if self.page.events.len() > PAGE_BYTES {
                self.page.events.truncate(length);
                return Ok(self.stop_before(event.seq()));
            }
            self.room -= 1;
        }
        self.page.end = event.seq() + 1;
        Ok(ControlFlow::Continue(()))
    }

    /// Moves past events that were received at `times`, and have no match.
    fn pass_over(&mut self, times: Times, end: Seq) {
        if !self.page.window.is_past(times.earliest) {
            self.page.window.admits(times.latest);
            self.page.end = end;
        }
    }

    fn stop_before(&mut self, seq: Seq) -> ControlFlow<()> {
        self.page.more = true;
        self.page.end = seq;
        ControlFlow::Break(())
    }
}

impl Page {
    /// Where the next page starts. Only an `until` with a time leaves later events to be read.
    pub(crate) fn next(&self) -> Seq {
        if self.more || self.window.ends_at_a_time() {
            return self.end;
        }
        self.searched_until.max(self.end)
    }
}
