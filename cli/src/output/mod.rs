//! What is printed: results on standard output, and remarks on standard error.

mod escape;
mod fold;
mod listing;
pub(crate) mod progress;
mod row;
mod table;

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::retry_on_intr;
use tracing::Level;

pub(crate) use escape::{printable, printable_lines};
pub(crate) use fold::Folding;
pub(crate) use listing::{Listing, list, list_folding, render};
pub(crate) use row::{Fields, Row, to_json};

use crate::failure::Failure;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    #[default]
    Table,
    Json,
    Xml,
}

impl Format {
    /// Tells a person why there are no rows. JSON and XML show an empty list, and need no remark.
    pub(crate) fn explain_empty(self, reason: impl Display) {
        if self == Self::Table {
            note(reason);
        }
    }
}

/// Writes to standard output at once. Unlike `print!` it does not panic when that fails.
pub(crate) fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = io::stdout().lock();
    stdout
        .write_all(bytes.as_ref())
        .and_then(|()| stdout.flush())
        .map_err(|error| match error.kind() {
            ErrorKind::BrokenPipe => Failure::OutputClosed.into(),
            _ => anyhow!("cannot write to standard output: {error}"),
        })
}

/// Writes one line to standard error. If its reader has stalled, the line waits or is dropped.
pub(crate) fn note(message: impl Display) {
    let line = format!("sss-ctl: {}", printable(&message.to_string()));
    sss_daemon::log::write(Level::WARN, &line);
}

/// Completes when standard output is a pipe that has lost its reader, even if there is nothing to write.
pub(crate) async fn closed() {
    // Asked for no events, `poll` reports only an error or a hang-up.
    let wait =
        || retry_on_intr(|| poll(&mut [PollFd::new(&io::stdout(), PollFlags::empty())], None));
    if !matches!(tokio::task::spawn_blocking(wait).await, Ok(Ok(_))) {
        std::future::pending().await
    }
}
