//! The committer's [`Storage`] on a leader.
//!
//! The committer's thread blocks here on each call to etcd. After any failure other than a full
//! etcd, the leader cannot tell what the journal holds. It then steps down, and writes no more.

use sss_schemas::Refusal;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::compaction::{Compaction, EtcdCompactor};
use super::writer::{AppendError, FencedWriter, WriteFailure};
use crate::journal::entry::{Entry, Extent, Position};
use crate::journal::error::outcome_unknown;
use crate::journal::storage::{CompactionProgress, NewSnapshot, Storage, WriteError};

pub(super) struct EtcdStore {
    pub(super) writer: FencedWriter,
    pub(super) compactor: EtcdCompactor,
    /// The runtime on which calls to etcd run.
    pub(super) runtime: Handle,
    /// Cancelling this makes the replica leave the election and load its state again.
    pub(super) step_down: CancellationToken,
}

impl EtcdStore {
    /// Runs `work` to its end, unless this replica has stepped down.
    fn block_on<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<T, WriteFailure>,
    ) -> Result<T, String> {
        let outcome = if self.step_down.is_cancelled() {
            Err(WriteFailure::Fenced)
        } else {
            self.runtime.clone().block_on(work(self))
        };
        outcome.map_err(|fault| self.handle_error(fault))
    }

    /// Steps down, unless all that is wrong is that etcd is full. Returns the cause, for the log.
    fn handle_error(&self, error: WriteFailure) -> String {
        if !matches!(&error, WriteFailure::Call(failure) if failure.is_full) {
            self.step_down.cancel();
        }
        match error {
            WriteFailure::Call(failure) => failure.to_string(),
            WriteFailure::Fenced => "this replica no longer leads".into(),
        }
    }
}

impl Storage for EtcdStore {
    const MIN_BYTES_BETWEEN_SNAPSHOTS: usize = 32 << 20;
    const SNAPSHOT_RATIO: usize = 2;
    const SHRINKS_FIRST: bool = true;

    type Compaction = Compaction;

    fn footprint(bytes: usize) -> usize {
        const KEY_OVERHEAD: usize = 32;
        bytes + KEY_OVERHEAD
    }

    fn append(&mut self, entries: &[Entry], after: Extent) -> Result<(), WriteError> {
        let appended = if self.step_down.is_cancelled() {
            Err(AppendError::BeforeCommit(WriteFailure::Fenced))
        } else {
            self.runtime.block_on(self.writer.append(entries, after))
        };
        let (error, was_committing) = match appended {
            Ok(()) => return Ok(()),
            Err(AppendError::BeforeCommit(error)) => (error, false),
            Err(AppendError::DuringCommit(error)) => (error, true),
        };
        let cause = self.handle_error(error);
        let refusal = if was_committing && self.step_down.is_cancelled() {
            outcome_unknown(&cause)
        } else {
            Refusal::unavailable(format!("nothing was changed: {cause}; retry shortly"))
        };
        Err(WriteError { cause, refusal })
    }

    /// An empty write is enough, since an etcd that is past its quota refuses even the smallest.
    fn probe(&mut self, _: usize) -> Result<(), String> {
        self.block_on(async |store| store.writer.write(Vec::new()).await)?;
        Ok(())
    }

    fn upgrade(&mut self) -> Result<(), String> {
        self.block_on(async |store| store.writer.raise_format().await)
    }

    fn prepare_to_shrink(&mut self, _: Extent, oldest_kept: Position) -> bool {
        let answer = self.block_on(async |store| {
            store
                .compactor
                .must_make_room(store.writer.remote(), oldest_kept)
                .await
        });
        answer.unwrap_or_else(|cause| {
            tracing::warn!("cannot look for old events to delete: {cause}");
            false
        })
    }

    /// A snapshot's keys are named after its position, so a second one at the same position would
    /// overwrite the one that counts.
    fn can_replace_snapshot(&self, extent: Extent) -> bool {
        extent.last > extent.snapshot_at
    }

    fn begin_compaction(&mut self, snapshot: NewSnapshot) -> Compaction {
        self.compactor.plan(&self.writer.remote().layout, snapshot)
    }

    fn unfinished_compaction(&self) -> Option<Compaction> {
        self.compactor.unfinished()
    }

    fn continue_compaction(
        &mut self,
        compaction: &mut Compaction,
    ) -> Result<CompactionProgress, String> {
        self.block_on(async |store| store.compactor.step(&mut store.writer, compaction).await)
    }
}
