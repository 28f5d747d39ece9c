//! Reading the journal from etcd.
//!
//! A reader first takes an [`Summary`], and then reads entries as of its revision. So it sees one
//! consistent journal, even while the leader writes and compacts.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use etcd_client::{GetOptions, KeyValue, ResponseHeader};

use super::client::{CALL_TIMEOUT, CallError};
use super::layout::{
    ELECTION_PREFIX, HEAD_KEY, Head, KeySpace, NEEDLESS_KEY, NOW_PREFIX, SNAPSHOT_KEY,
    UnusableState, assemble, position_of, read_snapshot_mark,
};
use super::remote::RemoteJournal;
use crate::journal::entry::{Entry, Extent, Position};
use crate::replica::CONTACT_TIMEOUT;

const PAGE_TIMEOUT: Duration = Duration::from_secs(20);
/// The number of positions in a page rises and falls, so that it has about this many bytes.
const PAGE_BYTES: usize = 4 << 20;
const MAX_PAGE_POSITIONS: u64 = 2048;

/// The small keys under `now/`, as one linearizable read found them.
pub(super) struct Summary {
    pub(super) revision: i64,
    /// This is `None` if there is no journal yet.
    pub(super) head: Option<Head>,
    pub(super) snapshot: Option<KeyValue>,
    pub(super) needless: Option<KeyValue>,
    /// The oldest key in the election.
    pub(super) leader: Option<KeyValue>,
    /// What each candidate, the leader too, says of itself.
    pub(super) candidates: Vec<String>,
}

/// The whole journal.
pub(super) struct JournalContents {
    pub(super) snapshot_at: Position,
    pub(super) snapshot: Vec<u8>,
    /// The kept entries up to the snapshot, and all after it.
    pub(super) entries: Vec<Entry>,
}

impl JournalContents {
    pub(super) fn extent(&self) -> Extent {
        let last_entry = self.entries.last().map_or(0, |entry| entry.position);
        let after_snapshot = self
            .entries
            .iter()
            .filter(|entry| entry.position > self.snapshot_at);
        Extent {
            last: last_entry.max(self.snapshot_at),
            snapshot_at: self.snapshot_at,
            snapshot_bytes: self.snapshot.len(),
            bytes_since: after_snapshot.map(|entry| entry.records.len()).sum(),
        }
    }
}

impl RemoteJournal {
    pub(super) async fn summary(&self, retry_for: Duration) -> Result<Summary> {
        let mut response = self
            .etcd
            .get(
                CALL_TIMEOUT,
                retry_for,
                (self.layout.key(NOW_PREFIX), GetOptions::new().with_prefix()),
            )
            .await?;
        let found = response.take_kvs();
        let under = |name| {
            let start = self.layout.key(name);
            found
                .iter()
                .filter(move |found| found.key().starts_with(start.as_bytes()))
        };
        let head = under(HEAD_KEY).next().map(Head::read).transpose()?;
        let snapshot = under(SNAPSHOT_KEY).next().cloned();
        // The two keys are created together, so a snapshot without a head means damage.
        ensure!(
            head.is_some() || snapshot.is_none(),
            UnusableState(format!(
                "{} is missing from etcd; restore a backup",
                self.layout.key(HEAD_KEY)
            ))
        );
        Ok(Summary {
            revision: response.header().map_or(0, ResponseHeader::revision),
            head,
            snapshot,
            needless: under(NEEDLESS_KEY).next().cloned(),
            candidates: under(ELECTION_PREFIX)
                .map(|candidate| String::from_utf8_lossy(candidate.value()).into())
                .collect(),
            leader: under(ELECTION_PREFIX)
                .min_by_key(|candidate| candidate.create_revision())
                .cloned(),
        })
    }

    /// Reads the whole journal as of `summary`.
    ///
    /// Under heavy writes, that can take longer than etcd keeps one revision. Entries never change,
    /// so those that an earlier try left in `entries` are not read again.
    pub(super) async fn contents(
        &self,
        summary: &Summary,
        head: Head,
        entries: &mut Vec<Entry>,
    ) -> Result<JournalContents> {
        let (snapshot_at, _) = read_snapshot_mark(summary.snapshot.as_ref())?;
        let revision = summary.revision;
        let parts = self
            .parts(
                KeySpace::Snapshots,
                snapshot_at..snapshot_at + 1,
                revision,
                PAGE_TIMEOUT,
            )
            .await?;
        let snapshot = assemble(KeySpace::Snapshots, &parts)?
            .pop()
            .context(UnusableState(
                "the snapshot in etcd is missing; restore a backup".into(),
            ))?;
        let first = self
            .first_position_in(KeySpace::Kept, 0..Position::MAX, Some(revision))
            .await?
            .unwrap_or(Position::MAX)
            .min(snapshot_at + 1);

        entries.retain(|entry| entry.kept && (first..=snapshot_at).contains(&entry.position));
        let unread = entries.last().map_or(first, |entry| entry.position + 1)..head.extent.last + 1;
        let take = |page: Vec<Entry>| {
            entries.extend(
                page.into_iter()
                    .filter(|entry| entry.kept || entry.position > snapshot_at),
            );
            Ok(())
        };
        self.read(unread, revision, PAGE_TIMEOUT, take).await?;
        let mut later = entries
            .iter()
            .map(|entry| entry.position)
            .filter(|position| *position > snapshot_at);
        if let Some(missing) =
            (snapshot_at + 1..=head.extent.last).find(|position| later.next() != Some(*position))
        {
            let kept = self.layout.start(KeySpace::Kept, missing);
            let log = self.layout.start(KeySpace::Log, missing);
            bail!(UnusableState(format!(
                "{kept} or {log} is missing from etcd; restore a backup"
            )));
        }
        Ok(JournalContents {
            snapshot_at,
            snapshot: snapshot.records,
            entries: std::mem::take(entries),
        })
    }

    /// The first of `positions` that has a key. Despite the limit, etcd walks the keys of them all.
    pub(super) async fn first_position_in(
        &self,
        space: KeySpace,
        positions: Range<Position>,
        revision: Option<i64>,
    ) -> Result<Option<Position>, CallError> {
        let (start, all) = self.layout.range(space, positions, revision);
        let first = (start, all.with_limit(1).with_keys_only());
        let found = self.etcd.get(PAGE_TIMEOUT, CONTACT_TIMEOUT, first).await?;
        Ok(found.kvs().first().and_then(position_of))
    }

    /// Gives `take` the entries at these positions, in order, and gives each page `time_limit`.
    pub(super) async fn read(
        &self,
        mut positions: Range<Position>,
        revision: i64,
        time_limit: Duration,
        mut take: impl FnMut(Vec<Entry>) -> Result<()>,
    ) -> Result<()> {
        let mut width = 8;
        while !positions.is_empty() {
            let end = positions.end.min(positions.start + width);
            let parts = |space| self.parts(space, positions.start..end, revision, time_limit);
            let (log, kept) = match tokio::try_join!(parts(KeySpace::Log), parts(KeySpace::Kept)) {
                // The page may have been too large to arrive in time.
                Err(_) if end > positions.start + 1 => {
                    width = (end - positions.start).div_ceil(8);
                    continue;
                }
                parts => parts?,
            };
            let mut page = assemble(KeySpace::Log, &log)?;
            page.extend(assemble(KeySpace::Kept, &kept)?);
            page.sort_by_key(|entry| entry.position);
            let page_bytes: usize = page.iter().map(|entry| entry.records.len()).sum();
            width = if page_bytes < PAGE_BYTES {
                (2 * width).min(MAX_PAGE_POSITIONS)
            } else {
                width.div_ceil(2)
            };
            positions.start = end;
            take(page)?;
        }
        Ok(())
    }

    async fn parts(
        &self,
        space: KeySpace,
        positions: Range<Position>,
        revision: i64,
        time_limit: Duration,
    ) -> Result<Vec<KeyValue>> {
        let range = self.layout.range(space, positions, Some(revision));
        Ok(self
            .etcd
            .get(time_limit, CALL_TIMEOUT, range)
            .await?
            .take_kvs())
    }
}
