//! What happens to the history: events are written to it, expire, and are damaged.

use rand::RngExt;

use super::world::World;
use crate::stored::Block;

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
