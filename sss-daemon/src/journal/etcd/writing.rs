//! The leader's writes. Each is a transaction that holds only while its writer leads.

use std::ops::RangeInclusive;
use std::time::Duration;

use etcd_client::{Client, Compare, CompareOp, KeyValue, ResponseHeader, Txn, TxnOp};
use sss_schemas::Refusal;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::Remote;
use super::layout::{HEAD, Head, Space, stored};
use super::members::Failure;
use crate::journal::{Backing, Entry, Position, Tally, Unwritten, outcome_unknown};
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

enum Fault {
    Fenced,
    Failed(Failure),
}

impl Writer {
    /// Carries out `operations` and moves the head on, at most once. It returns a revision that has them.
    async fn write(&mut self, mut operations: Vec<TxnOp>, tally: Tally) -> Result<i64, Fault> {
        let (key, term) = (
            self.remote.layout.key(HEAD),
            self.candidacy.create_revision(),
        );
        let conditions = [
            Compare::create_revision(self.candidacy.key(), CompareOp::Equal, term),
            Compare::value(key.clone(), CompareOp::Equal, self.head.to_bytes()),
        ];
        let next = self.head.next(term, tally);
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
    async fn add(&mut self, entries: &[Entry], after: Tally) -> Result<(), (Fault, bool)> {
        let (layout, before, early) = (self.remote.layout.clone(), self.head.tally, |fault| {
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

    /// What is deleted lags one snapshot behind, so that a follower has time to read it. So does etcd's history.
    async fn replace_snapshot(
        &mut self,
        snapshot: &[u8],
        covered: RangeInclusive<Position>,
        oldest_kept: Position,
    ) -> Result<(), Fault> {
        let (layout, tally, (after_previous, position)) = (
            self.remote.layout.clone(),
            self.head.tally,
            covered.into_inner(),
        );
        self.write(
            vec![layout.delete_range(Space::Snapshots, after_previous, Position::MAX)],
            tally,
        )
        .await?;
        for group in layout.put_all([(Space::Snapshots, position, snapshot)]) {
            self.write(group, tally).await?;
        }
        let switch = vec![
            layout.put_snapshot_mark(position, snapshot.len()),
            layout.delete_range(Space::Snapshots, 0, position),
            layout.delete_range(Space::Log, 0, after_previous),
            layout.delete_range(Space::Kept, 0, oldest_kept.min(after_previous)),
        ];
        let revision = self.write(switch, tally).await?;
        let forgotten = std::mem::replace(&mut self.snapshot_revision, revision);
        let compact = |mut client: Client| async move { client.compact(forgotten, None).await };
        // The other daemon may have compacted further already.
        drop(
            self.remote
                .members
                .call(WRITE_TIME, Duration::ZERO, compact)
                .await,
        );
        Ok(())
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

impl Backing for Writer {
    const SNAPSHOT_AFTER: usize = 32 << 20;

    fn append(&mut self, entries: &[Entry], after: Tally) -> Result<(), Unwritten> {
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
            Unwritten { cause, refusal }
        })
    }

    fn compact(
        &mut self,
        snapshot: &[u8],
        covered: RangeInclusive<Position>,
        oldest_kept: Position,
    ) -> Result<(), String> {
        if self.deposed.is_cancelled() || covered.is_empty() {
            return Err(self.describe(Fault::Fenced));
        }
        let replaced =
            self.runtime
                .clone()
                .block_on(self.replace_snapshot(snapshot, covered, oldest_kept));
        replaced.map_err(|fault| self.describe(fault))
    }
}
