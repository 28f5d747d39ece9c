//! What each record does to the stored state.
//!
//! [`Stored::apply`] is called for every record in the journal's order: after the record is
//! written, when the journal is replayed at a start, and on each follower. So it cannot refuse a
//! record, and its result may depend only on the record and the state. The checks are in `plan`.
//!
//! The records that add and remove subscriptions are handled in `apply_subscriptions`.

use sss_daemon::journal::Position;

use super::Stored;
use super::change::{Change, Observer};
use super::record::{Fork, PartLinks, Progress, Publication, Record};
use super::retention::HistoryExtent;
use super::segment::Seq;

impl Stored {
    /// Applies a record, and tells `observe` of each change. For each subscription or stream that
    /// the record removes, the result says whether it still existed.
    pub(crate) fn apply(
        &mut self,
        record: Record,
        position: Position,
        observe: Observer<'_>,
    ) -> Vec<bool> {
        self.finish_planned(&record);
        let mut removed = Vec::new();
        match record {
            Record::Publish(publication) => self.publish(&publication, position, observe),
            Record::UserPublish { user, publication } => {
                if let Some(latest) = &mut self.latest {
                    let first = self.log.next_seq();
                    latest.set_owner(user, first..first + publication.events.len() as u64);
                }
                self.publish(&publication, position, observe);
            }
            Record::UserSubscribe {
                user,
                at,
                updates,
                links,
            } => self.subscribe(updates, links, Some(user), at, observe),
            Record::Subscribe { at, updates } => {
                self.subscribe(updates, PartLinks::default(), None, at, observe)
            }
            Record::SubscribePart { at, updates, links } => {
                self.subscribe(updates, links, None, at, observe)
            }
            Record::Unsubscribe(keys) => {
                for key in &keys {
                    let existed = self.unsubscribe(key, observe);
                    removed.push(existed);
                }
            }
            Record::Drop { streams, notice } => {
                for key in &streams {
                    let stream = self.tables.find_stream(key);
                    removed.push(stream.is_some());
                    if let Some(stream) = stream {
                        self.drop_stream(stream, observe);
                    }
                }
                if let Some(notice) = notice {
                    self.publish(&notice, position, observe);
                }
            }
            Record::Progress(progress) => self.apply_progress(progress, observe),
            Record::Origin { origin, fork } => {
                self.origin = Some(origin);
                if let Some(fork) = fork {
                    self.fork(fork);
                }
            }
        }
        self.clear_dropped(observe);
        removed
    }

    /// Appends events to the log. The observer sees them before the cache is trimmed, so they are
    /// all still in memory then.
    fn publish(&mut self, publication: &Publication, position: Position, observe: Observer<'_>) {
        if let Some((id, batches)) = publication.producer {
            self.producers.set(id, batches);
        }
        self.append(publication, position);
        observe(self, Change::Published(&publication.events));
        self.evict(0);
        self.release_segments(observe);
    }

    /// Adds events to the log and to the table of latest events, without telling any observer.
    pub(super) fn append(&mut self, publication: &Publication, position: Position) {
        let Publication {
            events, received, ..
        } = publication;
        self.last_change = Some(*received);
        if let Some(latest) = &mut self.latest {
            latest.add(events, self.log.next_seq());
        }
        self.log.append(events, *received, position);
    }

    /// Brings the cache within its limits, and in any case evicts the events before `keep_from`.
    pub(super) fn evict(&mut self, keep_from: Seq) {
        self.log.evict(keep_from);
        if let Some(latest) = &mut self.latest {
            latest.keep_survivors(&self.log);
        }
    }

    /// Updates which events the history has, and frees the segments that are now on disk.
    pub(crate) fn set_history_extent(&mut self, extent: HistoryExtent, observe: Observer<'_>) {
        self.log.set_history(extent);
        self.release_segments(observe);
    }

    fn release_segments(&mut self, observe: Observer<'_>) {
        while let Some(segment) = self.log.release() {
            observe(self, Change::Evicted(segment));
        }
    }

    /// Stores the positions and locations that the leader's planner has saved.
    pub(super) fn apply_progress(&mut self, progress: Progress, observe: Observer<'_>) {
        for saved in progress.streams {
            // The stream may have been moved or recreated since this record was planned. Its
            // position then belongs to an older epoch.
            let stream = self.tables.find_stream(&saved.stream);
            let Some(stream) = stream.filter(|stream| self.epoch_of(*stream) == saved.epoch) else {
                cov_mark::hit!(progress_is_of_an_old_epoch);
                continue;
            };
            self.tables.stream_mut(stream).position = saved.position;
            self.tables.forget_retired(stream, saved.position);
            let failures = saved.failures;
            observe(self, Change::SavedProgress { stream, failures });
            for (selector, tally) in saved.tallies {
                if let Some(subscription) = self.tables.find_subscription(stream, &selector) {
                    observe(self, Change::SavedTally(subscription, tally));
                }
            }
        }
        for (name, locations) in progress.locations {
            if let Some(subscriber) = self.tables.find_subscriber(&name) {
                self.tables.set_locations(subscriber, locations);
                observe(self, Change::SavedLocations(subscriber));
            }
        }
    }

    /// Continues the log under a new id and raises every epoch, after a restore. From here on, no
    /// cursor and no pair of `epoch` and `seq` can repeat one from the events that the restore has
    /// lost.
    fn fork(&mut self, fork: Fork) {
        let next = self.log.next_seq();
        self.log.lineage.fork(fork.log, next);
        let is_move = false;
        self.advance_epoch(fork.at, is_move);
        self.min_epoch = self.last_epoch;
    }
}
