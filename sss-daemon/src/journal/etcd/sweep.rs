//! Deleting a range of positions in short steps.
//!
//! etcd applies nothing else while it deletes, so a long delete would cost every leader its lease.
//! The steps ascend, so what is left has no hole, and a replica can load it at any time.

use std::ops::Range;

use etcd_client::{TxnOpResponse, TxnResponse};

use super::client::CallError;
use super::layout::KeySpace;
use super::remote::RemoteJournal;
use crate::journal::entry::Position;

/// A position has one key, and one more for each MiB of its entry.
const MAX_POSITIONS_PER_STEP: Position = 2000;

/// A delete in progress. The caller takes each [`Sweep::next_step`], deletes it, and reports back.
pub(super) struct Sweep {
    pub(super) space: KeySpace,
    remaining: Range<Position>,
    /// Whether the next positions may have no keys. Asking for the first key makes etcd walk all
    /// that are left, so that is only done to cross such a gap.
    is_in_gap: bool,
}

impl Sweep {
    pub(super) fn new(space: KeySpace, positions: Range<Position>) -> Self {
        Self {
            space,
            remaining: positions,
            is_in_gap: true,
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.remaining.is_empty()
    }

    pub(super) fn extend_to(&mut self, end: Position) {
        self.remaining.end = self.remaining.end.max(end);
    }

    /// The positions to delete next, if any are left.
    pub(super) async fn next_step(
        &mut self,
        remote: &RemoteJournal,
    ) -> Result<Option<Range<Position>>, CallError> {
        if self.is_in_gap && !self.is_finished() {
            let first = remote
                .first_position_in(self.space, self.remaining.clone(), None)
                .await?;
            self.remaining.start = first
                .unwrap_or(self.remaining.end)
                .max(self.remaining.start);
            self.is_in_gap = false;
        }
        let Range { start, end } = self.remaining;
        let step = start..end.min(start.saturating_add(MAX_POSITIONS_PER_STEP));
        Ok((!step.is_empty()).then_some(step))
    }

    /// Notes that `step` is done, and how many keys it had.
    pub(super) fn mark_deleted(&mut self, step: Range<Position>, deleted: i64) {
        self.remaining.start = step.end;
        self.is_in_gap = deleted == 0;
    }
}

/// How many keys a transaction has deleted.
pub(super) fn count_deleted(response: &TxnResponse) -> i64 {
    let deleted = |operation| match operation {
        TxnOpResponse::Delete(delete) => delete.deleted(),
        _ => 0,
    };
    response.op_responses().into_iter().map(deleted).sum()
}
