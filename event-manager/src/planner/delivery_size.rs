//! How many events go into one delivery.
//!
//! A subscriber must acknowledge each delivery in time, so a slow subscriber needs small
//! deliveries. A quick one gets large deliveries, which cost far less for each event. The size
//! adapts to how long acknowledgements take, much like a congestion window.

use std::time::Duration;

const INITIAL_SIZE: u64 = 32;
/// This is more than the limit in bytes lets a delivery have.
const MAX_SIZE: u64 = 16_384;
/// The size grows by at most this factor at a time.
const MAX_GROWTH: u64 = 8;
/// How long a delivery should take at most. This is well within the subscriber's timeout.
const TARGET_TIME: Duration = Duration::from_secs(10);
/// An acknowledgement that takes longer than this reduces the size.
const SLOW_THRESHOLD: Duration = Duration::from_secs(15);

/// The most events that one stream's next delivery may have.
#[derive(Clone, Copy, Debug)]
pub(super) struct DeliverySize(u64);

impl DeliverySize {
    pub(super) fn size(self) -> u64 {
        self.0
    }

    /// A delivery of `events` was acknowledged after `time`.
    pub(super) fn acknowledged(&mut self, events: u64, time: Duration) {
        let in_target_time =
            || (u128::from(events) * TARGET_TIME.as_micros() / time.as_micros().max(1)) as u64;
        if time > SLOW_THRESHOLD {
            // The subscriber might be just as slow with a single event. So only a timeout takes the
            // size below the initial one.
            self.0 = self.0.min(in_target_time().max(INITIAL_SIZE));
        } else if events >= self.0 {
            self.0 = in_target_time()
                .clamp(self.0, self.0 * MAX_GROWTH)
                .min(MAX_SIZE);
        }
    }

    /// A delivery of `events` got no reply in time.
    pub(super) fn timed_out(&mut self, events: u64) {
        self.0 = (events / 16).max(1);
    }

    /// A delivery of `events` was refused or cut off, perhaps for its size.
    pub(super) fn refused(&mut self, events: u64) {
        if events > 1 {
            self.0 = events / 2;
        }
    }
}

impl Default for DeliverySize {
    fn default() -> Self {
        Self(INITIAL_SIZE)
    }
}

#[cfg(test)]
mod tests {
    use sss_schemas::limits::DELIVERY_TIME;

    use super::*;

    /// The sizes of the first deliveries of a long backlog.
    fn sizes(each_event: Duration) -> [u64; 5] {
        let mut delivery_size = DeliverySize::default();
        [(); 5].map(|()| {
            let size = delivery_size.size();
            match each_event * size as u32 {
                time if time < DELIVERY_TIME => delivery_size.acknowledged(size, time),
                _ => delivery_size.timed_out(size),
            }
            size
        })
    }

    #[test]
    fn the_size_settles_at_what_the_subscriber_handles_in_time() {
        assert_eq!(
            sizes(Duration::from_micros(1)),
            [32, 256, 2048, 16_384, 16_384]
        );
        assert_eq!(sizes(Duration::from_millis(20)), [32, 256, 500, 500, 500]);
        assert_eq!(sizes(Duration::from_secs(2)), [32, 2, 5, 5, 5]);
        assert_eq!(sizes(Duration::from_secs(20)), [32, 2, 1, 1, 1]);
    }
}
