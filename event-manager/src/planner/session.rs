//! Which of a subscriber's locations one sender tries, and when.
//!
//! A *round* tries each location once, lowest tier first and at random among equals. After a round
//! with no success comes a pause, which grows. A sender stays with a location that works. If a
//! better tier is listed, it starts a new round now and then, to see whether that is back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use sss_schemas::{Location, limits};

use super::recall::Recalled;
use super::streams::StreamHandle;
use crate::stored::Locations;

const MIN_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(10);
const MIN_PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// The longest interval while the better tier takes no connection, which costs little to find out.
const USUAL_PROBE_INTERVAL: Duration = Duration::from_secs(20);
/// The longest while it takes connections and fails deliveries, which holds the stream up for long.
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(300);
/// A probe may wait this fraction of its interval for a connection.
const PROBE_TIME_DIVISOR: u32 = 10;

/// How an attempt went wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Failure {
    /// No connection came about.
    Unreachable,
    /// The connection ended with no reply.
    Closed,
    /// The reply was an error, or no reply at all.
    Refused,
    TimedOut,
}

/// What the planner remembers for one sender, for as long as that runs.
pub(crate) struct Session {
    pub(super) stream: StreamHandle,
    /// What the sender has read from the history, for its next step.
    pub(crate) recalled: Option<Box<Recalled>>,
    /// The subscriber's locations, which the indexes below refer to.
    locations: Locations,
    /// The location that is in use, or being tried.
    target: Option<usize>,
    /// Whether the last delivery to the target was acknowledged.
    is_proven: bool,
    /// The rest of this round, last first.
    untried: Vec<usize>,
    is_failing: bool,
    backoff: Duration,
    paused_until: Option<Instant>,
    probe_interval: Duration,
    /// When to look for a better tier, if there is one.
    next_probe: Option<Instant>,
    /// During such a look, the tier that worked before.
    fallback_tier: Option<i64>,
}

/// Where the next delivery goes.
pub(super) enum Course {
    /// To the location that is connected.
    Stay,
    Connect {
        location: Box<Location>,
        timeout: Duration,
    },
    /// Nowhere until this time. With no location that is up there is no such time.
    Pause(Option<Instant>),
}

impl Session {
    pub(crate) fn new(stream: StreamHandle) -> Self {
        Self {
            stream,
            recalled: None,
            locations: Locations::default(),
            target: None,
            is_proven: false,
            untried: Vec::new(),
            is_failing: false,
            backoff: MIN_BACKOFF,
            paused_until: None,
            probe_interval: MIN_PROBE_INTERVAL,
            next_probe: None,
            fallback_tier: None,
        }
    }

    /// Whether its last attempt failed.
    pub(crate) fn is_failing(&self) -> bool {
        self.is_failing
    }

    /// The location that is in use, or being tried.
    pub(crate) fn target(&self) -> Option<&Location> {
        self.target.map(|index| &self.locations[index])
    }

    pub(super) fn end_pause(&mut self) {
        self.paused_until = None;
    }

    /// `barred` says until when no new connection to a location may be opened.
    pub(super) fn course(
        &mut self,
        locations: &Locations,
        barred: impl Fn(&Location) -> Option<Instant>,
        is_connected: bool,
        now: Instant,
        random: &mut StdRng,
    ) -> Course {
        if !Arc::ptr_eq(&self.locations, locations) {
            self.relist(locations, now);
        }
        if self.is_proven && self.next_probe.is_some_and(|time| time <= now) {
            cov_mark::hit!(better_tier_is_probed);
            self.fallback_tier = self.target().map(Location::tier);
            self.leave_target();
        }
        match self.target() {
            Some(_) if is_connected => return Course::Stay,
            Some(target) if barred(target).is_none() => return self.connect(target),
            _ => self.leave_target(),
        }
        if let Some(until) = self.paused_until.filter(|until| *until > now) {
            return Course::Pause(Some(until));
        }
        if self.untried.is_empty() {
            self.begin_round(None, random);
        }
        let mut pause = None;
        while let Some(index) = self.untried.pop() {
            let location = &self.locations[index];
            pause = barred(location);
            if pause.is_none() {
                self.target = Some(index);
                return self.connect(location);
            }
        }
        // Others may have been tried before the one that is barred.
        Course::Pause(pause.map(|until| until.min(self.next_pause(now, random))))
    }

    pub(super) fn succeeded(&mut self, now: Instant) {
        if self.is_proven {
            return;
        }
        self.is_proven = true;
        self.is_failing = false;
        self.untried = Vec::new();
        self.backoff = MIN_BACKOFF;
        self.fallback_tier = None;
        if self.has_better_tier() {
            self.next_probe = Some(now + self.probe_interval);
        } else {
            self.next_probe = None;
            self.probe_interval = MIN_PROBE_INTERVAL;
        }
    }

    /// Says whether this counts as a failure of the stream.
    pub(super) fn failed(&mut self, failure: Failure, now: Instant, random: &mut StdRng) -> bool {
        let is_probe = self.target().is_some_and(|target| self.is_probe(target));
        if is_probe {
            let max = match failure {
                Failure::Unreachable => USUAL_PROBE_INTERVAL.max(self.probe_interval),
                _ => MAX_PROBE_INTERVAL,
            };
            self.probe_interval = (self.probe_interval * 2).min(max);
        }
        if self.is_proven {
            self.begin_round(self.target, random);
        }
        self.leave_target();
        if self.untried.is_empty() {
            self.fallback_tier = None;
            self.next_pause(now, random);
        }
        let counts = !is_probe || failure != Failure::Unreachable;
        self.is_failing |= counts;
        counts
    }

    /// Keeps a target that is still listed as up, and looks at once for a better tier that is new.
    fn relist(&mut self, locations: &Locations, now: Instant) {
        let before = std::mem::replace(&mut self.locations, locations.clone());
        let find = |old: usize| {
            locations
                .iter()
                .position(|new| new.down().is_none() && new.has_identity_of(&before[old]))
        };
        self.target = self.target.and_then(find);
        self.is_proven &= self.target.is_some();
        self.untried.clear();
        self.paused_until = None;
        self.fallback_tier = None;
        self.next_probe = self.has_better_tier().then_some(now);
    }

    fn begin_round(&mut self, except: Option<usize>, random: &mut StdRng) {
        self.untried = (0..self.locations.len())
            .filter(|index| Some(*index) != except && self.locations[*index].down().is_none())
            .collect();
        self.untried.shuffle(random);
        self.untried
            .sort_by_cached_key(|index| std::cmp::Reverse(self.locations[*index].tier()));
    }

    fn leave_target(&mut self) {
        self.target = None;
        self.is_proven = false;
    }

    fn next_pause(&mut self, now: Instant, random: &mut StdRng) -> Instant {
        let until = now + self.backoff.mul_f32(random.random_range(0.5..=1.0));
        self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
        *self.paused_until.insert(until)
    }

    fn connect(&self, location: &Location) -> Course {
        let mut timeout = limits::HANDSHAKE_TIME;
        if self.is_probe(location) {
            timeout = timeout.min(self.probe_interval / PROBE_TIME_DIVISOR);
        }
        Course::Connect {
            location: location.clone().into(),
            timeout,
        }
    }

    fn is_probe(&self, location: &Location) -> bool {
        self.fallback_tier
            .is_some_and(|tier| location.tier() < tier)
    }

    fn has_better_tier(&self) -> bool {
        self.target()
            .is_some_and(|target| self.locations[0].tier() < target.tier())
    }
}
