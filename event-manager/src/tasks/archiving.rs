//! Writing the events that have left the cache to the history, and keeping the history within its
//! limits.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use sss_daemon::journal::Journal;
use sss_daemon::{ExitOnPanic, Micros};
use sss_net::warn_throttled;
use tokio::time::{sleep, timeout};

use crate::history::{Retention, Writer};
use crate::state::State;
use crate::stored::{Block, LoggedEvent};

/// A write costs three syncs, so the task waits this long for more events when it has only a few.
const BATCHING_DELAY: Duration = Duration::from_millis(200);
/// Roughly how many bytes of segments go into one write.
const BYTES_PER_WRITE: usize = 4 << 20;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const MIN_EXPIRY_INTERVAL: Duration = Duration::from_millis(250);
const MAX_EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// The task that writes the history.
pub(crate) struct Archiver {
    journal: Journal<State>,
    writer: Writer,
    expiry_interval: Duration,
    last_expiry: Option<Instant>,
    /// When the task started, by the monotonic clock and by the wall clock.
    started: Instant,
    started_at: Micros,
}

impl Archiver {
    /// Opens the history, applies its limits, and hands it to the state. This blocks.
    pub(crate) fn open(
        journal: Journal<State>,
        state_folder: &Path,
        retention: Retention,
    ) -> Result<Self> {
        let log = journal.state().log().clone();
        let writer = Writer::open(state_folder, retention, &log)?;
        journal.state().history = Some(writer.history().clone());
        let mut archiver = Self {
            journal,
            writer,
            expiry_interval: (retention.age / 16).clamp(MIN_EXPIRY_INTERVAL, MAX_EXPIRY_INTERVAL),
            last_expiry: None,
            started: Instant::now(),
            started_at: Micros::now(),
        };
        let freed = archiver.free_disk();
        archiver.report(freed);
        Ok(archiver)
    }

    pub(crate) async fn run(mut self) {
        let wakeups = self.journal.state().wakeups.clone();
        loop {
            // Wake up when segments wait, or when it is time to look for expired events.
            let _ = timeout(self.expiry_interval, wakeups.archiving.notified()).await;
            if self.journal.state().log().evicted_bytes() < BYTES_PER_WRITE {
                sleep(BATCHING_DELAY).await;
            }
            let work = move || {
                let _guard = ExitOnPanic;
                let written = self.write();
                // Free disk space even after a failed write, since that may let the next one
                // succeed.
                let outcome = written.and(self.free_disk());
                let has_worked = self.report(outcome);
                (self, has_worked)
            };
            let Ok((archiver, has_worked)) = tokio::task::spawn_blocking(work).await else {
                return;
            };
            self = archiver;
            if !has_worked {
                sleep(RETRY_INTERVAL).await;
            }
        }
    }

    /// Writes the oldest segments that have left the cache.
    fn write(&mut self) -> Result<()> {
        let from = self.writer.extent().end;
        let (segments, lineage) = {
            let state = self.journal.state();
            let mut bytes = 0;
            let mut segments = Vec::new();
            for segment in state.log().evicted_segments() {
                if bytes >= BYTES_PER_WRITE {
                    break;
                }
                bytes += segment.bytes();
                segments.push(segment.clone());
            }
            (segments, state.log().lineage().clone())
        };
        let blocks = segments.iter().map(|segment| {
            let block = Block::of(segment.events(from..segment.seqs().end));
            (lineage.cursor_after(block.seqs().start - 1), block)
        });
        self.writer.append(blocks)
    }

    /// Removes the events that are too old, and then the oldest until the size limit is kept.
    fn free_disk(&mut self) -> Result<()> {
        if self
            .last_expiry
            .is_none_or(|last| last.elapsed() >= self.expiry_interval)
        {
            self.last_expiry = Some(Instant::now());
            let log = self.journal.state().log().clone();
            let unwritten = log.events(self.writer.extent().end..log.first_cached());
            let unwritten = unwritten.map(|event| (event.seq, event.received()));
            self.writer.expire(self.now(), unwritten)?;
        }
        self.writer.shrink()
    }

    /// The current time, less any forward leap of the wall clock during this run. Such a leap must
    /// not expire the whole history.
    fn now(&self) -> Micros {
        Micros::now().min(self.started_at.after(self.started.elapsed()))
    }

    /// Publishes the history's extent and health, and wakes waiting publishers. Returns whether
    /// `outcome` is a success.
    fn report(&self, outcome: Result<()>) -> bool {
        let extent = self.writer.extent();
        self.journal
            .state()
            .change(|core| core.set_history_extent(extent, Instant::now()));
        let fault = outcome.err().map(|error| format!("{error:#}"));
        if let Some(fault) = &fault {
            warn_throttled!("the history is failing: {fault}");
        }
        let history = self.writer.history();
        let has_worked = fault.is_none();
        *history.fault.lock() = fault;
        history.written.notify_waiters();
        has_worked
    }
}
