//! Fetching the events of one delivery from the history on disk.
//!
//! The planner does no I/O, so it gives the sender a [`Recall`] to carry out. A stream holds only
//! what its next delivery has, however far behind it is.

use std::ops::Range;
use std::sync::Arc;

use sss_schemas::Refusal;

use crate::stored::{Archive, Block, Segment, Seq, Stretch};

/// The events that a stream is owed next.
pub(crate) struct Recall {
    pub(super) ranges: Vec<Range<Seq>>,
    pub(super) max_bytes: usize,
    /// No hole reaches past this event, which was in memory.
    pub(super) disk_end: Seq,
}

/// The first of those events, or word that they cannot be read.
#[derive(Default)]
pub(crate) struct Recalled {
    pub(super) hole: Range<Seq>,
    segments: Vec<Arc<Segment>>,
}

impl Recall {
    pub(crate) fn run(self, archive: &mut impl Archive) -> Result<Recalled, Refusal> {
        let mut recalled = Recalled::default();
        let mut bytes = 0;
        let mut loaded = (Block::default(), 0);
        for mut events in self.ranges {
            while !events.is_empty() && bytes < self.max_bytes {
                if events.start >= loaded.1 {
                    loaded = match archive.read(events.start)? {
                        Stretch::Block { block, end } => (block, end),
                        Stretch::Hole { end } => {
                            // A delivery can report a loss only before its events.
                            if recalled.segments.is_empty() {
                                cov_mark::hit!(delivery_meets_a_hole);
                                recalled.hole = events.start..end.min(self.disk_end);
                            }
                            return Ok(recalled);
                        }
                    };
                }
                let (block, block_end) = &loaded;
                let end = events.end.min(*block_end);
                let segment = Segment::copy_of(block, events.start..end);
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
