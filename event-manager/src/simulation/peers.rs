//! The two ends of a simulated delivery.

use std::time::{Duration, Instant};

use super::model::SeenDelivery;
use super::vocabulary::{TIERS, locations_of};
use crate::planner::{Failure, Receipt, Session};
use crate::stored::Locations;

pub(super) struct Subscriber {
    pub(super) locations: Locations,
    pub(super) is_registered: bool,
    /// For each tier, how a delivery to it fails.
    pub(super) faults: [Option<Failure>; TIERS],
    pub(super) time_per_event: Duration,
    /// The tiers that have acknowledged a delivery.
    pub(super) used_tiers: Vec<usize>,
}

pub(super) struct Sender {
    pub(super) session: Session,

    pub(super) connected_tier: Option<usize>,
    pub(super) is_woken: bool,
    /// When the sender continues without being woken.
    pub(super) due: Option<Instant>,
    pub(super) exchange: Option<Exchange>,
}

/// A delivery that is in flight.
pub(super) struct Exchange {
    pub(super) seen: SeenDelivery,
    pub(super) receipt: Receipt,
    pub(super) failure: Option<Failure>,
}

impl Subscriber {
    pub(super) fn new(name: &str) -> Self {
        Self {
            locations: locations_of(name),
            is_registered: true,
            faults: [None; TIERS],
            time_per_event: Duration::ZERO,
            used_tiers: Vec::new(),
        }
    }
}

impl Sender {
    pub(super) fn can_run(&self, now: Instant) -> bool {
        self.due.is_some_and(|due| due <= now) || (self.is_woken && self.exchange.is_none())
    }
}
