//! Reading the events of one delivery from the history on disk.
//!
//! The planner does no I/O, so it gives the sender a [`Recall`] to run. The result goes into the
//! sender's session, and the planner builds the next delivery from it. However far behind a stream
//! is, it holds only the events of that one delivery in memory.

use std::ops::Range;
use std::sync::Arc;

use sss_schemas::Refusal;

use crate::stored::{Archive, ArchivePart, Block, Segment, Seq};

/// A request to read the events that a stream is owed next.
pub(crate) struct Recall {
    pub(super) ranges: Vec<Range<Seq>>,
    pub(super) max_bytes: usize,
    /// The first event that was in memory. A hole cannot reach past it.
    pub(super) disk_end: Seq,
}

/// The first events of a [`Recall`], or the hole that was found in their place.
#[derive(Default)]
pub(crate) struct Recalled {
    /// Events that cannot be read. If this is not empty, there are no segments.
    pub(super) hole: Range<Seq>,
    segments: Vec<Arc<Segment>>,
}

impl Recall {
    pub(crate) fn run(self, archive: &mut impl Archive) -> Result<Recalled, Refusal> {
        let mut recalled = Recalled::default();
        let mut bytes = 0;
        let mut block = Block::default();
        let mut block_end = 0;
        for mut events in self.ranges {
            while !events.is_empty() && bytes < self.max_bytes {
                if events.start >= block_end {
                    match archive.read(events.start)? {
                        ArchivePart::Block { block: next, end } => {
                            block = next;
                            block_end = end;
                        }
                        ArchivePart::Hole { end } => {
                            // A delivery can report a loss only before its events, so a later hole
                            // is left for the next delivery.
                            if recalled.segments.is_empty() {
                                cov_mark::hit!(delivery_meets_a_hole);
                                recalled.hole = events.start..end.min(self.disk_end);
                            }
                            return Ok(recalled);
                        }
                    }
                }
                let end = events.end.min(block_end);
                let segment = block.to_segment(events.start..end);
                bytes += segment.bytes();
                recalled.segments.push(Arc::new(segment));
                events.start = end;
            }
        }
        Ok(recalled)
    }
}

impl Recalled {
    pub(super) fn segment_with(&self, seq: Seq) -> Option<&Arc<Segment>> {
        let index = self
            .segments
            .partition_point(|segment| segment.seqs().end <= seq);
        let segment = self.segments.get(index)?;
        segment.seqs().contains(&seq).then_some(segment)
    }
}
