//! Compaction on etcd. It has four stages, each done in short steps between the leader's appends:
//!
//! 1. Write the new snapshot beside the old. One last transaction makes it count.
//! 2. Delete the entries that are no longer needed.
//! 3. Compact etcd's history, which frees the room of the deleted keys.
//! 4. Fill the [reserve](super::reserve).
//!
//! A compaction may be cut off after any step. The switch also stores how far stage 2 may delete,
//! so the next leader can finish it.

use std::collections::VecDeque;

use etcd_client::TxnOp;

use super::history::HistoryCompactor;
use super::layout::{KeySpace, Layout, NeedlessBefore};
use super::remote::RemoteJournal;
use super::reserve;
use super::sweep::Sweep;
use super::writer::{FencedWriter, WriteFailure};
use crate::journal::entry::Position;
use crate::journal::storage::{CompactionProgress, NewSnapshot};

/// Runs a leader's compactions, and holds what carries over from one to the next.
pub(super) struct EtcdCompactor {
    history: HistoryCompactor,
    /// The two sweeps only ever reach as far as the stored snapshot allows.
    log_sweep: Sweep,
    kept_sweep: Sweep,
    /// The revision at which the last compaction ended.
    last_revision: i64,
    /// Whether etcd may be nearly full of events that a smaller cache no longer has.
    may_lack_room: bool,
}

/// What is left to do of one compaction.
#[derive(Default)]
pub(super) struct Compaction {
    /// The writes that replace the snapshot. The last makes the new one count.
    transactions: VecDeque<Vec<TxnOp>>,
    /// What may be deleted once the new snapshot counts.
    needless: NeedlessBefore,
    /// A regular compaction spares what followers may still be reading. One that makes room, or
    /// that finishes an earlier one, frees all that it can.
    is_regular: bool,
    /// The revision of this compaction's last change, until the history is compacted.
    revision: Option<i64>,
}

impl EtcdCompactor {
    /// Starts from what is stored when a leader takes over at `revision`.
    pub(super) fn new(
        history: HistoryCompactor,
        needless: NeedlessBefore,
        revision: i64,
        may_lack_room: bool,
    ) -> Self {
        Self {
            history,
            log_sweep: Sweep::new(KeySpace::Log, 0..needless.log),
            kept_sweep: Sweep::new(KeySpace::Kept, 0..needless.kept),
            last_revision: revision,
            may_lack_room,
        }
    }

    /// A compaction for the deletes that an earlier one may have left undone.
    pub(super) fn unfinished(&self) -> Option<Compaction> {
        if self.log_sweep.is_finished() && self.kept_sweep.is_finished() {
            return None;
        }
        Some(Compaction::default())
    }

    /// Whether to delete the entries before `oldest_kept` now, and not at the next snapshot.
    pub(super) async fn must_make_room(
        &mut self,
        remote: &RemoteJournal,
        oldest_kept: Position,
    ) -> Result<bool, WriteFailure> {
        if self.may_lack_room {
            let evicted = remote
                .first_position_in(KeySpace::Kept, 0..oldest_kept, None)
                .await?;
            self.may_lack_room = evicted.is_some();
        }
        Ok(self.may_lack_room)
    }

    /// Plans the compaction that stores `snapshot`.
    ///
    /// Deletes and etcd's history lag one snapshot behind, so that a follower has time to read the
    /// entries. Making room matters more than that.
    pub(super) fn plan(&self, layout: &Layout, snapshot: NewSnapshot) -> Compaction {
        let (after_previous, position) = snapshot.covered.into_inner();
        let is_regular = !self.may_lack_room;
        let first_spared = if is_regular {
            after_previous
        } else {
            position + 1
        };
        let needless = NeedlessBefore {
            log: after_previous,
            kept: snapshot.oldest_kept.min(first_spared),
        };
        // A snapshot has only one key for each MiB, so these two deletes are short.
        let delete_leftovers =
            layout.delete_range(KeySpace::Snapshots, after_previous..Position::MAX);
        let delete_previous = layout.delete_range(KeySpace::Snapshots, 0..position);

        let mut transactions = VecDeque::from([vec![delete_leftovers]]);
        transactions.extend(layout.put_all([(KeySpace::Snapshots, position, &snapshot.bytes[..])]));
        transactions.push_back(vec![
            layout.put_snapshot_mark(position, snapshot.bytes.len()),
            layout.put_needless(needless),
            delete_previous,
        ]);
        Compaction {
            transactions,
            needless,
            is_regular,
            revision: None,
        }
    }

    /// Takes one short step of `compaction`.
    pub(super) async fn step(
        &mut self,
        writer: &mut FencedWriter,
        compaction: &mut Compaction,
    ) -> Result<CompactionProgress, WriteFailure> {
        if let Some(operations) = compaction.transactions.pop_front() {
            compaction.revision = Some(writer.write(operations).await?);
            if !compaction.transactions.is_empty() {
                return Ok(CompactionProgress::Unfinished);
            }
            self.log_sweep.extend_to(compaction.needless.log);
            self.kept_sweep.extend_to(compaction.needless.kept);
            self.may_lack_room = false;
            return Ok(CompactionProgress::Switched);
        }
        if let Some(revision) = self.delete_some(writer).await? {
            compaction.revision = Some(revision);
            return Ok(CompactionProgress::Unfinished);
        }
        if let Some(latest) = compaction.revision.take() {
            let previous = std::mem::replace(&mut self.last_revision, latest);
            let revision = if compaction.is_regular {
                previous
            } else {
                latest
            };
            self.history
                .compact_before(&writer.remote().etcd, revision)
                .await;
        }
        if compaction.is_regular && reserve::add_piece(writer).await? {
            return Ok(CompactionProgress::Unfinished);
        }
        Ok(CompactionProgress::Finished)
    }

    /// Deletes some needless entries, if any are left, and returns a revision that lacks them.
    async fn delete_some(&mut self, writer: &FencedWriter) -> Result<Option<i64>, WriteFailure> {
        for sweep in [&mut self.log_sweep, &mut self.kept_sweep] {
            if let Some(step) = sweep.next_step(writer.remote()).await? {
                let deletion = writer.delete(sweep.space, step.clone()).await?;
                sweep.mark_deleted(step, deletion.deleted_keys);
                return Ok(Some(deletion.revision));
            }
        }
        Ok(None)
    }
}
