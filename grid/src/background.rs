//! The thread on which sockets are read, pieces retransmitted and leases renewed.
//!
//! No code of the application runs on this thread, so its work goes on while the application
//! computes.

use tokio::runtime::Runtime;
use tokio::task::JoinError;
use tokio_util::task::AbortOnDropHandle;

use crate::error::{Error, Result};

pub(crate) fn runtime() -> Result<&'static Runtime> {
    sss_messaging::background_runtime().map_err(Error::Setup)
}

/// Runs `work` on the background thread, which then owns the sockets and tasks that `work` creates.
/// Dropping the returned future aborts `work`.
pub(crate) async fn run<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let task = AbortOnDropHandle::new(runtime()?.spawn(work));
    task.await.map_err(task_failed)?
}

pub(crate) fn task_failed(error: JoinError) -> Error {
    Error::Setup(format!("a background task has failed: {error}"))
}
