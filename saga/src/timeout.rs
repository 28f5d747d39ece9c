//! SAGA's timeouts.

use std::time::Duration;

use tokio::time::Instant;

/// The time that opening and closing get however short their timeout is, since neither can be done
/// at once.
pub(crate) const GRACE_PERIOD: Duration = Duration::from_secs(1);

/// How long a call may wait. A [`Duration`] converts into one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    /// As long as it takes.
    Forever,
    /// Not at all.
    Now,
    /// Up to this long.
    After(Duration),
}

impl From<Duration> for Timeout {
    fn from(time: Duration) -> Self {
        if time.is_zero() {
            Self::Now
        } else {
            Self::After(time)
        }
    }
}

impl Timeout {
    pub(crate) fn deadline(self) -> Option<Instant> {
        match self {
            Self::Forever => None,
            Self::Now => Some(Instant::now()),
            Self::After(time) => Instant::now().checked_add(time),
        }
    }

    /// The time that is left until `deadline`.
    pub(crate) fn until(deadline: Option<Instant>) -> Self {
        match deadline {
            Some(deadline) => deadline.saturating_duration_since(Instant::now()).into(),
            None => Self::Forever,
        }
    }

    pub(crate) fn at_least(self, least: Duration) -> Self {
        match self {
            Self::Forever => self,
            Self::Now => least.into(),
            Self::After(time) => time.max(least).into(),
        }
    }

    pub(crate) fn at_most(self, most: Duration) -> Self {
        match self {
            Self::Forever => most.into(),
            Self::Now => self,
            Self::After(time) => time.min(most).into(),
        }
    }

    /// Runs `task`, and returns `None` if it does not finish in time. A task that is ready at once
    /// always finishes.
    pub(crate) async fn limit<T>(self, task: impl Future<Output = T>) -> Option<T> {
        match self {
            Self::Forever => Some(task.await),
            Self::Now => {
                // A caller that polls in a loop must not keep the links' tasks from running.
                tokio::task::yield_now().await;
                futures_util::FutureExt::now_or_never(tokio::task::unconstrained(task))
            }
            Self::After(time) => tokio::time::timeout(time, task).await.ok(),
        }
    }
}
