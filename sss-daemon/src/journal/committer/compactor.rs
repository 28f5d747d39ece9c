//! Deciding when to compact, and driving a compaction while changes go on.
//!
//! The committer calls this between groups. A compaction starts when enough has been written since
//! the last snapshot, when the state has shrunk, or when the store says that it needs the room.
//! The state is copied under its lock and encoded on another thread. The store then does the rest
//! in short steps. Only one compaction runs at a time.

use parking_lot::Mutex;
use sss_net::warn_throttled;
use tokio::sync::mpsc;

use super::jobs::Job;
use crate::ExitOnPanic;
use crate::journal::entry::{Extent, Position};
use crate::journal::machine::Machine;
use crate::journal::storage::{CompactionProgress, NewSnapshot, Storage};
use crate::metrics::JournalMetrics;

pub(super) struct Compactor<M: Machine, S: Storage> {
    /// The encoding thread sends its result back through the committer's queue.
    jobs: mpsc::WeakSender<Job<M>>,
    metrics: JournalMetrics,
    phase: Phase<S::Compaction>,
    /// Whether to ask the store if an early compaction would give much room back.
    should_ask_store: bool,
    /// The most that the state has weighed since the last snapshot.
    peak_weight: usize,
}

enum Phase<C> {
    Idle,
    /// Another thread encodes the state as it was at `taken`.
    Encoding {
        taken: Extent,
        oldest_kept: Position,
    },
    /// The store is writing the snapshot, or deleting what that replaces.
    Writing {
        taken: Extent,
        snapshot_bytes: usize,
        work: C,
        /// Whether the compaction runs to its end with no changes in between.
        is_urgent: bool,
    },
}

impl<C> Phase<C> {
    fn writing(
        store: &mut impl Storage<Compaction = C>,
        bytes: Vec<u8>,
        taken: Extent,
        oldest_kept: Position,
        is_urgent: bool,
    ) -> Self {
        Self::Writing {
            taken,
            snapshot_bytes: bytes.len(),
            work: store.begin_compaction(NewSnapshot {
                bytes,
                covered: taken.snapshot_at + 1..=taken.last,
                oldest_kept,
            }),
            is_urgent,
        }
    }
}

impl<M: Machine, S: Storage> Compactor<M, S> {
    pub(super) fn new(
        jobs: mpsc::WeakSender<Job<M>>,
        extent: Extent,
        metrics: JournalMetrics,
    ) -> Self {
        Self {
            jobs,
            metrics,
            phase: Phase::Idle,
            should_ask_store: false,
            // `Machine::weight` leaves out some of what a snapshot holds, so this guesses low.
            peak_weight: extent.snapshot_bytes / 2,
        }
    }

    pub(super) fn has_work(&self) -> bool {
        matches!(self.phase, Phase::Writing { .. })
    }

    /// Asks for an early compaction, if the store finds one worthwhile. That may be so at a start,
    /// when the cache may have been made smaller, and when the disk has just filled.
    pub(super) fn consider_shrinking(&mut self) {
        self.should_ask_store = true;
    }

    /// Drops the compaction that is under way. That is safe at any point, and the next one removes
    /// what it left.
    pub(super) fn cancel(&mut self) {
        self.phase = Phase::Idle;
    }

    pub(super) fn begin_if_due(&mut self, store: &mut S, state: &Mutex<M>, extent: Extent) {
        if !matches!(self.phase, Phase::Idle) {
            return;
        }
        if store.can_replace_snapshot(extent) {
            self.take_snapshot_if_due(store, state, extent);
        }
        if matches!(self.phase, Phase::Idle)
            && let Some(work) = store.unfinished_compaction()
        {
            self.phase = Phase::Writing {
                taken: extent,
                snapshot_bytes: extent.snapshot_bytes,
                work,
                is_urgent: false,
            };
        }
    }

    fn take_snapshot_if_due(&mut self, store: &mut S, state: &Mutex<M>, extent: Extent) {
        let interval = S::snapshot_interval(extent.snapshot_bytes);
        let is_due = extent.bytes_since > interval || self.has_shrunk(state, extent);
        if !is_due && !self.should_ask_store {
            return;
        }
        let oldest_kept = state.lock().oldest_kept().unwrap_or(extent.last + 1);
        let will_shrink = std::mem::take(&mut self.should_ask_store)
            && store.prepare_to_shrink(extent, oldest_kept);
        if !is_due && !will_shrink {
            return;
        }
        // `oldest_kept` never falls, so the value from above is still safe for this snapshot.
        let snapshot = {
            let state = state.lock();
            self.peak_weight = state.weight();
            state.snapshot()
        };
        if will_shrink && S::SHRINKS_FIRST {
            tracing::info!("deleting the events that have left the cache, before any change");
            self.phase = Phase::writing(store, snapshot(), extent, oldest_kept, true);
            return;
        }
        let jobs = self.jobs.clone();
        let encode = move || {
            let _guard = ExitOnPanic;
            let bytes = snapshot();
            if let Some(jobs) = jobs.upgrade() {
                drop(jobs.blocking_send(Job::SnapshotEncoded(bytes)));
            }
        };
        match std::thread::Builder::new()
            .name("snapshot".into())
            .spawn(encode)
        {
            Ok(_) => {
                self.phase = Phase::Encoding {
                    taken: extent,
                    oldest_kept,
                }
            }
            Err(error) => warn_throttled!("cannot compact the journal: {error}"),
        }
    }

    /// Whether a large state has lost a quarter of its weight, which it can do with very few
    /// writes.
    fn has_shrunk(&mut self, state: &Mutex<M>, extent: Extent) -> bool {
        if extent.snapshot_bytes + extent.bytes_since <= S::MIN_BYTES_BETWEEN_SNAPSHOTS {
            return false;
        }
        let weight = state.lock().weight();
        self.peak_weight = self.peak_weight.max(weight);
        self.peak_weight > S::MIN_BYTES_BETWEEN_SNAPSHOTS / 2 && weight < self.peak_weight / 4 * 3
    }

    /// Hands the encoded snapshot to the store, unless the compaction was cancelled meanwhile.
    pub(super) fn begin_writing(&mut self, store: &mut S, bytes: Vec<u8>) {
        let Phase::Encoding { taken, oldest_kept } = self.phase else {
            return;
        };
        self.phase = Phase::writing(store, bytes, taken, oldest_kept, false);
    }

    /// Takes up to `steps` steps, or all of an urgent compaction. Updates `extent` once the new
    /// snapshot counts.
    pub(super) fn advance(
        &mut self,
        store: &mut S,
        extent: &mut Extent,
        steps: usize,
    ) -> Result<(), String> {
        let mut steps_done = 0;
        while let Phase::Writing {
            taken,
            snapshot_bytes,
            work,
            is_urgent,
        } = &mut self.phase
            && (*is_urgent || steps_done < steps)
        {
            steps_done += 1;
            match store.continue_compaction(work) {
                Ok(CompactionProgress::Unfinished) => {}
                Ok(CompactionProgress::Switched) => {
                    extent.snapshot_at = taken.last;
                    extent.snapshot_bytes = *snapshot_bytes;
                    extent.bytes_since -= taken.bytes_since;
                    self.metrics.note_snapshot();
                }
                Ok(CompactionProgress::Finished) => self.phase = Phase::Idle,
                Err(cause) => {
                    // This puts the next try off until half an interval more has been written.
                    extent.bytes_since = extent
                        .bytes_since
                        .min(S::snapshot_interval(extent.snapshot_bytes))
                        / 2;
                    self.phase = Phase::Idle;
                    return Err(cause);
                }
            }
        }
        Ok(())
    }
}
