//! The registry's way to and from the journal.
//!
//! Acknowledgements do not wait for the disk. Positions are saved shortly after, so a crash can only cause repeats.

use std::sync::Arc;

use foldhash::HashSet;
use tokio::sync::Notify;

use super::{Backlog, Registry, StreamId};
use crate::record::{Locations, Record, SavedRegistry, SavedStream, StreamProgress};
use crate::{Name, Seq};

/// A stream with more changed counters than this saves them only when that is asked for, and its position always.
const FEW_TALLIES: usize = 32;

/// What has changed without a record.
#[derive(Default)]
pub(crate) struct Unsaved {
    /// Whether there is a journal to save it in.
    pub(crate) is_kept: bool,
    pub(crate) bell: Arc<Notify>,
    pub(super) streams: HashSet<StreamId>,
    pub(super) subscribers: HashSet<Name>,
}

impl Unsaved {
    pub(super) fn note_stream(&mut self, id: StreamId) {
        if self.is_kept && self.streams.insert(id) {
            self.bell.notify_one();
        }
    }

    pub(super) fn note_subscriber(&mut self, name: &Name) {
        if self.is_kept && self.subscribers.insert(name.clone()) {
            self.bell.notify_one();
        }
    }
}

impl Registry {
    /// A record of all that is unsaved. `next` is the end of the log.
    pub(crate) fn take_progress(&mut self, next: Seq, with_all_tallies: bool) -> Option<Record> {
        let unsaved = std::mem::take(&mut self.unsaved.streams);
        let progress = |id: StreamId| {
            let stream = &mut self.streams[id as usize];
            let mut changed = HashSet::default();
            if with_all_tallies || stream.unsaved.len() <= FEW_TALLIES {
                changed = std::mem::take(&mut stream.unsaved);
            } else {
                self.unsaved.note_stream(id);
            }
            let changed = changed
                .into_iter()
                .map(|id| &self.subscriptions[id as usize].saved);
            StreamProgress {
                tallies: changed
                    .map(|saved| (saved.selector.clone(), saved.tally))
                    .collect(),
                stream: stream.key.clone(),
                epoch: stream.epoch,
                next: stream.backlog.start().unwrap_or(next),
                failures: stream.failures,
            }
        };
        let streams: Vec<_> = unsaved.into_iter().map(progress).collect();
        let located = |name: Name| {
            self.subscribers
                .get(&name)
                .map(|subscriber| (name, subscriber.locations.clone()))
        };
        let locations: Vec<_> = std::mem::take(&mut self.unsaved.subscribers)
            .into_iter()
            .filter_map(located)
            .collect();
        (!streams.is_empty() || !locations.is_empty())
            .then_some(Record::Progress { streams, locations })
    }

    /// Undoes [`Registry::take_progress`].
    pub(crate) fn return_progress(
        &mut self,
        streams: &[StreamProgress],
        locations: &[(Name, Locations)],
    ) {
        for progress in streams {
            let Some(id) = self.find_stream(&progress.stream) else {
                continue;
            };
            let changed: Vec<_> = progress
                .tallies
                .iter()
                .filter_map(|(selector, _)| self.find(&progress.stream, selector))
                .collect();
            self.streams[id as usize].unsaved.extend(changed);
            self.unsaved.note_stream(id);
        }
        locations
            .iter()
            .for_each(|(name, _)| self.unsaved.note_subscriber(name));
    }

    pub(crate) fn replay_progress(
        &mut self,
        streams: Vec<StreamProgress>,
        locations: Vec<(Name, Locations)>,
    ) {
        for progress in streams {
            let Some(stream) = self
                .find_stream(&progress.stream)
                .map(|id| &mut self.streams[id as usize])
            else {
                continue;
            };
            // The stream was moved, or made anew, in the same group as this record.
            if stream.epoch != progress.epoch {
                continue;
            }
            stream.backlog.advance(progress.next, |_, _| {});
            stream.failures = progress.failures;
            for (selector, tally) in progress.tallies {
                if let Some(id) = self.find(&progress.stream, &selector) {
                    self.subscriptions[id as usize].saved.tally = tally;
                }
            }
        }
        locations
            .into_iter()
            .for_each(|(name, locations)| self.set_locations(&name, locations));
    }

    pub(crate) fn save(&self, next: Seq) -> SavedRegistry {
        let streams = self.streams.iter().map(|(_, stream)| SavedStream {
            key: stream.key.clone(),
            epoch: stream.epoch,
            next: stream.backlog.start().unwrap_or(next),
            failures: stream.failures,
            subscriptions: stream
                .subscriptions
                .values()
                .map(|id| self.current(*id))
                .collect(),
        });
        let locations = self
            .subscribers
            .iter()
            .map(|(name, subscriber)| (name.clone(), subscriber.locations.clone()));
        SavedRegistry {
            last_epoch: self.last_epoch,
            streams: streams.collect(),
            locations: locations.collect(),
        }
    }

    pub(crate) fn restore(&mut self, saved: SavedRegistry, next: Seq) {
        self.last_epoch = saved.last_epoch;
        for saved in saved.streams {
            let id = self.open_stream(saved.key);
            let stream = &mut self.streams[id as usize];
            (stream.epoch, stream.failures, stream.backlog) = (
                saved.epoch,
                saved.failures,
                Backlog::to_scan(saved.next..next),
            );
            saved
                .subscriptions
                .into_iter()
                .for_each(|subscription| self.add(id, subscription));
        }
        self.replay_progress(Vec::new(), saved.locations);
    }
}
