//! Finding the journal in etcd, or making it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use etcd_client::{Compare, CompareOp, Txn, TxnOp, TxnResponse};

use super::layout::{
    CREATOR_KEY, HEAD_KEY, Head, KeySpace, NeedlessBefore, UnusableState, entry_value,
};
use super::read::JournalContents;
use super::remote::RemoteJournal;
use super::sweep::{Sweep, count_deleted};
use crate::journal::entry::{Entry, Format, Position};
use crate::replica::CONTACT_TIMEOUT;
use crate::state_folder::STORE_FILE;

/// What a new journal in etcd starts from.
#[derive(PartialEq)]
pub(super) enum Source {
    EmptyState,
    CopiedFolder,
}

impl RemoteJournal {
    /// Reads the whole journal, or starts one.
    ///
    /// It refuses to ignore a state in `folder` that was never copied to etcd. `read_before`
    /// carries entries from one try to the next.
    pub(super) async fn load(
        &self,
        folder: Option<&Path>,
        first_snapshot: &[u8],
        read_before: &mut Vec<Entry>,
    ) -> Result<(JournalContents, Format)> {
        let summary = self.summary(Duration::ZERO).await?;
        if !summary.head.is_some_and(|head| head.was_copied)
            && let Some(folder) = folder.filter(|folder| folder.join(STORE_FILE).exists())
        {
            let folder = folder.display();
            let prefix = self.layout.key("");
            bail!(UnusableState(match summary.head {
                None => format!(
                    "{folder} has a state that was never copied to etcd; copy it with --copy-state to-etcd, or move \
                     the folder away to go on without it"
                ),
                Some(_) => format!(
                    "{folder} has a state, and etcd has another; move the folder away to go on with etcd's. To \
                     discard etcd's for good instead, stop all replicas, run `etcdctl del --prefix {prefix}`, and \
                     copy the folder with --copy-state to-etcd"
                ),
            }));
        }
        if let Some(head) = summary.head {
            return Ok((
                self.contents(&summary, head, read_before).await?,
                head.format,
            ));
        }
        let empty = JournalContents {
            snapshot_at: 0,
            snapshot: first_snapshot.into(),
            entries: Vec::new(),
        };
        // A replica of the first release may be about to join.
        self.create(&empty, Format::FIRST, Source::EmptyState)
            .await?;
        Ok((empty, Format::FIRST))
    }

    /// Stores a whole journal where there is none. It counts once its head is there, which comes
    /// last.
    pub(super) async fn create(
        &self,
        contents: &JournalContents,
        format: Format,
        source: Source,
    ) -> Result<()> {
        let extent = contents.extent();
        let head = Head::first(format, source == Source::CopiedFolder, extent);
        let snapshot = (
            KeySpace::Snapshots,
            extent.snapshot_at,
            &contents.snapshot[..],
        );
        let values = std::iter::once(snapshot).chain(contents.entries.iter().map(entry_value));
        let mut groups = self.layout.put_all(values);
        let last = groups.len() - 1;
        groups[last].extend([
            self.layout
                .put_snapshot_mark(extent.snapshot_at, extent.snapshot_bytes),
            self.layout.put_needless(NeedlessBefore::default()),
            TxnOp::put(self.layout.key(HEAD_KEY), head.to_bytes(), None),
            TxnOp::delete(self.layout.key(CREATOR_KEY), None),
        ]);
        let claim = self.claim_creation().await?;
        // An earlier copy may have been cut short.
        for space in [KeySpace::Log, KeySpace::Kept, KeySpace::Snapshots] {
            let mut sweep = Sweep::new(space, 0..Position::MAX);
            while let Some(step) = sweep.next_step(self).await? {
                let delete = self.layout.delete_range(space, step.clone());
                let response = self.transact_as_creator(claim, vec![delete]).await?;
                sweep.mark_deleted(step, count_deleted(&response));
            }
        }
        for group in groups {
            self.transact_as_creator(claim, group).await?;
        }
        Ok(())
    }

    /// Becomes the only process that may make the journal, and returns the revision that proves it.
    ///
    /// An earlier claim ends, so its owner cannot complete a journal whose keys this process
    /// deletes.
    async fn claim_creation(&self) -> Result<i64> {
        let put = TxnOp::put(self.layout.key(CREATOR_KEY), "", None);
        let txn = Txn::new().when([self.has_no_head()]).and_then([put]);
        let response = self
            .etcd
            .transact(CONTACT_TIMEOUT, CONTACT_TIMEOUT, txn)
            .await?;
        ensure!(
            response.succeeded(),
            "etcd already has a state at {}",
            self.layout.key("")
        );
        let header = response.header().context("etcd named no revision")?;
        Ok(header.revision())
    }

    /// Carries out `operations`, unless another process has begun to make the journal since `claim`.
    async fn transact_as_creator(&self, claim: i64, operations: Vec<TxnOp>) -> Result<TxnResponse> {
        let has_claim =
            Compare::mod_revision(self.layout.key(CREATOR_KEY), CompareOp::Equal, claim);
        // The first release makes a journal without a claim.
        let txn = Txn::new()
            .when([has_claim, self.has_no_head()])
            .and_then(operations);
        let response = self
            .etcd
            .transact(CONTACT_TIMEOUT, CONTACT_TIMEOUT, txn)
            .await?;
        ensure!(
            response.succeeded(),
            "another process has begun a state at {} in etcd",
            self.layout.key("")
        );
        Ok(response)
    }

    fn has_no_head(&self) -> Compare {
        Compare::version(self.layout.key(HEAD_KEY), CompareOp::Equal, 0)
    }
}
