//! Reading the journal. Everything in one reading is as of one revision.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use etcd_client::{GetOptions, KeyValue, ResponseHeader};

use super::layout::{
    ELECTION, HEAD, Head, NEEDLESS, NOW, SNAPSHOT_MARK, Space, Unusable, assemble, position_of,
    read_snapshot_mark,
};
use super::members::{Failure, QUICK};
use super::remote::Remote;
use crate::journal::entry::{Entry, Position};
use crate::replica::TOUCH_TIME;

const PAGE_TIME: Duration = Duration::from_secs(20);
/// Pages grow and shrink, so as to have about this much.
const PAGE_BYTES: usize = 4 << 20;
const MAX_POSITIONS: u64 = 2048;

/// The small keys, read together and up to date.
pub(super) struct Outline {
    pub(super) revision: i64,
    pub(super) head: Option<Head>,
    pub(super) snapshot: Option<KeyValue>,
    pub(super) needless: Option<KeyValue>,
    pub(super) leader: Option<KeyValue>,
    /// What each candidate, the leader too, says of itself.
    pub(super) candidates: Vec<String>,
}

/// The whole journal.
pub(super) struct Contents {
    pub(super) snapshot_at: Position,
    pub(super) snapshot: Vec<u8>,
    /// The kept entries up to the snapshot, and all after it.
    pub(super) entries: Vec<Entry>,
}

impl Remote {
    pub(super) async fn outline(&self, retry_for: Duration) -> Result<Outline> {
        let mut response = self
            .members
            .get(
                QUICK,
                retry_for,
                (self.layout.key(NOW), GetOptions::new().with_prefix()),
            )
            .await?;
        let found = response.take_kvs();
        let under = |name| {
            let start = self.layout.key(name);
            found
                .iter()
                .filter(move |found| found.key().starts_with(start.as_bytes()))
        };
        let (head, snapshot) = (
            under(HEAD).next().map(Head::read).transpose()?,
            under(SNAPSHOT_MARK).next().cloned(),
        );
        // The two are created together, so this is no journal that has yet to begin.
        ensure!(
            head.is_some() || snapshot.is_none(),
            Unusable(format!(
                "{} is missing from etcd; restore a backup",
                self.layout.key(HEAD)
            ))
        );
        Ok(Outline {
            revision: response.header().map_or(0, ResponseHeader::revision),
            head,
            snapshot,
            needless: under(NEEDLESS).next().cloned(),
            candidates: under(ELECTION)
                .map(|candidate| String::from_utf8_lossy(candidate.value()).into())
                .collect(),
            leader: under(ELECTION)
                .min_by_key(|candidate| candidate.create_revision())
                .cloned(),
        })
    }

    /// Entries never change, so what an earlier try left in `entries` is not read again. Under heavy writes, a whole
    /// cache can take longer to read than etcd keeps one revision.
    pub(super) async fn contents(
        &self,
        outline: &Outline,
        head: Head,
        entries: &mut Vec<Entry>,
    ) -> Result<Contents> {
        let ((snapshot_at, _), revision) = (
            read_snapshot_mark(outline.snapshot.as_ref())?,
            outline.revision,
        );
        let parts = self
            .parts(
                Space::Snapshots,
                snapshot_at..snapshot_at + 1,
                revision,
                PAGE_TIME,
            )
            .await?;
        let snapshot = assemble(Space::Snapshots, &parts)?.pop().context(Unusable(
            "the snapshot in etcd is missing; restore a backup".into(),
        ))?;
        let first = self
            .first_in(Space::Kept, 0..Position::MAX, Some(revision))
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
        self.read(unread, revision, PAGE_TIME, take).await?;
        let mut later = entries
            .iter()
            .map(|entry| entry.position)
            .filter(|position| *position > snapshot_at);
        if let Some(missing) =
            (snapshot_at + 1..=head.extent.last).find(|position| later.next() != Some(*position))
        {
            let [kept, log] =
                [Space::Kept, Space::Log].map(|space| self.layout.start(space, missing));
            bail!(Unusable(format!(
                "{kept} or {log} is missing from etcd; restore a backup"
            )));
        }
        Ok(Contents {
            snapshot_at,
            snapshot: snapshot.records,
            entries: std::mem::take(entries),
        })
    }

    /// The first of `positions` that has a key. Despite the limit, etcd walks the keys of them all.
    pub(super) async fn first_in(
        &self,
        space: Space,
        positions: Range<Position>,
        revision: Option<i64>,
    ) -> Result<Option<Position>, Failure> {
        let (start, all) = self.layout.range(space, positions, revision);
        let first = (start, all.with_limit(1).with_keys_only());
        let found = self.members.get(PAGE_TIME, TOUCH_TIME, first).await?;
        Ok(found.kvs().first().and_then(position_of))
    }

    /// Gives `take` the entries at these positions, in order, and gives each page `time`.
    pub(super) async fn read(
        &self,
        mut positions: Range<Position>,
        revision: i64,
        time: Duration,
        mut take: impl FnMut(Vec<Entry>) -> Result<()>,
    ) -> Result<()> {
        let mut width = 8;
        while !positions.is_empty() {
            let end = positions.end.min(positions.start + width);
            let parts = |space| self.parts(space, positions.start..end, revision, time);
            let (log, kept) = match tokio::try_join!(parts(Space::Log), parts(Space::Kept)) {
                // It may have been too large for its time.
                Err(_) if end > positions.start + 1 => {
                    width = (end - positions.start).div_ceil(8);
                    continue;
                }
                parts => parts?,
            };
            let mut page = assemble(Space::Log, &log)?;
            page.extend(assemble(Space::Kept, &kept)?);
            page.sort_by_key(|entry| entry.position);
            let is_light = page.iter().map(|entry| entry.records.len()).sum::<usize>() < PAGE_BYTES;
            (positions.start, width) = (
                end,
                if is_light {
                    (2 * width).min(MAX_POSITIONS)
                } else {
                    width.div_ceil(2)
                },
            );
            take(page)?;
        }
        Ok(())
    }

    async fn parts(
        &self,
        space: Space,
        positions: Range<Position>,
        revision: i64,
        time: Duration,
    ) -> Result<Vec<KeyValue>> {
        let range = self.layout.range(space, positions, Some(revision));
        Ok(self.members.get(time, QUICK, range).await?.take_kvs())
    }
}
