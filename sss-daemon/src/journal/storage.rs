//! What the committer needs of a store.
//!
//! All methods run on the committer's thread, and may block. After a crash at any moment, a store
//! must still hold one whole snapshot, and every entry after it whose append succeeded.

use std::ops::RangeInclusive;

use sss_schemas::Refusal;

use super::entry::{Entry, Extent, Position};

/// Where the committer writes.
pub(super) trait Storage: Send + 'static {
    /// The least that is written between two snapshots.
    const MIN_BYTES_BETWEEN_SNAPSHOTS: usize;

    /// How many times a snapshot's size is written before the next. That bounds both the store and
    /// the share of writes that snapshots take.
    const SNAPSHOT_RATIO: usize;

    /// Whether changes wait for a compaction that [shrinks](Storage::prepare_to_shrink) the store,
    /// since they could take the room that it needs.
    const SHRINKS_FIRST: bool = false;

    /// How far a compaction has got.
    type Compaction: Send;

    /// How much is written after a snapshot of `snapshot_bytes`, before the next is due.
    fn snapshot_interval(snapshot_bytes: usize) -> usize {
        Self::MIN_BYTES_BETWEEN_SNAPSHOTS.max(Self::SNAPSHOT_RATIO * snapshot_bytes)
    }

    /// The room that an entry of `bytes` takes.
    fn footprint(bytes: usize) -> usize;

    /// Adds all the entries or none, durably. `after` is the extent once they are added.
    fn append(&mut self, entries: &[Entry], after: Extent) -> Result<(), WriteError>;

    /// Finds out whether an append of `bytes` would succeed, and could be followed by more.
    fn probe(&mut self, bytes: usize) -> Result<(), String>;

    /// Whether there is reason to probe before the first append.
    fn needs_probe(&self) -> bool {
        false
    }

    /// Raises the store to the current format.
    fn upgrade(&mut self) -> Result<(), String>;

    /// If a compaction would now give much room back, prepares for one and says so.
    fn prepare_to_shrink(&mut self, _extent: Extent, _oldest_kept: Position) -> bool {
        false
    }

    /// Whether a snapshot may be taken at `extent`.
    fn can_replace_snapshot(&self, _extent: Extent) -> bool {
        true
    }

    /// What is left of a compaction that stopped after its snapshot had begun to count.
    fn unfinished_compaction(&self) -> Option<Self::Compaction> {
        None
    }

    /// Plans the work of replacing the snapshot, and of removing what that makes needless.
    fn begin_compaction(&mut self, snapshot: NewSnapshot) -> Self::Compaction;

    /// Does a short piece of that work. Appends go on between the pieces.
    fn continue_compaction(
        &mut self,
        compaction: &mut Self::Compaction,
    ) -> Result<CompactionProgress, String>;
}

/// An encoded snapshot that is to replace the stored one.
pub(super) struct NewSnapshot {
    pub(super) bytes: Vec<u8>,
    /// The entries that it covers and the old one did not.
    pub(super) covered: RangeInclusive<Position>,
    /// Kept entries before this one are no longer needed.
    pub(super) oldest_kept: Position,
}

/// What one step of a compaction has achieved.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CompactionProgress {
    Unfinished,
    /// The new snapshot counts from now on, and there is more to do.
    Switched,
    Finished,
}

/// Why an append failed.
pub(super) struct WriteError {
    /// What the log and `/readyz` say.
    pub(super) cause: String,
    /// What clients are told.
    pub(super) refusal: Refusal,
}
