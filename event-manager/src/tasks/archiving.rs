//! Moving the events that have left the cache to the history, and keeping that within its limits.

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

/// A write costs three syncs, so a trickle of events is left to gather.
const GATHER: Duration = Duration::from_millis(200);
/// About how much of the cache one write takes.
const BYTES_A_WRITE: usize = 4 << 20;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const MIN_EXPIRY_PAUSE: Duration = Duration::from_millis(250);
const MAX_EXPIRY_PAUSE: Duration = Duration::from_secs(60);

/// Keeps the history of one run.
pub(crate) struct Archivist {
    journal: Journal<State>,
    writer: Writer,
    expiry_pause: Duration,
    expired: Option<Instant>,
    started: (Instant, Micros),
}

impl Archivist {
    /// Opens the history, applies its limits, and lets the state use it. This blocks.
    pub(crate) fn open(
        journal: Journal<State>,
        state_folder: &Path,
        retention: Retention,
    ) -> Result<Self> {
        let log = journal.state().log().clone();
        let writer = Writer::open(state_folder, retention, &log)?;
        journal.state().history = Some(writer.history().clone());
        let mut archivist = Self {
            journal,
            writer,
            expiry_pause: (retention.age / 16).clamp(MIN_EXPIRY_PAUSE, MAX_EXPIRY_PAUSE),
            expired: None,
            started: (Instant::now(), Micros::now()),
        };
        let freed = archivist.free_disk();
        archivist.report(freed);
        Ok(archivist)
    }

    pub(crate) async fn run(mut self) {
        let wakeups = self.journal.state().wakeups.clone();
        loop {
            drop(timeout(self.expiry_pause, wakeups.archiving.notified()).await);
            if self.journal.state().log().evicted_bytes() < BYTES_A_WRITE {
                sleep(GATHER).await;
            }
            let work = move || {
                let _guard = ExitOnPanic;
                // Freeing may be what makes room for the next write.
                let outcome = self.write().and(self.free_disk());
                let has_worked = self.report(outcome);
                (self, has_worked)
            };
            let Ok((archivist, has_worked)) = tokio::task::spawn_blocking(work).await else {
                return;
            };
            self = archivist;
            if !has_worked {
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    fn write(&mut self) -> Result<()> {
        let from = self.writer.extent().end;
        let (segments, lineage) = {
            let state = self.journal.state();
            let mut bytes = 0;
            let mut segments = Vec::new();
            for segment in state.log().evicted_segments() {
                if bytes >= BYTES_A_WRITE {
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

    fn free_disk(&mut self) -> Result<()> {
        if self
            .expired
            .is_none_or(|last| last.elapsed() >= self.expiry_pause)
        {
            self.expired = Some(Instant::now());
            let log = self.journal.state().log().clone();
            let unwritten = log.events(self.writer.extent().end..log.first());
            let unwritten = unwritten.map(|event| (event.seq, event.received()));
            self.writer.expire(self.now(), unwritten)?;
        }
        self.writer.shrink()
    }

    /// The present, unless the wall clock has leapt ahead during this run. That must not erase the history.
    fn now(&self) -> Micros {
        let (instant, time) = self.started;
        Micros::now().min(time.after(instant.elapsed()))
    }

    /// Tells the state and the publishers how things stand, and says whether all went well.
    fn report(&self, outcome: Result<()>) -> bool {
        let extent = self.writer.extent();
        self.journal
            .state()
            .change(|core| core.note_history(extent, Instant::now()));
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
