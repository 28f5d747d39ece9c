//! A history in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use sss_schemas::Refusal;

use crate::stored::{Archive, ArchivePart, Block, HistoryExtent, Seq, Summary};

#[derive(Clone)]
pub(super) struct History {
    /// Keyed by the first event of each block. A damaged block is `None`.
    pub(super) blocks: BTreeMap<Seq, Option<Arc<Block>>>,
    pub(super) extent: HistoryExtent,
}

impl History {
    /// Discards the blocks whose events the journal has too, as a real start does.
    pub(super) fn reopen(&mut self, first_in_memory: Seq) {
        self.blocks.split_off(&first_in_memory);
        self.extent.end = first_in_memory;
    }

    /// The block with the event `seq` unless that is in a hole, and the end of the block or the
    /// hole.
    fn find(&self, seq: Seq) -> (Option<&Block>, Seq) {
        let block = self.blocks.range(..=seq).next_back();
        let next = self.blocks.range(seq + 1..).next();
        let end = next.map_or(Seq::MAX, |(first, _)| *first);
        let block = block.and_then(|(_, block)| block.as_deref());
        match block.filter(|block| block.seqs().contains(&seq)) {
            Some(block) => (Some(block), end.min(block.seqs().end)),
            None => (None, end),
        }
    }
}

impl Default for History {
    fn default() -> Self {
        Self {
            blocks: BTreeMap::new(),
            extent: HistoryExtent::starting_at(1, None, 1),
        }
    }
}

impl Archive for History {
    fn read(&mut self, seq: Seq) -> Result<ArchivePart, Refusal> {
        Ok(match self.find(seq) {
            (Some(block), end) => ArchivePart::Block {
                block: block.clone(),
                end,
            },
            (None, end) => ArchivePart::Hole { end },
        })
    }

    fn skip(
        &mut self,
        seq: Seq,
        can_skip: &mut dyn FnMut(&Summary<'_>) -> bool,
    ) -> Result<Seq, Refusal> {
        let (Some(block), end) = self.find(seq) else {
            return Ok(seq);
        };
        let summary = Summary::encode(block);
        let summary = postcard::from_bytes(&summary).expect("a summary");
        Ok(if can_skip(&summary) { end } else { seq })
    }
}
