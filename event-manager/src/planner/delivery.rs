//! The planner's side of delivery: what a sender is told to do, and what it reports back.
//!
//! A sender calls [`Planner::next_step`] and takes that step. It then reports the outcome with
//! [`Planner::acknowledged`], [`Planner::failed`] or [`Planner::disconnected`], and asks again.
//!
//! Events stay in the backlog until they are acknowledged, so a retry is simply the next delivery.
//! The lock is released while a delivery is in flight, and the stream may be moved or removed
//! meanwhile. Each report therefore checks that it still applies.

use std::borrow::Cow;
use std::ops::Range;
use std::time::{Duration, Instant};

use smallvec::SmallVec;
use sss_daemon::Micros;
use sss_schemas::{Epoch, Location};

use super::Planner;
use super::backlog::Backlog;
use super::capacity::{Capacity, Spans};
use super::presence::LookupReason;
use super::recall::{Recall, Recalled};
use super::session::{Destination, Failure, Session};
use super::streams::{SenderState, StreamHandle};
use crate::stored::{Generation, Seq, Stored, StreamId, StreamKey, SubscriberId, SubscriptionId};

/// How long a sender waits for the router to finish the events at the front of its backlog.
const ROUTING_POLL_INTERVAL: Duration = Duration::from_millis(1);

/// What a sender is to do next.
pub(crate) enum Step<'s> {
    /// End the task. Another sender is started when the stream needs one.
    Exit,
    /// There is nothing to send. Keep the connection, and wait to be woken.
    Idle,
    /// Nothing can be sent yet. Wait until this time, or until woken.
    Pause(Option<Instant>),
    /// Close any connection, and open this one.
    Connect {
        location: Location,
        timeout: Duration,
    },
    /// Read these events from the history, and put them in the session.
    Recall(Recall),
    /// Send this message on the open connection.
    Send(Delivery<'s>),
}

/// The content of one message. It borrows from the state.
pub(crate) struct Delivery<'s> {
    pub(crate) stream: &'s StreamKey,
    /// How many events the message reports as lost. That report comes before the events.
    pub(crate) lost: u64,
    /// The last event that the report of a loss covers.
    pub(crate) last_gone: Seq,
    pub(crate) events: Spans<'s>,
    pub(crate) receipt: Receipt,
}

/// What the planner needs to know when a delivery is acknowledged or fails. The sender keeps it
/// while the delivery is in flight.
pub(crate) struct Receipt {
    pub(crate) epoch: Epoch,
    /// The stream's position once the delivery is acknowledged.
    pub(crate) end: Seq,
    /// Whether the delivery had no room for more events.
    pub(crate) is_full: bool,
    lost: u64,
    /// How many events the delivery has.
    count: u64,
    /// Which events count for which subscription. They are copied here, because the backlog may be
    /// rearranged while the delivery is in flight.
    credits: SmallVec<[(SubscriptionId, Range<Seq>); 2]>,
    /// Subscriptions that are newer than this had no part in the delivery.
    generation: Generation,
    sent: Instant,
}

impl Planner {
    pub(crate) fn has_senders_to_wake(&self) -> bool {
        self.streams.has_any_to_wake()
    }

    /// Takes the next stream whose sender has to be woken, or started if there is none.
    pub(crate) fn next_to_wake(&mut self) -> Option<StreamHandle> {
        self.streams.next_to_wake()
    }

    /// The names of a stream, unless it has been removed.
    pub(crate) fn key_of<'s>(
        &self,
        stored: &'s Stored,
        stream: StreamHandle,
    ) -> Option<&'s StreamKey> {
        self.streams
            .has(stream)
            .then(|| &stored.tables().streams()[stream.id].key)
    }

    /// Decides what the sender of `session` does next.
    pub(crate) fn next_step<'s>(
        &mut self,
        stored: &'s Stored,
        session: &mut Session,
        is_connected: bool,
        now: Instant,
    ) -> Step<'s> {
        let Some((id, subscriber)) = self.ids_of(stored, session) else {
            return Step::Exit;
        };
        let recalled = session.recalled.take();
        let stream = &mut self.streams[id];
        if stream.retry_now {
            stream.retry_now = false;
            session.end_pause();
        }
        if stored.is_held(id) || stream.backlog.run_count() == 0 {
            if is_connected {
                stream.sender = SenderState::Idle;
                return Step::Idle;
            }
            stream.sender = SenderState::Absent;
            return Step::Exit;
        }
        let locations = self.presence.locations(subscriber);
        let blocked_until =
            |location: &Location| self.presence.blocked_until(subscriber, location, now);
        let destination =
            session.choose_destination(locations, blocked_until, is_connected, now, &mut self.rng);
        match destination {
            Destination::Pause(until) => Step::Pause(until),
            Destination::Connect { location, timeout } => Step::Connect {
                location: *location,
                timeout,
            },
            Destination::Connected => self.plan_delivery(stored, id, recalled.as_deref(), now),
        }
    }

    /// Records that the subscriber has acknowledged a delivery, and moves the stream past its
    /// events. `at` is `now` on the wall clock.
    pub(crate) fn acknowledged(
        &mut self,
        stored: &Stored,
        session: &mut Session,
        receipt: Receipt,
        now: Instant,
        at: Micros,
    ) {
        let Some((id, subscriber)) = self.ids_of(stored, session) else {
            return;
        };
        session.succeeded(now);
        if let Some(location) = session.target() {
            self.presence.on_acknowledgement(subscriber, location, now);
        }
        self.streams.clear_failing(id);
        let stream = &mut self.streams[id];
        stream
            .delivery_size
            .acknowledged(receipt.count, now - receipt.sent);
        // If the stream has been moved in the meantime, its new position stands.
        if stored.epoch_of(id) != receipt.epoch {
            cov_mark::hit!(acknowledgement_is_of_an_old_epoch);
            return;
        }
        stream.backlog.advance(receipt.end);
        self.totals.lost += receipt.lost;
        for (subscription, events) in receipt.credits {
            // The subscription may have been removed, and its id given to a newer one.
            let row = self.subscriptions.get(subscription);
            if row.is_some_and(|row| row.added <= receipt.generation) {
                self.credit(subscription, events, at);
            }
        }
        self.mark_unsaved(id);
        self.schedule(stored, id);
    }

    /// Records a failed attempt. There is a `receipt` if the attempt got as far as sending.
    ///
    /// Returns whether it counts as a failure of the stream. Finding that a better tier is still
    /// unreachable does not.
    pub(crate) fn failed(
        &mut self,
        stored: &Stored,
        session: &mut Session,
        failure: Failure,
        receipt: Option<&Receipt>,
        now: Instant,
    ) -> bool {
        let Some((id, subscriber)) = self.ids_of(stored, session) else {
            return false;
        };
        let delivery_size = &mut self.streams[id].delivery_size;
        match (failure, receipt) {
            (Failure::TimedOut, Some(receipt)) => delivery_size.timed_out(receipt.count),
            (_, Some(receipt)) => delivery_size.refused(receipt.count),
            (_, None) => {}
        }
        if matches!(failure, Failure::Unreachable | Failure::Closed) {
            self.presence.on_lost_contact(subscriber, now);
        }
        let is_counted = session.failed(failure, now, &mut self.rng);
        if !is_counted {
            return false;
        }
        self.totals.failures += 1;
        self.streams.count_failure(id, now);
        // A subscriber that is marked as down is expected to fail, and is not dropped for that.
        if self.presence.is_down(subscriber) {
            self.streams.clear_failing(id);
        }
        self.presence.queue_lookup(subscriber, LookupReason::Check);
        self.mark_unsaved(id);
        // The backlog may have changed during the attempt, or even become empty.
        self.schedule(stored, id);
        true
    }

    /// Records that a connection was closed between deliveries, which is no failure.
    pub(crate) fn disconnected(&mut self, stored: &Stored, session: &Session, now: Instant) {
        if let Some((_, subscriber)) = self.ids_of(stored, session) {
            self.presence.on_lost_contact(subscriber, now);
        }
    }

    /// The stream of a session and its subscriber, unless the stream has been removed.
    #[inline]
    fn ids_of(&self, stored: &Stored, session: &Session) -> Option<(StreamId, SubscriberId)> {
        let id = session.stream.id;
        self.streams
            .has(session.stream)
            .then(|| (id, stored.tables().streams()[id].subscriber))
    }

    /// Builds the next delivery from the front of the backlog. If its events are on disk and not
    /// yet in `recalled`, the step is to recall them first.
    fn plan_delivery<'s>(
        &mut self,
        stored: &'s Stored,
        id: StreamId,
        recalled: Option<&Recalled>,
        now: Instant,
    ) -> Step<'s> {
        let key = &stored.tables().streams()[id].key;
        let log = stored.log();
        let stream = &mut self.streams[id];
        stream.backlog.mark_lost_before(log.first_kept());
        let mut capacity = Capacity {
            events: stream.delivery_size.size(),
            bytes: self.limits.delivery_bytes,
            is_named: key.name.is_some(),
        };
        let backlog = &stream.backlog;
        let mut horizon = backlog.horizon(self.router.routed());

        // Owed events before `first` are gone, and are reported as lost.
        let hole = recalled.map_or(0..0, |recalled| recalled.hole.clone());
        let first = backlog.first_deliverable(log.first_kept(), &hole);
        let lost_end = first.min(horizon);
        let lost = count_before(backlog, lost_end);
        // A delivery takes its events either from the disk or from memory, and never from both.
        let disk_end = log.first_in_memory();
        let is_on_disk =
            first < disk_end && backlog.ranges_within(first..disk_end).next().is_some();
        let events = if is_on_disk {
            horizon = horizon
                .min(disk_end)
                .min(backlog.first_unmatched(first).unwrap_or(Seq::MAX));
            let find = |seq| Some(Cow::Owned(recalled?.segment_with(seq)?.clone()));
            capacity.fill(log, backlog, first..horizon, find)
        } else {
            let mut finder = log.segment_finder();
            let find = |seq| finder.segment_with(seq).map(Cow::Borrowed);
            capacity.fill(log, backlog, first..horizon, find)
        };
        let last_end = events.last().map(|(_, last)| last.end);
        let Some(end) = last_end.or((lost > 0).then_some(lost_end)) else {
            // There is nothing to send yet.
            let ranges = capacity.ranges_to_fill(backlog.ranges_within(first..horizon));
            if !is_on_disk || ranges.is_empty() {
                // The router has yet to finish the first events.
                return Step::Pause(Some(now + ROUTING_POLL_INTERVAL));
            }
            return Step::Recall(Recall {
                ranges,
                max_bytes: capacity.bytes,
                disk_end,
            });
        };

        let sent_runs = backlog.runs().take_while(|run| run.events.start < end);
        let credits = sent_runs.filter_map(|run| {
            let events = run.events.start.max(first)..run.events.end.min(end);
            Some((run.subscription.filter(|_| !events.is_empty())?, events))
        });
        let receipt = Receipt {
            epoch: stored.epoch_of(id),
            end,
            is_full: capacity.is_exhausted(),
            lost,
            count: stream.delivery_size.size() - capacity.events,
            credits: credits.collect(),
            generation: stored.generation(),
            sent: now,
        };
        Step::Send(Delivery {
            stream: key,
            lost,
            last_gone: lost_end - 1,
            events,
            receipt,
        })
    }

    /// Counts delivered events for a subscription.
    fn credit(&mut self, id: SubscriptionId, events: Range<Seq>, at: Micros) {
        let subscription = &mut self.subscriptions[id];
        let stream = &mut self.streams[subscription.stream];
        let counted_from = if subscription.has_route {
            subscription.counters.counted_from.max(stream.counted_from)
        } else {
            Seq::MAX
        };
        let tally = &mut subscription.counters.tally;
        tally.delivered += events.end - events.start;
        // The router has not counted the events before `counted_from` as matches.
        tally.replayed += events.end.min(counted_from).saturating_sub(events.start);
        tally.last = Some(at);
        self.totals.delivered += events.end - events.start;
        if !subscription.is_unsaved {
            subscription.is_unsaved = true;
            stream.unsaved_tallies.push(id);
        }
    }
}

/// How many events of a backlog are before `end`.
fn count_before(backlog: &Backlog, end: Seq) -> u64 {
    backlog
        .ranges_within(0..end)
        .map(|events| events.end - events.start)
        .sum()
}
