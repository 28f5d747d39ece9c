//! State behind a lock, with a way for tasks to wait until the state changes.

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

/// A mutex with an async condition variable. It connects a state machine that does no I/O to the
/// tasks that drive the machine and the calls that wait for it.
#[derive(Debug, Default)]
pub struct Monitor<T> {
    state: Mutex<T>,
    changed: Notify,
}

impl<T> Monitor<T> {
    /// Wraps `state`.
    pub fn new(state: T) -> Self {
        Self {
            state: Mutex::new(state),
            changed: Notify::new(),
        }
    }

    /// Locks the state without waking anyone. Use [`Monitor::update`] for a change that a task may
    /// be waiting for.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.state.lock()
    }

    /// Changes the state, and wakes every waiting task.
    #[inline]
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let outcome = change(&mut self.state.lock());
        self.wake_all();
        outcome
    }

    /// Makes every waiting task run its check again.
    #[inline]
    pub fn wake_all(&self) {
        self.changed.notify_waiters();
    }

    /// Runs `check` now and after each update, until it returns `Some`. Safe to cancel.
    #[inline]
    pub async fn wait<R>(&self, mut check: impl FnMut(&mut T) -> Option<R>) -> R {
        loop {
            // Subscribe before checking, so that an update in between is not missed.
            let changed = self.changed.notified();
            if let Some(found) = check(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }
}
