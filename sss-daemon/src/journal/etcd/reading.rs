//! Reading the journal. Everything in one reading is as of one revision.

use std::time::Duration;

use anyhow::{Context as _, Result};
use etcd_client::{KeyValue, Txn, TxnOp};

use super::Remote;
use super::layout::{Head, Space, Unusable, assemble, found, position_of, read_snapshot_mark};
use super::members::QUICK;
use crate::journal::{Entry, Position};

const PAGE_TIME: Duration = Duration::from_secs(20);
/// Pages grow and shrink, so as to have about this much.
const PAGE_BYTES: usize = 4 << 20;
const MOST_POSITIONS: u64 = 2048;

/// The small keys, read together and up to date.
pub(super) struct Outline {
    pub(super) revision: i64,
    pub(super) head: Option<Head>,
    pub(super) snapshot: Vec<KeyValue>,
    pub(super) leader: Option<KeyValue>,
}

/// The whole journal.
pub(super) struct Contents {
    pub(super) snapshot_at: Position,
    pub(super) snapshot: Vec<u8>,
    /// The kept entries up to the snapshot, and all after it.
    pub(super) entries: Vec<Entry>,
}

impl Remote {
    pub(super) async fn outline(&self, patience: Duration) -> Result<Outline> {
        let gets = [self.layout.get("head"), self.layout.get("snapshot"), self.layout.get_leader()];
        let response = self.members.transact(QUICK, patience, Txn::new().and_then(gets)).await?;
        let [head, snapshot, mut leader] = found(&response);
        let revision = response.header().map_or(0, etcd_client::ResponseHeader::revision);
        Ok(Outline { revision, head: head.first().map(Head::read).transpose()?, snapshot, leader: leader.pop() })
    }

    pub(super) async fn contents(&self, outline: &Outline, head: Head) -> Result<Contents> {
        let ((snapshot_at, _), revision) = (read_snapshot_mark(&outline.snapshot)?, outline.revision);
        let gets = [
            self.layout.get_range(Space::Snapshots, snapshot_at, snapshot_at + 1, revision),
            self.layout.get_first(Space::Kept, 0, revision),
        ];
        let [parts, first_kept] = self.get(gets, PAGE_TIME).await?;
        let snapshot = assemble(Space::Snapshots, &parts)?
            .pop()
            .context(Unusable("the snapshot in etcd is missing; restore a backup".into()))?;
        let first = first_kept.first().and_then(position_of).unwrap_or(Position::MAX).min(snapshot_at + 1);
        let mut entries = Vec::new();
        let take = |page: Vec<Entry>| {
            entries.extend(page.into_iter().filter(|entry| entry.kept || entry.position > snapshot_at));
            Ok(())
        };
        self.read(first..head.tally.last + 1, revision, PAGE_TIME, take).await?;
        Ok(Contents { snapshot_at, snapshot: snapshot.records, entries })
    }

    /// Gives `take` the entries at these positions, in order, and gives each page `time`.
    pub(super) async fn read(
        &self,
        mut positions: std::ops::Range<Position>,
        revision: i64,
        time: Duration,
        mut take: impl FnMut(Vec<Entry>) -> Result<()>,
    ) -> Result<()> {
        let mut width = 16;
        while !positions.is_empty() {
            let end = positions.end.min(positions.start + width);
            let [log, kept] = self
                .get(
                    [Space::Log, Space::Kept].map(|space| self.layout.get_range(space, positions.start, end, revision)),
                    time,
                )
                .await?;
            let mut page = assemble(Space::Log, &log)?;
            page.extend(assemble(Space::Kept, &kept)?);
            page.sort_by_key(|entry| entry.position);
            let is_light = page.iter().map(|entry| entry.records.len()).sum::<usize>() < PAGE_BYTES;
            (positions.start, width) =
                (end, if is_light { (2 * width).min(MOST_POSITIONS) } else { width.div_ceil(2) });
            take(page)?;
        }
        Ok(())
    }

    async fn get<const N: usize>(&self, gets: [TxnOp; N], time: Duration) -> Result<[Vec<KeyValue>; N]> {
        Ok(found(&self.members.transact(time, QUICK, Txn::new().and_then(gets)).await?))
    }
}
