//! `get-locations --follow`: prints the list again, or gives it to a program, after each change.
//!
//! The list always comes from the directory. The directory's events only say when to ask again, so
//! the list is right even while they are late or missing.

use std::convert::Infallible;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use rustix::process::Signal;
use sss_net::warn_throttled;
use sss_wire::{Client, EventFilter, Location, LocationFilter, SERVICE_DIRECTORY, Since};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::output::{self, OutputClosed, note, print};
use crate::process::{Signals, Supervisor};

/// The least time between two requests for the list.
const MIN_INTERVAL: Duration = Duration::from_millis(200);
/// How often to ask when no event comes, as when the event manager is down.
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Requests are at least this many times further apart than the last one took, so that following a
/// long list takes only a small share of the directory's time.
const INTERVAL_FACTOR: u32 = 4;
/// The time between SIGTERM and SIGKILL for what a failed program leaves behind.
const KILL_GRACE: Duration = Duration::from_secs(1);

#[derive(Debug, Args)]
#[group(skip)]
pub(super) struct Follow {
    /// Print the whole list again after each change
    #[arg(long)]
    pub(super) follow: bool,
    /// Give each list to PROGRAM on its standard input instead. If that fails, it gets the list
    /// again later
    #[arg(long, value_name = "PROGRAM", requires = "follow")]
    exec: Option<PathBuf>,
    /// Arguments for PROGRAM
    #[arg(last = true, requires = "exec")]
    arguments: Vec<OsString>,
}

impl Follow {
    /// Follows the locations that match `filters`, until a signal comes. `event_filters` select the
    /// directory's events about them.
    pub(super) async fn run(
        &self,
        client: &Client,
        filters: &[LocationFilter],
        event_filters: &[EventFilter],
        render: impl Fn(Vec<Location>) -> Result<String>,
    ) -> Result<()> {
        let changed = Notify::new();
        let supervisor = match self.exec {
            Some(_) => Some(Supervisor::start(None)?),
            None => None,
        };
        let mut signals = Signals::catch(&[Signal::INT])?;
        let follow = async {
            let mut delivered = None;
            loop {
                let started = Instant::now();
                let text = match client.get_locations(filters).await {
                    Err(error) if error.is_transient() => {
                        warn_throttled!("the list may be out of date: {error}");
                        sleep(RETRY_INTERVAL).await;
                        continue;
                    }
                    listed => render(listed?)?,
                };
                let interval = MIN_INTERVAL.max(INTERVAL_FACTOR * started.elapsed());
                if delivered.as_ref() != Some(&text) {
                    let is_delivered = self.deliver(text.clone(), supervisor.as_ref()).await?;
                    delivered = is_delivered.then_some(text);
                }
                let earliest = Instant::now() + interval;
                drop(timeout(POLL_INTERVAL, changed.notified()).await);
                sleep_until(earliest).await;
            }
        };
        tokio::select! {
            outcome = follow => outcome,
            never = notify_of_changes(client, event_filters, &changed) => match never {},
            // The guardian ends a program that is running.
            _ = signals.next() => Ok(()),
            () = output::closed(), if self.exec.is_none() => Err(OutputClosed.into()),
        }
    }

    /// Prints the list, or runs the program on it. Returns false if the program failed.
    async fn deliver(&self, text: String, supervisor: Option<&Supervisor>) -> Result<bool> {
        let (Some(program), Some(supervisor)) = (&self.exec, supervisor) else {
            tokio::task::spawn_blocking(|| print(text)).await??;
            return Ok(true);
        };
        let group =
            supervisor.spawn_with_input(Command::new(program).args(&self.arguments), text)?;
        let program = program.display();
        let status = group.status().await;
        if !status.success() {
            group.end(KILL_GRACE).await;
            note(format_args!(
                "{program} failed ({status}), and gets the list again later"
            ));
        }
        Ok(status.success())
    }
}

async fn notify_of_changes(
    client: &Client,
    event_filters: &[EventFilter],
    changed: &Notify,
) -> Infallible {
    let from_directory = |filter: &EventFilter| filter.clone().component(SERVICE_DIRECTORY);
    let filters: Vec<_> = event_filters.iter().map(from_directory).collect();
    loop {
        if let Ok(mut watch) = client.watch(&filters, Since::Now).await {
            // Something may have changed before the watch began.
            changed.notify_one();
            while watch.next().await.is_ok() {
                changed.notify_one();
            }
        }
        sleep(RETRY_INTERVAL).await;
    }
}
