//! Writes to standard output and standard error, whose readers may stall or go away.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Result, anyhow};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use tracing::Level;

use super::escape::printable;

/// The reader of standard output has gone, as `head` does. The command ends with status 0.
#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
pub(crate) struct OutputClosed;

/// Writes to standard output at once. Unlike `print!` it does not panic when that fails.
pub(crate) fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout
        .write_all(bytes.as_ref())
        .and_then(|()| stdout.flush())
        .map_err(|error| match error.kind() {
            ErrorKind::BrokenPipe => OutputClosed.into(),
            _ => anyhow!("cannot write to standard output: {error}"),
        })
}

/// Writes one line to standard error. If its reader has stalled, the line waits or is dropped.
pub(crate) fn note(message: impl Display) {
    let line = format!("sss-ctl: {}", printable(&message.to_string()));
    if cfg!(test) {
        // The test harness captures only what this macro prints.
        eprintln!("{line}");
    } else {
        sss_daemon::log::write(Level::WARN, &line);
    }
}

/// Completes when standard output is a pipe that has lost its reader, even if there is nothing to
/// write.
pub(crate) async fn closed() {
    // Asked for no events, `poll` reports only an error or a hang-up.
    let wait =
        || retry_on_intr(|| poll(&mut [PollFd::new(&io::stdout(), PollFlags::empty())], None));
    let polled = tokio::task::spawn_blocking(wait).await;
    if !matches!(polled, Ok(Ok(_))) {
        std::future::pending().await
    }
}
