//! Which of a subscriber's locations a sender tries, and when.
//!
//! A *round* tries each location once, lowest tier first, and in random order within a tier. A
//! round with no success is followed by a pause, which grows each time (backoff).
//!
//! A sender stays with a location that works. If a better tier is listed, the sender *probes* it
//! now and then by starting a new round, to see whether that tier is back.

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
/// The longest probe interval while the better tier takes no connection, which is cheap to find
/// out.
const MAX_UNREACHABLE_PROBE_INTERVAL: Duration = Duration::from_secs(20);
/// The longest probe interval while the better tier takes connections but fails deliveries. Such a
/// probe delays the stream for long.
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(300);
/// A probe's connection timeout is its interval divided by this.
const PROBE_TIME_DIVISOR: u32 = 10;

/// How an attempt went wrong.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Failure {
    /// No connection could be opened.
    Unreachable,
    /// The connection ended with no reply.
    Closed,
    /// The reply was an error, or was malformed.
    Refused,
    /// No reply came in time.
    TimedOut,
}

/// The planner's state for one sender. The sender owns it, and passes it to each call.
pub(crate) struct Session {
    pub(super) stream: StreamHandle,
    /// What the sender has read from the history, for its next step.
    pub(crate) recalled: Option<Box<Recalled>>,
    /// The subscriber's locations, which the indexes below refer to.
    locations: Locations,
    /// The location that is in use, or being tried.
    target: Option<usize>,
    /// Whether the last delivery to the target was acknowledged.
    is_target_working: bool,
    /// The locations that this round has yet to try. The next is at the end.
    untried: Vec<usize>,
    is_failing: bool,
    backoff: Duration,
    paused_until: Option<Instant>,
    probe_interval: Duration,
    /// When to probe for a better tier, if one is listed.
    next_probe: Option<Instant>,
    /// During a probe, the tier that was working before.
    fallback_tier: Option<i64>,
}

/// Where the next delivery goes.
pub(super) enum Destination {
    /// To the location that is already connected.
    Connected,
    /// To this location, once a connection has been opened.
    Connect {
        location: Box<Location>,
        timeout: Duration,
    },
    /// Nowhere until this time. There is no time if no location is up.
    Pause(Option<Instant>),
}

impl Session {
    pub(crate) fn new(stream: StreamHandle) -> Self {
        Self {
            stream,
            recalled: None,
            locations: Locations::default(),
            target: None,
            is_target_working: false,
            untried: Vec::new(),
            is_failing: false,
            backoff: MIN_BACKOFF,
            paused_until: None,
            probe_interval: MIN_PROBE_INTERVAL,
            next_probe: None,
            fallback_tier: None,
        }
    }

    /// Whether the last attempt failed.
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

    /// Decides where the next delivery goes. `blocked_until` tells until when no new connection to
    /// a location may be opened.
    pub(super) fn choose_destination(
        &mut self,
        locations: &Locations,
        blocked_until: impl Fn(&Location) -> Option<Instant>,
        is_connected: bool,
        now: Instant,
        rng: &mut StdRng,
    ) -> Destination {
        if !Arc::ptr_eq(&self.locations, locations) {
            self.set_locations(locations, now);
        }
        if self.is_target_working && self.next_probe.is_some_and(|time| time <= now) {
            cov_mark::hit!(better_tier_is_probed);
            self.fallback_tier = self.target().map(Location::tier);
            self.leave_target();
        }
        match self.target() {
            Some(_) if is_connected => return Destination::Connected,
            Some(target) if blocked_until(target).is_none() => return self.connect(target),
            _ => self.leave_target(),
        }
        if let Some(until) = self.paused_until.filter(|until| *until > now) {
            return Destination::Pause(Some(until));
        }
        if self.untried.is_empty() {
            self.begin_round(None, rng);
        }
        let mut pause = None;
        while let Some(index) = self.untried.pop() {
            let location = &self.locations[index];
            pause = blocked_until(location);
            if pause.is_none() {
                self.target = Some(index);
                return self.connect(location);
            }
        }
        // No location is up, or the last of the round is blocked. Others may have been tried before
        // that one, so retry after the usual backoff if that ends sooner than the block.
        let Some(unblocked) = pause else {
            return Destination::Pause(None);
        };
        let backoff_end = self.start_backoff(now, rng);
        Destination::Pause(Some(unblocked.min(backoff_end)))
    }

    /// Records an acknowledgement from the target.
    pub(super) fn succeeded(&mut self, now: Instant) {
        if self.is_target_working {
            return;
        }
        self.is_target_working = true;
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

    /// Records a failed attempt, and returns whether it counts as a failure of the stream.
    pub(super) fn failed(&mut self, failure: Failure, now: Instant, rng: &mut StdRng) -> bool {
        let is_probe = self.target().is_some_and(|target| self.is_probe(target));
        if is_probe {
            let max = match failure {
                Failure::Unreachable => MAX_UNREACHABLE_PROBE_INTERVAL.max(self.probe_interval),
                _ => MAX_PROBE_INTERVAL,
            };
            self.probe_interval = (self.probe_interval * 2).min(max);
        }
        if self.is_target_working {
            self.begin_round(self.target, rng);
        }
        self.leave_target();
        if self.untried.is_empty() {
            self.fallback_tier = None;
            self.start_backoff(now, rng);
        }
        let is_counted = !is_probe || failure != Failure::Unreachable;
        self.is_failing |= is_counted;
        is_counted
    }

    /// Switches to a new list of locations. The target stays if it is still listed as up, and any
    /// better tier is probed at once.
    fn set_locations(&mut self, locations: &Locations, now: Instant) {
        let before = std::mem::replace(&mut self.locations, locations.clone());
        let find = |old: usize| {
            locations
                .iter()
                .position(|new| new.down().is_none() && new.has_identity_of(&before[old]))
        };
        self.target = self.target.and_then(find);
        self.is_target_working &= self.target.is_some();
        self.untried.clear();
        self.paused_until = None;
        self.fallback_tier = None;
        self.next_probe = self.has_better_tier().then_some(now);
    }

    fn begin_round(&mut self, except: Option<usize>, rng: &mut StdRng) {
        self.untried = (0..self.locations.len())
            .filter(|index| Some(*index) != except && self.locations[*index].down().is_none())
            .collect();
        self.untried.shuffle(rng);
        self.untried
            .sort_by_cached_key(|index| std::cmp::Reverse(self.locations[*index].tier()));
    }

    fn leave_target(&mut self) {
        self.target = None;
        self.is_target_working = false;
    }

    fn start_backoff(&mut self, now: Instant, rng: &mut StdRng) -> Instant {
        let until = now + self.backoff.mul_f32(rng.random_range(0.5..=1.0));
        self.backoff = (self.backoff * 2).min(MAX_BACKOFF);
        self.paused_until = Some(until);
        until
    }

    fn connect(&self, location: &Location) -> Destination {
        let mut timeout = limits::HANDSHAKE_TIME;
        if self.is_probe(location) {
            timeout = timeout.min(self.probe_interval / PROBE_TIME_DIVISOR);
        }
        Destination::Connect {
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
