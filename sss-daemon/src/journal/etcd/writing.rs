//! The leader's writes. Each is a transaction that holds only while its writer leads.

use std::ops::Range;
use std::time::Duration;

use etcd_client::{Compare, CompareOp, KeyValue, ResponseHeader, Txn, TxnOp, TxnResponse};
use sss_schemas::Refusal;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::compacting::{Compaction, Upkeep};
use super::layout::{HEAD, Head, Space, stored};
use super::members::Failure;
use super::remote::Remote;
use super::sweep::{Sweep, deleted_by};
use crate::journal::entry::{Entry, Extent, Format, Position};
use crate::journal::error::outcome_unknown;
use crate::journal::storage::{NewSnapshot, Progress, Storage, WriteError};
use crate::replica::TOUCH_TIME;

const WRITE_TIME: Duration = Duration::from_secs(2);

pub(super) struct Writer {
    pub(super) remote: Remote,
    pub(super) runtime: Handle,
    /// Its key in the election.
    pub(super) candidacy: KeyValue,
    pub(super) head: Head,
    /// Whether there may be parts past the head, from a write that did not end.
    pub(super) has_leftovers: bool,
    pub(super) upkeep: Upkeep,
    /// Cancelled when it can no longer tell what the journal holds, and so must stop leading.
    pub(super) deposed: CancellationToken,
}

pub(super) struct Deletion {
    pub(super) keys: i64,
    /// A revision that lacks them.
    pub(super) revision: i64,
}

pub(super) enum Fault {
    Fenced,
    Failed(Failure),
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Writer {
    /// Carries out `operations` if this replica leads, and the head is where it left it.
    async fn transact(&self, operations: Vec<TxnOp>) -> Result<TxnResponse, Failure> {
        let head = self.remote.layout.key(HEAD);
        let term = self.candidacy.create_revision();
        let conditions = [
            Compare::create_revision(self.candidacy.key(), CompareOp::Equal, term),
            Compare::value(head, CompareOp::Equal, self.head.to_bytes()),
        ];
        let txn = Txn::new().when(conditions).and_then(operations);
        self.remote
            .members
            .transact(WRITE_TIME, TOUCH_TIME, txn)
            .await
    }

    /// Carries out `operations` and moves the head on, at most once. It returns a revision that has them.
    pub(super) async fn write(
        &mut self,
        operations: Vec<TxnOp>,
        extent: Extent,
    ) -> Result<i64, Fault> {
        let next = self.head.next(self.candidacy.create_revision(), extent);
        self.write_head(operations, next).await
    }

    async fn write_head(&mut self, mut operations: Vec<TxnOp>, next: Head) -> Result<i64, Fault> {
        let key = self.remote.layout.key(HEAD);
        operations.push(TxnOp::put(key, next.to_bytes(), None));
        let revision = match self.transact(operations).await {
            Ok(response) if response.succeeded() => {
                response.header().map_or(0, ResponseHeader::revision)
            }
            // An earlier try may have got through.
            Ok(_) => self.revision_with(next, Fault::Fenced).await?,
            // etcd carries out the write that takes it past its quota, and still reports that as an error.
            Err(failure) if failure.is_full => {
                self.revision_with(next, Fault::Failed(failure)).await?
            }
            Err(failure) => return Err(Fault::Failed(failure)),
        };
        self.head = next;
        Ok(revision)
    }

    async fn revision_with(&self, head: Head, otherwise: Fault) -> Result<i64, Fault> {
        let outline = self
            .remote
            .outline(TOUCH_TIME)
            .await
            .map_err(|_| Fault::Fenced)?;
        outline
            .head
            .filter(|now| now.to_bytes() == head.to_bytes())
            .map(|_| outline.revision)
            .ok_or(otherwise)
    }

    /// It leaves the head as it is, since etcd takes no put once it is past its quota, but does take
    /// deletes. One is safe to repeat until the next write.
    pub(super) async fn delete(
        &self,
        space: Space,
        positions: Range<Position>,
    ) -> Result<Deletion, Fault> {
        let delete = self.remote.layout.delete_range(space, positions);
        let response = self.transact(vec![delete]).await?;
        if !response.succeeded() {
            return Err(Fault::Fenced);
        }
        Ok(Deletion {
            keys: deleted_by(&response),
            revision: response.header().map_or(0, ResponseHeader::revision),
        })
    }

    async fn delete_past_head(&self) -> Result<(), Fault> {
        for space in [Space::Log, Space::Kept] {
            let mut sweep = Sweep::new(space, self.head.extent.last + 1..Position::MAX);
            while let Some(step) = sweep.next_step(&self.remote).await? {
                let deletion = self.delete(space, step.clone()).await?;
                sweep.pass(step, deletion.keys);
            }
        }
        Ok(())
    }

    /// A fault comes with whether it struck the write that makes the entries count.
    async fn add(&mut self, entries: &[Entry], after: Extent) -> Result<(), (Fault, bool)> {
        let (layout, before, early) = (self.remote.layout.clone(), self.head.extent, |fault| {
            (fault, false)
        });
        if std::mem::replace(&mut self.has_leftovers, true) {
            self.delete_past_head().await.map_err(early)?;
        }
        let mut groups = layout.put_all(entries.iter().map(stored));
        let last = groups.pop().unwrap_or_default();
        for group in groups {
            self.write(group, before).await.map_err(early)?;
        }
        self.write(last, after)
            .await
            .map_err(|fault| (fault, true))?;
        self.has_leftovers = false;
        Ok(())
    }

    /// Waits for `work`, unless this replica has stopped leading.
    fn run<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<T, Fault>,
    ) -> Result<T, String> {
        let outcome = match self.deposed.is_cancelled() {
            true => Err(Fault::Fenced),
            false => self.runtime.clone().block_on(work(self)),
        };
        outcome.map_err(|fault| self.describe(fault))
    }

    /// Steps down, unless all that is wrong is that etcd is full.
    fn describe(&self, fault: Fault) -> String {
        if !matches!(&fault, Fault::Failed(failure) if failure.is_full) {
            self.deposed.cancel();
        }
        if let Fault::Failed(failure) = fault {
            failure.to_string()
        } else {
            "this replica no longer leads".into()
        }
    }
}

impl Storage for Writer {
    const SNAPSHOT_AFTER: usize = 32 << 20;
    const SNAPSHOT_RATIO: usize = 2;
    const SHRINKS_FIRST: bool = true;

    type Compaction = Compaction;

    fn footprint(bytes: usize) -> usize {
        const KEY_OVERHEAD: usize = 32;
        bytes + KEY_OVERHEAD
    }

    fn append(&mut self, entries: &[Entry], after: Extent) -> Result<(), WriteError> {
        let added = match self.deposed.is_cancelled() {
            true => Err((Fault::Fenced, false)),
            false => self.runtime.clone().block_on(self.add(entries, after)),
        };
        added.map_err(|(fault, was_last)| {
            let cause = self.describe(fault);
            let is_unknown = was_last && self.deposed.is_cancelled();
            let refusal = if is_unknown {
                outcome_unknown(&cause)
            } else {
                Refusal::unavailable(format!("nothing was changed: {cause}; retry shortly"))
            };
            WriteError { cause, refusal }
        })
    }

    /// Past its quota, etcd refuses every write, however small.
    fn probe(&mut self, _: usize) -> Result<(), String> {
        self.run(async |writer| writer.write(Vec::new(), writer.head.extent).await.map(drop))
    }

    fn upgrade(&mut self) -> Result<(), String> {
        let mut next = self
            .head
            .next(self.candidacy.create_revision(), self.head.extent);
        next.format = Format::CURRENT;
        self.run(async |writer| writer.write_head(Vec::new(), next).await.map(drop))
    }

    fn prepare_to_shrink(&mut self, _: Extent, oldest_kept: Position) -> bool {
        self.run(async |writer| writer.must_make_room(oldest_kept).await)
            .inspect_err(|cause| tracing::warn!("cannot look for old events to delete: {cause}"))
            .unwrap_or(false)
    }

    /// A snapshot's keys are named after its position, and the old one must stay whole meanwhile.
    fn can_replace_snapshot(&self, extent: Extent) -> bool {
        extent.last > extent.snapshot_at
    }

    fn begin_compaction(&mut self, snapshot: NewSnapshot) -> Compaction {
        self.plan_compaction(snapshot)
    }

    fn unfinished_compaction(&self) -> Option<Compaction> {
        self.upkeep.unfinished()
    }

    fn continue_compaction(&mut self, compaction: &mut Compaction) -> Result<Progress, String> {
        self.run(async |writer| writer.compact(compaction).await)
    }
}
