//! The limit on the connections that senders may have open, so that subscribers cannot use up the
//! daemon's file descriptors.
//!
//! Permits are *scarce* while any sender waits for one. The other senders then give theirs up
//! sooner.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use sss_schemas::limits;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, timeout};

/// While permits are scarce, a subscriber may be silent, or keep its connection, only for this
/// long.
const CONTENDED_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Permits {
    all: Arc<Semaphore>,
    /// A failing stream needs one of these as well. There are only half as many, so that working
    /// streams never wait behind failing ones alone.
    for_failing: Arc<Semaphore>,
    /// How many senders wait for a permit.
    waiting: AtomicUsize,
    demand: Notify,
}

/// The right to have one connection open.
pub(super) struct Permit {
    _any: Option<OwnedSemaphorePermit>,
    for_failing: Option<OwnedSemaphorePermit>,
    taken: Instant,
}

/// Counts a sender as waiting until it is dropped.
struct Waiter<'a>(&'a AtomicUsize);

impl Permits {
    pub(super) fn new(connections: usize) -> Self {
        let count = connections.clamp(2, limits::SUBSCRIPTIONS);
        Self {
            all: Semaphore::new(count).into(),
            for_failing: Semaphore::new(count / 2).into(),
            waiting: AtomicUsize::new(0),
            demand: Notify::new(),
        }
    }

    pub(super) async fn take(&self, is_failing: bool) -> Permit {
        let mut for_failing = None;
        if is_failing {
            for_failing = self.for_failing.clone().acquire_owned().await.ok();
        }
        let mut any = self.all.clone().try_acquire_owned().ok();
        if any.is_none() {
            self.waiting.fetch_add(1, SeqCst);
            let _waiter = Waiter(&self.waiting);
            self.demand.notify_one();
            any = self.all.clone().acquire_owned().await.ok();
        }
        Permit {
            _any: any,
            for_failing,
            taken: Instant::now(),
        }
    }

    /// Completes when another sender needs a permit.
    pub(super) async fn wait_for_demand(&self) {
        while !self.are_scarce() {
            self.demand.notified().await;
        }
    }

    /// Whether a sender that is never idle should close its connection, to let another sender have
    /// the permit.
    pub(super) fn should_release(&self, permit: &Permit) -> bool {
        self.are_scarce() && permit.taken.elapsed() > CONTENDED_TIMEOUT
    }

    /// Completes when a silent subscriber should be given up: after the delivery time, or sooner if
    /// permits are scarce.
    ///
    /// The caller keeps `timer` between calls, because resetting a timer is free and starting one
    /// costs a system call.
    pub(super) async fn timeout(&self, mut timer: Pin<&mut Sleep>) {
        timer.as_mut().reset(Instant::now() + CONTENDED_TIMEOUT);
        timer.await;
        let rest = limits::DELIVERY_TIME - CONTENDED_TIMEOUT;
        let _ = timeout(rest, self.wait_for_demand()).await;
    }

    /// Whether a sender waits for a permit.
    pub(super) fn are_scarce(&self) -> bool {
        self.waiting.load(SeqCst) > 0
    }
}

impl Permit {
    /// Stops counting the connection against the share of failing streams.
    pub(super) fn mark_working(&mut self) {
        self.for_failing = None;
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
