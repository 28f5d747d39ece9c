//! The leader's writes to etcd.
//!
//! Every write is *fenced*: it is a transaction that takes effect only if this replica's key is
//! still in the election, and the head is still the one that this replica wrote last. So a leader
//! that was replaced changes nothing, and a request that is sent twice takes effect once.

use std::ops::Range;
use std::time::Duration;

use etcd_client::{Compare, CompareOp, KeyValue, ResponseHeader, Txn, TxnOp, TxnResponse};

use super::client::CallError;
use super::layout::{HEAD_KEY, Head, KeySpace, entry_value};
use super::remote::RemoteJournal;
use super::sweep::{Sweep, count_deleted};
use crate::journal::entry::{Entry, Extent, Format, Position};
use crate::replica::CONTACT_TIMEOUT;

const WRITE_TIMEOUT: Duration = Duration::from_secs(2);

/// Writes to the journal for as long as this replica leads.
pub(super) struct FencedWriter {
    remote: RemoteJournal,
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
pub(super) enum WriteFailure {
    /// This replica no longer leads, or cannot tell whether it does.
    Fenced,
    Call(CallError),
}

/// Why an append failed, and how far it had got.
pub(super) enum AppendError {
    /// The head has not passed the entries, so they do not count.
    BeforeCommit(WriteFailure),
    /// The write that moves the head failed, and etcd may have carried it out all the same.
    DuringCommit(WriteFailure),
}

impl From<CallError> for WriteFailure {
    fn from(failure: CallError) -> Self {
        Self::Call(failure)
    }
}

impl FencedWriter {
    pub(super) fn new(remote: RemoteJournal, election_key: KeyValue, head: Head) -> Self {
        Self {
            remote,
            election_key,
            head,
            // The last leader may have been cut off in the middle of an append.
            has_leftovers: true,
        }
    }

    pub(super) fn remote(&self) -> &RemoteJournal {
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
        let mut transactions = self.remote.layout.put_all(entries.iter().map(entry_value));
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
    pub(super) async fn write(&mut self, operations: Vec<TxnOp>) -> Result<i64, WriteFailure> {
        let next = self.head.next(self.term(), self.head.extent);
        self.write_with_head(operations, next).await
    }

    /// Marks the journal as having the current format.
    pub(super) async fn raise_format(&mut self) -> Result<(), WriteFailure> {
        let mut next = self.head.next(self.term(), self.head.extent);
        next.format = Format::CURRENT;
        self.write_with_head(Vec::new(), next).await?;
        Ok(())
    }

    /// Deletes the keys at `positions`, which is safe to repeat until the next write.
    ///
    /// This leaves the head as it is, since an etcd that is past its quota takes deletes but no
    /// put.
    pub(super) async fn delete(
        &self,
        space: KeySpace,
        positions: Range<Position>,
    ) -> Result<Deletion, WriteFailure> {
        let delete = self.remote.layout.delete_range(space, positions);
        let response = self.transact_fenced(vec![delete]).await?;
        if !response.succeeded() {
            return Err(WriteFailure::Fenced);
        }
        Ok(Deletion {
            deleted_keys: count_deleted(&response),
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
    ) -> Result<i64, WriteFailure> {
        let key = self.remote.layout.key(HEAD_KEY);
        operations.push(TxnOp::put(key, next.to_bytes(), None));
        let revision = match self.transact_fenced(operations).await {
            Ok(response) if response.succeeded() => revision_of(&response),
            // An earlier try of this same write may have moved the head.
            Ok(_) => self
                .revision_if_stored(next)
                .await?
                .ok_or(WriteFailure::Fenced)?,
            // etcd carries out the write that takes it past its quota, and still reports an error.
            Err(failure) if failure.is_full => {
                self.revision_if_stored(next).await?.ok_or(failure)?
            }
            Err(failure) => return Err(WriteFailure::Call(failure)),
        };
        self.head = next;
        Ok(revision)
    }

    /// etcd's present revision, if the head that it holds is `head`.
    async fn revision_if_stored(&self, head: Head) -> Result<Option<i64>, WriteFailure> {
        let Ok(summary) = self.remote.summary(CONTACT_TIMEOUT).await else {
            return Err(WriteFailure::Fenced);
        };
        let is_stored = summary
            .head
            .is_some_and(|found| found.to_bytes() == head.to_bytes());
        Ok(is_stored.then_some(summary.revision))
    }

    async fn delete_past_head(&self) -> Result<(), WriteFailure> {
        for space in [KeySpace::Log, KeySpace::Kept] {
            let mut sweep = Sweep::new(space, self.head.extent.last + 1..Position::MAX);
            while let Some(step) = sweep.next_step(&self.remote).await? {
                let deletion = self.delete(space, step.clone()).await?;
                sweep.mark_deleted(step, deletion.deleted_keys);
            }
        }
        Ok(())
    }

    async fn transact_fenced(&self, operations: Vec<TxnOp>) -> Result<TxnResponse, CallError> {
        let head_key = self.remote.layout.key(HEAD_KEY);
        let conditions = [
            Compare::create_revision(self.election_key.key(), CompareOp::Equal, self.term()),
            Compare::value(head_key, CompareOp::Equal, self.head.to_bytes()),
        ];
        let txn = Txn::new().when(conditions).and_then(operations);
        self.remote
            .etcd
            .transact(WRITE_TIMEOUT, CONTACT_TIMEOUT, txn)
            .await
    }
}

fn revision_of(response: &TxnResponse) -> i64 {
    response.header().map_or(0, ResponseHeader::revision)
}
