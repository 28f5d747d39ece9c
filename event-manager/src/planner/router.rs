//! Matching new events against all subscriptions.
//!
//! Subscriptions with the same conditions share a *route*, whose pattern is matched once for all of
//! them. Consecutive events that take the same routes are reported together, as one run.
//!
//! The router serves every stream, so it must never be slow. A pattern gets no route if it may be
//! very slow to match, or if the index cannot tell it from many others. Such a subscription's
//! stream scans all new events for itself, and only that stream is delayed.
//!
//! The planner calls [`Router::next`] until it returns `None`. The router can stop anywhere when
//! its budget is spent, so it keeps three positions in the log:
//!
//! ```text
//!       routed              run_end              pass_end
//!  done   │  matched, and     │  to be matched     │  left for the
//!         │  being reported   │  in this pass      │  next pass
//! ```

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use sss_daemon::id_type;
use sss_daemon::table::{Rows, Table};
use sss_schemas::EventField;
use sss_schemas::pattern::{Ids, PatternIndex, Postings};

use super::limits::RouterLimits;
use super::matching::{EventMatching, StepBudget};
use crate::stored::{EventPattern, Segment, Seq, Stored, StreamId, Subscription, SubscriptionId};

/// A pattern that may take more steps than this on one event gets no route.
const MAX_PATTERN_STEPS: usize = 8_000_000;
/// What the planner spends on handling one [`Routed`].
const REPORT_STEPS: usize = 40;
/// The router keeps matching until this many reports are pending. Making them together lets their
/// cache misses overlap.
const MAX_PENDING_REPORTS: usize = 128;

id_type! {
    struct RouteId;
}

/// One report from the router.
pub(super) enum Routed {
    /// These consecutive events match the subscription.
    Match(SubscriptionId, Range<Seq>),
    /// The stream has to scan these events for itself.
    NeedsScan(StreamId, Range<Seq>),
}

pub(super) struct Router {
    limits: RouterLimits,
    routes: Table<RouteId, Route>,
    /// Finds the route that has certain conditions, so that a new subscription can share it.
    by_conditions: Postings,
    /// Finds the routes that an event may match.
    index: PatternIndex<EventField>,
    memberships: Rows<SubscriptionId, Membership>,
    /// For each stream that has subscriptions without a route, how many it has.
    unrouted: BTreeMap<StreamId, usize>,

    /// Everything about earlier events has been reported.
    routed: Seq,
    /// The end of the current *pass*, which covers the events that were new when it began.
    pass_end: Seq,
    /// The streams that have yet to be told to scan the events of this pass.
    streams_to_notify: Vec<StreamId>,
    /// The events from `routed` to here have been matched, and are in `runs`.
    run_end: Seq,
    runs: PendingRuns,
    /// The routes of the run that is being built.
    run_routes: Vec<u32>,
    /// The first event of each subscription that was added while the router was behind. No run
    /// crosses a boundary, so a run applies to a subscription either wholly or not at all, and
    /// backlogs stay in order.
    boundaries: VecDeque<Seq>,
    /// The state of matching the event `run_end`.
    matching: EventMatching,
    /// Segments that have left the cache before the router got to them.
    evicted: VecDeque<Arc<Segment>>,
    evicted_bytes: usize,
}

#[derive(Clone)]
struct Route {
    /// This is a copy, because following a pointer would cost a cache miss for each event.
    pattern: EventPattern,
    /// The subscriptions that have this pattern.
    members: Ids,
}

/// Matched runs of events, and the subscriptions to which each has yet to be reported.
#[derive(Default)]
struct PendingRuns {
    /// Oldest first. Each run starts where the one before it ends.
    queue: VecDeque<PendingRun>,
    /// The subscription ids of all the runs, in the same order.
    recipients: VecDeque<u32>,
}

struct PendingRun {
    end: Seq,
    recipient_count: usize,
}

/// Whether a subscription has a route.
#[derive(Clone, Copy)]
enum Membership {
    Route(RouteId),
    Unrouted(StreamId),
}

impl Router {
    /// A router with no subscriptions, whose first event is `next`.
    pub(super) fn new(next: Seq, limits: RouterLimits) -> Self {
        Self {
            limits,
            routes: Table::default(),
            by_conditions: Postings::default(),
            index: PatternIndex::default(),
            memberships: Rows::default(),
            unrouted: BTreeMap::new(),
            routed: next,
            pass_end: next,
            streams_to_notify: Vec::new(),
            run_end: next,
            runs: PendingRuns::default(),
            run_routes: Vec::new(),
            boundaries: VecDeque::new(),
            matching: EventMatching::default(),
            evicted: VecDeque::new(),
            evicted_bytes: 0,
        }
    }

    /// The first event that the router has not finished.
    #[inline]
    pub(super) fn routed(&self) -> Seq {
        self.routed
    }

    /// Whether the stream has to scan every new event for itself.
    pub(super) fn has_unrouted_subscriptions(&self, stream: StreamId) -> bool {
        self.unrouted.contains_key(&stream)
    }

    /// Adds a subscription whose first event is `next`. The router may report older events for it
    /// too, which the caller must ignore.
    ///
    /// Returns whether the subscription got a route. Only then are its matches reported.
    pub(super) fn add_subscription(
        &mut self,
        id: SubscriptionId,
        subscription: &Subscription,
        next: Seq,
    ) -> bool {
        self.forget_passed_boundaries();
        if next > self.run_end && self.boundaries.back() != Some(&next) {
            self.boundaries.push_back(next);
        }
        let membership = match self.join_route(id, &subscription.pattern) {
            Some(route) => Membership::Route(route),
            None => {
                cov_mark::hit!(pattern_gets_no_route);
                *self.unrouted.entry(subscription.stream).or_default() += 1;
                Membership::Unrouted(subscription.stream)
            }
        };
        self.memberships.set(id, membership);
        matches!(membership, Membership::Route(_))
    }

    /// Removes a subscription. It may still be reported for events that have already been matched.
    pub(super) fn remove_subscription(&mut self, id: SubscriptionId) {
        match self.memberships.remove(id) {
            Some(Membership::Route(route)) => {
                let number = u32::from(route);
                let has_other_members = self.routes[route].members.remove_unless_last(id.into());
                if !has_other_members {
                    let pattern = self.routes.remove(route).pattern;
                    self.index.remove(&pattern, number);
                    let hash = self.by_conditions.hash(pattern.conditions());
                    self.by_conditions.remove(hash, number);
                }
            }
            Some(Membership::Unrouted(stream)) => match self.unrouted.get_mut(&stream) {
                Some(count @ 2..) => *count -= 1,
                _ => {
                    self.unrouted.remove(&stream);
                }
            },
            None => {}
        }
    }

    /// Holds on to a segment that has left the cache unrouted. Its events can then still be
    /// matched, so only the streams that were owed them are told of a loss, and with the exact
    /// number.
    pub(super) fn keep_evicted(&mut self, segment: Arc<Segment>) {
        if segment.seqs().end > self.run_end && self.evicted_bytes < self.limits.evicted_bytes {
            cov_mark::hit!(router_keeps_evicted_events);
            self.evicted_bytes += segment.bytes();
            self.evicted.push_back(segment);
        }
    }

    /// Returns the next report, or `None` if the router has caught up or the budget is spent.
    #[inline]
    pub(super) fn next(&mut self, stored: &Stored, budget: &mut StepBudget) -> Option<Routed> {
        loop {
            while let Some(done) = self.runs.queue.pop_front_if(|run| run.recipient_count == 0) {
                self.routed = done.end;
            }
            if self.streams_to_notify.is_empty() && self.runs.queue.is_empty() {
                self.routed = self.run_end;
            }
            if budget.is_spent() {
                return None;
            }
            if let Some(stream) = self.streams_to_notify.pop() {
                budget.charge(REPORT_STEPS);
                return Some(Routed::NeedsScan(stream, self.routed..self.pass_end));
            }
            if let Some((subscription, end)) = self.runs.next_recipient() {
                budget.charge(REPORT_STEPS);
                return Some(Routed::Match(subscription, self.routed..end));
            }
            if self.routed < self.pass_end {
                self.find_runs(stored, budget);
            } else if self.routed < stored.log().next_seq() {
                self.pass_end = stored.log().next_seq();
                self.streams_to_notify.extend(self.unrouted.keys());
            } else {
                self.release_evicted();
                return None;
            }
        }
    }

    /// Matches events from `run_end` on, and queues their runs.
    fn find_runs(&mut self, stored: &Stored, budget: &mut StepBudget) {
        if self.index.is_empty() {
            self.skip_pass();
            return;
        }
        self.release_evicted();
        self.forget_passed_boundaries();
        let start = self.run_end;
        let end = self
            .boundaries
            .front()
            .map_or(self.pass_end, |boundary| self.pass_end.min(*boundary));
        let evicted = self
            .evicted
            .front()
            .filter(|segment| segment.seqs().contains(&start));
        let Some(segment) = evicted.or_else(|| stored.log().segment_with(start)) else {
            self.fall_back_to_scans(stored);
            return;
        };
        let route = |id: &u32| self.routes.rows().get((*id).into());
        let pattern_of = |id| route(&id).map(|route| &route.pattern);
        let mut run_start = start;
        for event in segment.events(start..end) {
            let matched = self
                .matching
                .advance(&event, &self.index, pattern_of, budget);
            let Some(routes) = matched else {
                break;
            };
            // An event that takes other routes than the one before it starts a new run.
            if event.seq > run_start && *routes != self.run_routes {
                self.runs
                    .push(event.seq, self.run_routes.iter().filter_map(route));
                run_start = event.seq;
                if self.runs.recipients.len() >= MAX_PENDING_REPORTS {
                    break;
                }
            }
            if event.seq == run_start {
                std::mem::swap(routes, &mut self.run_routes);
            }
            self.matching.reset();
            self.run_end += 1;
        }
        if self.run_end > run_start {
            self.runs
                .push(self.run_end, self.run_routes.iter().filter_map(route));
        }
    }

    /// Makes every stream scan for itself, because the router is so far behind that its next event
    /// is no longer in memory.
    fn fall_back_to_scans(&mut self, stored: &Stored) {
        cov_mark::hit!(router_gives_up);
        self.pass_end = stored.log().next_seq();
        self.streams_to_notify
            .extend(stored.tables().streams().iter().map(|(id, _)| id));
        self.skip_pass();
    }

    fn skip_pass(&mut self) {
        self.run_end = self.pass_end;
        self.matching.reset();
    }

    fn forget_passed_boundaries(&mut self) {
        while self
            .boundaries
            .pop_front_if(|boundary| *boundary <= self.run_end)
            .is_some()
        {}
    }

    fn release_evicted(&mut self) {
        while let Some(done) = self
            .evicted
            .pop_front_if(|segment| segment.seqs().end <= self.run_end)
        {
            self.evicted_bytes -= done.bytes();
        }
    }

    /// Adds `member` to the route for `pattern`, which is created if necessary. Returns `None` if
    /// the pattern is too costly to route.
    fn join_route(&mut self, member: SubscriptionId, pattern: &EventPattern) -> Option<RouteId> {
        let hash = self.by_conditions.hash(pattern.conditions());
        let is_same = |id: &RouteId| self.routes[*id].pattern.conditions() == pattern.conditions();
        let existing = self
            .by_conditions
            .ids(hash)
            .map(RouteId::from)
            .find(is_same);
        if let Some(route) = existing {
            self.routes[route].members.insert(member.into());
            return Some(route);
        }
        if pattern.worst_cost() > MAX_PATTERN_STEPS {
            return None;
        }
        let route = self.routes.insert(Route {
            pattern: pattern.clone(),
            members: Ids::of(member.into()),
        });
        let is_indexed =
            self.index
                .try_insert(pattern, route.into(), self.limits.max_patterns_per_key);
        if !is_indexed {
            self.routes.remove(route);
            return None;
        }
        self.by_conditions.insert(hash, route.into());
        Some(route)
    }
}

impl PendingRuns {
    #[inline]
    fn push<'r>(&mut self, end: Seq, routes: impl Iterator<Item = &'r Route>) {
        let before = self.recipients.len();
        for route in routes {
            route.members.append_to(&mut self.recipients);
        }
        self.queue.push_back(PendingRun {
            end,
            recipient_count: self.recipients.len() - before,
        });
    }

    /// Takes a subscription to which the first run has yet to be reported, together with that run's
    /// end.
    #[inline]
    fn next_recipient(&mut self) -> Option<(SubscriptionId, Seq)> {
        let run = self.queue.front_mut()?;
        run.recipient_count -= 1;
        Some((self.recipients.pop_front()?.into(), run.end))
    }
}
