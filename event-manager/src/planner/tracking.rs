//! The planner itself, and how it keeps its backlogs in step with the stored state.
//!
//! Invariant: each event that a stream is owed is in its backlog's runs, in its unscanned part, or
//! has yet to be routed. No event is in the runs unless it is owed or is gone.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;
use sss_daemon::table::Rows;
use sss_schemas::request::EventBatch;
use sss_schemas::{Event, Location, SERVICE_DIRECTORY};

use super::backlog::Backlog;
use super::matcher::{Edit, Filter};
use super::matching::Allowance;
use super::presence::{Presence, Reason, is_removal};
use super::router::{Routed, Router, RouterLimits};
use super::scans::{Scan, Scans};
use super::streams::{SenderState, Streams};
use crate::stored::record::Counters;
use crate::stored::{
    Change, Generation, Life, Locations, Seq, Stored, StreamId, SubscriberId, SubscriptionId,
};

/// However many streams share [`Limits::all_runs`], each may have this many.
const MIN_RUNS: usize = 4;
/// How many new locations of one batch are read. The directory's own batches are smaller.
const MAX_REGISTRATIONS_READ: usize = 4096;

/// The bounds on the planner's work and memory. Tests make them small.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The runs in one backlog.
    pub(crate) runs: usize,
    /// The runs in all backlogs.
    pub(crate) all_runs: usize,
    /// A delivery is closed at this size. It bounds what a stalled subscriber holds.
    pub(crate) delivery_bytes: usize,
    /// A progress record is closed at this size.
    pub(crate) progress_bytes: usize,
    /// The steps of routing that each event gets while it is published. The rest waits its turn.
    pub(crate) steps_an_event: usize,
    /// The steps in one slice of routing.
    pub(crate) steps_a_slice: usize,
    /// A scan of the history rests while its stream has this many events to deliver.
    pub(crate) events_ahead: u64,
    pub(crate) router: RouterLimits,
}

/// The delivery planner.
pub(crate) struct Planner {
    pub(super) limits: Limits,
    /// Whether it delivers. Until then it only follows the journal.
    pub(super) is_leading: bool,
    pub(super) router: Router,
    pub(super) scans: Scans,
    pub(super) streams: Streams,
    pub(super) subscriptions: Rows<SubscriptionId, LiveSubscription>,
    pub(super) presence: Presence,
    /// The streams whose progress is to be saved. Some may have gone since.
    pub(super) unsaved: VecDeque<StreamId>,
    /// The streams with so many changed tallies that those are saved less often.
    pub(super) postponed: BTreeSet<StreamId>,
    pub(super) totals: Totals,
    pub(super) random: StdRng,
}

#[derive(Clone)]
pub(super) struct LiveSubscription {
    /// These two are copied from the stored row, which spares each delivered event a cache miss.
    pub(super) stream: StreamId,
    pub(super) added: Generation,
    /// Whether the router reports its matches.
    pub(super) has_route: bool,
    pub(super) counters: Counters,
    pub(super) is_unsaved: bool,
}

/// What has happened since the start.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) delivered: u64,
    pub(crate) failures: u64,
    pub(crate) lost: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            runs: 1024,
            all_runs: 2 << 20,
            delivery_bytes: 256 << 10,
            progress_bytes: 256 << 10,
            steps_an_event: 20_000,
            steps_a_slice: 1_000_000,
            events_ahead: 8192,
            router: RouterLimits {
                neighbours: 1024,
                evicted_bytes: 128 << 20,
            },
        }
    }
}

impl Planner {
    /// A planner for a state that is still empty.
    pub(crate) fn new(limits: Limits, seed: u64) -> Self {
        Self {
            limits,
            is_leading: false,
            router: Router::new(1, limits.router),
            scans: Scans::default(),
            streams: Streams::default(),
            subscriptions: Rows::default(),
            presence: Presence::default(),
            unsaved: VecDeque::new(),
            postponed: BTreeSet::new(),
            totals: Totals::default(),
            random: StdRng::seed_from_u64(seed),
        }
    }

    /// Starts to deliver.
    pub(crate) fn lead(&mut self, stored: &Stored) {
        self.is_leading = true;
        let owed = self
            .streams
            .iter()
            .filter(|(_, stream)| !stream.backlog.is_empty());
        for id in owed.map(|(id, _)| id).collect::<Vec<_>>() {
            self.schedule(stored, id);
        }
    }

    /// Follows one change of the stored state.
    pub(crate) fn observe(&mut self, stored: &Stored, change: Change<'_>, now: Instant) {
        let tables = stored.tables();
        match change {
            Change::LogLoaded => self.router = Router::new(stored.log().next(), self.limits.router),
            Change::Published(events) => {
                self.hear_directory(stored, events, now);
                let steps = self.limits.steps_an_event * events.len();
                self.route_within(stored, steps.min(self.limits.steps_a_slice));
            }
            Change::Evicted(segment) => self.router.keep(segment),
            Change::SubscriberAdded(id) => {
                self.presence.add(id);
                if self.is_leading {
                    self.presence.sight(id, now);
                }
            }
            Change::SubscriberMoved(id) => {
                self.relocate(stored, id, &tables.subscribers()[id].locations);
            }
            Change::SubscriberRemoved(id) => self.presence.remove(id),
            Change::StreamPositioned(id) => self.position(stored, id),
            Change::StreamReleased(id) => self.schedule(stored, id),
            Change::StreamRemoved(id) => {
                self.streams.remove(id);
                self.scans.discard(id);
                self.postponed.remove(&id);
            }
            Change::SubscriptionAdded(id) => self.add_subscription(stored, id),
            Change::SubscriptionRemoved(id, life) => self.remove_subscription(stored, id, life),
            // What a leader has saved was copied from itself, and it has moved on since.
            _ if self.is_leading => {}
            Change::SavedLocations(id) => {
                self.presence
                    .set_locations(id, &tables.subscribers()[id].locations);
            }
            Change::SavedProgress { stream, failures } => {
                let live = &mut self.streams[stream];
                live.backlog.advance(tables.streams()[stream].position);
                live.failures = failures;
            }
            Change::SavedTally(id, tally) => self.subscriptions[id].counters.tally = tally,
            Change::SavedCounters(id, counters) => self.subscriptions[id].counters = counters,
        }
    }

    /// The first event that has yet to be routed.
    pub(crate) fn routed(&self) -> Seq {
        self.router.routed()
    }

    /// Does one slice of routing.
    pub(crate) fn route(&mut self, stored: &Stored) {
        self.route_within(stored, self.limits.steps_a_slice);
    }

    /// Whether there is work for the thread that scans.
    pub(crate) fn has_scans(&self) -> bool {
        self.scans.has_work()
    }

    /// The next slice of a scan. It must be given back before another is taken.
    pub(crate) fn next_scan(&mut self, stored: &Stored) -> Option<Scan> {
        let max_runs = self.max_runs(stored);
        loop {
            let id = self.scans.next_turn()?;
            let Some(stream) = self.streams.get_mut(id).filter(|_| !stored.is_held(id)) else {
                continue;
            };
            stream.backlog.write_off(stored.log().oldest());
            let room = max_runs.saturating_sub(stream.backlog.run_count());
            match stream.backlog.unscanned() {
                Some(events) if room > 0 => {
                    return Some(self.scans.begin(stored, id, events, room));
                }
                _ => self.schedule(stored, id),
            }
        }
    }

    /// Takes back a slice that has run.
    pub(crate) fn finish_scan(&mut self, stored: &Stored, scan: Scan) {
        let id = scan.stream;
        self.scans.finish(
            scan,
            self.streams.get_mut(id).map(|stream| &mut stream.backlog),
        );
        let Some(stream) = self.streams.get(id) else {
            return;
        };
        if stream.backlog.unscanned().is_none() && !self.router.leaves_to(id) {
            self.scans.discard(id);
        }
        self.mark_unsaved(id);
        self.schedule(stored, id);
    }

    /// Memory that takes long to free. The thread that scans drops it.
    pub(crate) fn take_garbage(&mut self) -> impl Send + use<> {
        self.scans.take_discarded()
    }

    /// Sees to it that a stream whose backlog has changed gets its sender and its scan.
    #[inline]
    pub(super) fn schedule(&mut self, stored: &Stored, id: StreamId) {
        if !self.is_leading || stored.is_held(id) {
            return;
        }
        let stream = &self.streams[id];
        let runs = stream.backlog.run_count();
        if stream.backlog.unscanned().is_some()
            && runs < self.max_runs(stored) / MIN_RUNS
            && !self.is_far_ahead_on_disk(stored, id)
        {
            self.scans.request(id);
        }
        if stream.backlog.is_empty() {
            self.streams.end_failing(id);
        } else if runs > 0 && stream.sender != SenderState::Active {
            self.streams.wake(id);
        }
    }

    #[inline]
    pub(super) fn mark_unsaved(&mut self, id: StreamId) {
        let stream = &mut self.streams[id];
        if self.is_leading && !stream.is_unsaved {
            stream.is_unsaved = true;
            self.unsaved.push_back(id);
        }
    }

    /// The oldest event that a stream may still have to deliver.
    pub(super) fn position_of(&self, stored: &Stored, id: StreamId) -> Seq {
        if stored.is_held(id) {
            return stored.tables().streams()[id].position;
        }
        self.streams[id].backlog.position(self.router.routed())
    }

    /// Says whether the locations are new.
    pub(super) fn relocate(
        &mut self,
        stored: &Stored,
        id: SubscriberId,
        locations: &Locations,
    ) -> bool {
        let are_new = self.presence.set_locations(id, locations);
        if are_new {
            self.retry_streams_of(stored, id);
        }
        are_new
    }

    pub(super) fn retry_streams_of(&mut self, stored: &Stored, id: SubscriberId) {
        for stream in stored.tables().streams_of(id) {
            // A new stream is stored a moment before the planner hears of it.
            if self.streams.get(stream).is_some() {
                self.streams.retry(stream);
                // It is not given up for as long as it is known to be down.
                if self.presence.is_down(id) {
                    self.streams.end_failing(stream);
                }
            }
        }
    }

    /// Scanning the history further ahead than its delivery gets would only take the processor from others.
    fn is_far_ahead_on_disk(&self, stored: &Stored, id: StreamId) -> bool {
        let backlog = &self.streams[id].backlog;
        let is_on_disk = |events: Range<Seq>| events.start < stored.log().first_in_memory();
        let found = || backlog.ranges().map(|events| events.end - events.start);
        backlog.unscanned().is_some_and(is_on_disk)
            && found().sum::<u64>() >= self.limits.events_ahead
    }

    fn max_runs(&self, stored: &Stored) -> usize {
        let share = self.limits.all_runs / stored.tables().stream_count().max(1);
        share.clamp(MIN_RUNS, self.limits.runs)
    }

    fn route_within(&mut self, stored: &Stored, steps: usize) {
        let mut allowance = Allowance::of(steps);
        let max_runs = self.max_runs(stored);
        while let Some(routed) = self.router.next(stored, &mut allowance) {
            let changed = match routed {
                Routed::Match(subscription, events) => {
                    self.note_match(subscription, events, max_runs)
                }
                Routed::Unknown(id, events) => self.streams.get_mut(id).map(|stream| {
                    stream.backlog.note_unscanned(events);
                    id
                }),
            };
            if let Some(id) = changed {
                self.schedule(stored, id);
            }
        }
    }

    /// Returns the stream of the subscription, unless either has gone or is newer than the events.
    #[inline]
    fn note_match(
        &mut self,
        id: SubscriptionId,
        events: Range<Seq>,
        max_runs: usize,
    ) -> Option<StreamId> {
        let subscription = self.subscriptions.get_mut(id)?;
        if events.start < subscription.counters.counted_from {
            return None;
        }
        subscription.counters.matches += events.end - events.start;
        self.streams
            .get_mut(subscription.stream)?
            .backlog
            .note(events, id, max_runs);
        Some(subscription.stream)
    }

    fn position(&mut self, stored: &Stored, id: StreamId) {
        let backlog = Backlog::to_scan(stored.tables().streams()[id].position..stored.log().next());
        match self.streams.get_mut(id) {
            Some(stream) => {
                let before = stream.backlog.position(self.router.routed());
                stream.counted_from = stream.counted_from.max(before);
                stream.backlog = backlog;
                self.scans.discard(id);
            }
            None => self.streams.add(id, backlog),
        }
        self.schedule(stored, id);
    }

    fn add_subscription(&mut self, stored: &Stored, id: SubscriptionId) {
        let subscription = &stored.tables().subscriptions()[id];
        let stream = subscription.stream;
        let counters = Counters {
            counted_from: stored.log().next(),
            earlier_failures: self.streams[stream].failures,
            ..Counters::default()
        };
        let has_route = self.router.join(id, subscription, stored.log().next());
        self.subscriptions.set(
            id,
            LiveSubscription {
                stream,
                added: subscription.added,
                has_route,
                counters,
                is_unsaved: false,
            },
        );
        let filter = || Filter::present(id, subscription, &stored.tables().streams()[stream]);
        self.scans.edit(stream, || Edit::Add(filter()));
    }

    fn remove_subscription(&mut self, stored: &Stored, id: SubscriptionId, life: Life) {
        self.router.leave(id);
        let Some(LiveSubscription {
            stream: stream_id, ..
        }) = self.subscriptions.remove(id)
        else {
            return;
        };
        let Some(stream) = self.streams.get_mut(stream_id) else {
            return;
        };
        // The router can no longer say which of the events that it has yet to finish were owed.
        let unrouted = self.router.routed()..stored.log().next();
        if !unrouted.is_empty() {
            stream.backlog.note_unscanned(unrouted);
        }
        stream.backlog.reconsider(id, stored.log().oldest());
        self.scans.edit(stream_id, || Edit::Remove(id, life));
        // A saved position is what frees the retired subscription.
        self.mark_unsaved(stream_id);
        self.schedule(stored, stream_id);
    }

    /// Looks through new events for what the directory says about subscribers.
    fn hear_directory(&mut self, stored: &Stored, events: &EventBatch, now: Instant) {
        if !self.is_leading || !events.text().contains(SERVICE_DIRECTORY) {
            return;
        }
        let mut registrations_read = 0;
        for event in events
            .iter()
            .filter(|event| event.component == SERVICE_DIRECTORY)
        {
            let reason = if is_removal(event.msg) {
                Reason::Removal
            } else {
                Reason::Check
            };
            self.presence.removals += u64::from(reason == Reason::Removal);
            if let Some(subscriber) = stored.tables().find_subscriber(event.data) {
                self.presence.ask_about(subscriber, reason);
            }
            if event.msg == Event::LOCATION_ADDED
                && stored.tables().stream_count() > 0
                && registrations_read < MAX_REGISTRATIONS_READ
            {
                registrations_read += 1;
                if let Ok(location) = Location::from_xml(event.body.unwrap_or_default()) {
                    self.presence.registrations.note(&location, now);
                }
            }
        }
    }
}
