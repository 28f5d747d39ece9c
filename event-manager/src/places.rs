//! The connections that couriers may have open, so that subscribers cannot use up the daemon's open files.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use sss_schemas::limits;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, timeout};

/// When places are scarce, a subscriber that has been silent for this long loses its own.
const SCARCE_PATIENCE: Duration = Duration::from_secs(1);
const BETWEEN_DEMANDS: Duration = Duration::from_millis(250);

pub(crate) struct Places {
    all: Arc<Semaphore>,
    /// Streams that are failing get only half, so the others never wait behind all of them.
    for_failing: Arc<Semaphore>,
    demand: Notify,
}

pub(crate) struct Place {
    _any: Option<OwnedSemaphorePermit>,
    for_failing: Option<OwnedSemaphorePermit>,
}

impl Places {
    /// Takes five eighths of `descriptors`, which leaves the rest to clients however many subscribers there are.
    pub(crate) fn within(descriptors: usize) -> Self {
        let count = (descriptors / 8 * 5).clamp(2, limits::SUBSCRIPTIONS);
        Self {
            all: Semaphore::new(count).into(),
            for_failing: Semaphore::new(count / 2).into(),
            demand: Notify::new(),
        }
    }

    pub(crate) async fn take(&self, is_failing: bool) -> Place {
        let for_failing = if is_failing {
            self.for_failing.clone().acquire_owned().await.ok()
        } else {
            None
        };
        let mut turn = pin!(self.all.clone().acquire_owned());
        loop {
            if self.all.available_permits() == 0 {
                self.demand.notify_one();
            }
            if let Ok(any) = timeout(BETWEEN_DEMANDS, &mut turn).await {
                return Place {
                    _any: any.ok(),
                    for_failing,
                };
            }
        }
    }

    /// Completes when another courier needs a place.
    pub(crate) async fn demanded(&self) {
        loop {
            self.demand.notified().await;
            if self.all.available_permits() == 0 {
                return;
            }
        }
    }

    /// Completes when a silent subscriber should be given up: after the delivery time, or sooner if places are scarce.
    ///
    /// The caller keeps the `timer`, since moving one on is free, and starting one costs a system call.
    pub(crate) async fn patience(&self, mut timer: Pin<&mut Sleep>) {
        timer.as_mut().reset(Instant::now() + SCARCE_PATIENCE);
        timer.await;
        drop(timeout(limits::DELIVERY_TIME - SCARCE_PATIENCE, self.demanded()).await);
    }
}

impl Place {
    pub(crate) fn mark_working(&mut self) {
        self.for_failing = None;
    }
}
