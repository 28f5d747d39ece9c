//! A history in memory, and what happens to it.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::RngExt;
use sss_schemas::Refusal;

use super::world::World;
use crate::stored::{Archive, ArchivePart, Block, HistoryExtent, Seq, Summary};

#[derive(Clone)]
pub(super) struct History {
    /// Keyed by the first event of each block. A damaged block is `None`.
    blocks: BTreeMap<Seq, Option<Arc<Block>>>,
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

impl World {
    /// Writes some of the evicted segments to the history.
    pub(super) fn archive(&mut self) {
        if !self.settings.cache.has_history {
            return;
        }
        let count = self.pick(&[1, 3, 100]);
        let history = &mut self.disk.history;
        for segment in self.core.stored.log().evicted_segments().take(count) {
            let block = Block::of(segment.events(history.extent.end..segment.seqs().end));
            history.extent.end = block.seqs().end;
            history
                .blocks
                .insert(block.seqs().start, Some(block.into()));
        }
        self.report_history();
    }

    /// Expires some of the oldest events, which may still be in memory.
    pub(super) fn expire(&mut self) {
        if !self.settings.cache.has_history {
            return;
        }
        let end = self
            .model
            .first_cached()
            .min(self.model.first_kept() + self.pick(&[1, 5, 40]));
        for seq in self.model.first_kept()..end {
            let received = self.model.event(seq).expect("an event").received;
            self.disk.history.extent.forget_before(seq + 1, received);
        }
        self.model.expired_before = Some(end);
        self.report_history();
    }

    pub(super) fn damage_a_block(&mut self) {
        let blocks = &mut self.disk.history.blocks;
        let index = self.rng.random_range(0..=blocks.len());
        if let Some(block) = blocks.values_mut().nth(index).and_then(Option::take) {
            self.model.damaged.extend(block.seqs());
            self.log_step(format_args!("damaged: {:?}", block.seqs()));
        }
    }

    pub(super) fn report_history(&mut self) {
        let extent = self.disk.history.extent;
        self.log_step(format_args!("{extent:?}"));
        self.core.set_history_extent(extent, self.now);
    }
}
