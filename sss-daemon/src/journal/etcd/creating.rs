//! Finding the journal in etcd, or making it.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use etcd_client::{Compare, CompareOp, Txn, TxnOp, TxnResponse};

use super::layout::{HEAD, Head, Needless, Space, Unusable, stored};
use super::reading::Contents;
use super::remote::Remote;
use super::sweep::{Sweep, deleted_by};
use crate::journal::entry::{Entry, Extent, Format, Position};
use crate::replica::TOUCH_TIME;
use crate::state_folder::STORE_FILE;

impl Remote {
    /// Reads the whole journal, or starts one. A state in `folder` must not be passed over silently.
    pub(super) async fn load(
        &self,
        folder: Option<&Path>,
        first_snapshot: &[u8],
        read_before: &mut Vec<Entry>,
    ) -> Result<(Contents, Format)> {
        let outline = self.outline(Duration::ZERO).await?;
        if !outline.head.is_some_and(|head| head.was_copied)
            && let Some(folder) = folder.filter(|folder| folder.join(STORE_FILE).exists())
        {
            let folder = folder.display();
            let prefix = self.layout.key("");
            bail!(Unusable(match outline.head {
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
        if let Some(head) = outline.head {
            return Ok((
                self.contents(&outline, head, read_before).await?,
                head.format,
            ));
        }
        let empty = Contents {
            snapshot_at: 0,
            snapshot: first_snapshot.into(),
            entries: Vec::new(),
        };
        // A replica of the first release may be about to join.
        self.create(&empty, Format::FIRST, false).await?;
        Ok((empty, Format::FIRST))
    }

    /// Stores a whole journal where there is none. It counts once its head is there, which comes last.
    pub(super) async fn create(
        &self,
        Contents {
            snapshot_at,
            snapshot,
            entries,
        }: &Contents,
        format: Format,
        was_copied: bool,
    ) -> Result<()> {
        let last = entries
            .last()
            .map_or(0, |entry| entry.position)
            .max(*snapshot_at);
        let bytes_since = entries
            .iter()
            .filter(|entry| entry.position > *snapshot_at)
            .map(|entry| entry.records.len())
            .sum();
        let head = Head::first(
            format,
            was_copied,
            Extent {
                last,
                snapshot_at: *snapshot_at,
                snapshot_bytes: snapshot.len(),
                bytes_since,
            },
        );
        let mut groups = self.layout.put_all(
            [(Space::Snapshots, *snapshot_at, &snapshot[..])]
                .into_iter()
                .chain(entries.iter().map(stored)),
        );
        let end = groups.len() - 1;
        groups[end].extend([
            self.layout.put_snapshot_mark(*snapshot_at, snapshot.len()),
            self.layout.put_needless(Needless::default()),
            TxnOp::put(self.layout.key(HEAD), head.to_bytes(), None),
        ]);
        // An earlier copy may have been cut short.
        for space in [Space::Log, Space::Kept, Space::Snapshots] {
            let mut sweep = Sweep::new(space, 0..Position::MAX);
            while let Some(step) = sweep.next_step(self).await? {
                let delete = self.layout.delete_range(space, step.clone());
                let response = self.transact_if_unused(vec![delete]).await?;
                sweep.pass(step, deleted_by(&response));
            }
        }
        for group in groups {
            self.transact_if_unused(group).await?;
        }
        Ok(())
    }

    async fn transact_if_unused(&self, operations: Vec<TxnOp>) -> Result<TxnResponse> {
        let txn = Txn::new()
            .when([Compare::version(self.layout.key(HEAD), CompareOp::Equal, 0)])
            .and_then(operations);
        let response = self.members.transact(TOUCH_TIME, TOUCH_TIME, txn).await?;
        ensure!(
            response.succeeded(),
            "etcd already has a state at {}",
            self.layout.key("")
        );
        Ok(response)
    }
}
