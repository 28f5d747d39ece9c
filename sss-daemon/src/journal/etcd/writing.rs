//! The leader's writes. Each is a transaction that holds only while its writer leads.

use std::ops::RangeInclusive;
use std::time::Duration;

use etcd_client::{Client, Compare, CompareOp, KeyValue, Txn, TxnOp};
use sss_schemas::Refusal;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::Remote;
use super::layout::{Head, Space, found, stored};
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
    /// The condition on the head keeps a delayed copy of a request from landing on later writes.
    async fn write(&self, operations: Vec<TxnOp>, becomes: Head) -> Result<i64, Fault> {
        let (head, candidacy) = (self.remote.layout.key("head"), &self.candidacy);
        let conditions = [
            Compare::create_revision(candidacy.key(), CompareOp::Equal, candidacy.create_revision()),
            Compare::value(head, CompareOp::Equal, self.head.to_bytes()),
        ];
        let txn = Txn::new().when(conditions).and_then(operations).or_else([self.remote.layout.get("head")]);
        let response = self.remote.members.transact(WRITE_TIME, TOUCH_TIME, txn).await.map_err(Fault::Failed)?;
        // An earlier try may have got through.
        let is_done = || {
            found::<1>(&response)[0]
                .first()
                .is_some_and(|now| now.value() == becomes.to_bytes() && now.value() != self.head.to_bytes())
        };
        if response.succeeded() || is_done() {
            Ok(response.header().map_or(0, etcd_client::ResponseHeader::revision))
        } else {
            Err(Fault::Fenced)
        }
    }

    async fn add(&mut self, entries: &[Entry], head: Head) -> Result<(), (Fault, bool)> {
        let (layout, early) = (&self.remote.layout, |fault| (fault, false));
        if std::mem::replace(&mut self.has_leftovers, true) {
            let past_head = [Space::Log, Space::Kept]
                .map(|space| layout.delete_range(space, self.head.tally.last + 1, Position::MAX));
            self.write(past_head.into(), self.head).await.map_err(early)?;
        }
        let mut groups = layout.put_all(entries.iter().map(stored));
        let mut last = groups.pop().unwrap_or_default();
        for group in groups {
            self.write(group, self.head).await.map_err(early)?;
        }
        last.push(TxnOp::put(layout.key("head"), head.to_bytes(), None));
        match self.write(last, head).await {
            // etcd carries out the write that takes it past its quota, and still reports that as an error.
            Err(Fault::Failed(mut full)) if full.is_full => {
                match self.remote.outline(TOUCH_TIME).await.map(|outline| outline.head) {
                    Ok(Some(now)) if now.to_bytes() == head.to_bytes() => {}
                    checked => {
                        full.is_full = checked.is_ok();
                        return Err((Fault::Failed(full), true));
                    }
                }
            }
            written => drop(written.map_err(|fault| (fault, true))?),
        }
        (self.head, self.has_leftovers) = (head, false);
        Ok(())
    }

    /// What is deleted lags one snapshot behind, so that a follower has time to read it. So does etcd's history.
    async fn replace_snapshot(
        &mut self,
        snapshot: &[u8],
        covered: RangeInclusive<Position>,
        oldest_kept: Position,
    ) -> Result<(), Fault> {
        let (layout, (after_previous, position)) = (&self.remote.layout, covered.into_inner());
        self.write(vec![layout.delete_range(Space::Snapshots, after_previous, Position::MAX)], self.head).await?;
        for group in layout.put_all([(Space::Snapshots, position, snapshot)]) {
            self.write(group, self.head).await?;
        }
        let switch = vec![
            layout.put_snapshot_mark(position, snapshot.len()),
            layout.delete_range(Space::Snapshots, 0, position),
            layout.delete_range(Space::Log, 0, after_previous),
            layout.delete_range(Space::Kept, 0, oldest_kept.min(after_previous)),
        ];
        // Even past the quota this may have happened, and a second try would then delete the snapshot in use.
        let revision = self.write(switch, self.head).await.inspect_err(|_| self.deposed.cancel())?;
        let forgotten = std::mem::replace(&mut self.snapshot_revision, revision);
        // The other daemon may have compacted further already.
        drop(
            self.remote
                .members
                .call(
                    WRITE_TIME,
                    Duration::ZERO,
                    |mut client: Client| async move { client.compact(forgotten, None).await },
                )
                .await,
        );
        Ok(())
    }

    /// Steps down, unless all that is wrong is that etcd is full.
    fn describe(&self, fault: Fault) -> String {
        if !matches!(&fault, Fault::Failed(failure) if failure.is_full) {
            self.deposed.cancel();
        }
        if let Fault::Failed(failure) = fault { failure.to_string() } else { "this replica no longer leads".into() }
    }
}

impl Backing for Writer {
    const SNAPSHOT_AFTER: usize = 32 << 20;

    fn append(&mut self, entries: &[Entry], after: Tally) -> Result<(), Unwritten> {
        let head = Head::new(self.candidacy.create_revision(), after);
        let added = match self.deposed.is_cancelled() {
            true => Err((Fault::Fenced, false)),
            false => self.runtime.clone().block_on(self.add(entries, head)),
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
        let replaced = self.runtime.clone().block_on(self.replace_snapshot(snapshot, covered, oldest_kept));
        replaced.map_err(|fault| self.describe(fault))
    }
}
