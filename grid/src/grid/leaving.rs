//! The calls that end a membership.

use tokio::time::timeout;

use super::Grid;
use crate::background;
use crate::error::Result;
use crate::participant::Rank;
use crate::protocol::notice::Notice;
use crate::protocol::state::{LEFT, State};

const DIRECTORY_TIMEOUT_CAUSE: &str = "the directory has not answered";

/// Leaving.
impl Grid {
    /// Removes another participant from the communicator, for everyone.
    ///
    /// If the directory fails, nothing changes. After a timeout, the directory may still carry out
    /// the removal.
    pub async fn remove(&self, rank: Rank) -> Result<()> {
        let deadline = self.deadline();
        self.member().lock().check_destination(rank)?;
        let removed = self.inner.listing.remove(&self.inner.client, rank);
        deadline.try_run(DIRECTORY_TIMEOUT_CAUSE, removed).await?;
        self.announce(&Notice::Left(rank), deadline).await;
        self.member().update(|state| state.remove_rank(rank));
        Ok(())
    }

    /// Flushes, tells the others, and deregisters. The participant has left even if this fails.
    ///
    /// The flush gives up once a whole lease has passed in which no receiver acknowledged anything.
    pub async fn leave(self) -> Result<()> {
        let deadline = self.deadline();
        let flushed = deadline.run(self.flush_unless_stalled()).await.flatten();
        let flushed = flushed.unwrap_or_else(|| self.member().lock().time_out_flush());
        self.announce(&Notice::Left(self.rank()), deadline).await;
        self.member().update(|state| state.mark_out(LEFT));
        let Some(task) = self.inner.membership_task.lock().take() else {
            return flushed;
        };
        let deregistered = async { task.await.map_err(background::task_failed)? };
        let deregistered = deadline
            .try_run(DIRECTORY_TIMEOUT_CAUSE, deregistered)
            .await;
        flushed.and(deregistered)
    }

    /// Flushes, or returns `None` once a whole lease has passed with no acknowledgement.
    async fn flush_unless_stalled(&self) -> Option<Result<()>> {
        let progress = || self.member().lock().unacknowledged().collect::<Vec<_>>();
        loop {
            let before = progress();
            match timeout(self.inner.lease, self.member().wait(State::poll_flush)).await {
                Ok(flushed) => return Some(flushed),
                Err(_) if progress() == before => return None,
                Err(_) => {}
            }
        }
    }
}
