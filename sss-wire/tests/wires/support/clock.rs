//! A clock that moves only when it is told to.

use std::sync::mpsc;
use std::time::Duration;

use super::DEADLINE;

/// Pauses tokio's clock until a test advances it.
///
/// Tokio advances a paused clock by itself whenever all tasks wait for sockets, unless a blocking
/// task is running. So this keeps one running until `DEADLINE`. After that, a test that hangs runs
/// into its timeouts.
pub(crate) struct StoppedClock {
    _running: mpsc::Sender<()>,
}

impl StoppedClock {
    pub(crate) fn new() -> Self {
        let (running, dropped) = mpsc::channel();
        tokio::task::spawn_blocking(move || dropped.recv_timeout(DEADLINE));
        tokio::time::pause();
        Self { _running: running }
    }

    /// Moves on, and lets the timers that are due take effect.
    pub(crate) async fn advance(&self, seconds: u64) {
        tokio::time::advance(Duration::from_secs(seconds)).await;
        tokio::task::yield_now().await;
    }
}
