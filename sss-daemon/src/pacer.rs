//! Keeping thousands of background tasks from delaying requests.
//!
//! The runtime runs tasks in the order in which they became ready, so a request would wait behind
//! all of them. Such tasks therefore first take the time that they need from an allowance here.
//! Once a round's allowance is spent, they wait until the runtime has looked at its sockets again.

use std::time::Duration;

use tokio::sync::{Notify, Semaphore};

/// Microseconds of work in one round.
const ALLOWANCE: u32 = 2000;

/// An allowance of time on the serving thread, handed out in order of asking.
#[derive(Debug)]
pub struct Pacer {
    allowance: Semaphore,
    exhausted: Notify,
}

impl Pacer {
    pub(crate) fn new() -> Self {
        Self {
            allowance: Semaphore::new(ALLOWANCE as usize),
            exhausted: Notify::new(),
        }
    }

    /// Waits for the right to do work that takes about `cost`.
    pub async fn spend(&self, cost: Duration) {
        let cost = cost.as_micros().min(ALLOWANCE.into()) as u32;
        if let Ok(permit) = self.allowance.try_acquire_many(cost) {
            permit.forget();
            return;
        }
        self.exhausted.notify_one();
        if let Ok(permit) = self.allowance.acquire_many(cost).await {
            permit.forget();
        }
    }

    /// Starts new rounds for as long as tasks wait.
    pub(crate) async fn refill(&self) {
        loop {
            self.exhausted.notified().await;
            loop {
                tokio::task::yield_now().await;
                let missing =
                    (ALLOWANCE as usize).saturating_sub(self.allowance.available_permits());
                self.allowance.add_permits(missing);
                if self.allowance.available_permits() > 0 {
                    break;
                }
            }
        }
    }

    /// Lets everyone through from now on, so that no task waits for a round that never comes.
    pub(crate) fn close(&self) {
        self.allowance.close();
    }
}
