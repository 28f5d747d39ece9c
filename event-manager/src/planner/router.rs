//! From new events to the subscriptions that they match.
//!
//! Subscriptions with the same conditions share a *route*, which is matched once however many there
//! are. Consecutive events that take the same routes are handed out together.
//!
//! The router serves every stream, so it takes on no work that could keep it for long. A pattern
//! that the index cannot tell from many others, or that may be very slow, gets no route. Its stream
//! scans all new events for itself, and only that stream is delayed.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use sss_daemon::id_type;
use sss_daemon::table::{Rows, Table};
use sss_schemas::EventField;
use sss_schemas::pattern::{Ids, PatternIndex, Postings};

use super::matching::{Allowance, Trial};
use crate::stored::{EventPattern, Segment, Seq, Stored, StreamId, Subscription, SubscriptionId};

/// A pattern that may take more steps than this on one event gets no route.
const MAX_PATTERN_STEPS: usize = 8_000_000;
/// What the planner spends on one [`Routed`].
const HANDOUT_STEPS: usize = 40;
/// It matches events until this many subscriptions wait to hear of them. Handing those out
/// together lets their cache misses overlap.
const HANDOUTS_AT_ONCE: usize = 128;

id_type! {
    struct RouteId;
}

/// The bounds on the router's work and memory.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RouterLimits {
    /// How many patterns may share a key of the index.
    pub(crate) neighbours: usize,
    /// The bytes of events that it keeps after they have left the cache, until it gets to them.
    pub(crate) evicted_bytes: usize,
}

/// What the router has found.
pub(super) enum Routed {
    Match(SubscriptionId, Range<Seq>),
    /// The stream has to scan these events for itself.
    Unknown(StreamId, Range<Seq>),
}

pub(super) struct Router {
    limits: RouterLimits,
    routes: Table<RouteId, Route>,
    by_conditions: Postings,
    index: PatternIndex<EventField>,
    memberships: Rows<SubscriptionId, Membership>,
    /// The streams that have subscriptions with no route, and how many.
    unrouted: BTreeMap<StreamId, usize>,

    /// All about earlier events has been handed out.
    routed: Seq,
    /// A *pass* covers the events that were new when it began. These streams have yet to hear of it.
    pass_end: Seq,
    untold: Vec<StreamId>,
    /// The events from `routed` to here have been matched, and are in `runs`.
    run_end: Seq,
    runs: Runs,
    /// The routes of the run that is being matched.
    run_routes: Vec<u32>,
    /// The first events of subscriptions that joined while it was behind. No run goes across one, so
    /// a run counts whole for each recipient or not at all, and backlogs stay in order.
    joins: VecDeque<Seq>,
    /// The matching of the event `run_end`.
    trial: Trial,
    evicted: VecDeque<Arc<Segment>>,
    evicted_bytes: usize,
}

#[derive(Clone)]
struct Route {
    /// A copy, since following a pointer to it would cost each event a cache miss.
    pattern: EventPattern,
    /// The subscriptions that have this pattern.
    members: Ids,
}

/// Runs of events that take the same routes, and the subscriptions that have yet to hear of each.
#[derive(Default)]
struct Runs {
    /// Oldest first. Each starts where the one before ends.
    queue: VecDeque<Run>,
    /// Those of all runs, in the same order.
    recipients: VecDeque<u32>,
}

struct Run {
    end: Seq,
    recipient_count: usize,
}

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
            untold: Vec::new(),
            run_end: next,
            runs: Runs::default(),
            run_routes: Vec::new(),
            joins: VecDeque::new(),
            trial: Trial::default(),
            evicted: VecDeque::new(),
            evicted_bytes: 0,
        }
    }

    /// The first event that it has not finished.
    #[inline]
    pub(super) fn routed(&self) -> Seq {
        self.routed
    }

    /// Whether it leaves all matching to this stream.
    pub(super) fn leaves_to(&self, stream: StreamId) -> bool {
        self.unrouted.contains_key(&stream)
    }

    /// Adds a subscription before the event `next`. It may then be reported for older events too.
    ///
    /// Says whether it got a route. Only then are its matches reported.
    pub(super) fn join(
        &mut self,
        id: SubscriptionId,
        subscription: &Subscription,
        next: Seq,
    ) -> bool {
        self.forget_passed_joins();
        if next > self.run_end && self.joins.back() != Some(&next) {
            self.joins.push_back(next);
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

    /// Removes a subscription. It may still be reported for events that are half done.
    pub(super) fn leave(&mut self, id: SubscriptionId) {
        match self.memberships.remove(id) {
            Some(Membership::Route(route)) => {
                let number = u32::from(route);
                if !self.routes[route].members.remove_unless_last(id.into()) {
                    let pattern = self.routes.remove(route).pattern;
                    self.index.remove(&pattern, number);
                    self.by_conditions
                        .remove(self.by_conditions.hash(pattern.conditions()), number);
                }
            }
            Some(Membership::Unrouted(stream)) => match self.unrouted.get_mut(&stream) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(self.unrouted.remove(&stream)),
            },
            None => {}
        }
    }

    /// Keeps a segment that has left the cache, if it is still needed. Then only the streams that
    /// it matches are told of a loss, and told the exact number.
    pub(super) fn keep(&mut self, segment: Arc<Segment>) {
        if segment.seqs().end > self.run_end && self.evicted_bytes < self.limits.evicted_bytes {
            cov_mark::hit!(router_keeps_evicted_events);
            self.evicted_bytes += segment.bytes();
            self.evicted.push_back(segment);
        }
    }

    /// The next thing that it finds, or `None` if it has caught up or spent the allowance.
    #[inline]
    pub(super) fn next(&mut self, stored: &Stored, allowance: &mut Allowance) -> Option<Routed> {
        loop {
            while let Some(done) = self.runs.queue.pop_front_if(|run| run.recipient_count == 0) {
                self.routed = done.end;
            }
            if self.untold.is_empty() && self.runs.queue.is_empty() {
                self.routed = self.run_end;
            }
            if allowance.is_spent() {
                return None;
            }
            if let Some(stream) = self.untold.pop() {
                allowance.charge(HANDOUT_STEPS);
                return Some(Routed::Unknown(stream, self.routed..self.pass_end));
            }
            if let Some((subscription, end)) = self.runs.next_recipient() {
                allowance.charge(HANDOUT_STEPS);
                return Some(Routed::Match(subscription, self.routed..end));
            }
            if self.routed < self.pass_end {
                self.find_runs(stored, allowance);
            } else if self.routed < stored.log().next() {
                self.pass_end = stored.log().next();
                self.untold.extend(self.unrouted.keys());
            } else {
                self.release_evicted();
                return None;
            }
        }
    }

    /// Matches some more events.
    fn find_runs(&mut self, stored: &Stored, allowance: &mut Allowance) {
        if self.index.is_empty() {
            self.skip_pass();
            return;
        }
        self.release_evicted();
        self.forget_passed_joins();
        let start = self.run_end;
        let end = self
            .joins
            .front()
            .map_or(self.pass_end, |join| self.pass_end.min(*join));
        let evicted = self
            .evicted
            .front()
            .filter(|segment| segment.seqs().contains(&start));
        let Some(segment) = evicted.or_else(|| stored.log().segment_with(start)) else {
            self.give_up(stored);
            return;
        };
        let route = |id: &u32| self.routes.rows().get((*id).into());
        let pattern_of = |id| route(&id).map(|route| &route.pattern);
        let mut run_start = start;
        for event in segment.events(start..end) {
            let Some(routes) = self
                .trial
                .advance(&event, &self.index, pattern_of, allowance)
            else {
                break;
            };
            if event.seq > run_start && *routes != self.run_routes {
                self.runs
                    .push(event.seq, self.run_routes.iter().filter_map(route));
                run_start = event.seq;
                if self.runs.recipients.len() >= HANDOUTS_AT_ONCE {
                    break;
                }
            }
            if event.seq == run_start {
                std::mem::swap(routes, &mut self.run_routes);
            }
            self.trial.reset();
            self.run_end += 1;
        }
        if self.run_end > run_start {
            self.runs
                .push(self.run_end, self.run_routes.iter().filter_map(route));
        }
    }

    /// It has fallen so far behind that events are gone. So every stream scans for itself.
    fn give_up(&mut self, stored: &Stored) {
        cov_mark::hit!(router_gives_up);
        self.pass_end = stored.log().next();
        self.untold
            .extend(stored.tables().streams().iter().map(|(id, _)| id));
        self.skip_pass();
    }

    fn skip_pass(&mut self) {
        self.run_end = self.pass_end;
        self.trial.reset();
    }

    fn forget_passed_joins(&mut self) {
        while self
            .joins
            .pop_front_if(|join| *join <= self.run_end)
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

    /// Finds or opens the route for `pattern`, unless that would cost too much.
    fn join_route(&mut self, member: SubscriptionId, pattern: &EventPattern) -> Option<RouteId> {
        let hash = self.by_conditions.hash(pattern.conditions());
        let is_same = |id: &RouteId| self.routes[*id].pattern.conditions() == pattern.conditions();
        if let Some(route) = self
            .by_conditions
            .ids(hash)
            .map(RouteId::from)
            .find(is_same)
        {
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
        if !self
            .index
            .try_insert(pattern, route.into(), self.limits.neighbours)
        {
            self.routes.remove(route);
            return None;
        }
        self.by_conditions.insert(hash, route.into());
        Some(route)
    }
}

impl Runs {
    #[inline]
    fn push<'r>(&mut self, end: Seq, routes: impl Iterator<Item = &'r Route>) {
        let before = self.recipients.len();
        for route in routes {
            route.members.append_to(&mut self.recipients);
        }
        self.queue.push_back(Run {
            end,
            recipient_count: self.recipients.len() - before,
        });
    }

    /// A subscription that has yet to hear of the first run, and where that run ends.
    #[inline]
    fn next_recipient(&mut self) -> Option<(SubscriptionId, Seq)> {
        let run = self.queue.front_mut()?;
        run.recipient_count -= 1;
        Some((self.recipients.pop_front()?.into(), run.end))
    }
}
