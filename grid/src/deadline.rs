//! The time by which one call must return.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Deadline(Option<Instant>);

impl Deadline {
    /// The deadline never passes if there is no timeout, or if the clock cannot represent it.
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Instant::now().checked_add(timeout)))
    }

    /// Runs `work`, or returns `None` if the deadline passes first. Work that is ready at once is
    /// done even after the deadline.
    pub(crate) async fn run<T>(self, work: impl Future<Output = T>) -> Option<T> {
        match self.0 {
            Some(instant) => timeout_at(instant, work).await.ok(),
            None => Some(work.await),
        }
    }

    /// Like [`Deadline::run`], but a timeout becomes an [`Error::TimedOut`] with this `cause`.
    pub(crate) async fn try_run<T>(
        self,
        cause: &str,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let outcome = self.run(work).await;
        outcome.unwrap_or_else(|| Err(Error::TimedOut(cause.into())))
    }
}
