//! The way from acknowledgements back to the journal.
//!
//! Acknowledgements do not wait for the disk. Positions are saved shortly after, so a crash can
//! only cause repeats.

use std::sync::Arc;

use super::tracking::Planner;
use crate::stored::record::{Progress, StreamProgress, Tally};
use crate::stored::{Selector, Stored, StreamId};

/// A stream with more changed tallies than this saves its position always, and those less often.
const FEW_TALLIES: usize = 32;
/// What an item of a progress record counts as, beside its text.
const ITEM_BYTES: usize = 128;

impl Planner {
    /// Whether [`Planner::take_progress`] has anything to take.
    pub(crate) fn has_unsaved_progress(&self) -> bool {
        !self.unsaved.is_empty() || !self.presence.unsaved.is_empty()
    }

    /// Whether only [`Planner::include_postponed_tallies`] would save everything.
    pub(crate) fn has_postponed_tallies(&self) -> bool {
        !self.postponed.is_empty()
    }

    /// Queues the streams whose many tallies were left out of earlier records.
    pub(crate) fn include_postponed_tallies(&mut self) {
        for id in std::mem::take(&mut self.postponed) {
            self.mark_unsaved(id);
        }
    }

    /// Takes what has been unsaved for longest, as much as goes into one record.
    pub(crate) fn take_progress(
        &mut self,
        stored: &Stored,
        with_all_tallies: bool,
    ) -> Option<Progress> {
        let mut progress = Progress::default();
        let mut room = self.limits.progress_bytes;
        while room > 0
            && let Some(id) = self.presence.unsaved.pop_first()
        {
            let name = stored.tables().subscribers()[id].name.clone();
            let locations = self.presence.locations(id).clone();
            let bytes: usize = locations
                .iter()
                .map(|location| ITEM_BYTES + location.size())
                .sum();
            room = room.saturating_sub(ITEM_BYTES + name.len() + bytes);
            progress.locations.push((name, locations));
        }
        while room > 0
            && let Some(id) = self.unsaved.pop_front()
        {
            let Some(stream) = self.streams.get_mut(id).filter(|stream| stream.is_unsaved) else {
                continue;
            };
            stream.is_unsaved = false;
            let failures = stream.failures;
            let key = stored.tables().streams()[id].key.clone();
            room = room.saturating_sub(ITEM_BYTES + key.size());
            let mut tallies = Vec::new();
            if with_all_tallies || stream.unsaved_tallies.len() <= FEW_TALLIES {
                tallies = self.take_tallies(stored, id, &mut room);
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
                    && !std::mem::replace(&mut self.subscriptions[id].is_unsaved, true)
                {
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

    /// Takes at least one, if there is any. The rest stay queued.
    fn take_tallies(
        &mut self,
        stored: &Stored,
        stream: StreamId,
        room: &mut usize,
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
            *room = room.saturating_sub(ITEM_BYTES + selector.size());
            tallies.push((selector, subscription.counters.tally));
            if *room == 0 && !self.streams[stream].unsaved_tallies.is_empty() {
                self.mark_unsaved(stream);
                break;
            }
        }
        tallies
    }
}
