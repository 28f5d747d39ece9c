//! Which cursors are valid for this log.
//!
//! A log that was restored from a backup gives new events the numbers that lost events once had. So
//! it *forks*: it continues under a new id, as a new *branch*. A cursor of an earlier branch stays
//! valid up to the fork, and is refused beyond it.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use sss_schemas::Cursor;

use super::segment::Seq;

/// Older branches are forgotten. Their cursors are then refused, which is safe.
const MAX_BRANCHES: usize = 1024;

/// The ids that a log has had.
#[derive(Clone)]
pub(crate) struct Lineage {
    pub(super) id: u64,
    /// Oldest first.
    pub(super) earlier: VecDeque<Branch>,
}

/// An id that the log had before a fork. This type is part of the format.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Branch {
    id: u64,
    /// The first event that is not part of this branch.
    end: Seq,
}

impl Lineage {
    /// Continues the log as `id`, from the event `next` on.
    pub(super) fn fork(&mut self, id: u64, next: Seq) {
        if self.earlier.len() == MAX_BRANCHES {
            self.earlier.pop_front();
        }
        self.earlier.push_back(Branch {
            id: self.id,
            end: next,
        });
        self.id = id;
    }

    /// The cursor just after the event `seq`.
    pub(crate) fn cursor_after(&self, seq: Seq) -> Cursor {
        Cursor::new(self.branch_of(seq).map_or(self.id, |branch| branch.id), seq)
    }

    /// The first event after `seq` that belongs to another branch, if there is one.
    pub(super) fn next_fork(&self, seq: Seq) -> Option<Seq> {
        self.branch_of(seq).map(|branch| branch.end)
    }

    /// What is wrong with `cursor`, in a log whose next event is `next`.
    pub(super) fn problem_with(&self, cursor: Cursor, next: Seq) -> Option<&'static str> {
        if cursor.log() == self.id {
            return (cursor.seq() >= next).then_some("is ahead of the log");
        }
        match self.earlier.iter().find(|branch| branch.id == cursor.log()) {
            Some(branch) if cursor.seq() < branch.end => None,
            Some(_) => Some("is from a part of the log that was lost when a backup was restored"),
            None => Some("is from another log, or from before this one was reset"),
        }
    }

    fn branch_of(&self, seq: Seq) -> Option<&Branch> {
        self.earlier
            .get(self.earlier.partition_point(|branch| branch.end <= seq))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_of_an_earlier_branch_is_good_up_to_the_fork() {
        let mut lineage = Lineage {
            id: 1,
            earlier: VecDeque::new(),
        };
        lineage.fork(2, 11);
        lineage.fork(3, 21);

        let ids = [0, 10, 11, 20, 21].map(|seq| lineage.cursor_after(seq).log());
        assert_eq!(ids, [1, 1, 2, 2, 3]);
        let is_good = |(id, seq)| lineage.problem_with(Cursor::new(id, seq), 30).is_none();
        assert_eq!([(1, 10), (2, 5), (2, 20), (3, 29)].map(is_good), [true; 4]);
        assert_eq!([(1, 11), (2, 21), (3, 30), (4, 0)].map(is_good), [false; 4]);
    }
}
