//! The interface through which events are read back from the history.
//!
//! `history/reader.rs` implements it with files, and the simulation implements it in memory.

use sss_schemas::Refusal;

use super::block::Block;
use super::segment::Seq;
use super::summary::Summary;

/// Read access to the history, for searches, scans and deliveries. Errors are always temporary:
/// lasting damage shows as a hole.
pub(crate) trait Archive {
    /// Returns the block or the hole that contains the event `seq`.
    fn read(&mut self, seq: Seq) -> Result<ArchivePart, Refusal>;

    /// Skips blocks from the event `seq` on for as long as `can_skip` accepts their summaries, and
    /// returns the first event that was not skipped. It may stop sooner than it has to.
    fn skip(
        &mut self,
        seq: Seq,
        can_skip: &mut dyn FnMut(&Summary<'_>) -> bool,
    ) -> Result<Seq, Refusal>;
}

/// What the history has at one point of the log.
pub(crate) enum ArchivePart {
    /// A block of events. Any from `end` on are to be ignored, because a later file has them too.
    Block { block: Block, end: Seq },
    /// The events before `end` are damaged, or have expired.
    Hole { end: Seq },
}
