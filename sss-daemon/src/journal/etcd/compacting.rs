//! Replacing the snapshot, and then deleting what that makes needless.

use std::collections::VecDeque;

use etcd_client::TxnOp;

use super::history::History;
use super::layout::{Needless, Space};
use super::sweep::Sweep;
use super::writing::{Fault, Writer};
use crate::journal::entry::Position;
use crate::journal::storage::{NewSnapshot, Progress};

/// What a leader carries from one compaction to the next.
pub(super) struct Upkeep {
    history: History,
    /// For the log and for the kept entries. Only what the stored snapshot makes needless is in them.
    sweeps: [Sweep; 2],
    /// The revision at which the last compaction ended.
    last_revision: i64,
    /// Whether etcd may be nearly full of events that a smaller cache no longer has.
    may_lack_room: bool,
}

#[derive(Default)]
pub(super) struct Compaction {
    /// The writes that replace the snapshot. The last makes the new one count.
    transactions: VecDeque<Vec<TxnOp>>,
    /// What may go once it counts.
    needless: Needless,
    /// Whether it came in its turn. One that makes room, or ends another's, frees all that it can.
    is_regular: bool,
    /// That of its last change, if it has made one.
    revision: Option<i64>,
}

impl Upkeep {
    /// For a leader that takes over at `revision`.
    pub(super) fn new(
        history: History,
        needless: Needless,
        revision: i64,
        may_lack_room: bool,
    ) -> Self {
        Self {
            history,
            sweeps: [
                Sweep::new(Space::Log, 0..needless.log),
                Sweep::new(Space::Kept, 0..needless.kept),
            ],
            last_revision: revision,
            may_lack_room,
        }
    }

    /// The deletes that an earlier leader may have left undone.
    pub(super) fn unfinished(&self) -> Option<Compaction> {
        (!self.sweeps.iter().all(Sweep::is_finished)).then(Compaction::default)
    }
}

impl Writer {
    /// Whether to delete the entries before `oldest_kept` now, and not at the next snapshot.
    pub(super) async fn must_make_room(&mut self, oldest_kept: Position) -> Result<bool, Fault> {
        if self.upkeep.may_lack_room {
            let evicted = self.remote.first_in(Space::Kept, 0..oldest_kept, None);
            self.upkeep.may_lack_room = evicted.await?.is_some();
        }
        Ok(self.upkeep.may_lack_room)
    }

    /// What is deleted lags one snapshot behind, so that a follower has time to read it. So does
    /// etcd's history. Making room comes before both.
    pub(super) fn plan_compaction(&self, snapshot: NewSnapshot) -> Compaction {
        let layout = &self.remote.layout;
        let (after_previous, position) = snapshot.covered.into_inner();
        let is_regular = !self.upkeep.may_lack_room;
        let first_spared = if is_regular {
            after_previous
        } else {
            position + 1
        };
        let needless = Needless {
            log: after_previous,
            kept: snapshot.oldest_kept.min(first_spared),
        };
        // A snapshot has only one key for each MiB, so these two deletes are short.
        let leftovers = layout.delete_range(Space::Snapshots, after_previous..Position::MAX);
        let previous = layout.delete_range(Space::Snapshots, 0..position);

        let mut transactions = VecDeque::from([vec![leftovers]]);
        transactions.extend(layout.put_all([(Space::Snapshots, position, &snapshot.bytes[..])]));
        transactions.push_back(vec![
            layout.put_snapshot_mark(position, snapshot.bytes.len()),
            layout.put_needless(needless),
            previous,
        ]);
        Compaction {
            transactions,
            needless,
            is_regular,
            revision: None,
        }
    }

    /// Takes one short step.
    pub(super) async fn compact(&mut self, compaction: &mut Compaction) -> Result<Progress, Fault> {
        if let Some(operations) = compaction.transactions.pop_front() {
            compaction.revision = Some(self.write(operations, self.head.extent).await?);
            if !compaction.transactions.is_empty() {
                return Ok(Progress::Unfinished);
            }
            let [log, kept] = &mut self.upkeep.sweeps;
            log.extend_to(compaction.needless.log);
            kept.extend_to(compaction.needless.kept);
            self.upkeep.may_lack_room = false;
            return Ok(Progress::Switched);
        }
        if let Some(revision) = self.sweep().await? {
            compaction.revision = Some(revision);
            return Ok(Progress::Unfinished);
        }
        if let Some(now) = compaction.revision.take() {
            let last = std::mem::replace(&mut self.upkeep.last_revision, now);
            let revision = if compaction.is_regular { last } else { now };
            let history = &self.upkeep.history;
            history.forget_before(&self.remote.members, revision).await;
        }
        if compaction.is_regular && self.add_to_reserve().await? {
            return Ok(Progress::Unfinished);
        }
        Ok(Progress::Finished)
    }

    /// Deletes some needless entries, if any are left, and returns a revision that lacks them.
    async fn sweep(&mut self) -> Result<Option<i64>, Fault> {
        for index in 0..self.upkeep.sweeps.len() {
            let sweep = &mut self.upkeep.sweeps[index];
            let Some(step) = sweep.next_step(&self.remote).await? else {
                continue;
            };
            let space = sweep.space;
            let deletion = self.delete(space, step.clone()).await?;
            self.upkeep.sweeps[index].pass(step, deletion.keys);
            return Ok(Some(deletion.revision));
        }
        Ok(None)
    }
}
