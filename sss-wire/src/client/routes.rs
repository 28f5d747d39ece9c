//! What a client remembers of each component: its locations, which of them failed, and idle connections.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::time::Instant;

use crate::Location;
use crate::wire::Connection;

const MOST_COMPONENTS: usize = 256;
const MOST_IDLE_CONNECTIONS: usize = 32;
/// Of a component with more locations than this, a call first considers only so many.
const SAMPLE: usize = 32;
/// How long the directory's answer is used without asking again.
const FRESH: Duration = Duration::from_secs(1);
/// How long a location that failed is tried after all the others. It doubles with each failure in a row, up to 80 s.
const PENALTY: Duration = Duration::from_secs(5);
const MOST_DOUBLINGS: u32 = 4;
/// Some components close after each reply. A request sent into that close would have an unknown outcome.
const TIME_TO_CLOSE: Duration = Duration::from_millis(100);

/// Sorts by lowest tier, and at random among equals.
pub(super) fn in_order_of_trial<T>(items: &mut [T], location: impl Fn(&T) -> &Location) {
    items.shuffle(&mut rand::rng());
    items.sort_by_cached_key(|item| location(item).tier());
}

#[derive(Debug, Default)]
pub(super) struct Routes {
    known: Mutex<HashMap<String, Route>>,
    /// Oldest first.
    idle: Mutex<VecDeque<Idle>>,
}

#[derive(Debug)]
struct Route {
    /// By tier, and at random among equals.
    places: Vec<Arc<Place>>,
    found: Instant,
}

#[derive(Debug)]
pub(super) struct Place {
    pub(super) location: Location,
    record: Mutex<Record>,
}

#[derive(Clone, Copy, Debug, Default)]
enum Record {
    #[default]
    Untried,
    Answered,
    Failed {
        at: Instant,
        doublings: u32,
    },
}

#[derive(Debug)]
struct Idle {
    place: Arc<Place>,
    connection: Connection,
    /// When it will be clear that the peer keeps connections open.
    proven: Instant,
}

impl Routes {
    /// A component's places in the order in which to try them. If it `stays`, one that has answered
    /// leads its tier.
    pub(super) fn places(&self, component: &str, stays: bool) -> Vec<Arc<Place>> {
        let places = self
            .known
            .lock()
            .get(component)
            .map(|route| route.places.clone());
        in_order_of_preference(places.unwrap_or_default(), stays)
    }

    /// A few good places of a component that has many, so that a call does not sort them all.
    pub(super) fn sample(&self, component: &str) -> Option<Vec<Arc<Place>>> {
        let known = self.known.lock();
        let places = &known.get(component)?.places;
        if places.len() <= SAMPLE {
            return None;
        }
        let best_tier = places[0].location.tier();
        let equals = places.partition_point(|place| place.location.tier() == best_tier);
        // The window starts among the best, and goes on into worse tiers only if those are few.
        let circle = &places[..equals.max(SAMPLE)];
        let start = rand::random_range(0..equals);
        let around = circle[start..].iter().chain(circle).take(SAMPLE);
        let sample = in_order_of_preference(around.cloned().collect(), false);

        let first = &sample[0];
        (!first.failed_lately() && first.location.tier() == best_tier).then_some(sample)
    }

    /// Whether two of its places have the same wire, and so are two processes.
    pub(super) fn has_replicas(&self, component: &str) -> bool {
        let mut wires = std::collections::BTreeSet::new();
        let known = self.known.lock();
        known.get(component).is_some_and(|route| {
            !route
                .places
                .iter()
                .all(|place| wires.insert(place.location.protocol().into_owned()))
        })
    }

    /// Whether they were looked up just now, and have not all failed since.
    pub(super) fn is_trusted(&self, component: &str) -> bool {
        let is_trusted = |route: &Route| {
            route.found.elapsed() < FRESH && route.places.iter().any(|place| !place.failed_lately())
        };
        self.known.lock().get(component).is_some_and(is_trusted)
    }

    pub(super) fn remember(&self, component: &str, mut locations: Vec<Location>) {
        in_order_of_trial(&mut locations, |location| location);
        let mut known = self.known.lock();
        let old = known
            .remove(component)
            .map(|route| route.places)
            .unwrap_or_default();
        let old: HashMap<String, Arc<Place>> = old
            .into_iter()
            .map(|place| (place.location.to_string(), place))
            .collect();
        let place = |location: Location| match old.get(&location.to_string()) {
            Some(place) if place.location == location => place.clone(),
            _ => Arc::new(Place {
                location,
                record: Mutex::default(),
            }),
        };
        if known.len() >= MOST_COMPONENTS {
            let oldest = known
                .iter()
                .min_by_key(|(_, route)| route.found)
                .map(|(name, _)| name.clone());
            known.remove(&oldest.unwrap_or_default());
        }
        known.insert(
            component.into(),
            Route {
                places: locations.into_iter().map(place).collect(),
                found: Instant::now(),
            },
        );
    }

    /// An open connection to `place`. With `must_be_proven`, only one that its peer is not about to close.
    pub(super) fn take_idle(&self, place: &Arc<Place>, must_be_proven: bool) -> Option<Connection> {
        let mut idle = self.idle.lock();
        loop {
            let fits = |idle: &Idle| {
                Arc::ptr_eq(&idle.place, place)
                    && (!must_be_proven || idle.proven <= Instant::now())
            };
            let at = idle.iter().rposition(fits)?;
            let mut connection = idle.remove(at)?.connection;
            if connection.is_idle() {
                return Some(connection);
            }
        }
    }

    /// For when this machine's address has changed, which leaves them dead with no sign of that.
    pub(super) fn close_idle(&self) {
        self.idle.lock().clear();
    }

    pub(super) fn put_idle(&self, place: &Arc<Place>, connection: Connection, stays_open: bool) {
        let proven = Instant::now()
            + if stays_open {
                Duration::ZERO
            } else {
                TIME_TO_CLOSE
            };
        let mut idle = self.idle.lock();
        if idle.len() >= MOST_IDLE_CONNECTIONS {
            // A burst of unproven connections must not push out the one that is about to be proven.
            if !stays_open && idle.iter().any(|idle| Arc::ptr_eq(&idle.place, place)) {
                return;
            }
            idle.pop_front();
        }
        idle.push_back(Idle {
            place: place.clone(),
            connection,
            proven,
        });
    }
}

fn in_order_of_preference(mut places: Vec<Arc<Place>>, stays: bool) -> Vec<Arc<Place>> {
    if places.len() > 1 {
        places.shuffle(&mut rand::rng());
        places.sort_by_cached_key(|place| {
            let has_answered = matches!(*place.record.lock(), Record::Answered);
            (
                place.failed_lately(),
                place.location.tier(),
                stays && !has_answered,
            )
        });
    }
    places
}

impl Place {
    pub(super) fn set_failed(&self, failed: bool) {
        let (is_same_failure, mut record) = (self.failed_lately(), self.record.lock());
        *record = match *record {
            _ if !failed => Record::Answered,
            Record::Failed { doublings, .. } => Record::Failed {
                at: Instant::now(),
                doublings: MOST_DOUBLINGS.min(doublings + u32::from(!is_same_failure)),
            },
            _ => Record::Failed {
                at: Instant::now(),
                doublings: 0,
            },
        };
    }

    fn failed_lately(&self) -> bool {
        matches!(*self.record.lock(), Record::Failed { at, doublings } if at.elapsed() < PENALTY * (1 << doublings))
    }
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
        let first = || routes.places("d", true).remove(0);
        first().set_failed(true);
        let good = first();
        good.set_failed(false);
        tokio::time::advance(2 * PENALTY).await;
        assert!((0..100).all(|_| Arc::ptr_eq(&first(), &good)));
        assert!((0..100).any(|_| !Arc::ptr_eq(&routes.places("d", false)[0], &good)));
    }

    #[test]
    fn a_sample_of_many_places_is_small_and_reaches_all_of_the_best_tier() {
        let at = |port: u16| {
            let tier = if port <= 100 { "1" } else { "2" };
            let location = Location::new("d", "h", port, "basic").unwrap();
            location.with(crate::LocationField::Tier, tier).unwrap()
        };
        let routes = Routes::default();
        routes.remember("d", (1..=1000).map(at).collect());
        assert_eq!(routes.sample("d").unwrap().len(), SAMPLE);
        let first_port = |_| routes.sample("d").unwrap()[0].location.port();
        let ports: std::collections::BTreeSet<u16> = (0..5000).map(first_port).collect();
        assert!(ports.into_iter().eq(1..=100));

        for place in &routes.places("d", false)[..100] {
            place.set_failed(true);
        }
        assert!(routes.sample("d").is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_preferred_location_that_stays_dead_is_tried_less_and_less() {
        let routes = routes(["1", "2", "2"]);
        let first = || routes.places("d", true).remove(0);
        for seconds in [5, 10, 20, 40, 80, 80] {
            assert_eq!(first().location.port(), 1);
            first().set_failed(true);
            tokio::time::advance(Duration::from_secs(seconds - 1)).await;
            assert_ne!(first().location.port(), 1);
            tokio::time::advance(Duration::from_secs(1)).await;
        }
    }
}
