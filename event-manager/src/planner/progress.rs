//! The way from acknowledgements back to the journal.
//!
//! Delivery does not wait for the disk. An acknowledgement only marks its stream as unsaved. The
//! task in `tasks/saving.rs` soon has those streams collected into a [`Progress`] record, so a
//! crash can only cause repeats.
//!
//! A progress record has the positions of streams, the locations of subscribers, and the *tally* of
//! each subscription, which counts the events delivered for it.

use std::sync::Arc;

use super::Planner;
use crate::stored::record::{Progress, StreamProgress, Tally};
use crate::stored::{Selector, Stored, StreamId};

/// A routine save postpones the tallies of a stream if more than this many have changed.
const MAX_PROMPT_TALLIES: usize = 32;
/// The estimated size of each item in a progress record, on top of its text.
const ITEM_BYTES: usize = 128;

/// How much a progress record includes. Positions and locations are always included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum SaveScope {
    /// Leave out the tallies of streams that have many.
    Routine,
    /// Include all tallies.
    Full,
}

impl Planner {
    /// Queues a stream for the next progress record.
    #[inline]
    pub(super) fn mark_unsaved(&mut self, id: StreamId) {
        let stream = &mut self.streams[id];
        if self.is_leading && !stream.is_unsaved {
            stream.is_unsaved = true;
            self.unsaved.push_back(id);
        }
    }

    /// Whether [`Planner::take_progress`] has anything to take.
    pub(crate) fn has_unsaved_progress(&self) -> bool {
        !self.unsaved.is_empty() || !self.presence.unsaved.is_empty()
    }

    /// Whether routine saves have left out any tallies.
    pub(crate) fn has_postponed_tallies(&self) -> bool {
        !self.postponed.is_empty()
    }

    /// Queues the streams whose many tallies were left out of earlier records.
    pub(crate) fn include_postponed_tallies(&mut self) {
        for id in std::mem::take(&mut self.postponed) {
            self.mark_unsaved(id);
        }
    }

    /// Takes as much unsaved progress as fits into one record, starting with the oldest.
    pub(crate) fn take_progress(&mut self, stored: &Stored, scope: SaveScope) -> Option<Progress> {
        let mut progress = Progress::default();
        let mut bytes_left = self.limits.progress_bytes;
        while bytes_left > 0
            && let Some(id) = self.presence.unsaved.pop_first()
        {
            let name = stored.tables().subscribers()[id].name.clone();
            let locations = self.presence.locations(id).clone();
            let bytes: usize = locations
                .iter()
                .map(|location| ITEM_BYTES + location.size())
                .sum();
            bytes_left = bytes_left.saturating_sub(ITEM_BYTES + name.len() + bytes);
            progress.locations.push((name, locations));
        }
        while bytes_left > 0
            && let Some(id) = self.unsaved.pop_front()
        {
            let Some(stream) = self.streams.get_mut(id).filter(|stream| stream.is_unsaved) else {
                continue;
            };
            stream.is_unsaved = false;
            let failures = stream.failures;
            let key = stored.tables().streams()[id].key.clone();
            bytes_left = bytes_left.saturating_sub(ITEM_BYTES + key.size());
            let mut tallies = Vec::new();
            if scope == SaveScope::Full || stream.unsaved_tallies.len() <= MAX_PROMPT_TALLIES {
                tallies = self.take_tallies(stored, id, &mut bytes_left);
            } else {
                self.postponed.insert(id);
            }
            progress.streams.push(StreamProgress {
                stream: key,
                epoch: stored.epoch_of(id),
                position: self.position_of(stored, id),
                failures,
                tallies,
            });
        }
        (!progress.streams.is_empty() || !progress.locations.is_empty()).then_some(progress)
    }

    /// Undoes [`Planner::take_progress`], for a record that could not be written.
    pub(crate) fn return_progress(&mut self, stored: &Stored, progress: Progress) {
        cov_mark::hit!(progress_is_taken_back);
        let tables = stored.tables();
        for saved in progress.streams {
            let Some(stream) = tables.find_stream(&saved.stream) else {
                continue;
            };
            self.mark_unsaved(stream);
            for (selector, _) in saved.tallies {
                if let Some(id) = tables.find_subscription(stream, &selector)
                    && !self.subscriptions[id].is_unsaved
                {
                    self.subscriptions[id].is_unsaved = true;
                    self.streams[stream].unsaved_tallies.push(id);
                }
            }
        }
        let subscribers = progress
            .locations
            .iter()
            .filter_map(|(name, _)| tables.find_subscriber(name));
        self.presence.unsaved.extend(subscribers);
    }

    /// Takes a stream's unsaved tallies until `bytes_left` is used up, but at least one. The rest
    /// stay queued.
    fn take_tallies(
        &mut self,
        stored: &Stored,
        stream: StreamId,
        bytes_left: &mut usize,
    ) -> Vec<(Arc<Selector>, Tally)> {
        let mut tallies = Vec::new();
        while let Some(id) = self.streams[stream].unsaved_tallies.pop() {
            let subscription = self.subscriptions.get_mut(id);
            let Some(subscription) =
                subscription.filter(|row| row.stream == stream && row.is_unsaved)
            else {
                continue;
            };
            subscription.is_unsaved = false;
            let selector = stored.tables().subscriptions()[id].selector.clone();
            *bytes_left = bytes_left.saturating_sub(ITEM_BYTES + selector.size());
            tallies.push((selector, subscription.counters.tally));
            if *bytes_left == 0 && !self.streams[stream].unsaved_tallies.is_empty() {
                self.mark_unsaved(stream);
                break;
            }
        }
        tallies
    }
}
