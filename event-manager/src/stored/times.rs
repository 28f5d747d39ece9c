//! Times of arrival. They mostly rise with the events' numbers, but a clock may be set at any moment.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;

/// A time that lies this far ahead of those after it came from a clock that was wrong.
const IMPLAUSIBLE_LEAD: Duration = Duration::from_secs(24 * 3600);

/// The extremes among the times of some events. Its serialised form is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Times {
    pub(crate) earliest: Micros,
    pub(crate) latest: Micros,
}

/// Up to when events were received that are no longer kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct GoneUntil {
    /// The latest of their times, but for those that later events have shown to be implausible.
    plausible: Option<Micros>,
    latest: Option<Micros>,
}

impl Times {
    /// Those of no events.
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
    /// Notes the time of the next event that goes.
    #[inline]
    pub(crate) fn add(&mut self, time: Micros) {
        let is_later = |known: &Micros| (time..=time.after(IMPLAUSIBLE_LEAD)).contains(known);
        self.plausible = self.plausible.filter(is_later).or(Some(time));
        self.latest = self.latest.max(Some(time));
    }

    /// Notes that the events of `other` are gone too.
    pub(crate) fn include(&mut self, other: Self) {
        self.plausible = self.plausible.max(other.plausible);
        self.latest = self.latest.max(other.latest);
    }

    /// Whether one of them was stamped with `time` or later.
    pub(crate) fn reaches(self, time: Micros) -> bool {
        Some(time) <= self.latest
    }

    /// The same, unless the clock was wrong then. One such stamp must not make every search report a loss.
    pub(crate) fn plausibly_reaches(self, time: Micros) -> bool {
        Some(time) <= self.plausible
    }
}
