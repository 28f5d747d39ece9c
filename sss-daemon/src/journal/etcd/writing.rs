//! The leader's writes. Each is a transaction that holds only while its writer leads.

use std::collections::VecDeque;
use std::time::Duration;

use etcd_client::{Client, Compare, CompareOp, KeyValue, ResponseHeader, Txn, TxnOp};
use sss_schemas::Refusal;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::layout::{HEAD, Head, Space, stored};
use super::members::Failure;
use super::remote::Remote;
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
    /// The revision at which the last snapshot was written.
    pub(super) snapshot_revision: i64,
    /// Cancelled when it can no longer tell what the journal holds, and so must stop leading.
    pub(super) deposed: CancellationToken,
}

/// The writes that replace the snapshot. The last makes the new one count.
pub(super) struct Compaction {
    transactions: VecDeque<Vec<TxnOp>>,
    /// etcd may then forget its history before this revision.
    needless_revision: i64,
}

enum Fault {
    Fenced,
    Failed(Failure),
}

impl Writer {
    /// Carries out `operations` and moves the head on, at most once. It returns a revision that has them.
    async fn write(&mut self, operations: Vec<TxnOp>, extent: Extent) -> Result<i64, Fault> {
        let next = self.head.next(self.candidacy.create_revision(), extent);
        self.write_head(operations, next).await
    }

    async fn write_head(&mut self, mut operations: Vec<TxnOp>, next: Head) -> Result<i64, Fault> {
        let (key, term) = (
            self.remote.layout.key(HEAD),
            self.candidacy.create_revision(),
        );
        let conditions = [
            Compare::create_revision(self.candidacy.key(), CompareOp::Equal, term),
            Compare::value(key.clone(), CompareOp::Equal, self.head.to_bytes()),
        ];

        operations.push(TxnOp::put(key, next.to_bytes(), None));
        let txn = Txn::new().when(conditions).and_then(operations);
        let revision = match self
            .remote
            .members
            .transact(WRITE_TIME, TOUCH_TIME, txn)
            .await
        {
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

    /// A fault comes with whether it struck the write that makes the entries count.
    async fn add(&mut self, entries: &[Entry], after: Extent) -> Result<(), (Fault, bool)> {
        let (layout, before, early) = (self.remote.layout.clone(), self.head.extent, |fault| {
            (fault, false)
        });
        if std::mem::replace(&mut self.has_leftovers, true) {
            let past_head = [Space::Log, Space::Kept]
                .map(|space| layout.delete_range(space, before.last + 1, Position::MAX));
            self.write(past_head.into(), before).await.map_err(early)?;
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

    async fn compact(&mut self, compaction: &mut Compaction) -> Result<Progress, Fault> {
        let Some(operations) = compaction.transactions.pop_front() else {
            let revision = compaction.needless_revision;
            let compact = |mut client: Client| async move { client.compact(revision, None).await };
            // Another daemon may have compacted further already.
            drop(
                self.remote
                    .members
                    .call(WRITE_TIME, Duration::ZERO, compact)
                    .await,
            );
            return Ok(Progress::Finished);
        };
        let revision = self.write(operations, self.head.extent).await?;
        if !compaction.transactions.is_empty() {
            return Ok(Progress::Unfinished);
        }
        self.snapshot_revision = revision;
        Ok(Progress::Switched)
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

    /// What is deleted lags one snapshot behind, so that a follower has time to read it. So does
    /// etcd's history.
    fn begin_compaction(&mut self, snapshot: NewSnapshot) -> Compaction {
        let layout = &self.remote.layout;
        let (after_previous, position) = snapshot.covered.into_inner();
        let leftovers = layout.delete_range(Space::Snapshots, after_previous, Position::MAX);
        let mut transactions = VecDeque::from([vec![leftovers]]);
        transactions.extend(layout.put_all([(Space::Snapshots, position, &snapshot.bytes[..])]));
        transactions.push_back(vec![
            layout.put_snapshot_mark(position, snapshot.bytes.len()),
            layout.delete_range(Space::Snapshots, 0, position),
            layout.delete_range(Space::Log, 0, after_previous),
            layout.delete_range(Space::Kept, 0, snapshot.oldest_kept.min(after_previous)),
        ]);
        Compaction {
            transactions,
            needless_revision: self.snapshot_revision,
        }
    }

    fn continue_compaction(&mut self, compaction: &mut Compaction) -> Result<Progress, String> {
        self.run(async |writer| writer.compact(compaction).await)
    }
}
