//! The leader's writes to etcd.
//!
//! Every write is *fenced*: it is a transaction that takes effect only if this replica's key is
//! still in the election, and the head is still the one that this replica wrote last. So a leader
//! that was replaced changes nothing, and a request that is sent twice takes effect once.

use std::ops::Range;
use std::time::Duration;

use etcd_client::{Compare, CompareOp, KeyValue, ResponseHeader, Txn, TxnOp, TxnResponse};

use super::layout::{HEAD, Head, Space, stored};
use super::members::Failure;
use super::remote::Remote;
use super::sweep::{Sweep, deleted_by};
use crate::journal::entry::{Entry, Extent, Format, Position};
use crate::replica::TOUCH_TIME;

const WRITE_TIME: Duration = Duration::from_secs(2);

/// Writes to the journal for as long as this replica leads.
pub(super) struct Writer {
    remote: Remote,
    /// This replica's key in the election.
    election_key: KeyValue,
    /// The head that etcd holds, unless another replica has taken over.
    head: Head,
    /// Whether there may be entries past the head, from an append that did not finish.
    has_leftovers: bool,
}

/// The result of one delete.
pub(super) struct Deletion {
    pub(super) deleted_keys: i64,
    /// A revision in which those keys are gone.
    pub(super) revision: i64,
}

/// Why a fenced write failed.
pub(super) enum Fault {
    /// This replica no longer leads, or cannot tell whether it does.
    Fenced,
    Failed(Failure),
}

/// Why an append failed, and how far it had got.
pub(super) enum AppendError {
    /// The head has not passed the entries, so they do not count.
    BeforeCommit(Fault),
    /// The write that moves the head failed, and etcd may have carried it out all the same.
    DuringCommit(Fault),
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Writer {
    pub(super) fn new(remote: Remote, election_key: KeyValue, head: Head) -> Self {
        Self {
            remote,
            election_key,
            head,
            // The last leader may have been cut off in the middle of an append.
            has_leftovers: true,
        }
    }

    pub(super) fn remote(&self) -> &Remote {
        &self.remote
    }

    /// Stores `entries`, in several transactions if need be. Only the last moves the head past
    /// them, to `after`, so they count all or not at all.
    pub(super) async fn append(
        &mut self,
        entries: &[Entry],
        after: Extent,
    ) -> Result<(), AppendError> {
        if self.has_leftovers {
            self.delete_past_head()
                .await
                .map_err(AppendError::BeforeCommit)?;
        }
        self.has_leftovers = true;
        let mut transactions = self.remote.layout.put_all(entries.iter().map(stored));
        let last = transactions.pop().unwrap_or_default();
        for operations in transactions {
            self.write(operations)
                .await
                .map_err(AppendError::BeforeCommit)?;
        }
        let next = self.head.next(self.term(), after);
        self.write_with_head(last, next)
            .await
            .map_err(AppendError::DuringCommit)?;
        self.has_leftovers = false;
        Ok(())
    }

    /// Carries out `operations` at most once, and returns a revision that has them. The journal
    /// reaches no further than before.
    pub(super) async fn write(&mut self, operations: Vec<TxnOp>) -> Result<i64, Fault> {
        let next = self.head.next(self.term(), self.head.extent);
        self.write_with_head(operations, next).await
    }

    /// Marks the journal as having the current format.
    pub(super) async fn raise_format(&mut self) -> Result<(), Fault> {
        let mut next = self.head.next(self.term(), self.head.extent);
        next.format = Format::CURRENT;
        self.write_with_head(Vec::new(), next).await?;
        Ok(())
    }

    /// Deletes the keys at `positions`, which is safe to repeat until the next write.
    ///
    /// This leaves the head as it is, since an etcd that is past its quota takes deletes but no put.
    pub(super) async fn delete(
        &self,
        space: Space,
        positions: Range<Position>,
    ) -> Result<Deletion, Fault> {
        let delete = self.remote.layout.delete_range(space, positions);
        let response = self.transact_fenced(vec![delete]).await?;
        if !response.succeeded() {
            return Err(Fault::Fenced);
        }
        Ok(Deletion {
            deleted_keys: deleted_by(&response),
            revision: revision_of(&response),
        })
    }

    /// The revision at which this replica entered the election. No other leader has the same.
    fn term(&self) -> i64 {
        self.election_key.create_revision()
    }

    async fn write_with_head(
        &mut self,
        mut operations: Vec<TxnOp>,
        next: Head,
    ) -> Result<i64, Fault> {
        let key = self.remote.layout.key(HEAD);
        operations.push(TxnOp::put(key, next.to_bytes(), None));
        let revision = match self.transact_fenced(operations).await {
            Ok(response) if response.succeeded() => revision_of(&response),
            // An earlier try of this same write may have moved the head.
            Ok(_) => self.revision_if_stored(next).await?.ok_or(Fault::Fenced)?,
            // etcd carries out the write that takes it past its quota, and still reports an error.
            Err(failure) if failure.is_full => {
                self.revision_if_stored(next).await?.ok_or(failure)?
            }
            Err(failure) => return Err(Fault::Failed(failure)),
        };
        self.head = next;
        Ok(revision)
    }

    /// etcd's present revision, if the head that it holds is `head`.
    async fn revision_if_stored(&self, head: Head) -> Result<Option<i64>, Fault> {
        let Ok(outline) = self.remote.outline(TOUCH_TIME).await else {
            return Err(Fault::Fenced);
        };
        let is_stored = outline
            .head
            .is_some_and(|found| found.to_bytes() == head.to_bytes());
        Ok(is_stored.then_some(outline.revision))
    }

    async fn delete_past_head(&self) -> Result<(), Fault> {
        for space in [Space::Log, Space::Kept] {
            let mut sweep = Sweep::new(space, self.head.extent.last + 1..Position::MAX);
            while let Some(step) = sweep.next_step(&self.remote).await? {
                let deletion = self.delete(space, step.clone()).await?;
                sweep.pass(step, deletion.deleted_keys);
            }
        }
        Ok(())
    }

    async fn transact_fenced(&self, operations: Vec<TxnOp>) -> Result<TxnResponse, Failure> {
        let head_key = self.remote.layout.key(HEAD);
        let conditions = [
            Compare::create_revision(self.election_key.key(), CompareOp::Equal, self.term()),
            Compare::value(head_key, CompareOp::Equal, self.head.to_bytes()),
        ];
        let txn = Txn::new().when(conditions).and_then(operations);
        self.remote
            .members
            .transact(WRITE_TIME, TOUCH_TIME, txn)
            .await
    }
}

fn revision_of(response: &TxnResponse) -> i64 {
    response.header().map_or(0, ResponseHeader::revision)
}
