//! Times of arrival. They mostly rise with the events' numbers, but the clock may be set at any
//! moment.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;

/// A time that is this far ahead of a later event's time must have come from a wrong clock.
const IMPLAUSIBLE_LEAD: Duration = Duration::from_secs(24 * 3600);

/// The earliest and the latest time of some events. This type is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct TimeRange {
    pub(crate) earliest: Micros,
    pub(crate) latest: Micros,
}

/// The latest time of arrival among events that are no longer kept. A search since a later time has
/// missed nothing. This type is part of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GoneUntil {
    /// The latest time, leaving out those that later events have shown to be implausible.
    plausible: Option<Micros>,
    latest: Option<Micros>,
}

impl TimeRange {
    /// The range of no events at all.
    pub(crate) const NONE: Self = Self {
        earliest: Micros(i64::MAX),
        latest: Micros(i64::MIN),
    };

    #[inline]
    pub(crate) fn add(&mut self, time: Micros) {
        self.earliest = self.earliest.min(time);
        self.latest = self.latest.max(time);
    }
}

impl GoneUntil {
    /// Records the time of the next event that is removed.
    #[inline]
    pub(crate) fn add(&mut self, time: Micros) {
        let is_later = |known: &Micros| (time..=time.after(IMPLAUSIBLE_LEAD)).contains(known);
        self.plausible = self.plausible.filter(is_later).or(Some(time));
        self.latest = self.latest.max(Some(time));
    }

    /// Records that the events of `other` are gone too.
    pub(crate) fn include(&mut self, other: Self) {
        self.plausible = self.plausible.max(other.plausible);
        self.latest = self.latest.max(other.latest);
    }

    /// Whether an event that is gone was received at `time` or later.
    pub(crate) fn reaches(self, time: Micros) -> bool {
        Some(time) <= self.latest
    }

    /// Like [`GoneUntil::reaches`], but ignores times from a wrong clock. One such time must not
    /// make every search report a loss.
    pub(crate) fn plausibly_reaches(self, time: Micros) -> bool {
        Some(time) <= self.plausible
    }
}
