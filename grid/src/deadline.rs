//! The time by which one call must return.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    /// With no timeout, or one past the end of the clock, it never comes.
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout)))
    }

    /// `None` if it passes first. Work that need not wait is done even then.
    pub(crate) async fn run<T>(self, work: impl Future<Output = T>) -> Option<T> {
        match self.0 {
            Some(instant) => timeout_at(instant, work).await.ok(),
            None => Some(work.await),
        }
    }

    /// The same with an error, which gives `cause`.
    pub(crate) async fn try_run<T>(
        self,
        cause: &str,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let outcome = self.run(work).await;
        outcome.unwrap_or_else(|| Err(Error::TimedOut(cause.into())))
    }
}
