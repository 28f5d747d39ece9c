//! A clock that moves only when it is told to.

use std::sync::mpsc;
use std::time::Duration;

use super::DEADLINE;

/// Tokio moves a paused clock on whenever its tasks wait for sockets, unless a blocking task runs. This keeps one
/// running, up to the deadline, after which a test that hangs runs into its timeouts.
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
