//! What a client caches about each component: its locations, which of them have failed, and idle
//! connections.
//!
//! `exchange` asks here which location to try next, and reports how each try went. Clones of a
//! client share one [`Routes`], and everything in it is bounded.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::time::Instant;

use crate::Location;
use crate::wire::Connection;

const MAX_COMPONENTS: usize = 256;
const MAX_IDLE_CONNECTIONS: usize = 32;
/// If a component has more locations than this, a call first chooses among only this many.
const SAMPLE_SIZE: usize = 32;
/// How long the directory's answer is used without asking again.
const LOCATIONS_TTL: Duration = Duration::from_secs(1);
/// For this long after a failure, a location is tried after all the others. The time doubles with
/// each failure in a row, up to 80 s.
const PENALTY: Duration = Duration::from_secs(5);
const MAX_DOUBLINGS: u32 = 4;
/// How long a connection must stay open after its first reply before it is *proven* and can be
/// reused.
///
/// Some components close after each reply, and a request sent into that close would have an unknown
/// outcome.
const PROBATION_TIME: Duration = Duration::from_millis(100);

#[derive(Debug, Default)]
pub(super) struct Routes {
    known: Mutex<HashMap<String, Route>>,
    /// Oldest first.
    idle: Mutex<VecDeque<IdleConnection>>,
}

#[derive(Debug)]
struct Route {
    /// Sorted by tier, and in random order within a tier.
    targets: Vec<Arc<Target>>,
    looked_up_at: Instant,
}

/// One location of a component, and how the last try there went.
#[derive(Debug)]
pub(super) struct Target {
    pub(super) location: Location,
    last_outcome: Mutex<LastOutcome>,
}

#[derive(Clone, Copy, Debug, Default)]
enum LastOutcome {
    #[default]
    Untried,
    Answered,
    Failed {
        at: Instant,
        doublings: u32,
    },
}

#[derive(Debug)]
struct IdleConnection {
    target: Arc<Target>,
    connection: Connection,
    /// When the connection's probation ends.
    proven_at: Instant,
}

/// How calls choose among the locations of one tier.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Selection {
    /// At random, which spreads the load.
    Spread,
    /// A location that has already answered comes first.
    Sticky,
}

impl Routes {
    /// Returns a component's cached targets, in the order in which to try them.
    pub(super) fn targets(&self, component: &str, selection: Selection) -> Vec<Arc<Target>> {
        let targets = self
            .known
            .lock()
            .get(component)
            .map(|route| route.targets.clone());
        sort_by_preference(targets.unwrap_or_default(), selection)
    }

    /// Returns a few good targets of a component that has many, so that a call need not sort them
    /// all. Returns `None` if the component has few, or if the sample has no healthy target of the
    /// best tier.
    pub(super) fn sample(&self, component: &str) -> Option<Vec<Arc<Target>>> {
        let known = self.known.lock();
        let targets = &known.get(component)?.targets;
        if targets.len() <= SAMPLE_SIZE {
            return None;
        }
        let best_tier = targets[0].location.tier();
        let equals = targets.partition_point(|target| target.location.tier() == best_tier);
        // The window starts in the best tier and wraps around. It reaches worse tiers only if the
        // best one is small.
        let candidates = &targets[..equals.max(SAMPLE_SIZE)];
        let start = rand::random_range(0..equals);
        let window = candidates[start..]
            .iter()
            .chain(candidates)
            .take(SAMPLE_SIZE);
        let sample = sort_by_preference(window.cloned().collect(), Selection::Spread);

        let first = &sample[0];
        let is_good = !first.is_penalized() && first.location.tier() == best_tier;
        is_good.then_some(sample)
    }

    /// Whether two of the component's locations have the same wire, and so must be two processes.
    pub(super) fn has_replicas(&self, component: &str) -> bool {
        let known = self.known.lock();
        let Some(route) = known.get(component) else {
            return false;
        };
        let mut wires = BTreeSet::new();
        for target in &route.targets {
            let is_new = wires.insert(target.location.protocol());
            if !is_new {
                return true;
            }
        }
        false
    }

    /// Whether the component was looked up recently, and not all of its locations have failed.
    pub(super) fn is_fresh(&self, component: &str) -> bool {
        let is_fresh = |route: &Route| {
            route.looked_up_at.elapsed() < LOCATIONS_TTL
                && route.targets.iter().any(|target| !target.is_penalized())
        };
        self.known.lock().get(component).is_some_and(is_fresh)
    }

    /// Caches the result of a look-up. A location that was already known keeps its record of
    /// failures, and its idle connections.
    pub(super) fn remember(&self, component: &str, mut locations: Vec<Location>) {
        sort_by_tier(&mut locations, |location| location);
        let mut known = self.known.lock();
        let old = known
            .remove(component)
            .map(|route| route.targets)
            .unwrap_or_default();
        let old: HashMap<String, Arc<Target>> = old
            .into_iter()
            .map(|target| (target.location.to_string(), target))
            .collect();
        let target = |location: Location| match old.get(&location.to_string()) {
            Some(target) if target.location == location => target.clone(),
            _ => Arc::new(Target {
                location,
                last_outcome: Mutex::default(),
            }),
        };
        if known.len() >= MAX_COMPONENTS {
            let oldest = known
                .iter()
                .min_by_key(|(_, route)| route.looked_up_at)
                .map(|(name, _)| name.clone());
            known.remove(&oldest.unwrap_or_default());
        }
        known.insert(
            component.into(),
            Route {
                targets: locations.into_iter().map(target).collect(),
                looked_up_at: Instant::now(),
            },
        );
    }

    /// Takes an idle connection to `target` that is still open. With `must_be_proven`, it takes
    /// only one whose probation is over.
    pub(super) fn take_idle(
        &self,
        target: &Arc<Target>,
        must_be_proven: bool,
    ) -> Option<Connection> {
        let mut idle = self.idle.lock();
        loop {
            let fits = |idle: &IdleConnection| {
                Arc::ptr_eq(&idle.target, target)
                    && (!must_be_proven || idle.proven_at <= Instant::now())
            };
            let at = idle.iter().rposition(fits)?;
            let mut connection = idle.remove(at)?.connection;
            if connection.is_idle() {
                return Some(connection);
            }
        }
    }

    /// Closes all idle connections. A change of this machine's address kills them without any sign.
    pub(super) fn close_idle(&self) {
        self.idle.lock().clear();
    }

    /// Keeps a connection for reuse. Unless the peer is known to keep connections open, its
    /// probation starts now.
    pub(super) fn put_idle(&self, target: &Arc<Target>, connection: Connection, stays_open: bool) {
        let probation = if stays_open {
            Duration::ZERO
        } else {
            PROBATION_TIME
        };
        let proven_at = Instant::now() + probation;
        let mut idle = self.idle.lock();
        if idle.len() >= MAX_IDLE_CONNECTIONS {
            // A burst of unproven connections must not push out the one that is about to be proven.
            if !stays_open && idle.iter().any(|idle| Arc::ptr_eq(&idle.target, target)) {
                return;
            }
            idle.pop_front();
        }
        idle.push_back(IdleConnection {
            target: target.clone(),
            connection,
            proven_at,
        });
    }
}

impl Target {
    pub(super) fn record_answer(&self) {
        *self.last_outcome.lock() = LastOutcome::Answered;
    }

    pub(super) fn record_failure(&self) {
        // Failures during one penalty count as one, so that concurrent calls do not each double it.
        let is_new_failure = !self.is_penalized();
        let mut last_outcome = self.last_outcome.lock();
        let doublings = match *last_outcome {
            LastOutcome::Failed { doublings, .. } => {
                MAX_DOUBLINGS.min(doublings + u32::from(is_new_failure))
            }
            LastOutcome::Untried | LastOutcome::Answered => 0,
        };
        *last_outcome = LastOutcome::Failed {
            at: Instant::now(),
            doublings,
        };
    }

    fn is_penalized(&self) -> bool {
        match *self.last_outcome.lock() {
            LastOutcome::Failed { at, doublings } => at.elapsed() < PENALTY * (1 << doublings),
            LastOutcome::Untried | LastOutcome::Answered => false,
        }
    }
}

/// Sorts with the lowest tier first, and in random order within a tier.
pub(super) fn sort_by_tier<T>(items: &mut [T], location: impl Fn(&T) -> &Location) {
    items.shuffle(&mut rand::rng());
    items.sort_by_cached_key(|item| location(item).tier());
}

/// Sorts by tier, but with the targets that have failed recently at the end.
fn sort_by_preference(mut targets: Vec<Arc<Target>>, selection: Selection) -> Vec<Arc<Target>> {
    if targets.len() > 1 {
        targets.shuffle(&mut rand::rng());
        targets.sort_by_cached_key(|target| {
            let has_answered = matches!(*target.last_outcome.lock(), LastOutcome::Answered);
            (
                target.is_penalized(),
                target.location.tier(),
                selection == Selection::Sticky && !has_answered,
            )
        });
    }
    targets
}

#[cfg(test)]
mod tests {
    use super::*;

    fn routes(tiers: [&str; 3]) -> Routes {
        let at = |port, tier| {
            Location::new("d", "h", port, "basic")
                .unwrap()
                .with(crate::LocationField::Tier, tier)
                .unwrap()
        };
        let routes = Routes::default();
        routes.remember(
            "d",
            (1..)
                .zip(tiers)
                .map(|(port, tier)| at(port, tier))
                .collect(),
        );
        routes
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_stays_with_the_replica_that_answers() {
        let routes = routes(["1"; 3]);
        let first = || routes.targets("d", Selection::Sticky).remove(0);
        first().record_failure();
        let good = first();
        good.record_answer();
        tokio::time::advance(2 * PENALTY).await;
        assert!((0..100).all(|_| Arc::ptr_eq(&first(), &good)));
        assert!((0..100).any(|_| !Arc::ptr_eq(&routes.targets("d", Selection::Spread)[0], &good)));
    }

    #[test]
    fn a_sample_of_many_targets_is_small_and_reaches_all_of_the_best_tier() {
        let at = |port: u16| {
            let tier = if port <= 100 { "1" } else { "2" };
            let location = Location::new("d", "h", port, "basic").unwrap();
            location.with(crate::LocationField::Tier, tier).unwrap()
        };
        let routes = Routes::default();
        routes.remember("d", (1..=1000).map(at).collect());
        assert_eq!(routes.sample("d").unwrap().len(), SAMPLE_SIZE);
        let first_port = |_| routes.sample("d").unwrap()[0].location.port();
        let ports: BTreeSet<u16> = (0..5000).map(first_port).collect();
        assert!(ports.into_iter().eq(1..=100));

        for target in &routes.targets("d", Selection::Spread)[..100] {
            target.record_failure();
        }
        assert!(routes.sample("d").is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_preferred_location_that_stays_dead_is_tried_less_and_less() {
        let routes = routes(["1", "2", "2"]);
        let first = || routes.targets("d", Selection::Sticky).remove(0);
        for seconds in [5, 10, 20, 40, 80, 80] {
            assert_eq!(first().location.port(), 1);
            first().record_failure();
            tokio::time::advance(Duration::from_secs(seconds - 1)).await;
            assert_ne!(first().location.port(), 1);
            tokio::time::advance(Duration::from_secs(1)).await;
        }
    }
}
