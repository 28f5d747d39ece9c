//! What a sender asks of the planner, and what it reports.
//!
//! A sender calls [`Planner::next_step`], does as it is told, reports how that went, and asks again.

use std::borrow::Cow;
use std::ops::Range;

use std::time::{Duration, Instant};

use smallvec::SmallVec;
use sss_daemon::Micros;
use sss_schemas::{Epoch, Location};

use super::backlog::Backlog;
use super::presence::Reason;
use super::recall::{Recall, Recalled};
use super::room::{Room, Spans};
use super::session::{Course, Failure, Session};
use super::streams::{SenderState, StreamHandle};
use super::tracking::Planner;
use crate::stored::{Generation, Seq, Stored, StreamId, StreamKey, SubscriberId, SubscriptionId};

/// How long a sender waits for the router to finish the events at the front of its backlog.
const ROUTING_PAUSE: Duration = Duration::from_millis(1);

/// What a sender is to do next.
pub(crate) enum Step<'s> {
    /// End. Another sender is started when there is need.
    Leave,
    /// Keep the connection until woken.
    Idle,
    /// Do nothing until woken, or until this time.
    Pause(Option<Instant>),
    /// Close any connection, and open this one.
    Connect {
        location: Location,
        timeout: Duration,
    },
    /// Read these events from the history, and put them in the session.
    Recall(Recall),
    Send(Delivery<'s>),
}

/// The content of one message. It borrows from the state.
pub(crate) struct Delivery<'s> {
    pub(crate) stream: &'s StreamKey,
    /// How many events it reports as lost, before any other.
    pub(crate) lost: u64,
    /// The last event that is gone.
    pub(crate) last_gone: Seq,
    pub(crate) events: Spans<'s>,
    pub(crate) receipt: Receipt,
}

/// What the acknowledgement of a delivery will mean.
pub(crate) struct Receipt {
    pub(crate) epoch: Epoch,
    /// The stream's position afterwards.
    pub(crate) end: Seq,
    /// Whether it had no room for more.
    pub(crate) is_full: bool,
    lost: u64,
    count: u64,
    /// The events of each subscription. The backlog may be rearranged while they are on their way.
    credits: SmallVec<[(SubscriptionId, Range<Seq>); 2]>,
    generation: Generation,
    sent: Instant,
}

impl Planner {
    pub(crate) fn has_senders_to_wake(&self) -> bool {
        self.streams.has_any_to_wake()
    }

    /// A stream whose sender is to be woken, or started if it has none.
    pub(crate) fn next_to_wake(&mut self) -> Option<StreamHandle> {
        self.streams.next_to_wake()
    }

    /// The names of a stream, unless it has gone.
    pub(crate) fn key_of<'s>(
        &self,
        stored: &'s Stored,
        stream: StreamHandle,
    ) -> Option<&'s StreamKey> {
        self.streams
            .has(stream)
            .then(|| &stored.tables().streams()[stream.id].key)
    }

    pub(crate) fn next_step<'s>(
        &mut self,
        stored: &'s Stored,
        session: &mut Session,
        is_connected: bool,
        now: Instant,
    ) -> Step<'s> {
        let Some((id, subscriber)) = self.subject_of(stored, session) else {
            return Step::Leave;
        };
        let recalled = session.recalled.take();
        let stream = &mut self.streams[id];
        if std::mem::take(&mut stream.retry_now) {
            session.end_pause();
        }
        if stored.is_held(id) || stream.backlog.run_count() == 0 {
            stream.sender = if is_connected {
                SenderState::Idle
            } else {
                SenderState::Absent
            };
            return if is_connected {
                Step::Idle
            } else {
                Step::Leave
            };
        }
        let locations = self.presence.locations(subscriber);
        let barred = |location: &Location| self.presence.barred_until(subscriber, location, now);
        match session.course(locations, barred, is_connected, now, &mut self.random) {
            Course::Pause(until) => Step::Pause(until),
            Course::Connect { location, timeout } => Step::Connect {
                location: *location,
                timeout,
            },
            Course::Stay => self.plan_delivery(stored, id, recalled.as_deref(), now),
        }
    }

    /// The subscriber has acknowledged a delivery. `at` is the same time as `now`, for the record.
    pub(crate) fn acknowledged(
        &mut self,
        stored: &Stored,
        session: &mut Session,
        receipt: Receipt,
        now: Instant,
        at: Micros,
    ) {
        let Some((id, subscriber)) = self.subject_of(stored, session) else {
            return;
        };
        session.succeeded(now);
        if let Some(location) = session.target() {
            self.presence.note_contact(subscriber, location, now);
        }
        self.streams.end_failing(id);
        let stream = &mut self.streams[id];
        stream
            .window
            .acknowledged(receipt.count, now - receipt.sent);
        if stored.epoch_of(id) != receipt.epoch {
            cov_mark::hit!(acknowledgement_is_of_an_old_epoch);
            return;
        }
        stream.backlog.advance(receipt.end);
        self.totals.lost += receipt.lost;
        for (subscription, events) in receipt.credits {
            // Its id may have been given to a newer subscription.
            let row = self.subscriptions.get(subscription);
            if row.is_some_and(|row| row.added <= receipt.generation) {
                self.credit(subscription, events, at);
            }
        }
        self.mark_unsaved(id);
        self.schedule(stored, id);
    }

    /// An attempt has failed. There is a `receipt` if it got as far as sending.
    ///
    /// Says whether that counts as a failure. A better tier that is still down is none.
    pub(crate) fn failed(
        &mut self,
        stored: &Stored,
        session: &mut Session,
        failure: Failure,
        receipt: Option<&Receipt>,
        now: Instant,
    ) -> bool {
        let Some((id, subscriber)) = self.subject_of(stored, session) else {
            return false;
        };
        let window = &mut self.streams[id].window;
        match (failure, receipt) {
            (Failure::TimedOut, Some(receipt)) => window.timed_out(receipt.count),
            (_, Some(receipt)) => window.refused(receipt.count),
            (_, None) => {}
        }
        if matches!(failure, Failure::Unreachable | Failure::Closed) {
            self.presence.lose_contact(subscriber, now);
        }
        if !session.failed(failure, now, &mut self.random) {
            return false;
        }
        self.totals.failures += 1;
        self.streams.count_failure(id, now);
        if self.presence.is_down(subscriber) {
            self.streams.end_failing(id);
        }
        self.presence.ask_about(subscriber, Reason::Check);
        self.mark_unsaved(id);
        // What it was owed may have gone while the attempt was under way.
        self.schedule(stored, id);
        true
    }

    /// The subscriber has closed a connection between deliveries, as it may.
    pub(crate) fn disconnected(&mut self, stored: &Stored, session: &Session, now: Instant) {
        if let Some((_, subscriber)) = self.subject_of(stored, session) {
            self.presence.lose_contact(subscriber, now);
        }
    }

    /// The stream of a session and its subscriber, unless they have gone.
    #[inline]
    fn subject_of(&self, stored: &Stored, session: &Session) -> Option<(StreamId, SubscriberId)> {
        let id = session.stream.id;
        self.streams
            .has(session.stream)
            .then(|| (id, stored.tables().streams()[id].subscriber))
    }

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
        stream.backlog.write_off(log.oldest());
        let mut room = Room {
            events: stream.window.size(),
            bytes: self.limits.delivery_bytes,
            is_named: key.name.is_some(),
        };
        let backlog = &stream.backlog;
        let mut horizon = backlog.horizon(self.router.routed());

        let hole = recalled.map_or(0..0, |recalled| recalled.hole.clone());
        let first = backlog.first_readable(log.oldest(), &hole);
        let lost_end = first.min(horizon);
        let lost = count_before(backlog, lost_end);
        let disk_end = log.first_in_memory();
        let is_on_disk =
            first < disk_end && backlog.ranges_within(first..disk_end).next().is_some();
        let events = if is_on_disk {
            horizon = horizon
                .min(disk_end)
                .min(backlog.first_unmatched(first).unwrap_or(Seq::MAX));
            let find = |seq| Some(Cow::Owned(recalled?.segment_with(seq)?.clone()));
            room.fill(log, backlog, first..horizon, find)
        } else {
            let mut reader = log.reader();
            let find = |seq| reader.segment_with(seq).map(Cow::Borrowed);
            room.fill(log, backlog, first..horizon, find)
        };
        let last_end = events.last().map(|(_, last)| last.end);
        let Some(end) = last_end.or((lost > 0).then_some(lost_end)) else {
            let ranges = room.ranges_to_fill(backlog.ranges_within(first..horizon));
            if !is_on_disk || ranges.is_empty() {
                // The router has yet to finish the first events.
                return Step::Pause(Some(now + ROUTING_PAUSE));
            }
            return Step::Recall(Recall {
                ranges,
                max_bytes: room.bytes,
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
            is_full: room.is_used_up(),
            lost,
            count: stream.window.size() - room.events,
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
