//! The search for one page of a `get-event`.
//!
//! It reads the older events first, from the history or from the table of latest events, and then
//! the cache. It pays a [`Meter`] for its work, so that the caller can stop a search that takes too
//! long.

use std::ops::{ControlFlow, Range};
use std::time::{Duration, Instant};

use sss_daemon::search::ITEM_STEPS;
use sss_schemas::pattern::{Meter, PatternSet};
use sss_schemas::{EventField, Refusal, limits};

use super::window::Window;
use crate::stored::{
    Archive, ArchivePart, LatestView, Log, LoggedEvent, SearchKeys, Seq, TimeRange,
};

/// The largest message, less some room for the root element.
const MAX_PAGE_BYTES: usize = limits::MESSAGE_BYTES - 256;
/// What it costs to read a block, or a file's summaries.
const READING_STEPS: usize = 100_000;
/// After this long in the history, a page ends with what it has, so that other searches can run.
const HISTORY_SEARCH_TIMEOUT: Duration = Duration::from_secs(2);

/// What one search has found.
pub(crate) struct Page {
    /// The XML elements of the matching events, back to back.
    pub(crate) events: String,
    /// An upper bound on the events that might have matched, and are no longer kept.
    pub(crate) lost: u64,
    /// Whether the page ended before the window did.
    pub(crate) more: bool,
    /// One past the last event that was visited and is not later than `until`.
    end: Seq,
    /// Where the window ended, in the log as it was during the search.
    pub(super) searched_until: Seq,
    /// The window, in the state in which a further search needs it.
    pub(crate) window: Window,
}

/// A search in progress.
pub(crate) struct Search<'a, M> {
    patterns: &'a PatternSet<EventField>,
    meter: &'a mut M,
    /// How many more events the request's `limit` allows.
    events_left: u64,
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
            events_left: limit,
            page,
        }
    }

    /// Searches all events in the window. The caller must give an `archive` if the window [reaches
    /// the disk](Window::reaches_disk).
    pub(crate) fn all(
        mut self,
        log: &Log,
        archive: Option<&mut dyn Archive>,
    ) -> Result<Page, M::Stop> {
        self.page.lost = self.page.window.lost_in(log);
        let Range { start, end } = self.page.window.events_in(log);
        self.page.end = start;
        self.page.searched_until = end;
        if let Some(archive) = archive {
            let on_disk = start..end.min(log.first_in_memory());
            if self.search_history(archive, on_disk)?.is_break() {
                return Ok(self.page);
            }
        }
        for (segment, span) in log.spans(start..end) {
            self.meter.spend(ITEM_STEPS)?;
            if self.page.window.excludes(segment.times()) {
                self.skip_to(segment.times(), span.end);
                continue;
            }
            for event in segment.events(span) {
                if self.visit(&event)?.is_break() {
                    return Ok(self.page);
                }
            }
        }
        Ok(self.page)
    }

    /// Searches only the newest event of each pair of `component` and `data`.
    pub(crate) fn latest(mut self, log: &Log, latest: &LatestView) -> Result<Page, M::Stop> {
        let start = self.page.window.events.start;
        let end = self.page.window.events.end.min(log.next_seq());
        self.page.searched_until = end;
        self.page.lost = latest.losses.count(self.patterns, start, self.meter)?;
        for event in latest.survivors(start).take_while(|event| event.seq < end) {
            if self.visit(&event)?.is_break() {
                return Ok(self.page);
            }
        }
        let mut finder = log.segment_finder();
        let mut next = start.max(log.first_cached());
        while let Some(seq) = latest.first_newest(next..end)
            && let Some(segment) = finder.segment_with(seq)
        {
            if self.visit(&segment.event(seq))?.is_break() {
                return Ok(self.page);
            }
            next = seq + 1;
        }
        Ok(self.page)
    }

    /// Searches `events` on disk, skipping the blocks whose summaries rule out a match.
    fn search_history(&mut self, archive: &mut dyn Archive, mut events: Range<Seq>) -> Flow<M> {
        let keys = SearchKeys::of(self.patterns);
        let started = Instant::now();
        while !events.is_empty() {
            // The next page is requested by cursor alone. So this page may not end before the time
            // in `since` has been reached.
            if started.elapsed() > HISTORY_SEARCH_TIMEOUT && self.page.window.has_begun() {
                return Ok(self.stop_before(events.start));
            }
            self.meter.spend(READING_STEPS)?;
            let skipped_to = archive.skip(events.start, &mut |summary| {
                let can_skip = summary.first < events.end
                    && (self.page.window.excludes(summary.times) || !summary.may_have(&keys));
                if can_skip {
                    self.skip_to(summary.times, summary.end.min(events.end));
                }
                can_skip
            })?;
            if skipped_to > events.start {
                events.start = skipped_to;
                continue;
            }
            match archive.read(events.start)? {
                ArchivePart::Block { block, end } => {
                    for event in block.events(events.start..end.min(events.end)) {
                        if self.visit(&event)?.is_break() {
                            return Ok(ControlFlow::Break(()));
                        }
                    }
                    events.start = end;
                }
                ArchivePart::Hole { end } => {
                    cov_mark::hit!(search_meets_a_hole);
                    self.page.end = end.min(events.end);
                    self.page.lost += self.page.end - events.start;
                    events.start = end;
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Adds an event to the page, if it matches and fits.
    #[inline]
    fn visit(&mut self, event: &impl LoggedEvent) -> Flow<M> {
        self.meter.spend(ITEM_STEPS)?;
        let received = event.received();
        if self.page.window.is_past(received) {
            return Ok(ControlFlow::Continue(()));
        }
        // Every event must be shown to the window, whether it matches or not.
        let is_after_since = self.page.window.advance_to(received);
        if is_after_since
            && let Some(shape) = self.patterns.first_match_metered(event, self.meter)?
        {
            if self.events_left == 0 {
                return Ok(self.stop_before(event.seq()));
            }
            let length = self.page.events.len();
            shape.write(&mut self.page.events, event);
            self.meter.spend(self.page.events.len() - length)?;
            if self.page.events.len() > MAX_PAGE_BYTES {
                self.page.events.truncate(length);
                return Ok(self.stop_before(event.seq()));
            }
            self.events_left -= 1;
        }
        self.page.end = event.seq() + 1;
        Ok(ControlFlow::Continue(()))
    }

    /// Skips the events before `end`, which were received at `times` and are known to have no
    /// match.
    fn skip_to(&mut self, times: TimeRange, end: Seq) {
        if !self.page.window.is_past(times.earliest) {
            self.page.window.advance_to(times.latest);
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
    /// The event at which the next page starts.
    ///
    /// If `until` is a time, the events after it were not returned, so the next page starts before
    /// them.
    pub(crate) fn next(&self) -> Seq {
        if self.more || self.window.ends_at_a_time() {
            return self.end;
        }
        self.searched_until.max(self.end)
    }
}
