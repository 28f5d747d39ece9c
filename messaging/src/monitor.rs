//! State behind a lock, which tasks can wait on.

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

/// Joins a state machine that does no I/O to the tasks that drive it and the calls that wait on it.
#[derive(Debug, Default)]
pub struct Monitor<T> {
    state: Mutex<T>,
    changed: Notify,
}

impl<T> Monitor<T> {
    /// Takes `state` under its lock.
    pub fn new(state: T) -> Self {
        Self {
            state: Mutex::new(state),
            changed: Notify::new(),
        }
    }

    /// For reading, and for changes that nobody waits for.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.state.lock()
    }

    /// Changes the state, and wakes whoever waits on it.
    #[inline]
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let outcome = change(&mut self.state.lock());
        self.wake_all();
        outcome
    }

    /// Has every wait check again.
    #[inline]
    pub fn wake_all(&self) {
        self.changed.notify_waiters();
    }

    /// Waits until `check` has a result. It is safe to cancel.
    #[inline]
    pub async fn wait<R>(&self, mut check: impl FnMut(&mut T) -> Option<R>) -> R {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = check(&mut self.state.lock()) {
                return found;
            }
            changed.await;
        }
    }
}
