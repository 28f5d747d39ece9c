//! Deleting a range of positions in short steps.
//!
//! etcd applies nothing else while it deletes, so a long delete would cost every leader its lease.
//! The steps ascend, so what is left has no hole, and a replica can load it at any time.

use std::ops::Range;

use etcd_client::{TxnOpResponse, TxnResponse};

use super::layout::Space;
use super::members::Failure;
use super::remote::Remote;
use crate::journal::entry::Position;

/// A position has one key, and one more for each MiB of its entry.
const POSITIONS_A_STEP: Position = 2000;

pub(super) struct Sweep {
    pub(super) space: Space,
    left: Range<Position>,
    /// Asking for the first key makes etcd walk all that are left, so it is only done to cross a gap.
    is_in_gap: bool,
}

impl Sweep {
    pub(super) fn new(space: Space, positions: Range<Position>) -> Self {
        Self {
            space,
            left: positions,
            is_in_gap: true,
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.left.is_empty()
    }

    pub(super) fn extend_to(&mut self, end: Position) {
        self.left.end = self.left.end.max(end);
    }

    /// The positions to delete next, if any are left.
    pub(super) async fn next_step(
        &mut self,
        remote: &Remote,
    ) -> Result<Option<Range<Position>>, Failure> {
        if self.is_in_gap && !self.is_finished() {
            let first = remote.first_in(self.space, self.left.clone(), None).await?;
            self.left.start = first.unwrap_or(self.left.end).max(self.left.start);
            self.is_in_gap = false;
        }
        let Range { start, end } = self.left;
        let step = start..end.min(start.saturating_add(POSITIONS_A_STEP));
        Ok((!step.is_empty()).then_some(step))
    }

    /// Notes that `step` is done, and how many keys it had.
    pub(super) fn pass(&mut self, step: Range<Position>, deleted: i64) {
        self.left.start = step.end;
        self.is_in_gap = deleted == 0;
    }
}

/// How many keys a transaction has deleted.
pub(super) fn deleted_by(response: &TxnResponse) -> i64 {
    let deleted = |operation| match operation {
        TxnOpResponse::Delete(delete) => delete.deleted(),
        _ => 0,
    };
    response.op_responses().into_iter().map(deleted).sum()
}
